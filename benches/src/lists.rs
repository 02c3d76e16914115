// SPDX-License-Identifier: MIT OR Apache-2.0

//! The peers' intrusive lists, behind one interface, on descriptors as large as ours.

use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, AtomicUsize};

use cordyceps::list::Links;
use intrusive_collections::{intrusive_adapter, LinkedList, LinkedListLink, UnsafeRef};
use smp_mm::arch::prefetchw;

/// A peer's page descriptor.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Descriptor<L> {
    link: L,
    pub refs: AtomicU32,
    pub flags: AtomicU32,
    pub index: AtomicUsize,
}

// SAFETY: the link is used under its list's lock, but for the hint in `prefetch_neighbours`.
unsafe impl<L> Sync for Descriptor<L> {}

impl<L: Default> Descriptor<L> {
    pub fn table(pages: usize) -> &'static [Self] {
        Vec::leak((0..pages).map(|_| Self::default()).collect())
    }

    /// Prefetches both neighbours without the lock, as C would.
    #[inline]
    pub fn prefetch_neighbours(&self) {
        const { assert!(size_of::<L>() == size_of::<[usize; 2]>()) };
        // SAFETY: either kind of link is two pointers in cells. A holder of the lock may be writing
        // them, which Rust's model does not allow; a volatile word is whole on every target, and the
        // value is only a hint.
        let words = unsafe { ptr::from_ref(&self.link).cast::<[*const u8; 2]>().read_volatile() };
        words.into_iter().for_each(prefetchw);
    }
}

/// A list that one lock protects.
pub trait PlainList: Default + Send + 'static {
    type Link: Default + 'static;

    fn push(&mut self, page: &'static Descriptor<Self::Link>);

    /// # Safety
    ///
    /// `page` is on this list.
    unsafe fn unlink(&mut self, page: &'static Descriptor<Self::Link>);

    fn is_empty(&self) -> bool;
}

#[derive(Default)]
#[repr(transparent)]
pub struct CordycepsLink(Links<Descriptor<CordycepsLink>>);

// SAFETY: descriptors never move, and their links are at their start.
unsafe impl cordyceps::Linked<Links<Self>> for Descriptor<CordycepsLink> {
    type Handle = NonNull<Self>;

    fn into_ptr(handle: NonNull<Self>) -> NonNull<Self> {
        handle
    }

    unsafe fn from_ptr(page: NonNull<Self>) -> NonNull<Self> {
        page
    }

    unsafe fn links(page: NonNull<Self>) -> NonNull<Links<Self>> {
        page.cast()
    }
}

pub struct Cordyceps(cordyceps::List<Descriptor<CordycepsLink>>);

impl Default for Cordyceps {
    fn default() -> Self {
        Self(cordyceps::List::new())
    }
}

impl Cordyceps {
    /// Takes the page that was pushed first.
    #[inline]
    pub fn pop_oldest(&mut self) -> Option<&'static Descriptor<CordycepsLink>> {
        // SAFETY: `push` took a reference that lives for ever.
        self.0.pop_back().map(|page| unsafe { page.as_ref() })
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}

impl PlainList for Cordyceps {
    type Link = CordycepsLink;

    #[inline]
    fn push(&mut self, page: &'static Descriptor<CordycepsLink>) {
        self.0.push_front(page.into());
    }

    #[inline]
    unsafe fn unlink(&mut self, page: &'static Descriptor<CordycepsLink>) {
        // SAFETY: the caller's contract.
        assert!(unsafe { self.0.remove(page.into()) }.is_some());
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

intrusive_adapter!(ByLink = UnsafeRef<Descriptor<LinkedListLink>>: Descriptor<LinkedListLink> { link => LinkedListLink });

#[derive(Default)]
pub struct Intrusive(LinkedList<ByLink>);

impl PlainList for Intrusive {
    type Link = LinkedListLink;

    #[inline]
    fn push(&mut self, page: &'static Descriptor<LinkedListLink>) {
        // SAFETY: the descriptor lives for ever, and is never borrowed mutably.
        self.0.push_front(unsafe { UnsafeRef::from_raw(page) });
    }

    #[inline]
    unsafe fn unlink(&mut self, page: &'static Descriptor<LinkedListLink>) {
        // SAFETY: the caller's contract.
        assert!(unsafe { self.0.cursor_mut_from_ptr(page) }.remove().is_some());
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// A lock on cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
pub struct Alone<T>(pub T);
