// SPDX-License-Identifier: MIT OR Apache-2.0

//! Emptying an LRU, with each thread removing its own share of the pages.

use smp_mm::arch::prefetchw;
use smp_mm::list::{init_list_head, list_add, list_empty, smp_list_del, ListHead};
use smp_mm::lru::{Locking, Lru, LruList};
use smp_mm::page::PageHandle;

use crate::kernel::{table, Bench};
use crate::lists::{Alone, Cordyceps, Descriptor, Intrusive, PlainList};
use crate::measure::{Case, Contender, Named, Worker};

const PAGES: usize = 1 << 20;
const BATCH: usize = 31;

pub fn cases() -> Vec<Case> {
    use {Calls::*, Order::*};
    vec![
        Case::new("lru_remove", PAGES, [0.6, 1.5], |n| against_locks(n, Shuffled, Single)),
        Case::new("lru_remove_batch", PAGES, [0.8, 1.5], |n| against_locks(n, Shuffled, Batch)),
        Case::new("lru_remove_tuned", PAGES, [0.0, 1.0], |n| against_locks(n, Shuffled, Tuned)),
        Case::new("bound_lru", PAGES, [0.0; 2], without_safety),
        Case::new("lru_adjacent", PAGES, [0.0; 2], |n| against_locks(n, Adjacent, Single)),
        Case::new("strategy_shuffled", PAGES, [0.0; 2], |n| strategies(n, Shuffled, Single)),
        Case::new("strategy_batch", PAGES, [0.0; 2], |n| strategies(n, Shuffled, Batch)),
        Case::new("strategy_adjacent", PAGES, [0.0; 2], |n| strategies(n, Adjacent, Single)),
        Case::new("scale_lru", 10 * PAGES, [0.0; 2], tenfold).only(1),
    ]
}

#[derive(Clone, Copy, PartialEq)]
enum Order {
    /// The list's order and the removal order are both random.
    Shuffled,
    /// Pages are listed in memory order, and the threads take turns along the list.
    Adjacent,
}

#[derive(Clone, Copy, PartialEq)]
enum Calls {
    Single,
    Batch,
    /// As `Batch`, and a peer prefetches the pages and then their neighbours before it locks.
    Tuned,
}

trait Design: Sync {
    type Page: Clone + Sync;

    fn fill(&self, pages: &[Self::Page]);
    fn remove(&self, pages: &[Self::Page], calls: Calls);
    fn is_empty(&self) -> bool;
}

struct Emptying<D: Design> {
    design: D,
    order: Order,
    calls: Calls,
    /// In the list's order.
    pages: Vec<D::Page>,
    shares: Vec<Vec<D::Page>>,
}

impl<D: Design + 'static> Emptying<D> {
    fn boxed(design: D, mut pages: Vec<D::Page>, order: Order, calls: Calls) -> Box<dyn Contender> {
        if order == Order::Shuffled {
            fastrand::Rng::with_seed(1).shuffle(&mut pages);
        }
        Box::new(Self { design, order, calls, pages, shares: Vec::new() })
    }
}

impl<D: Design> Contender for Emptying<D> {
    fn prepare(&mut self, threads: usize) {
        if self.shares.len() != threads {
            let share = |id| self.pages.iter().skip(id).step_by(threads).cloned().collect();
            self.shares = (0..threads).map(share).collect();
            if self.order == Order::Shuffled {
                let mut random = fastrand::Rng::with_seed(2);
                self.shares.iter_mut().for_each(|share| random.shuffle(share));
            }
        }
        self.design.fill(&self.pages);
    }

    fn step(&self, worker: &mut Worker) -> usize {
        let pages = self.shares[worker.id].chunks(32 * BATCH).nth(worker.steps).unwrap_or(&[]);
        self.design.remove(pages, self.calls);
        pages.len()
    }

    fn runs_to_the_end(&self) -> bool {
        true
    }

    fn verify(&mut self) {
        assert!(self.design.is_empty());
    }
}

