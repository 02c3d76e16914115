// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask test`. To add a part, write a module like [`loom`] and name it in the list below.

use super::Subcommand;
use crate::process::step;
use crate::Result;
use pico_args::Arguments;
use std::time::Instant;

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

    let mut summary = Vec::new();
    let mut failed = Vec::new();
    for (index, (name, part)) in parts.iter().enumerate() {
        step(format_args!("[{}/{}] {name}: {}", index + 1, parts.len(), part.about));
        let start = Instant::now();
        let outcome = (part.run)();
        if let Err(error) = &outcome {
            eprintln!("error: {error}");
            failed.push(*name);
        }
        let verdict = if outcome.is_ok() { "ok" } else { "FAILED" };
        summary.push(format!("{name:9} {verdict} in {} s", start.elapsed().as_secs()));
    }
    println!("\n{}", summary.join("\n"));
    println!("parts: {} passed, {} failed", parts.len() - failed.len(), failed.len());
    if failed.is_empty() {
        return Ok(());
    }
    Err(format!("to repeat what failed: cargo xtask test {}", failed.join(" ")).into())
}
