// SPDX-License-Identifier: MIT OR Apache-2.0

//! The interval tree of a file's views, against a plain map. It is private, so its source is built
//! here, on a heap that counts each look at a node.

#[path = "../../src/vm/tree.rs"]
mod source;

use smp_mm::sync::Rcu;
use smp_mm::vm::Error;
use smp_mm::Host;
use source::{Loose, Tree};
use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

static RCU: Rcu<Host> = Rcu::new(&std::alloc::System);

mod heap {
    use smp_mm::{sync::Rcu, vm::Error, Platform};
    use std::cell::Cell;
    use std::marker::PhantomData;
    use std::ops::{Deref, DerefMut};

    thread_local! {
        pub static LOOKS: Cell<usize> = const { Cell::new(0) };
    }

    pub struct Boxed<T, P>(Box<T>, PhantomData<P>);

    impl<T, P: Platform> Boxed<T, P> {
        pub fn new(_: &Rcu<P>, make: impl FnOnce() -> T) -> Result<Self, Error> {
            Ok(Self(Box::new(make()), PhantomData))
        }
    }

    impl<T, P> Deref for Boxed<T, P> {
        type Target = T;

        fn deref(&self) -> &T {
            LOOKS.set(LOOKS.get() + 1);
            &self.0
        }
    }

    impl<T, P> DerefMut for Boxed<T, P> {
        fn deref_mut(&mut self) -> &mut T {
            &mut self.0
        }
    }
}

fn search(tree: &Tree<u64, Host>, range: &Range<usize>) -> Vec<(Range<usize>, u64)> {
    let mut found = Vec::new();
    let _ = tree.search(range, &mut |common, &id| {
        found.push((common, id));
        ControlFlow::<()>::Continue(())
    });
    found
}

#[test]
fn the_tree_finds_what_a_scan_of_all_intervals_finds() {
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut tree, mut model) = (Tree::new(), BTreeMap::new());
        for id in 0..500 {
            let (start, longest) = (rng.usize(..200), if rng.bool() { 4 } else { 100 });
            let range = start..start + rng.usize(..longest);
            let next = model.range((start, 0)..).next().map(|(&key, _)| key);
            assert_eq!(tree.first_from((start, 0)).map(|(key, _)| key), next, "seed {seed}");
            if rng.u32(..5) < 3 {
                tree.insert(range.clone(), id, Loose::new(&RCU, id).unwrap());
                model.insert((start, id), range.end);
            } else {
                let key = next.unwrap_or((start, id));
                let removed = tree.remove(key).map(|node| *node.value());
                assert_eq!(removed, model.remove(&key).map(|_| key.1), "seed {seed}");
            }
            let common = |(&(start, id), &end): (&(usize, u64), &usize)| {
                Some((start.max(range.start)..end.min(range.end), id)).filter(|it| !it.0.is_empty())
            };
            let expected: Vec<_> = model.iter().filter_map(common).collect();
            assert_eq!(search(&tree, &range), expected, "seed {seed}");
        }
    }
}

#[test]
fn a_search_is_logarithmic_in_whatever_order_intervals_come_and_go() {
    const LEN: usize = 1 << 14;
    let orders: [fn(usize) -> usize; 3] =
        [|n| n, |n| LEN - n, |n| if n % 2 == 0 { n / 2 } else { LEN - n / 2 }];
    for order in orders {
        let mut tree = Tree::new();
        for start in (0..LEN).map(order) {
            tree.insert(start..start + 1, 0, Loose::new(&RCU, 0).unwrap());
        }
        (0..LEN).filter(|n| n % 5 != 0).for_each(|n| _ = tree.remove((order(n), 0)).unwrap());
        for start in (0..LEN).step_by(5).map(order) {
            heap::LOOKS.set(0);
            assert_eq!(search(&tree, &(start..start + 1)).len(), 1);
            assert!(heap::LOOKS.get() <= 10 * LEN.ilog2() as usize, "{}", heap::LOOKS.get());
        }
    }
}
