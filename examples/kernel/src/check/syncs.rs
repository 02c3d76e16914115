// SPDX-License-Identifier: MIT OR Apache-2.0

//! When a sync may fail. It reports a failed write of any CPU's, but none that was reported before
//! it began.

use super::counts::{count, Event};
use crate::mm::{self, disk::FILE, Board, Error};
use core::ops::Range;
use smp_mm::sync::IrqMutex;

/// Counts of the file's failed writes.
#[derive(Clone, Copy)]
struct Failures {
    /// Those that the cache may know of.
    begun: u64,
    /// Those that it must know of.
    ended: u64,
    /// Those that had ended before a sync that is now over began.
    reported: u64,
}

static FAILURES: IrqMutex<Failures, Board> =
    IrqMutex::new(Failures { begun: 0, ended: 0, reported: 0 });

/// Runs `end`, which tells the cache how a write went: whether one to the file has `failed`.
pub fn watch_end(failed: bool, end: impl FnOnce()) {
    FAILURES.lock().begun += u64::from(failed);
    end();
    FAILURES.lock().ended += u64::from(failed);
}

/// Syncs `indices` of the file, judges the result, and says whether it was a success.
pub fn sync(indices: Range<usize>) -> bool {
    let before = *FAILURES.lock();
    let result = mm::sync(&FILE, indices.clone());
    let may_fail = {
        let mut now = FAILURES.lock();
        now.reported = now.reported.max(before.ended);
        now.begun > before.reported
    };
    assert!(
        result.is_ok() || may_fail && result == Err(Error::Io),
        "wrong result for a sync of pages {indices:?}: {result:?}",
    );
    count(if result.is_ok() { Event::Sync } else { Event::SyncFailure });
    result.is_ok()
}
