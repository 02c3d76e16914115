// SPDX-License-Identifier: MIT OR Apache-2.0

//! Threads that remove and free each other's neighbours.
//!
//! `tests/sanitize` runs the same on a list with no protection, where AddressSanitizer must find
//! a use after free.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{iter, thread};

use smp_mm::intrusive::Link;
use smp_mm::{list_adapter, Host, Platform};

/// It spins with no pause or yield. So a remover that waits for its predecessor is often preempted
/// between reading that node's address and trying its lock.
pub enum Restless {}

impl Platform for Restless {
    type Guard = ();

    fn enter() {}

    fn cpu() -> usize {
        Host::cpu()
    }

    fn relax() {}
}

#[derive(Default)]
pub struct Node {
    link: Link,
}

list_adapter!(pub Nodes = Arc<Node>: Node { link });

/// For `time`, fills a list and has threads remove and free its items in turn, from the front.
pub fn churn(time: Duration, push: impl Fn(Arc<Node>), remove: impl Fn(&Node) -> Arc<Node> + Sync) {
    let end = Instant::now() + time;
    let free = |node: Arc<Node>| {
        drop(remove(&node));
        assert!(Arc::into_inner(node).is_some(), "the list has kept a clone");
    };
    // More than there are cores, so that they preempt each other.
    let threads = 2 + thread::available_parallelism().unwrap().get();
    while Instant::now() < end {
        let nodes = Vec::from_iter((0..20_000).map(|_| Arc::<Node>::default()));
        nodes.iter().cloned().for_each(&push);
        let nodes = Mutex::new(nodes);
        let next = || nodes.lock().unwrap().pop();
        let work = || iter::from_fn(|| (Instant::now() < end).then(next)?).for_each(free);
        thread::scope(|scope| {
            let workers = Vec::from_iter((0..threads).map(|_| scope.spawn(work)));
            // Each wake-up preempts one more.
            while !workers.iter().all(|worker| worker.is_finished()) {
                thread::sleep(Duration::from_micros(10));
            }
        });
        iter::from_fn(next).for_each(free);
    }
}
