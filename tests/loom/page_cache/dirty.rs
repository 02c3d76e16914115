// SPDX-License-Identifier: MIT OR Apache-2.0

//! Dirtying against write-back and insert.

use std::cell::OnceCell;

use loom::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::{Locked, World};
use crate::kernel::Handle;
use crate::support::{bounded_model, race, Plain};

/// One page and its block. A write-back may race with a write, so the frame is a relaxed atomic.
#[derive(Default)]
struct Block {
    page: OnceCell<Handle>,
    frame: AtomicU32,
    disk: Plain,
}

type File = World<Block>;

impl File {
    fn open(cached: bool, dirty: bool) -> std::rc::Rc<Self> {
        let file = Self::with(&[1]);
        let page = file.extra.page.get_or_init(|| file.page(1, 1));
        cached.then(|| file.insert());
        dirty.then(|| page.mark_dirty());
        file
    }

    fn handle(&self) -> &Handle {
        self.extra.page.get().unwrap()
    }

    fn insert(&self) -> bool {
        self.cache.insert(0, self.handle().clone()).is_ok()
    }

    fn write(&self) -> bool {
        self.extra.frame.store(5, Relaxed);
        self.handle().mark_dirty();
        true
    }

    fn write_back(&self) -> bool {
        let write = |_: &Locked| {
            self.extra.disk.set(self.extra.frame.load(Relaxed));
            Ok::<(), ()>(())
        };
        self.handle().clone().lock().write_back(write).unwrap()
    }

    fn is_listed(&self) -> bool {
        self.cache.dirty(..=0).count() == 1
    }

    /// Whether the page is dirty, which the cache must know.
    fn is_dirty(&self) -> bool {
        assert_eq!(self.is_listed(), self.handle().is_dirty());
        self.is_listed()
    }
}

#[test]
fn a_write_reaches_the_disk_or_leaves_the_page_dirty() {
    let outcomes = bounded_model(3, || {
        let file = File::open(true, true);
        race(&file, [File::write, File::write_back]);
        (file.is_dirty(), file.extra.disk.get())
    });
    assert_eq!(outcomes, [(false, 5), (true, 0), (true, 5)]);
}

#[test]
fn an_fsync_waits_for_the_write_back_of_another_cpu() {
    let written_by_the_other = bounded_model(3, || {
        let write_and_sync = |file: &File| {
            file.write();
            file.is_listed().then(|| file.write_back());
            file.extra.disk.get() == 5
        };
        let [durable, by_other] =
            race(&File::open(true, false), [write_and_sync, File::write_back]);
        assert!(durable);
        by_other
    });
    assert_eq!(written_by_the_other, [false, true]);
}

#[test]
fn a_page_that_is_dirtied_as_it_is_inserted_is_listed() {
    let dirty = bounded_model(3, || {
        let file = File::open(false, false);
        race(&file, [File::write, File::insert]);
        file.is_dirty()
    });
    assert_eq!(dirty, [true]);
}

#[test]
fn a_page_that_is_written_back_as_it_is_inserted_is_not_listed() {
    let dirty = bounded_model(3, || {
        let file = File::open(false, true);
        race(&file, [File::write_back, File::insert]);
        file.is_dirty()
    });
    assert_eq!(dirty, [false]);
}
