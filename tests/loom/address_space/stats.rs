// SPDX-License-Identifier: MIT OR Apache-2.0

//! Every fast fault is counted, wherever its space keeps the count.

use std::rc::Rc;

use super::fixture::{fault, map, space, Space};
use crate::support::{bounded_model, race};

#[test]
fn two_faults_in_one_vma_are_both_counted() {
    let outcomes = bounded_model(3, || {
        let space = Rc::new(space([(0..1, 1)]));
        race(&space, [|it| fault(it, 0); 2]);
        space.stats().fast_hits
    });
    assert_eq!(outcomes, [2]);
}

#[test]
fn a_fault_is_counted_while_the_space_enrols_a_vma_or_gets_its_counters() {
    for last in [1, 2] {
        let outcomes = bounded_model(2, move || {
            let state = Rc::new((space((0..last).map(|page| (page..page + 1, page as u32))), last));
            let look = |&(space, last): &(&'static Space, usize)| {
                assert_eq!(space.stats().fast_hits, 0);
                space.try_fault(last * super::PAGE).is_ok()
            };
            let add = |&(space, last): &(&'static Space, usize)| {
                map(&mut space.write(), last..last + 1, 9);
                true
            };
            race(&state, [look, add]);
            let stats = state.0.stats();
            (stats.fast_hits, stats.fallbacks)
        });
        assert_eq!(outcomes, [(0, 1), (1, 0)]);
    }
}
