// SPDX-License-Identifier: MIT OR Apache-2.0

//! `PageRef`: gets against freezes, last puts and reuse.

use std::rc::Rc;

use smp_mm::{GetError, PageRef};

use crate::support::{bounded_model, model, race, Plain};

/// Holders read `data`. Whoever has the page alone writes it.
struct Page {
    count: PageRef,
    data: Plain,
    /// Whether to use `get_many` and `put_many`.
    batched: bool,
}

impl Page {
    fn new(count: u32, batched: bool) -> Rc<Self> {
        Rc::new(Self { count: PageRef::new(count), data: Plain::default(), batched })
    }

    fn get(&self) -> Result<(), GetError> {
        if self.batched {
            self.count.get_many(1)
        } else {
            self.count.get_speculative()
        }
    }

    /// Reads the page and drops a reference. The last holder frees it, which is a write.
    fn finish(&self) -> bool {
        self.data.get();
        let last = if self.batched { self.count.put_many(1) } else { self.count.put() };
        if last {
            self.data.increment();
        }
        last
    }

    /// A whole lookup through a stale pointer. It tells whether it freed the page.
    fn visit(&self) -> bool {
        self.get().is_ok() && self.finish()
    }

    /// What a holder reads, if the page admits one.
    fn peek(&self) -> Option<u32> {
        self.get().ok().map(|()| self.data.get())
    }

    /// Freezes the page as its only holder and writes to it. Then it unfreezes to `count`.
    fn rewrite(&self, count: u32) -> Option<u32> {
        let frozen = self.count.freeze(1)?;
        self.data.set(1);
        frozen.unfreeze(count);
        Some(1)
    }

    /// Drops a reference, and gives the page a second life if it ends the first.
    fn recycle(&self) -> bool {
        let freed = self.finish();
        if freed && self.data.get() == 1 {
            assert!(self.count.revive(1));
            self.finish();
        }
        freed
    }
}

/// Runs `check` for the single calls and for the batch ones.
fn both_forms(check: impl Fn(bool)) {
    [false, true].into_iter().for_each(check);
}

#[test]
fn one_of_two_last_puts_frees_the_page_after_both_have_used_it() {
    both_forms(|batched| {
        let freers = model(move || race(&Page::new(2, batched), [Page::finish, Page::finish]));
        assert_eq!(freers, [[false, true], [true, false]]);
    });
}

#[test]
fn one_of_a_get_and_an_eviction_wins() {
    both_forms(|batched| {
        let winners = model(move || {
            let page = Page::new(1, batched);
            let [evicted, held] = race(&page, [|page| page.rewrite(0), Page::peek]);
            assert_eq!(page.count.count(), if held.is_some() { 2 } else { 0 });
            (evicted, held)
        });
        assert_eq!(winners, [(None, Some(0)), (Some(1), None)]);
    });
}

#[test]
fn a_get_after_an_unfreeze_sees_what_the_freezer_wrote() {
    both_forms(|batched| {
        let outcomes = model(move || {
            let page = Page::new(1, batched);
            let [written, seen] = race(&page, [|page| page.rewrite(1), Page::peek]);
            assert_eq!(page.count.count(), 1 + u32::from(seen.is_some()));
            (written, seen)
        });
        assert_eq!(outcomes, [(None, Some(0)), (Some(1), None), (Some(1), Some(1))]);
    });
}

#[test]
fn a_freeze_comes_after_every_earlier_holder() {
    both_forms(|batched| {
        let frozen = model(move || {
            race(&Page::new(2, batched), [|page| page.rewrite(0).is_some(), Page::finish])
        });
        assert_eq!(frozen, [[false, false], [true, false]]);
    });
}

#[test]
fn a_count_of_one_proves_that_other_holders_have_finished() {
    let reuse = |page: &Page| (page.count.count() == 1).then(|| page.data.set(1)).is_some();
    both_forms(|batched| {
        let reused = model(move || race(&Page::new(2, batched), [reuse, Page::finish]));
        assert_eq!(reused, [[false, false], [true, false]]);
    });
}

#[test]
fn a_get_on_a_revived_page_sees_its_contents() {
    let revive = |page: &Page| {
        page.data.set(1);
        page.count.revive(1).then_some(1)
    };
    both_forms(|batched| {
        let outcomes = model(move || {
            let page = Page::new(0, batched);
            let [revived, seen] = race(&page, [revive, Page::peek]);
            assert_eq!(page.count.count(), 1 + u32::from(seen.is_some()));
            (revived, seen)
        });
        assert_eq!(outcomes, [(Some(1), None), (Some(1), Some(1))]);
    });
}

#[test]
fn a_last_put_and_a_lookup_free_the_page_once() {
    both_forms(|batched| {
        let freers = model(move || race(&Page::new(1, batched), [Page::finish, Page::visit]));
        assert_eq!(freers, [[false, true], [true, false]]);
    });
}

#[test]
fn each_life_of_a_reused_page_is_freed_once() {
    let lookup = |page: &Page| page.get().is_ok() && page.recycle();
    both_forms(|batched| {
        bounded_model(3, move || {
            let page = Page::new(1, batched);
            race(&page, [Page::recycle, lookup, lookup]);
            assert_eq!((page.data.get(), page.count.count()), (2, 0));
        });
    });
}

#[test]
fn gets_at_the_limit_take_only_the_room_that_a_put_makes() {
    let admitted = bounded_model(3, || {
        let page = Page::new(PageRef::MAX, false);
        let get = |page: &Page| page.count.get().is_ok();
        let [freed, first, second] = race(&page, [Page::finish, get, get]);
        let admitted = u32::from(first) + u32::from(second);
        assert!(!freed && page.count.put_many(PageRef::MAX - 1 + admitted));
        admitted
    });
    assert_eq!(admitted, [0, 1]);
}
