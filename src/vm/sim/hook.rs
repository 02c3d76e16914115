// SPDX-License-Identifier: MIT OR Apache-2.0

//! A test's say in what happens, and the heap that asks it.

use core::alloc::{GlobalAlloc, Layout};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::alloc::System;
use std::sync::{Arc, Mutex};

use super::{lock, Event};

type Function<T, R> = Arc<dyn Fn(T) -> R + Send + Sync>;

/// A function that can be replaced while it runs.
pub(super) struct Hook<T, R> {
    /// Spares the lock, which would order the callers and so hide their races.
    is_set: AtomicBool,
    function: Mutex<Option<Function<T, R>>>,
}

impl<T, R> Hook<T, R> {
    pub(super) fn set(&self, function: impl Fn(T) -> R + Send + Sync + 'static) {
        let _old = lock(&self.function).replace(Arc::new(function));
        self.is_set.store(true, Relaxed);
    }

    pub(super) fn call(&self, argument: T) -> Option<R> {
        let function = self.is_set.load(Relaxed).then(|| lock(&self.function).clone())??;
        Some(function(argument))
    }
}

impl<T, R> Default for Hook<T, R> {
    fn default() -> Self {
        Self { is_set: AtomicBool::new(false), function: Mutex::new(None) }
    }
}

/// The system's allocator, counted.
pub(super) struct Heap {
    events: &'static Hook<Event, bool>,
    bytes: AtomicUsize,
}

impl Heap {
    pub(super) fn new(events: &'static Hook<Event, bool>) -> Self {
        Self { events, bytes: AtomicUsize::new(0) }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }
}

// SAFETY: every block is `System`'s. A panic in the hook aborts, since an allocator may not unwind.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut refused = false;
        crate::platform::no_unwind(|| refused = self.events.call(Event::Heap) == Some(false));
        if refused {
            return core::ptr::null_mut();
        }
        // SAFETY: the caller's promise.
        let block = unsafe { System.alloc(layout) };
        if !block.is_null() {
            self.bytes.fetch_add(layout.size(), Relaxed);
        }
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.bytes.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}