impl Design for &'static Lru<Bench> {
    type Page = PageHandle<Bench>;

    fn fill(&self, pages: &[PageHandle<Bench>]) {
        pages.iter().for_each(|page| self.add(page).unwrap());
        self.drain();
    }

    fn remove(&self, pages: &[PageHandle<Bench>], calls: Calls) {
        if calls == Calls::Single {
            pages.iter().for_each(|page| assert!(Lru::remove(self, page).is_ok()));
        } else {
            pages.chunks(BATCH).for_each(|batch| assert_eq!(self.remove_many(batch), batch.len()));
        }
    }

    fn is_empty(&self) -> bool {
        self.frames(LruList::Inactive) == 0 && self.isolate(LruList::Inactive, 1).len() == 0
    }
}

impl<L: PlainList> Design for Alone<spin::Mutex<L>> {
    type Page = &'static Descriptor<L::Link>;

    fn fill(&self, pages: &[Self::Page]) {
        let mut list = self.0.lock();
        pages.iter().for_each(|page| list.push(page));
    }

    fn remove(&self, pages: &[Self::Page], calls: Calls) {
        // SAFETY: each page was pushed, and is in one thread's share once.
        let unlink = |list: &mut L, page: &Self::Page| unsafe { list.unlink(page) };
        if calls == Calls::Single {
            return pages.iter().for_each(|page| unlink(&mut self.0.lock(), page));
        }
        for batch in pages.chunks(BATCH) {
            if calls == Calls::Tuned {
                batch.iter().for_each(|&page| prefetchw(page));
                batch.iter().for_each(|page| page.prefetch_neighbours());
            }
            let mut list = self.0.lock();
            batch.iter().for_each(|page| unlink(&mut list, page));
        }
    }

    fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Node(ListHead);

impl Design for &'static Alone<ListHead> {
    type Page = &'static Node;

    fn fill(&self, pages: &[&'static Node]) {
        // SAFETY: nothing else runs, and the nodes are on no list and live for ever.
        pages.iter().for_each(|page| unsafe { list_add(&page.0, &self.0) });
    }

    fn remove(&self, pages: &[&'static Node], _: Calls) {
        // SAFETY: each node was added, and is in one thread's share once.
        pages.iter().for_each(|page| unsafe { smp_list_del(&page.0) });
    }

    fn is_empty(&self) -> bool {
        // SAFETY: the head is live, and the removals have ended.
        unsafe { list_empty(&self.0) }
    }
}

fn ours(locking: Locking, pages: usize, order: Order, calls: Calls) -> Box<dyn Contender> {
    let (lru, table) = (&*Box::leak(Box::new(Lru::with_locking(locking))), table(pages));
    Emptying::boxed(
        lru,
        table.pfns().map(|pfn| table.claim(pfn, 0).unwrap()).collect(),
        order,
        calls,
    )
}

fn locked<L: PlainList>(pages: usize, order: Order, calls: Calls) -> Box<dyn Contender> {
    let list = Alone(spin::Mutex::new(L::default()));
    Emptying::boxed(list, Descriptor::table(pages).iter().collect(), order, calls)
}

fn against_locks(pages: usize, order: Order, calls: Calls) -> Vec<Named> {
    vec![
        ("smp-mm", ours(Locking::default(), pages, order, calls)),
        ("spin Mutex, cordyceps", locked::<Cordyceps>(pages, order, calls)),
        ("spin Mutex, intrusive-collections", locked::<Intrusive>(pages, order, calls)),
    ]
}

/// The most that per-page locking could reach: no list lock, membership or counts.
fn without_safety(pages: usize) -> Vec<Named> {
    let head = &*Box::leak(Box::new(Alone(ListHead::new())));
    // SAFETY: the head is ours, and never moves.
    unsafe { init_list_head(&head.0) };
    let nodes = Vec::leak((0..pages).map(|_| Node::default()).collect()).iter().collect();
    let mut contenders = against_locks(pages, Order::Shuffled, Calls::Single);
    contenders[0] = ("smp_list_del", Emptying::boxed(head, nodes, Order::Shuffled, Calls::Single));
    contenders
}

fn strategies(pages: usize, order: Order, calls: Calls) -> Vec<Named> {
    vec![
        ("Locking::PerPage", ours(Locking::PerPage, pages, order, calls)),
        ("Locking::Batches", ours(Locking::Batches, pages, order, calls)),
    ]
}

fn tenfold(pages: usize) -> Vec<Named> {
    let sized = |pages| ours(Locking::default(), pages, Order::Shuffled, Calls::Single);
    vec![("smp-mm", sized(pages)), ("ours at a tenth", sized(pages / 10))]
}
