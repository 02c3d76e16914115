// SPDX-License-Identifier: MIT OR Apache-2.0

#![deny(unused_must_use)]

use smp_mm::page::{Kernel, PageHandle};
use smp_mm::{sync::Rcu, Host, PageRef, VmRefcnt};

fn misuse<K: Kernel>(count: PageRef, lock: VmRefcnt, rcu: Rcu<Host>, mut page: PageHandle<K>) {
    count.freeze(1);
    lock.try_write();
    rcu.try_synchronize();
    page.with_data_mut(|_| ());
}

fn main() {}
