// SPDX-License-Identifier: MIT OR Apache-2.0

//! The barriers around a sleep, under a queue that adds none of its own.

use std::cell::RefCell;
use std::rc::Rc;

use loom::sync::atomic::{AtomicU32, Ordering::Relaxed};
use loom::sync::Notify;
use smp_mm::{VmRefcnt, Wait, WaitWord};

use crate::support::{model, race, Plain};

/// A queue for one sleeper. Like Linux's `waitqueue_active`, it skips the wake-up if it looks empty.
#[derive(Default)]
struct Counted {
    waiters: AtomicU32,
    bell: Notify,
}

std::thread_local! {
    static QUEUE: RefCell<Option<Rc<Counted>>> = RefCell::default();
}

impl Counted {
    fn get() -> Rc<Self> {
        QUEUE.with_borrow(Option::clone).expect("the model has made a queue")
    }
}

impl Wait for Counted {
    fn wait(word: WaitWord<'_>) {
        let queue = Self::get();
        queue.waiters.fetch_add(1, Relaxed);
        if word.unchanged() {
            queue.bell.wait();
        }
        queue.waiters.fetch_sub(1, Relaxed);
    }

    fn wake(_address: usize) {
        let queue = Self::get();
        if queue.waiters.load(Relaxed) != 0 {
            queue.bell.notify();
        }
    }
}

type Guarded = (VmRefcnt<Counted>, Plain);

fn write((lock, data): &Guarded) -> Option<u32> {
    let _guard = lock.write();
    data.increment();
    Some(data.get())
}

/// What a writer sees when it races `rival`.
fn writer_against(rival: fn(&Guarded) -> Option<u32>) -> Vec<Option<u32>> {
    model(move || {
        QUEUE.set(Some(Rc::default()));
        race(&Rc::new((VmRefcnt::attached(), Plain::default())), [write, rival])[0]
    })
}

#[test]
fn the_last_reader_sees_the_sleeper_or_the_sleeper_sees_it_leave() {
    let read = |(lock, data): &Guarded| lock.try_read().ok().map(|_guard| data.get());
    assert_eq!(writer_against(read), [Some(1)]);
}

#[test]
fn a_leaving_writer_sees_the_sleeper_or_the_sleeper_sees_it_leave() {
    assert_eq!(writer_against(write), [Some(1), Some(2)]);
}
