// SPDX-License-Identifier: MIT OR Apache-2.0

//! Booting the kernel and judging its log.

use crate::process::{command, step, Run};
use crate::Result;
use std::path::Path;
use std::process::Stdio;

/// A warning panics, and a panic ends QEMU. The timer check fails on a busy host.
const COMMAND_LINE: &str =
    "earlyprintk=ttyS0,keep panic_on_warn=1 oops=panic panic=-1 reboot=t no_timer_check";

/// The MP table lists one CPU for each socket.
const MACHINE: &str = "-machine pc -smp 4,sockets=4 -m 256 -accel tcg,thread=multi \
                       -nodefaults -nic none -no-reboot -display none -monitor none -serial stdio";

const TIME_LIMIT_SECONDS: &str = "300";

/// What starts each of the sample's lines, and its last line.
const PREFIX: &str = "smp-mm: ";
const PASSED: &str = "smp-mm: passed on 4 cpus";

/// What the kernel prints when something is wrong.
const ALARMS: [&str; 6] =
    ["WARNING:", "BUG:", "Oops", "Kernel panic", "corruption", "detected stall"];

/// Requires the sample to pass, and a control with a broken list to fail.
pub(super) fn check(image: &Path) -> Result {
    step("booting Linux on 4 CPUs");
    let log = boot(image, "")?;
    if let Some(fault) = fault(&log) {
        return Err(format!("{fault}\n\nThe kernel's log:\n{log}").into());
    }
    log.lines().filter(|line| line.starts_with(PREFIX)).for_each(|line| println!("{line}"));

    step("booting a control whose list is broken on purpose");
    let log = boot(image, "smp_mm_break_list")?;
    if fault(&log).is_some_and(|fault| fault.contains("list_del corruption")) {
        return Ok(());
    }
    Err(format!("the kernel has not caught the broken list. Its log:\n{log}").into())
}

fn boot(image: &Path, argument: &str) -> Result<String> {
    let program = std::env::var_os("SMP_MM_QEMU").filter(|name| !name.is_empty());
    let mut qemu = command("timeout");
    qemu.args(["--foreground", TIME_LIMIT_SECONDS]);
    qemu.arg(program.unwrap_or("qemu-system-x86_64".into())).args(MACHINE.split(' '));
    qemu.arg("-kernel").arg(image).args(["-append", &format!("{COMMAND_LINE} {argument}")]);
    let output = qemu.stdin(Stdio::null()).stderr(Stdio::inherit()).output()?;
    let log = String::from_utf8_lossy(&output.stdout).replace('\r', "");
    match output.status.code() {
        Some(0) => Ok(log),
        Some(124) => {
            Err(format!("Linux hangs: {TIME_LIMIT_SECONDS} s have passed. Its log:\n{log}").into())
        }
        _ => Err(format!("`{}` failed ({})\n{log}", qemu.line(), output.status).into()),
    }
}

/// Why `log` is not that of a clean pass.
fn fault(log: &str) -> Option<String> {
    match log.lines().find(|line| ALARMS.iter().any(|alarm| line.contains(alarm))) {
        Some(line) => Some(format!("the kernel reports: {line}")),
        None if log.lines().any(|line| line == PASSED) => None,
        None => Some("the sample has not passed".into()),
    }
}
