// SPDX-License-Identifier: MIT OR Apache-2.0

//! A platform that does its job badly, and the auto traits of the guards.

use std::alloc::System;
use std::cell::Cell;
use std::rc::Rc;
use std::sync::MutexGuard;
use std::thread;

use fastrand::Rng;
use smp_mm::address_space::{AddressSpace, Error, Mapping, ReadGuard, VmaGuard, Vmas, WriteGuard};
use smp_mm::sync::Rcu;
use smp_mm::{Host, Platform, WaitWord};
use static_assertions::{assert_impl_all, assert_not_impl_any};

use crate::faults::against_faults;
use crate::fixture::PAGE;

assert_impl_all!(AddressSpace<u8, Host>: Send, Sync);
assert_impl_all!(AddressSpace<Cell<u8>, Host>: Send);
assert_not_impl_any!(AddressSpace<Cell<u8>, Host>: Sync);
assert_not_impl_any!(AddressSpace<MutexGuard<'static, u8>, Host>: Send, Sync);
assert_not_impl_any!(AddressSpace<Rc<u8>, Host>: Send, Sync);
assert_impl_all!(VmaGuard<'static, u8, Host>: Send, Sync);
assert_impl_all!(ReadGuard<'static, u8, Host>: Send, Sync);
assert_not_impl_any!(VmaGuard<'static, Cell<u8>, Host>: Send, Sync);
assert_not_impl_any!(ReadGuard<'static, Cell<u8>, Host>: Send, Sync);
assert_not_impl_any!(Vmas<'static, u8, Host>: Clone);
// It remembers its last search in a cell.
assert_not_impl_any!(WriteGuard<'static, u8, Host>: Sync);

/// Masks nothing, puts every thread on one CPU, never sleeps and never wakes.
enum Careless {}

impl Platform for Careless {
    type Guard = ();

    fn enter() {}

    fn cpu() -> usize {
        0
    }

    fn relax() {
        thread::yield_now();
    }

    fn wait(_: WaitWord<'_>) {
        thread::yield_now();
    }
}

/// The VMA's start, on the heap, where a sanitizer watches it.
struct Start(Box<usize>);

impl Mapping for Start {
    fn split(&self, offset: usize) -> Result<Self, Error> {
        Ok(Self(Box::new(*self.0 + offset)))
    }
}

static RCU: Rcu<Careless> = Rcu::new(&System);

fn map_pages(space: &AddressSpace<Start, Careless>, pages: usize) {
    let mut writer = space.write();
    for start in (0..pages).map(|page| page * PAGE) {
        writer.map(start, PAGE, Start(Box::new(start))).unwrap();
    }
}

#[test]
fn under_stress_a_careless_platform_corrupts_nothing() {
    const PAGES: usize = 64;
    let space = AddressSpace::<Start, _>::new(&RCU);
    let fault = |rng: &mut Rng| {
        let start = rng.usize(..PAGES) * PAGE;
        let found = space.fault(start).map(|vma| *vma.0);
        assert!(found == Ok(start) || found == Err(Error::Unmapped), "{found:?}");
    };
    against_faults(1000, fault, |_| {
        space.write().unmap(0, PAGES * PAGE, |_, _| ()).unwrap();
        map_pages(&space, PAGES);
    });
    assert_eq!(space.read().len(), PAGES);
}
