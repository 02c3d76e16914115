// SPDX-License-Identifier: MIT OR Apache-2.0

//! The board's window maps, protects and unmaps pages, and reports a refused access.

use board::mmu::{self, Access, Frame, PAGE_SIZE, WINDOW, WORDS};
use core::sync::atomic::Ordering::Relaxed;

static FRAME: Frame = Frame::new();

fn every_page_follows_its_entry() {
    mmu::set_fault_handler(|_| false);
    for page in WINDOW.step_by(PAGE_SIZE) {
        let last_word = page + PAGE_SIZE - size_of::<usize>();
        let change = |entry: &dyn Fn()| {
            entry();
            mmu::flush(page);
        };
        assert_eq!((mmu::load(last_word), mmu::store(last_word, 1)), (None, None));
        change(&|| mmu::map(page, &FRAME, true));
        assert_eq!(mmu::store(last_word, page), Some(()));
        assert_eq!(FRAME.0[WORDS - 1].load(Relaxed), page);
        change(&|| mmu::map(page, &FRAME, false));
        assert_eq!((mmu::store(last_word, 1), mmu::load(last_word)), (None, Some(page)));
        change(&|| mmu::unmap(page));
        assert_eq!(mmu::load(last_word), None);
    }
}

fn an_access_resumes_once_the_handler_has_mapped_its_page() {
    mmu::set_fault_handler(|fault| {
        mmu::map(fault.address, &FRAME, fault.access == Access::Write);
        mmu::flush(fault.address);
        true
    });
    board::on_each_cpu(|cpu| {
        let address = WINDOW.start + cpu * (PAGE_SIZE + size_of::<usize>());
        assert_eq!(mmu::load(address), Some(0));
        assert_eq!(mmu::store(address, cpu + 1), Some(()));
        assert_eq!(FRAME.0[cpu].load(Relaxed), cpu + 1);
    });
}

board::tests![every_page_follows_its_entry, an_access_resumes_once_the_handler_has_mapped_its_page];
