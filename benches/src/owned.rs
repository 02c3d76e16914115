// SPDX-License-Identifier: MIT OR Apache-2.0

//! Emptying a list of `Arc`s, with each thread removing and freeing its own share of the items.

use std::pin::Pin;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

use cordyceps::list::Links;
use intrusive_collections::{intrusive_adapter, LinkedList, LinkedListLink};
use smp_mm::intrusive::owned::OwnedList;
use smp_mm::intrusive::Link;
use smp_mm::{list_adapter, Host};

use crate::lists::Alone;
use crate::measure::{Case, Contender, Named, Worker, STEP};

const ITEMS: usize = 1 << 20;

pub fn cases() -> Vec<Case> {
    vec![Case::new("list_owned", ITEMS, [0.5, 1.0], contenders)]
}

fn contenders(items: usize) -> Vec<Named> {
    vec![
        ("smp-mm", Emptying::boxed(Box::pin(OwnedList::new()), items)),
        ("spin Mutex, cordyceps", Emptying::boxed(locked(cordyceps::List::new()), items)),
        (
            "spin Mutex, intrusive-collections",
            Emptying::boxed(locked(LinkedList::default()), items),
        ),
    ]
}

/// Each design has the same data behind its own link.
#[derive(Default)]
#[repr(C)]
struct Item<L> {
    link: L,
    data: [usize; 5],
}

// SAFETY: a peer's link is used only under its list's lock.
unsafe impl<L> Sync for Item<L> {}

trait Design: Sync + 'static {
    type Link: Default + Send;

    fn push(&self, item: Arc<Item<Self::Link>>);

    /// Returns the list's pointer with no lock held.
    ///
    /// # Safety
    ///
    /// `item` is on this list.
    unsafe fn remove(&self, item: &Item<Self::Link>) -> Option<Arc<Item<Self::Link>>>;

    fn is_empty(&self) -> bool;
}

/// One thread's pointers. The list has the only other one to each item.
type Share<L> = Alone<Mutex<Vec<Arc<Item<L>>>>>;

struct Emptying<D: Design> {
    design: D,
    items: usize,
    shares: Vec<Share<D::Link>>,
}

impl<D: Design> Emptying<D> {
    fn boxed(design: D, items: usize) -> Box<dyn Contender> {
        Box::new(Self { design, items, shares: Vec::new() })
    }
}

impl<D: Design> Contender for Emptying<D> {
    /// The list's order and the removal order are both random.
    fn prepare(&mut self, threads: usize) {
        let mut random = fastrand::Rng::with_seed(1);
        let mut items = Vec::from_iter((0..self.items).map(|_| Arc::default()));
        random.shuffle(&mut items);
        items.iter().for_each(|item| self.design.push(Arc::clone(item)));
        random.shuffle(&mut items);
        let share = |left| Alone(Mutex::new(items.split_off(items.len() - items.len() / left)));
        self.shares = (1..=threads).rev().map(share).collect();
    }

    fn step(&self, worker: &mut Worker) -> usize {
        let mut share = self.shares[worker.id].0.lock().unwrap();
        let (all, left) = (share.len(), share.len().saturating_sub(STEP));
        for item in share.drain(left..) {
            // SAFETY: each item was pushed, and is in one thread's share once.
            drop(unsafe { self.design.remove(&item) }.expect("the item is on the list"));
            assert!(Arc::into_inner(item).is_some(), "the item is not freed");
        }
        all - left
    }

    fn runs_to_the_end(&self) -> bool {
        true
    }

    fn verify(&mut self) {
        assert!(self.design.is_empty());
    }
}

list_adapter!(Ours = Arc<Item<Link>>: Item<Link> { link });

impl Design for Pin<Box<OwnedList<Ours, Host>>> {
    type Link = Link;

    fn push(&self, item: Arc<Item<Link>>) {
        self.as_ref().push_front(item).unwrap();
    }

    #[inline]
    unsafe fn remove(&self, item: &Item<Link>) -> Option<Arc<Item<Link>>> {
        self.as_ref().remove(item).ok()
    }

    fn is_empty(&self) -> bool {
        self.as_ref().lock().is_empty()
    }
}

type Locked<L> = Alone<spin::Mutex<L>>;

fn locked<L>(list: L) -> Locked<L> {
    Alone(spin::Mutex::new(list))
}

#[derive(Default)]
#[repr(transparent)]
struct CordycepsLink(Links<Item<CordycepsLink>>);

// SAFETY: the item of an `Arc` never moves, and its links are at its start.
unsafe impl cordyceps::Linked<Links<Self>> for Item<CordycepsLink> {
    type Handle = Arc<Self>;

    fn into_ptr(handle: Arc<Self>) -> NonNull<Self> {
        NonNull::new(Arc::into_raw(handle).cast_mut()).expect("an `Arc` is not null")
    }

    unsafe fn from_ptr(item: NonNull<Self>) -> Arc<Self> {
        // SAFETY: the caller's contract.
        unsafe { Arc::from_raw(item.as_ptr()) }
    }

    unsafe fn links(item: NonNull<Self>) -> NonNull<Links<Self>> {
        item.cast()
    }
}

impl Design for Locked<cordyceps::List<Item<CordycepsLink>>> {
    type Link = CordycepsLink;

    fn push(&self, item: Arc<Item<CordycepsLink>>) {
        self.0.lock().push_front(item);
    }

    #[inline]
    unsafe fn remove(&self, item: &Item<CordycepsLink>) -> Option<Arc<Item<CordycepsLink>>> {
        // SAFETY: the caller's contract.
        unsafe { self.0.lock().remove(item.into()) }
    }

    fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }
}

intrusive_adapter!(ByLink = Arc<Item<LinkedListLink>>: Item<LinkedListLink> { link => LinkedListLink });

impl Design for Locked<LinkedList<ByLink>> {
    type Link = LinkedListLink;

    fn push(&self, item: Arc<Item<LinkedListLink>>) {
        self.0.lock().push_front(item);
    }

    #[inline]
    unsafe fn remove(&self, item: &Item<LinkedListLink>) -> Option<Arc<Item<LinkedListLink>>> {
        let mut list = self.0.lock();
        // SAFETY: the caller's contract.
        unsafe { list.cursor_mut_from_ptr(item) }.remove()
    }

    fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }
}
