// SPDX-License-Identifier: MIT OR Apache-2.0

//! Dirty pages and their write-back.

use crate::fixture::{assert_panics, indices, Machine};
use crate::support::assert_unmasked;

#[test]
fn a_page_is_listed_until_its_write_back_has_ended() {
    let (machine, cache) = Machine::with_cache(3);
    machine.populate(&cache, [1, 70, 5000]);
    let page = cache.get(70).unwrap().lock();
    assert_eq!(page.write_back(|_| Err("a clean page is not written")), Ok(false));
    page.mark_dirty();
    let written = page.write_back(|page| {
        assert_unmasked("a write-back");
        assert_eq!((page.is_dirty(), indices(cache.dirty(..))), (false, vec![70]));
        Ok::<(), ()>(())
    });
    assert_eq!((written, indices(cache.dirty(..))), (Ok(true), vec![]));
}

#[test]
fn a_page_that_is_inserted_during_its_write_back_is_listed_meanwhile() {
    let (machine, cache) = Machine::with_cache(1);
    let page = machine.page(0).lock();
    page.mark_dirty();
    let written = page.write_back(|page| {
        cache.insert(3, page.try_clone().unwrap()).map(|()| assert_eq!(cache.dirty(..).count(), 1))
    });
    assert!(written.unwrap() && cache.dirty(..).count() == 0);
}

#[test]
fn a_write_back_that_fails_or_panics_or_is_overtaken_leaves_the_page_dirty() {
    let (machine, cache) = Machine::with_cache(1);
    machine.populate(&cache, [2]);
    let page = cache.get(2).unwrap().lock();
    let is_dirty = || page.is_dirty() && indices(cache.dirty(..)) == [2];
    page.mark_dirty();
    assert_eq!(page.write_back(|_| Err("I/O error")), Err("I/O error"));
    assert!(is_dirty());
    assert_panics(|| page.write_back::<()>(|_| panic!("in write")));
    assert!(is_dirty());
    let overtaken = page.write_back(|page| {
        page.mark_dirty();
        Ok::<(), ()>(())
    });
    assert!(overtaken == Ok(true) && is_dirty());
    assert!(page.clear_dirty() && cache.dirty(..).count() == 0);
}

#[test]
fn a_page_that_changes_caches_is_listed_by_what_it_is_now() {
    let (machine, cache) = Machine::with_cache(1);
    let other = machine.cache(2);
    machine.populate(&cache, [0]);
    cache.get(0).unwrap().mark_dirty();
    other.insert(9, cache.remove(0).unwrap()).unwrap();
    assert_eq!((indices(cache.dirty(..)), indices(other.dirty(..))), (vec![], vec![9]));

    let page = other.remove(9).unwrap().lock();
    assert!(page.clear_dirty());
    cache.insert(1, page.unlock()).unwrap();
    assert_eq!(cache.dirty(..).count(), 0);
    cache.get(1).unwrap().mark_dirty();
    assert_eq!(indices(cache.dirty(..)), [1]);
}
