// SPDX-License-Identifier: MIT OR Apache-2.0

//! Threads that remove and free each other's neighbours.
//!
//! `tests/sanitize` runs the same on a list with no protection, where AddressSanitizer must find
//! a use after free.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use smp_mm::intrusive::Link;
use smp_mm::list_adapter;

const THREADS: usize = 8;

#[derive(Default)]
pub struct Node {
    link: Link,
}

list_adapter!(pub Nodes = Arc<Node>: Node { link });

/// On each thread, `rounds` times: makes an item, pushes it, removes it and frees it.
pub fn churn(
    rounds: usize,
    push: impl Fn(Arc<Node>) + Sync,
    remove: impl Fn(&Node) -> Arc<Node> + Sync,
) {
    let work = || {
        let mut last: Option<Arc<Node>> = None;
        for round in 0..=rounds {
            let node = (round < rounds).then(Arc::default);
            node.iter().cloned().for_each(&push);
            if let Some(old) = std::mem::replace(&mut last, node) {
                drop(remove(&old));
                assert!(Arc::into_inner(old).is_some(), "the list has kept a clone");
            }
            // A thread that wakes stops another in the middle of a removal.
            if round % 64 == 0 {
                thread::sleep(Duration::from_micros(20));
            }
        }
    };
    thread::scope(|scope| (0..THREADS).for_each(|_| _ = scope.spawn(work)));
}
