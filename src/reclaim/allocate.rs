// SPDX-License-Identifier: MIT OR Apache-2.0

//! The whole loop: allocate, reclaim, wait, and try again.

use core::fmt;

use super::run::Request;
use super::ReclaimHooks;
use crate::lru::{Busy, Lru};
use crate::page::Kernel;
use crate::platform::relax;
use crate::sync::Waiting;

/// Why [`Lru::allocate`] got nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AllocateError {
    /// Memory is [exhausted](super::ReclaimReport::exhausted).
    OutOfMemory,
    /// The abort condition held.
    Aborted,
    /// Only waiting could help, and the call may not wait, or would wait for its own caller.
    WouldBlock,
}

impl<K: Kernel> Lru<K> {
    /// Calls `take`, the kernel's own allocator, until it gives something. In between it reclaims
    /// `frames` frames at a time, at least one. If other reclaimers or writes have all that is left
    /// in hand, it sleeps until they have got further. If accesses spare every page, it ignores them.
    ///
    /// It waits for no page's lock or holder. Inside a hook or a write-back it needs
    /// [`Platform::task`](crate::Platform::task) to know that it would wait for its own caller;
    /// without that, call [`try_allocate`](Self::try_allocate) there. Do likewise while you keep a
    /// [`PendingWrite`](crate::page_cache::PendingWrite) whose I/O has not been started, or hold a
    /// lock that a hook waits for.
    ///
    /// # Errors
    ///
    /// [`OutOfMemory`](AllocateError::OutOfMemory), also if every write fails, or
    /// [`WouldBlock`](AllocateError::WouldBlock) if it would wait for its own caller.
    #[inline]
    #[doc(alias = "__alloc_pages_slowpath")]
    pub fn allocate<T>(
        &'static self,
        frames: usize,
        hooks: &mut impl ReclaimHooks<K>,
        mut take: impl FnMut() -> Option<T>,
    ) -> Result<T, AllocateError> {
        take().map_or_else(|| self.make_room(frames, hooks, take, Waiting::Allowed, None), Ok)
    }

    /// As [`allocate`](Self::allocate), but it gives up once `abort` returns `true`. That is asked
    /// before each reclaim and each sleep.
    ///
    /// # Errors
    ///
    /// Also [`Aborted`](AllocateError::Aborted).
    #[inline]
    pub fn allocate_abortable<T>(
        &'static self,
        frames: usize,
        hooks: &mut impl ReclaimHooks<K>,
        mut take: impl FnMut() -> Option<T>,
        mut abort: impl FnMut() -> bool,
    ) -> Result<T, AllocateError> {
        let abort = Some(&mut abort as &mut dyn FnMut() -> bool);
        take().map_or_else(|| self.make_room(frames, hooks, take, Waiting::Allowed, abort), Ok)
    }

    /// As [`allocate`](Self::allocate), but it sleeps only if the hooks do.
    ///
    /// # Errors
    ///
    /// [`OutOfMemory`](AllocateError::OutOfMemory) or [`WouldBlock`](AllocateError::WouldBlock).
    #[inline]
    pub fn try_allocate<T>(
        &'static self,
        frames: usize,
        hooks: &mut impl ReclaimHooks<K>,
        mut take: impl FnMut() -> Option<T>,
    ) -> Result<T, AllocateError> {
        take().map_or_else(|| self.make_room(frames, hooks, take, Waiting::Forbidden, None), Ok)
    }

    #[inline(never)]
    fn make_room<T>(
        &'static self,
        frames: usize,
        hooks: &mut impl ReclaimHooks<K>,
        mut take: impl FnMut() -> Option<T>,
        waiting: Waiting,
        mut abort: Option<&mut dyn FnMut() -> bool>,
    ) -> Result<T, AllocateError> {
        let abortable = abort.is_some();
        let mut check = || match abort.as_mut().is_some_and(|abort| abort()) {
            true => Err(AllocateError::Aborted),
            false => Ok(()),
        };
        let mut request = Request { frames: frames.max(1), urgent: false, waiting };
        let mut exhausted_at = None;
        loop {
            check()?;
            let (report, left) = self.run(request, hooks);
            // One report is not enough: a frame may have come free just before it, and gone to
            // somebody who has since made it reclaimable. Two leave no room for that unseen.
            let gains = left.as_ref().map(|(left, _)| left.gains).filter(|_| report.exhausted());
            if let Some(found) = take() {
                return Ok(found);
            }
            if gains.is_some() && gains == exhausted_at {
                return Err(AllocateError::OutOfMemory);
            }
            exhausted_at = gains.or(exhausted_at);
            request.urgent = report.freed == 0 && report.referenced != 0;
            match left {
                Some((left, true)) => {
                    if left.busy == Busy::Caller || matches!(waiting, Waiting::Forbidden) {
                        return Err(AllocateError::WouldBlock);
                    }
                    loop {
                        check()?;
                        let changed = self.wait(&left, abortable);
                        if let Some(found) = take() {
                            return Ok(found);
                        } else if changed {
                            break;
                        }
                    }
                }
                Some((_, false)) if !report.exhausted() => relax::<K::Platform>(),
                _ => {}
            }
        }
    }
}

impl fmt::Display for AllocateError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OutOfMemory => "out of memory",
            Self::Aborted => "the wait for memory was aborted",
            Self::WouldBlock => "memory can be had only by waiting",
        })
    }
}

impl core::error::Error for AllocateError {}
