// SPDX-License-Identifier: MIT OR Apache-2.0

//! A speculative get and a put, with every thread on one page.

use std::sync::{Arc, Weak};

use smp_mm::PageRef;

use crate::measure::{Case, Contender, Named, Worker, STEP};

pub fn cases() -> Vec<Case> {
    vec![Case::new("page_ref", 1, [0.8, 1.2], contenders)]
}

#[repr(align(128))]
struct Ours(PageRef);

impl Contender for Ours {
    fn step(&self, _: &mut Worker) -> usize {
        (0..STEP).for_each(|_| assert!(self.0.get_speculative().is_ok() && !self.0.put()));
        STEP
    }

    fn verify(&mut self) {
        assert_eq!(self.0.count(), 1);
    }
}

/// Aligned so that the pointers do not share a line with the count.
#[repr(align(128))]
struct Upgrade(Arc<u8>, Weak<u8>);

impl Contender for Upgrade {
    fn step(&self, _: &mut Worker) -> usize {
        (0..STEP).for_each(|_| assert!(self.1.upgrade().is_some()));
        STEP
    }

    fn verify(&mut self) {
        assert_eq!(Arc::strong_count(&self.0), 1);
    }
}

fn contenders(_: usize) -> Vec<Named> {
    let page = Arc::new(0);
    let weak = Arc::downgrade(&page);
    vec![
        ("smp-mm", Box::new(Ours(PageRef::new(1)))),
        ("Weak::upgrade", Box::new(Upgrade(page, weak))),
    ]
}
