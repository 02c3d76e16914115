// SPDX-License-Identifier: MIT OR Apache-2.0

//! Booting someone else's kernel with a sample of ours in it, and judging its log.

use crate::boards::Board;
use crate::process::{command, Run};
use crate::Result;
use std::path::Path;
use std::process::Stdio;

/// How many CPUs the machine has.
pub const CPUS: usize = 4;

const OPTIONS: &str = "-m 256 -accel tcg,thread=multi -nodefaults -nic none -no-reboot \
                       -display none -monitor none -serial stdio";

const TIME_LIMIT_SECONDS: &str = "300";

/// What starts each of a sample's lines.
const PREFIX: &str = "smp-mm: ";

/// Runs `image` on QEMU's `machine` until it resets or powers off, and returns what it has printed.
pub fn boot(board: &Board, machine: &str, image: &Path, command_line: &str) -> Result<String> {
    let program = std::env::var_os("SMP_MM_QEMU").filter(|name| !name.is_empty());
    let mut qemu = command("timeout");
    qemu.args(["--foreground", TIME_LIMIT_SECONDS]);
    qemu.arg(program.unwrap_or_else(|| format!("qemu-system-{}", board.arch).into()));
    // A PC's MP table lists one CPU for each socket.
    let sockets = if board.arch == "x86_64" { CPUS } else { 1 };
    qemu.args(["-machine", machine, "-smp", &format!("{CPUS},sockets={sockets}")]);
    qemu.args(OPTIONS.split(' ')).arg("-kernel").arg(image).args(["-append", command_line]);
    let output = qemu.stdin(Stdio::null()).stderr(Stdio::inherit()).output();
    let output = output.map_err(|error| format!("cannot start `{}`: {error}", qemu.line()))?;
    let log = String::from_utf8_lossy(&output.stdout).replace('\r', "");
    match output.status.code() {
        Some(0) => Ok(log),
        Some(124) => Err(format!("no end after {TIME_LIMIT_SECONDS} s. The log:\n{log}").into()),
        _ => Err(format!("`{}` failed ({})\n{log}", qemu.line(), output.status).into()),
    }
}

/// Why `log` is not that of a clean pass. `alarms` are what the kernel prints when in trouble.
pub fn fault(log: &str, alarms: &[&str]) -> Option<String> {
    let passed = format!("{PREFIX}passed on {CPUS} cpus");
    match log.lines().find(|line| alarms.iter().any(|alarm| line.contains(alarm))) {
        Some(line) => Some(format!("the kernel reports: {line}")),
        None if log.lines().any(|line| line.ends_with(&passed)) => None,
        None => Some("the sample has not passed".into()),
    }
}

/// Requires a clean pass, and shows the sample's lines.
pub fn require_pass(log: &str, alarms: &[&str]) -> Result {
    if let Some(fault) = fault(log, alarms) {
        return Err(format!("{fault}\n\nThe kernel's log:\n{log}").into());
    }
    let lines = log.lines().filter_map(|line| line.split_once(PREFIX));
    lines.for_each(|(_, line)| println!("{line}"));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::fault;

    const PASS: &str = "booting\nsmp-mm: passed on 4 cpus\n";

    #[test]
    fn a_log_passes_only_with_the_closing_line_for_every_cpu() {
        assert_eq!(fault(PASS, &["WARNING:"]), None);
        assert!(fault("booting\n", &["WARNING:"]).is_some());
        assert!(fault(&PASS.replace('4', "1"), &["WARNING:"]).is_some());
    }

    #[test]
    fn an_alarm_before_or_after_the_closing_line_fails_the_log() {
        for log in [format!("WARNING: CPU 1\n{PASS}"), format!("{PASS}WARNING: CPU 1\n")] {
            assert_eq!(fault(&log, &["WARNING:"]).unwrap(), "the kernel reports: WARNING: CPU 1");
        }
    }
}
