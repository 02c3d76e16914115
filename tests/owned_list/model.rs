// SPDX-License-Identifier: MIT OR Apache-2.0

//! Random calls on two owning lists, against two `VecDeque`s. Each drop is checked where it happens.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Weak};

use fastrand::Rng;
use smp_mm::intrusive::owned::{OwnedAdapter, OwnedBatch};
use smp_mm::intrusive::ListError::{Linked, NotHere};

use crate::fixture::{batch_of, ids, Arcs, Boxes, Drops, Item, Owned};
use crate::support::{for_seeds, set_cpu};

/// A kind of pointer, and the calls that only it has.
trait Kind: OwnedAdapter<Item = Item> + Sized {
    fn wrap(item: Item) -> (Self::Pointer, Weak<Item>);

    fn own_step(_world: &mut World<Self>, _which: usize, _rng: &mut Rng) {}
}

struct World<A: Kind> {
    lists: [Pin<Box<Owned<A>>>; 2],
    models: [VecDeque<usize>; 2],
    stock: Stock<A>,
}

/// The items that are on no list.
struct Stock<A: Kind> {
    spare: Vec<A::Pointer>,
    /// Each item that was ever made, by its id.
    made: Vec<Weak<Item>>,
    drops: Drops,
    dropped: usize,
}

impl<A: Kind> Stock<A> {
    /// An item that has been on a list before, or else a new one.
    fn get(&mut self) -> A::Pointer {
        self.spare.pop().unwrap_or_else(|| {
            let (pointer, weak) = A::wrap(self.drops.item(self.made.len()));
            self.made.push(weak);
            pointer
        })
    }

    /// One item, which goes at `at` in `model`.
    fn one(&mut self, model: &mut VecDeque<usize>, at: usize) -> A::Pointer {
        let item = self.get();
        model.insert(at, item.id);
        item
    }

    /// Some items, which go at `at` in `model`.
    fn some(&mut self, model: &mut VecDeque<usize>, at: usize, rng: &mut Rng) -> OwnedBatch<A> {
        let mut batch = batch_of::<A>((1..=rng.usize(..30)).map(|n| self.one(model, at + n - 1)));
        if rng.bool() {
            batch.push_front(self.one(model, at)).unwrap();
        }
        assert!(batch.iter().map(|item| &item.id).eq(model.range(at..at + batch.len())));
        batch
    }

    /// Checks what a call has returned, and then drops it or keeps it to push again.
    fn put(&mut self, taken: impl IntoIterator<Item = A::Pointer>, ids: &[usize], rng: &mut Rng) {
        if rng.bool() {
            assert_eq!(self.drops.take(), []);
            drop(taken);
            return self.expect_drops(ids);
        }
        let from = self.spare.len();
        self.spare.extend(taken);
        assert!(self.spare[from..].iter().map(|item| &item.id).eq(ids));
        assert!(self.spare.iter().all(|item| !item.link.is_linked()));
    }

    fn expect_drops(&mut self, ids: &[usize]) {
        assert_eq!(self.drops.take(), ids);
        self.dropped += ids.len();
    }
}

impl<A: Kind> World<A> {
    fn list_step(&mut self, which: usize, rng: &mut Rng) {
        let (list, model) = (self.lists[which].as_ref(), &mut self.models[which]);
        let stock = &mut self.stock;
        match rng.u8(..16) {
            0..5 => list.push_front(stock.one(model, 0)).unwrap(),
            5..8 => list.splice_front(stock.some(model, 0, rng)),
            8..11 => stock.put(list.pop_front(), model.pop_front().as_slice(), rng),
            11..14 => stock.put(list.pop_back(), model.pop_back().as_slice(), rng),
            14 => stock.put(list.drain(), &Vec::from_iter(model.drain(..)), rng),
            _ => self.replace(which),
        }
    }

    fn replace(&mut self, which: usize) {
        self.lists[which].set(Owned::new());
        self.stock.expect_drops(&Vec::from_iter(self.models[which].drain(..)));
    }

    fn guard_step(&mut self, which: usize, rng: &mut Rng) {
        let (mut list, model) = (self.lists[which].as_ref().lock(), &mut self.models[which]);
        let (stock, len) = (&mut self.stock, model.len());
        let (mut taken, mut expected) = (Vec::new(), Vec::new());
        match rng.u8(..8) {
            0 => list.push_front(stock.one(model, 0)).unwrap(),
            1 => list.push_back(stock.one(model, len)).unwrap(),
            2 => list.splice_front(stock.some(model, 0, rng)),
            3 => list.splice_back(stock.some(model, len, rng)),
            4 => _ = (taken.extend(list.pop_front()), expected.extend(model.pop_front())),
            5 => _ = (taken.extend(list.pop_back()), expected.extend(model.pop_back())),
            6 => {
                let n = [0, 1, rng.usize(..=len), len + 1, usize::MAX][rng.usize(..5)];
                taken.extend(list.cut_back(n));
                expected.extend(model.drain(len.saturating_sub(n)..));
            }
            _ => _ = (taken.extend(list.drain().rev()), expected.extend(model.drain(..).rev())),
        }
        drop(list);
        stock.put(taken, &expected, rng);
    }

