// SPDX-License-Identifier: MIT OR Apache-2.0

//! The clock. It counts from the machine's start, whichever is asked for.

use super::{bytes_at, put_words, Blocking, Errno, Result};
use crate::process::scheduler::Sleep;
use crate::process::thread::Stop;
use crate::process::Space;
use core::ops::ControlFlow::Break;
use core::time::Duration;
use linux_raw_sys::errno::EINVAL;
use linux_raw_sys::general::{CLOCK_MONOTONIC, CLOCK_MONOTONIC_RAW, CLOCK_REALTIME};

/// Reads a `timespec`.
pub fn duration_at(space: &Space, address: usize) -> Result<Duration> {
    let both = u128::from_le_bytes(bytes_at(space, address)?);
    match (both as i64, (both >> 64) as i64) {
        (seconds @ 0.., nanos @ 0..1_000_000_000) => {
            Ok(Duration::new(seconds as u64, nanos as u32))
        }
        _ => Err(Errno(EINVAL)),
    }
}

pub fn clock_gettime(space: &Space, clock: u32, to: usize) -> Result {
    if ![CLOCK_REALTIME, CLOCK_MONOTONIC, CLOCK_MONOTONIC_RAW].contains(&clock) {
        return Err(Errno(EINVAL));
    }
    let now = board::now();
    put_words(space, to, [now.as_secs(), now.subsec_nanos().into()])
}

pub fn nanosleep(space: &Space, length: usize) -> Blocking {
    let deadline = board::now() + duration_at(space, length)?;
    Ok(Break(Stop::Sleep(Sleep::prepare(None, Some(deadline)))))
}
