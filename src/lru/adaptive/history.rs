// SPDX-License-Identifier: MIT OR Apache-2.0

//! A hash table of evicted pages, which forgets the stalest when it is short of room.
//!
//! | bits of an entry | hold |
//! |---|---|
//! | 19 to 31 | part of the key's hash, never zero |
//! | 18 | whether the page left the active list |
//! | 0 to 17 | that list's clock at the time, in ticks |
//!
//! An entry is a hint, and is used whole, so every access is relaxed. A race may lose one, and
//! about one key in a thousand finds another's.

use core::fmt;

use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicU32};
use crate::lru::LruList;

const TAG_SHIFT: u32 = 19;
const ACTIVE: u32 = 1 << 18;
const TIME: u32 = ACTIVE - 1;

/// A key's entry is in one of this many neighbours.
const WINDOW: usize = 4;
/// The entries in those.
const SLOTS: u32 = 2 * WINDOW as u32;
/// How stale an empty entry is: more than any other.
const EMPTY: u32 = 1 << 24;
/// A clock ticks at least 2 to this power times while it counts a frame for each [`History`].
const PRECISION: u32 = 13;

/// Room to remember evicted pages: 8 bytes, which are zero when new.
///
/// [`Lru::adaptive`](crate::lru::Lru::adaptive) wants one for each frame.
pub struct History([AtomicU32; 2]);

impl History {
    const_fn! {
        /// It remembers nothing.
        pub const fn new() -> Self {
            Self([AtomicU32::new(0), AtomicU32::new(0)])
        }
    }
}

impl Default for History {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("History").finish_non_exhaustive()
    }
}

/// Names a page's data, whichever frame holds it.
#[derive(Clone, Copy)]
pub(crate) struct Key(u64);

impl Key {
    #[inline]
    pub(crate) fn new(cache: u64, swap: bool, index: usize) -> Self {
        let mix = |word: u64| (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let cache = mix(mix(cache).wrapping_add(u64::from(swap)));
        Self(mix(mix(cache.wrapping_add(index as u64))))
    }

    #[inline]
    fn tag(self) -> u32 {
        (self.0 as u32 >> TAG_SHIFT).max(1)
    }
}

/// An eviction that is remembered.
#[derive(Clone, Copy)]
pub(super) struct Eviction {
    /// The list that the page left.
    pub(super) list: LruList,
    /// How far that list's clock has moved since.
    pub(super) distance: usize,
}

/// The table, at one moment.
pub(super) struct Table<'a> {
    history: &'a [History],
    /// A tick is 2 to this power frames. So a time wraps only after 16 frames for each [`History`],
    /// long after its entry has been replaced.
    scale: u32,
    /// Each list's clock, in ticks.
    now: [u32; 2],
}

impl<'a> Table<'a> {
    #[inline]
    pub(super) fn new(history: &'a [History], clocks: [usize; 2]) -> Self {
        let scale = (history.len() >> PRECISION | 1).ilog2();
        Self { history, scale, now: clocks.map(|frames| (frames >> scale) as u32) }
    }

    /// Records that `key` has just left `list`, in place of the stalest entry. Those of the active
    /// list go stale `haste` times as fast.
    #[inline]
    pub(super) fn remember(&self, key: Key, list: LruList, haste: u32) {
        let tag = key.tag();
        let stalest = self.with_window(
            key,
            #[inline(always)]
            |window| {
                // The position rides in the low bits, so that one maximum finds it with no branch.
                let rank = |(at, entry): (usize, u32)| {
                    let haste = if entry & ACTIVE == 0 { 1 } else { haste };
                    let staleness = if entry == 0 { EMPTY } else { self.age(entry) * haste };
                    (if entry >> TAG_SHIFT == tag { EMPTY + 1 } else { staleness }) * SLOTS
                        + at as u32
                };
                let mut highest = 0;
                for entry in entries(window).enumerate() {
                    highest = highest.max(rank(entry));
                }
                (!window.is_empty()).then(|| slot(window, (highest % SLOTS) as usize))
            },
        );
        if let Some(slot) = stalest {
            let active = if list == LruList::Active { ACTIVE } else { 0 };
            slot.store(tag << TAG_SHIFT | active | self.now[list as usize] & TIME, Relaxed);
        }
    }

    /// Takes out the last eviction of `key`.
    #[inline]
    pub(super) fn recall(&self, key: Key) -> Option<Eviction> {
        let entry = self.with_window(
            key,
            #[inline(always)]
            |window| {
                let mut entries = entries(window).enumerate();
                let (at, entry) = entries.find(|(_, entry)| entry >> TAG_SHIFT == key.tag())?;
                slot(window, at).store(0, Relaxed);
                Some(entry)
            },
        )?;
        let list = if entry & ACTIVE == 0 { LruList::Inactive } else { LruList::Active };
        Some(Eviction { list, distance: (self.age(entry) as usize) << self.scale })
    }

    /// Calls `look` on the neighbours that may have `key`.
    #[inline(always)]
    fn with_window<R>(&self, key: Key, look: impl Fn(&'a [History]) -> R) -> R {
        let length = u32::try_from(self.history.len()).unwrap_or(u32::MAX);
        let rest = &self.history[(((key.0 >> 32) * u64::from(length)) >> 32) as usize..];
        // A call of its own for the usual length lets the compiler unroll that.
        match rest.first_chunk::<WINDOW>() {
            Some(window) => look(window),
            None => look(rest),
        }
    }

    /// In ticks.
    #[inline]
    fn age(&self, entry: u32) -> u32 {
        self.now[usize::from(entry & ACTIVE != 0)].wrapping_sub(entry) & TIME
    }
}

#[inline(always)]
fn slot(window: &[History], at: usize) -> &AtomicU32 {
    &window[at / 2].0[at % 2]
}

#[inline(always)]
fn entries(window: &[History]) -> impl Iterator<Item = u32> + '_ {
    (0..2 * window.len()).map(|at| slot(window, at).load(Relaxed))
}
