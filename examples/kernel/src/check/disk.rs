// SPDX-License-Identifier: MIT OR Apache-2.0

//! The disks' controller. It ends a request at once or from the timer interrupt, well or badly.

use super::chaos::{self, Failure, Sabotage};
use super::counts::{count, Event};
use crate::mm::Request;
use crate::platform::Board;
use alloc::collections::VecDeque;
use smp_mm::sync::IrqMutex;
use smp_mm::vm::Error;

#[derive(Clone, Copy, PartialEq)]
enum Unit {
    File,
    Swap,
}

/// Counts of the file's failed writes.
#[derive(Clone, Copy)]
struct Failures {
    /// Those that the file may know of.
    begun: u64,
    /// Those that it must know of.
    ended: u64,
    /// Those that had ended before a sync that is now over began.
    reported: u64,
}

static QUEUE: IrqMutex<VecDeque<(Unit, Request)>, Board> = IrqMutex::new(VecDeque::new());
static FAILURES: IrqMutex<Failures, Board> =
    IrqMutex::new(Failures { begun: 0, ended: 0, reported: 0 });

/// Takes a request for the file's disk.
pub fn submit_to_file(request: Request) {
    submit(Unit::File, request);
}

/// Takes a request for the swap disk.
pub fn submit_to_swap(request: Request) {
    submit(Unit::Swap, request);
}

fn submit(unit: Unit, request: Request) {
    chaos::delay(256);
    // A CPU does nothing else while it waits for a read, so fewer of those are put off.
    if chaos::dice().u8(..16) < if request.write { 8 } else { 1 } {
        QUEUE.lock().push_back((unit, request));
    } else {
        end(unit, request);
    }
}

/// Ends the requests that have been put off.
pub fn interrupt() {
    let waiting = QUEUE.lock().len();
    for (unit, request) in (0..waiting).map_while(|_| QUEUE.lock().pop_front()) {
        count(if request.write { Event::LateWrite } else { Event::LateRead });
        end(unit, request);
    }
}

fn end(unit: Unit, request: Request) {
    if chaos::inject(if request.write { Failure::Write } else { Failure::Read }) {
        let is_for_sync = u64::from(request.write && unit == Unit::File);
        FAILURES.lock().begun += is_for_sync;
        drop(request);
        FAILURES.lock().ended += is_for_sync;
        return;
    }
    count(match (unit, request.write) {
        (Unit::File, false) => Event::FileRead,
        (Unit::File, true) => Event::WriteBack,
        (Unit::Swap, false) => Event::SwapIn,
        (Unit::Swap, true) => Event::SwapOut,
    });
    if request.write && chaos::is_on(Sabotage::WriteBack) {
        request.io.finish(true);
    } else {
        request.serve();
    }
}

/// Judges `sync`, and says whether it was a success. It may report a failed write of any CPU's, but
/// none that was reported before it began.
pub fn judge_sync(sync: impl FnOnce() -> Result<(), Error>) -> bool {
    let before = *FAILURES.lock();
    let result = sync();
    let may_fail = {
        let mut now = FAILURES.lock();
        now.reported = now.reported.max(before.ended);
        now.begun > before.reported
    };
    let is_right = result.is_ok() || may_fail && result == Err(Error::Io);
    assert!(is_right, "wrong result for a sync: {result:?}");
    count(if result.is_ok() { Event::Sync } else { Event::SyncFailure });
    result.is_ok()
}
