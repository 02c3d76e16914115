// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask test`. To add a part, write a module like [`loom`] and name it in the list below.

use super::Subcommand;
use crate::process::{command, step};
use crate::Result;
use pico_args::Arguments;
use std::io::{self, Read, Write};
use std::time::Instant;
use std::{env, thread};

registry! { PARTS: [Part] = PART in
    lint,
    host,
    loom,
    sanitize,
    asm,
    api,
    lines,
    counts,
    vendor,
    package,
    qemu,
    user,
}

/// The parts that build the library in directories of their own, and so can run beside the rest. Those
/// often leave a core idle.
const BESIDE: [&str; 7] = ["loom", "sanitize", "asm", "api", "lines", "vendor", "package"];

/// Set for the process that runs one of those, which then prints no summary.
const IS_BESIDE: &str = "SMP_MM_BESIDE";

pub(super) use asm::faults as asm_faults;

/// A part of the test command, named after its module.
struct Part {
    /// What it checks, in a line.
    about: &'static str,
    run: fn() -> Result,
}

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "[--list] [PART]...",
    about: "Runs every check, or the named parts; --list shows the parts",
    run,
};

fn run(mut args: Arguments) -> Result {
    if args.contains("--list") {
        PARTS.iter().for_each(|(name, part)| println!("{name:9} {}", part.about));
        return super::finish(args);
    }
    let mut parts = Vec::new();
    while let Some(name) = args.opt_free_from_str::<String>()? {
        parts.push(PARTS.iter().find(|(known, _)| *known == name).ok_or_else(|| {
            let known: Vec<_> = PARTS.iter().map(|(name, _)| *name).collect();
            format!("unknown part `{name}`: expected one of {}", known.join(", "))
        })?);
    }
    if parts.is_empty() {
        parts.extend(PARTS);
    }

    if env::var_os(IS_BESIDE).is_some() {
        return parts.iter().try_for_each(|(_, part)| (part.run)());
    }

    let all_beside = parts.iter().all(|(name, _)| BESIDE.contains(name));
    let (here, beside): (Vec<_>, Vec<_>) =
        parts.iter().copied().partition(|(name, _)| all_beside || !BESIDE.contains(name));
    let (mut summary, mut failed, mut begun) = (Vec::new(), Vec::new(), 0);
    let mut begin = |name: &str, part: &Part| {
        begun += 1;
        step(format_args!("[{begun}/{}] {name}: {}", parts.len(), part.about));
    };
    let mut end = |name: &'static str, passed: bool, seconds: u64| {
        failed.extend((!passed).then_some(name));
        summary.push(format!("{name:9} {} in {seconds} s", if passed { "ok" } else { "FAILED" }));
    };
    thread::scope(|threads| {
        let others = threads.spawn(|| Vec::from_iter(beside.iter().map(|it| run_beside(it.0))));
        for (name, part) in &here {
            begin(name, part);
            let start = Instant::now();
            let outcome = (part.run)().inspect_err(|error| eprintln!("error: {error}"));
            end(name, outcome.is_ok(), start.elapsed().as_secs());
        }
        if !beside.is_empty() {
            step("waiting for the parts that run beside those");
        }
        for ((name, part), run) in beside.iter().zip(others.join().expect("it does not panic")) {
            begin(name, part);
            let (passed, seconds, output) = run?;
            io::stdout().write_all(&output)?;
            end(name, passed, seconds);
        }
        io::Result::Ok(())
    })?;
    println!("\n{}", summary.join("\n"));
    println!("parts: {} passed, {} failed", parts.len() - failed.len(), failed.len());
    if failed.is_empty() {
        return Ok(());
    }
    Err(format!("to repeat what failed: cargo xtask test {}", failed.join(" ")).into())
}

/// Runs a part in a process of its own. Returns whether it passed, its seconds, and all that it printed.
fn run_beside(name: &str) -> io::Result<(bool, u64, Vec<u8>)> {
    let (start, (mut reader, writer)) = (Instant::now(), io::pipe()?);
    // The command is dropped with this statement, or it would hold the pipe open.
    let mut child = command(env::current_exe()?)
        .args(["test", name])
        .env(IS_BESIDE, "1")
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .spawn()?;
    let mut output = Vec::new();
    reader.read_to_end(&mut output)?;
    Ok((child.wait()?.success(), start.elapsed().as_secs(), output))
}
