// SPDX-License-Identifier: MIT OR Apache-2.0

use std::pin::Pin;

use smp_mm::intrusive::owned::{OwnedBatch, OwnedList};
use smp_mm::intrusive::Link;
use smp_mm::{list_adapter, Host};

list_adapter!(Boxes = Box<(Link,)>: (Link,) { 0 });

fn pop(list: Pin<&OwnedList<Boxes, Host>>) {
    let mut guard = list.lock();
    let front = guard.front().unwrap();
    drop(guard.pop_front());
    front.0.is_linked();
}

fn unlock(list: Pin<&OwnedList<Boxes, Host>>) {
    let guard = list.lock();
    let last = guard.iter().last().unwrap();
    drop(guard);
    last.0.is_linked();
}

fn remove(list: Pin<&OwnedList<Boxes, Host>>) {
    let mut guard = list.lock();
    let mut cursor = guard.cursor();
    let current = cursor.current().unwrap();
    drop(cursor.remove());
    current.0.is_linked();
}

fn take(mut batch: OwnedBatch<Boxes>) {
    let first = batch.iter().next().unwrap();
    drop(batch.next());
    first.0.is_linked();
}

fn main() {}
