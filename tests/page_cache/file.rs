// SPDX-License-Identifier: MIT OR Apache-2.0

//! The kernel's object for a file.

use std::sync::Arc;

use smp_mm::page_cache::CacheError;

use crate::fixture::{dirty_all, Locked, Machine};
use crate::hooks::{reclaim, Hooks};

#[test]
fn a_hook_finds_the_object_and_keeps_it_when_the_cache_is_dropped() {
    let (machine, cache) = Machine::with_cache(1);
    let inode = Arc::new(12);
    cache.attach(Arc::clone(&inode)).unwrap();
    machine.populate(&cache, [0]);
    dirty_all(&cache);
    let mut cache = Some(cache);
    let spy = |hook: &str, page: &Locked| {
        if hook == "write_back" {
            let file = page.file::<Arc<i32>>().unwrap();
            drop(cache.take());
            assert_eq!((**file, Arc::strong_count(&inode)), (12, 2));
            assert!(page.file::<Arc<i32>>().is_none());
        }
    };
    assert_eq!(reclaim(machine, 1, &mut Hooks::spying(spy)).written, 1);
    assert_eq!(Arc::strong_count(&inode), 1);
    machine.assert_all_free();
}

#[test]
fn a_cache_has_one_object_of_one_type_and_a_refusal_hands_it_back() {
    let (machine, cache) = Machine::with_cache(1);
    for spared in 0..2 {
        machine.heap.fail_after(spared);
        let refused = cache.attach(String::from("first")).unwrap_err();
        assert_eq!((refused.error, refused.file.as_str()), (CacheError::NoMemory, "first"));
    }
    machine.heap.stop_failing();
    machine.populate(&cache, [0]);
    let page = cache.get(0).unwrap();
    assert!(page.file::<String>().is_none() && cache.file::<String>().is_none());
    cache.attach(String::from("first")).unwrap();
    let refused = cache.attach(7_u8).unwrap_err();
    assert_eq!((refused.error, refused.file), (CacheError::Occupied, 7));
    assert_eq!(cache.file::<String>().unwrap(), "first");
    assert!(page.file::<u8>().is_none() && page.file::<Option<String>>().is_none());

    let file = page.file::<String>().unwrap();
    drop((page, cache));
    assert_eq!(*file, "first");
    drop(file);
    machine.assert_all_free();
}
