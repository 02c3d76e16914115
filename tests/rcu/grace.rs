// SPDX-License-Identifier: MIT OR Apache-2.0

//! Grace periods, and how much waits for them.

use std::alloc::System;
use std::thread;

use smp_mm::sync::{Rcu, RcuGuard};
use smp_mm::Host;
use static_assertions::assert_not_impl_any;

use crate::fixture::{barriers, defer, on_cpu, wait_until, Domain, SHARED};
use crate::support::{assert_panics, for_seeds, set_cpu, Checked};

// A read section stays on its CPU, even where the platform's guard could leave it.
assert_not_impl_any!(RcuGuard<'static, Checked>: Send);

/// Asks from another thread, since this one may be in a section.
fn grace_period_ends(rcu: &Rcu<Checked>) -> bool {
    on_cpu(1, || rcu.try_synchronize())
}

fn host_domains() -> [Rcu<Host>; 2] {
    [Rcu::new(&System), Rcu::asymmetric(&System)]
}

#[test]
fn a_grace_period_lasts_until_the_outermost_section_ends() {
    let Domain { rcu, waiting, .. } = Domain::symmetric();
    for cpu in [0, 63, 64, usize::MAX] {
        set_cpu(cpu);
        waiting.defer(rcu);
        let mut sections = Vec::from_iter((0..5).map(|_| rcu.read()));
        while let Some(_innermost) = sections.pop() {
            assert!(!grace_period_ends(rcu) && waiting.count() == 1);
        }
        assert!(grace_period_ends(rcu) && waiting.count() == 0);
    }
}

#[test]
fn synchronize_waits_for_a_reader_with_or_without_a_slot() {
    for Domain { rcu, waiting, .. } in Domain::each() {
        for cpu in [0, 0, SHARED, 62, 64, usize::MAX] {
            set_cpu(cpu);
            waiting.defer(rcu);
            thread::scope(|scope| {
                let section = rcu.read();
                let writer = scope.spawn(|| on_cpu(1, || rcu.synchronize()));
                (0..20).for_each(|_| thread::yield_now());
                assert!(!grace_period_ends(rcu) && !writer.is_finished() && waiting.count() == 1);
                drop(section);
            });
            assert_eq!(waiting.count(), 0);
        }
    }
}

#[test]
fn guards_may_be_dropped_in_any_order() {
    for_seeds(|rng| {
        for rcu in host_domains() {
            let mut sections = Vec::new();
            for _ in 0..100 {
                if sections.is_empty() || rng.u8(..5) < 2 {
                    sections.push(rcu.read());
                } else {
                    drop(sections.swap_remove(rng.usize(..sections.len())));
                }
                assert_eq!(rcu.try_synchronize(), sections.is_empty());
            }
        }
    });
}

#[test]
fn readers_that_always_overlap_do_not_hold_up_a_grace_period() {
    for rcu in host_domains() {
        thread::scope(|scope| {
            let mut section = rcu.read();
            let writer = scope.spawn(|| (0..20).for_each(|_| rcu.synchronize()));
            wait_until(|| {
                drop(std::mem::replace(&mut section, rcu.read()));
                writer.is_finished()
            });
        });
    }
}

#[test]
fn a_reader_holds_up_only_its_own_domain() {
    let (rcu, other) = (Domain::symmetric().rcu, Domain::symmetric().rcu);
    let _section = other.read();
    assert!(grace_period_ends(rcu) && !grace_period_ends(other));
}

#[test]
fn with_idle_cpus_deferring_alone_keeps_under_one_batch_waiting() {
    let waiting = Domain::symmetric().waiting;
    for (rcu, batch) in [(Rcu::<Checked>::new(&System), 32), (Rcu::asymmetric(&System), 512)] {
        let mut most = 0;
        for cpu in 0..2000 {
            set_cpu(cpu);
            drop(rcu.read());
            waiting.defer(&rcu);
            most = most.max(waiting.count());
        }
        assert!(most == batch - 1 && waiting.count() != 0);
        drop(rcu);
        assert_eq!(waiting.count(), 0, "dropping the domain frees the rest");
    }
}

#[test]
fn a_slow_reader_stops_the_writer_at_1024_waiting() {
    for domain in Domain::each() {
        thread::scope(|scope| {
            let section = domain.rcu.read();
            let writer = scope.spawn(|| on_cpu(1, || domain.defer(5000)));
            wait_until(|| domain.waiting.count() >= 1024);
            (0..100).for_each(|_| thread::yield_now());
            assert!(domain.waiting.count() == 1024 && !writer.is_finished());
            drop(section);
        });
        assert!(domain.waiting.count() < 512);
    }
}

#[test]
fn try_defer_refuses_where_defer_would_wait() {
    for Domain { rcu, waiting, .. } in Domain::each() {
        // SAFETY: nobody else knows the objects, and only a refused one is deferred again.
        let offer = |head| unsafe { rcu.try_defer(head) };
        let section = rcu.read();
        let refused = on_cpu(1, || {
            assert_eq!(barriers(|| (0..1024).for_each(|_| assert!(offer(waiting.object())))), 0);
            let refused = waiting.object();
            assert_eq!(barriers(|| assert!(!offer(refused))), 0);
            std::sync::atomic::AtomicPtr::new(refused.as_ptr())
        });
        drop(section);
        rcu.synchronize();
        assert_eq!(waiting.count(), 1, "the refused object is still ours");
        assert!(offer(std::ptr::NonNull::new(refused.into_inner()).unwrap()));
        rcu.synchronize();
        assert_eq!(waiting.count(), 0);
    }
}

#[test]
fn try_defer_makes_room_once_the_reader_has_left() {
    let Domain { rcu, waiting, .. } = Domain::symmetric();
    // SAFETY: nobody else knows the object.
    let offer = || assert!(unsafe { rcu.try_defer(waiting.object()) });
    let section = rcu.read();
    on_cpu(1, || (0..1024).for_each(|_| offer()));
    drop(section);
    offer();
    assert_eq!(waiting.count(), 1);
}

#[test]
fn a_deferred_function_may_use_the_domain_or_panic() {
    for Domain { rcu, waiting, .. } in Domain::each() {
        defer(rcu, move || {
            drop(rcu.read());
            rcu.synchronize();
            waiting.defer(rcu);
            panic!("in a deferred function");
        });
        assert_panics("in a deferred function", || rcu.synchronize());
        assert_eq!(waiting.count(), 1);
        rcu.synchronize();
        assert_eq!(waiting.count(), 0);
    }
}
