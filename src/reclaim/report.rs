// SPDX-License-Identifier: MIT OR Apache-2.0

//! What one call of reclaim did.

/// What one [`Lru::reclaim`](crate::lru::Lru::reclaim) did, in frames. A page may be scanned more
/// than once, and `scanned` is `freed` plus [`skipped`](Self::skipped).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReclaimReport {
    /// Taken from the cold end, or from those set aside.
    pub scanned: usize,
    /// Let go of with no other reference left.
    pub freed: usize,
    /// Written by the `write_back` hook, whether freed afterwards or not.
    pub written: usize,
    /// Skipped: accessed lately, and given a second chance.
    pub referenced: usize,
    /// Skipped: locked.
    pub locked: usize,
    /// Skipped: still held after the unmap hook.
    pub held: usize,
    /// Skipped: the write-back failed, the page was written again, or it waits for its turn.
    pub dirty: usize,
    /// Skipped: in no cache, and given no swap slot.
    pub unbacked: usize,
    /// Skipped: the `may_write` hook said no.
    pub declined: usize,
    /// Skipped: unevictable.
    pub unevictable: usize,
    /// Skipped: the next to go, once the write that this call has started for it is over.
    pub writing: usize,
    pub(super) exhausted: Uncompared,
}

#[derive(Clone, Copy, Debug, Default, Eq)]
pub(super) struct Uncompared(pub(super) bool);

impl PartialEq for Uncompared {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl ReclaimReport {
    /// The frames that were scanned and not freed.
    pub fn skipped(&self) -> usize {
        let kept = self.referenced + self.locked + self.held + self.dirty + self.unbacked;
        kept + self.declined + self.unevictable + self.writing
    }

    /// Whether there is nothing to free and nothing to wait for, which `freed == 0` does not say.
    ///
    /// The call wanted frames and freed none. Every page, buffered ones included, was held,
    /// unevictable, unbacked, declined or failed. No other reclaimer or write had a page in hand.
    /// `==` ignores it.
    pub fn exhausted(&self) -> bool {
        self.exhausted.0
    }
}
