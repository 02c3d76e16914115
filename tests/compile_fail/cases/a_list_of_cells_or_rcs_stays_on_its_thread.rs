// SPDX-License-Identifier: MIT OR Apache-2.0

use std::cell::Cell;
use std::rc::Rc;

use smp_mm::intrusive::{Batch, Link};
use smp_mm::list_adapter;

list_adapter!(Cells = (Link, Cell<u8>) { 0 });
list_adapter!(Counted = (Link, Rc<u8>) { 0 });

// A method, since the error for a bound would quote `core` only where its source is installed.
trait ToAnotherThread {
    fn send(&self) {}
}

impl<T: Send> ToAnotherThread for T {}

fn main() {
    Batch::<Cells>::new().send();
    Batch::<Counted>::new().send();
}
