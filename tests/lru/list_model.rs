// SPDX-License-Identifier: MIT OR Apache-2.0

//! Random calls on two safe lists, against two vectors.

use std::pin::{pin, Pin};

use fastrand::Rng;
use smp_mm::intrusive::ListError::{self, Linked, NotHere};

use crate::fixtures::{batch_of, ids, items, Item, Items};
use crate::support::{for_seeds, set_cpu};

const ITEMS: usize = 80;

/// One list and its model, and the model of the other list.
struct Pair<'p, 'a> {
    items: &'a [Item],
    list: Pin<&'p Items<'a>>,
    model: &'p mut Vec<usize>,
    other: &'p [usize],
}

impl<'a> Pair<'_, 'a> {
    fn is_free(&self, id: usize) -> bool {
        !self.model.contains(&id) && !self.other.contains(&id)
    }

    fn insert(&mut self, at: usize, id: usize) -> Result<(), ListError> {
        self.is_free(id).then(|| self.model.insert(at, id)).ok_or(Linked)
    }

    fn remove(&mut self, id: usize) -> Result<(), ListError> {
        self.model.remove(self.model.iter().position(|&it| it == id).ok_or(NotHere)?);
        Ok(())
    }

    /// Puts some free items at `at` in the model, and returns them.
    fn insert_some(&mut self, at: usize, rng: &mut Rng) -> Vec<&'a Item> {
        let mut free: Vec<_> = self.items.iter().filter(|item| self.is_free(item.id)).collect();
        rng.shuffle(&mut free);
        free.truncate(rng.usize(..40));
        self.model.splice(at..at, free.iter().map(|item| item.id));
        free
    }

    fn shared_step(&mut self, rng: &mut Rng) {
        let (list, items) = (self.list, self.items);
        let item = &items[rng.usize(..ITEMS)];
        match rng.u8(..6) {
            0 | 1 => assert_eq!(list.push_front(item), self.insert(0, item.id)),
            2 | 3 => assert_eq!(list.remove(item), self.remove(item.id)),
            4 => list.splice_front(batch_of(self.insert_some(0, rng))),
            _ => {
                let mut asked: Vec<_> = (0..rng.usize(..70)).map(|_| rng.usize(..ITEMS)).collect();
                let removed = list.remove_many(asked.iter().map(|&id| &items[id]));
                asked.retain(|&id| self.remove(id).is_ok());
                assert_eq!(removed.len(), asked.len());
                assert_eq!(ids(removed), asked);
            }
        }
    }

    fn exclusive_step(&mut self, rng: &mut Rng) {
        let (item, len) = (&self.items[rng.usize(..ITEMS)], self.model.len());
        let mut list = self.list.lock();
        match rng.u8(..9) {
            0 => assert_eq!(list.push_front(item), self.insert(0, item.id)),
            1 => assert_eq!(list.push_back(item), self.insert(len, item.id)),
            2 => assert_eq!(list.remove(item), self.remove(item.id)),
            3 => assert_eq!(ids(list.pop_front()), Vec::from_iter(self.model.drain(..len.min(1)))),
            4 => assert_eq!(ids(list.pop_back()), Vec::from_iter(self.model.pop())),
            5 => list.splice_front(batch_of(self.insert_some(0, rng))),
            6 => list.splice_back(batch_of(self.insert_some(len, rng))),
            7 => {
                let n = [0, 1, rng.usize(..=len), len + 1, usize::MAX][rng.usize(..5)];
                assert_eq!(ids(list.cut_back(n)), self.model.split_off(len.saturating_sub(n)));
            }
            _ => assert!(ids(list.drain().rev()).into_iter().eq(self.model.drain(..).rev())),
        }
    }

    fn cursor_steps(&mut self, rng: &mut Rng) {
        let mut list = self.list.lock();
        // The gap is at the model's length.
        let mut at = rng.usize(..=self.model.len());
        let mut cursor = match self.model.get(at) {
            Some(&id) => list.cursor_at(&self.items[id]).unwrap(),
            None => list.cursor(),
        };
        for _ in 0..8 {
            let (item, len) = (&self.items[rng.usize(..ITEMS)], self.model.len());
            let (here, next) = (self.model.get(at).copied(), (at + 1) % (len + 1));
            let mut stays_at = here;
            match rng.u8(..7) {
                0 => {
                    cursor.move_next();
                    stays_at = self.model.get(next).copied();
                }
                1 => {
                    cursor.move_prev();
                    stays_at = self.model.get((at + len) % (len + 1)).copied();
                }
                2 => {
                    assert_eq!(cursor.remove().map(|item| item.id), here);
                    self.model.retain(|&id| Some(id) != here);
                    stays_at = self.model.get(at).copied();
                }
                3 => assert_eq!(cursor.insert_after(item), self.insert(next, item.id)),
                4 => assert_eq!(cursor.insert_before(item), self.insert(at, item.id)),
                5 => cursor.splice_after(batch_of(self.insert_some(next, rng))),
                _ => assert_eq!(ids(cursor.cut_after()), self.model.split_off(next)),
            }
            assert_eq!(cursor.current().map(|item| item.id), stays_at);
            at = self.model.iter().position(|&id| Some(id) == stays_at).unwrap_or(self.model.len());
        }
    }

    fn check(&self) {
        let list = self.list.lock();
        assert_eq!(ids(list.iter()), *self.model);
        assert!(list.iter().rev().map(|item| &item.id).eq(self.model.iter().rev()));
        assert_eq!(list.front().map(|item| &item.id), self.model.first());
        assert_eq!(list.back().map(|item| &item.id), self.model.last());
        assert_eq!(list.is_empty(), self.model.is_empty());
        assert!(self.items.iter().all(|item| item.link.is_linked() != self.is_free(item.id)));
    }
}

#[test]
fn lists_agree_with_vectors() {
    for_seeds(|rng| {
        let items = items::<ITEMS>();
        let lists = [pin!(Items::new()), pin!(Items::new())];
        let mut models = [Vec::new(), Vec::new()];
        for _ in 0..400 {
            set_cpu(rng.usize(..200));
            let (which, [first, second]) = (rng.usize(..2), &mut models);
            let (model, other) = if which == 0 { (first, second) } else { (second, first) };
            let mut pair = Pair { items: &items, list: lists[which].as_ref(), model, other };
            match rng.u8(..5) {
                0 | 1 => pair.shared_step(rng),
                2 | 3 => pair.exclusive_step(rng),
                _ => pair.cursor_steps(rng),
            }
            pair.check();
        }
    });
}