    fn cursor_steps(&mut self, which: usize, rng: &mut Rng) {
        let (mut list, model) = (self.lists[which].as_ref().lock(), &mut self.models[which]);
        let (stock, mut taken, mut expected) = (&mut self.stock, Vec::new(), Vec::new());
        // The gap is at the model's length.
        let (mut cursor, mut at) = (list.cursor(), model.len());
        for _ in 0..12 {
            let (len, mut here) = (model.len(), model.get(at).copied());
            let (prev, next) = ((at + len) % (len + 1), (at + 1) % (len + 1));
            match rng.u8(..12) {
                0..3 => _ = (cursor.move_next(), here = model.get(next).copied()),
                3..6 => _ = (cursor.move_prev(), here = model.get(prev).copied()),
                6 | 7 => {
                    taken.extend(cursor.remove());
                    expected.extend(model.remove(at));
                    here = model.get(at).copied();
                }
                8 => cursor.insert_after(stock.one(model, next)).unwrap(),
                9 => cursor.insert_before(stock.one(model, at)).unwrap(),
                10 => cursor.splice_after(stock.some(model, next, rng)),
                _ => _ = (taken.extend(cursor.cut_after()), expected.extend(model.drain(next..))),
            }
            assert_eq!(cursor.current().map(|item| item.id), here);
            at = model.iter().position(|&id| Some(id) == here).unwrap_or(model.len());
        }
        drop(list);
        stock.put(taken, &expected, rng);
    }

    fn check(&self) {
        for (list, model) in self.lists.iter().zip(&self.models) {
            let list = list.as_ref().try_lock().unwrap();
            assert_eq!(*model, ids(list.iter()));
            assert!(list.iter().rev().map(|item| &item.id).eq(model.iter().rev()));
            assert_eq!(list.front().map(|item| &item.id), model.front());
            assert_eq!(list.back().map(|item| &item.id), model.back());
            assert_eq!(list.is_empty(), model.is_empty());
        }
        assert_eq!(self.stock.drops.take(), []);
    }
}

impl Kind for Boxes {
    fn wrap(item: Item) -> (Box<Item>, Weak<Item>) {
        (Box::new(item), Weak::new())
    }
}

impl Kind for Arcs {
    fn wrap(item: Item) -> (Arc<Item>, Weak<Item>) {
        let item = Arc::new(item);
        let weak = Arc::downgrade(&item);
        (item, weak)
    }

    /// The calls that name items, which may be on this list, on the other or on none.
    fn own_step(world: &mut World<Self>, which: usize, rng: &mut Rng) {
        let spare = world.stock.spare.iter().map(|item| item.id);
        let live = Vec::from_iter(world.models.iter().flatten().copied().chain(spare));
        assert!(live.iter().all(|&id| world.stock.made[id].strong_count() == 1));
        let pick = |_| world.stock.made[*rng.choice(&live)?].upgrade();
        let asked = Vec::from_iter((0..40).filter_map(pick));
        let Some(item) = asked.first() else { return };

        let (list, model) = (world.lists[which].as_ref(), &mut world.models[which]);
        let mut remove = |id| model.remove(model.iter().position(|&it| it == id)?);
        let (taken, expected) = match rng.u8(..5) {
            0 => {
                let taken = Vec::from_iter(list.remove_many(asked.iter().map(|item| &**item)));
                (taken, Vec::from_iter(asked.iter().filter_map(|item| remove(item.id))))
            }
            1 if item.link.is_linked() => {
                let refused = list.lock().push_back(item.clone()).unwrap_err();
                return assert_eq!((refused.error, refused.pointer.id), (Linked, item.id));
            }
            call => {
                let taken = match call {
                    2 => list.lock().remove(item),
                    3 => list.lock().cursor_at(item).map(|mut cursor| cursor.remove().unwrap()),
                    _ => list.remove(item),
                };
                let expected = remove(item.id).ok_or(NotHere);
                assert_eq!(taken.as_ref().err(), expected.as_ref().err());
                (Vec::from_iter(taken), Vec::from_iter(expected))
            }
        };
        drop(asked);
        world.stock.put(taken, &expected, rng);
    }
}

fn agree_with_deques<A: Kind>(rng: &mut Rng) {
    let mut world = World::<A> {
        lists: [(); 2].map(|()| Box::pin(Owned::new())),
        models: Default::default(),
        stock: Stock { spare: Vec::new(), made: Vec::new(), drops: Drops::default(), dropped: 0 },
    };
    for _ in 0..300 {
        set_cpu(rng.usize(..200));
        let steps = [World::list_step, World::guard_step, World::cursor_steps, A::own_step];
        steps[rng.usize(..4)](&mut world, rng.usize(..2), rng);
        world.check();
    }
    (0..2).for_each(|which| world.replace(which));
    assert_eq!(world.stock.dropped + world.stock.spare.len(), world.stock.made.len());
}

#[test]
fn lists_of_arcs_agree_with_deques_and_drop_each_item_once() {
    for_seeds(agree_with_deques::<Arcs>);
}

#[test]
fn lists_of_boxes_agree_with_deques_and_drop_each_item_once() {
    for_seeds(agree_with_deques::<Boxes>);
}
