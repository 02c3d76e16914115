// SPDX-License-Identifier: MIT OR Apache-2.0

//! Booting the kernel, and the control that shows that a warning is noticed.

use crate::boards::X86_64;
use crate::guest::{self, CPUS};
use crate::process::step;
use crate::Result;
use std::path::Path;

/// A warning panics, and a panic ends QEMU. The timer check fails on a busy host.
const COMMAND_LINE: &str =
    "earlyprintk=ttyS0,keep panic_on_warn=1 oops=panic panic=-1 reboot=t no_timer_check";

/// What the kernel prints when something is wrong.
const ALARMS: &[&str] =
    &["WARNING:", "BUG:", "Oops", "Kernel panic", "corruption", "detected stall"];

/// Requires the sample to pass, and a control with a broken list to fail.
pub(super) fn check(image: &Path) -> Result {
    let boot = |argument| guest::boot(&X86_64, "pc", image, &format!("{COMMAND_LINE} {argument}"));
    step(format_args!("booting Linux on {CPUS} CPUs"));
    guest::require_pass(&boot("")?, ALARMS)?;

    step("booting a control whose list is broken on purpose");
    let log = boot("smp_mm_break_list")?;
    if guest::fault(&log, ALARMS).is_some_and(|fault| fault.contains("list_del corruption")) {
        return Ok(());
    }
    Err(format!("the kernel has not caught the broken list. Its log:\n{log}").into())
}
