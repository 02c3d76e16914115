// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the calls on one page do under the adaptive policy.

use smp_mm::lru::LruList::{Active, Inactive};

use crate::fixture::{passes, Machine};

#[test]
fn a_hit_moves_no_page() {
    let mut machine = Machine::new(100);
    machine.misses(0..100);
    machine.lru.drain();
    machine.misses(passes(0..50, 10));
    assert!(machine.file.get(0).unwrap().is_referenced());
    assert_eq!(machine.lru.frames(Active), 0);
    let order = machine.lru.isolate(Inactive, 100).map(|page| page.location().unwrap().index);
    assert!(order.eq(0..100));
}

#[test]
fn a_rotated_page_is_the_next_to_go_whatever_its_past() {
    let mut machine = Machine::new(1000);
    machine.misses(passes(0..10, 5).chain(100..1200));
    for block in 0..10 {
        machine.lru.rotate(&machine.file.get(block).unwrap()).unwrap();
        assert_eq!(machine.lru.reclaim(1, &mut machine.table).freed, 1);
        assert_eq!(machine.absent(0..10), block + 1);
        machine.read(5000 + block);
    }
}

#[test]
fn a_migrated_page_keeps_its_hits() {
    let mut machine = Machine::new(1000);
    machine.misses((1000..4000).chain(passes(0..2, 2)));
    machine.file.truncate(1100..1110).unwrap();
    let to = machine.memory.alloc();
    machine.file.get(0).unwrap().lock().migrate(&to, |_, _| {}).unwrap();
    drop(to);
    machine.misses(5000..6000);
    assert_eq!(machine.absent(0..2), 0);
}

#[test]
fn one_call_frees_every_page_however_often_each_was_hit() {
    for frames in [1, 2, 3, 31, 32, 100] {
        let mut machine = Machine::new(frames);
        machine.misses(passes(0..frames, 8));
        assert_eq!(machine.lru.reclaim(1, &mut machine.table).freed, 1);
        machine.misses(passes(0..frames, 8));
        assert_eq!(machine.lru.reclaim(frames, &mut machine.table).freed, frames);
    }
}
