// SPDX-License-Identifier: MIT OR Apache-2.0

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use smp_mm::intrusive::{owned::OwnedList, Link};
use smp_mm::{list_adapter, Host};

list_adapter!(Cells = Arc<(Link, Cell<u8>)>: (Link, Cell<u8>) { 0 });
list_adapter!(Counted = Box<(Link, Rc<u8>)>: (Link, Rc<u8>) { 0 });

// A method, since the error for a bound would quote `core` only where its source is installed.
trait WithAnotherThread {
    fn share(&self) {}
}

impl<T: Sync> WithAnotherThread for T {}

fn main() {
    OwnedList::<Cells, Host>::new().share();
    OwnedList::<Counted, Host>::new().share();
}
