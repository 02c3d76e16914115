// SPDX-License-Identifier: MIT OR Apache-2.0

//! How a lock sleeps and is woken.

use core::ptr;

use super::arch::atomic::{AtomicU32, Ordering::Relaxed};
use super::arch::{cpu_relax, smp_mb};

/// Futex-style waiting on a 32-bit word. Every `Platform` is one.
///
/// A wrong implementation can hang a waiter, but cannot corrupt memory. A panic in either hook
/// leaves no hold on a `VmRefcnt` behind, though a waiter may then miss its wake-up.
pub trait Wait {
    /// Sleeps until [`wake`](Self::wake) is called with [`word.address()`](WaitWord::address).
    ///
    /// Join the queue first, and sleep only if [`word.unchanged()`](WaitWord::unchanged) after
    /// that. Returning early is always allowed, since the caller checks again.
    fn wait(word: WaitWord<'_>);

    /// Wakes every waiter on `address`. The word there may already be freed, so the address is
    /// only a key. It is called wherever a guard is dropped, interrupts included.
    fn wake(address: usize);
}

/// Waits by spinning.
#[derive(Clone, Copy, Debug)]
pub enum Spin {}

impl Wait for Spin {
    #[inline]
    fn wait(_word: WaitWord<'_>) {
        cpu_relax();
    }

    #[inline]
    fn wake(_address: usize) {}
}

/// A read-only view of the word that a waiter watches.
#[derive(Clone, Copy, Debug)]
pub struct WaitWord<'a> {
    word: &'a AtomicU32,
    expected: u32,
    abortable: bool,
}

impl WaitWord<'_> {
    /// The key that the waker passes to `wake`.
    #[inline]
    pub fn address(&self) -> usize {
        address(self.word)
    }

    /// The word itself, for a futex system call. Never write through it.
    #[inline]
    pub fn as_ptr(&self) -> *const u32 {
        ptr::from_ref(self.word).cast()
    }

    /// The value that the word holds while the waiter should sleep.
    #[inline]
    pub fn expected(&self) -> u32 {
        self.expected
    }

    /// Whether the word still holds [`expected`](Self::expected). It starts with a full barrier, so
    /// either it sees the change or the waker sees the waiter on the queue.
    #[inline]
    pub fn unchanged(&self) -> bool {
        // Pairs with the barrier in `wake_all`.
        smp_mb();
        self.word.load(Relaxed) == self.expected
    }

    /// Whether the waiter can give up. If so, a signal or a timeout should end the sleep too, so
    /// that it can ask its abort condition.
    #[inline]
    pub fn is_abortable(&self) -> bool {
        self.abortable
    }
}

/// The key under which waiters on `word` sleep.
#[inline]
pub(crate) fn address(word: &AtomicU32) -> usize {
    ptr::from_ref(word).addr()
}

/// Sleeps while `word` holds `expected`, or for less.
#[inline]
pub(crate) fn sleep<W: Wait>(word: &AtomicU32, expected: u32, abortable: bool) {
    W::wait(WaitWord { word, expected, abortable });
}

/// Sets `flag` in `word`, to ask for a wake-up, and sleeps. It returns at once if `word` no longer
/// holds `seen`.
#[inline]
pub(crate) fn flag_and_sleep<W: Wait>(word: &AtomicU32, seen: u32, flag: u32, abortable: bool) {
    if seen & flag != 0 || word.compare_exchange(seen, seen | flag, Relaxed, Relaxed).is_ok() {
        sleep::<W>(word, seen | flag, abortable);
    }
}

/// Wakes the waiters on a word that the caller has just changed.
#[cold]
pub(crate) fn wake_all<W: Wait>(address: usize) {
    // Pairs with the barrier in `WaitWord::unchanged`.
    smp_mb();
    W::wake(address);
}
