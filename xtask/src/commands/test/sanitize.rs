// SPDX-License-Identifier: MIT OR Apache-2.0

//! The stress tests under ThreadSanitizer and AddressSanitizer, with no suppressions.

use super::Part;
use crate::process::{cargo, command, step, Run};
use crate::setup::StdSource;
use crate::{target_dir, Result};
use std::path::{Path, PathBuf};
use std::process::Command;

pub(super) const PART: Part =
    Part { about: "the stress tests under ThreadSanitizer and AddressSanitizer", run };

/// What the name of a host stress test holds.
const STRESS: &str = "stress";

/// Each sanitizer, with the faults of `tests/sanitize` that it must catch and its words for them.
const SANITIZERS: [(&str, &[(&str, &str)]); 2] = [
    ("thread", &[("race", "ThreadSanitizer: data race")]),
    (
        "address",
        &[
            ("use-after-free", "AddressSanitizer: heap-use-after-free"),
            ("free-neighbours", "AddressSanitizer: heap-use-after-free"),
            ("leak", "LeakSanitizer: detected memory leaks"),
        ],
    ),
];

/// These replace the user's own options, which could turn a check off.
const OPTIONS: [(&str, &str); 3] =
    [("TSAN_OPTIONS", "halt_on_error=1"), ("ASAN_OPTIONS", "detect_leaks=1"), ("LSAN_OPTIONS", "")];

fn run() -> Result {
    for (sanitizer, controls) in SANITIZERS {
        step(format_args!("{sanitizer} sanitizer: building"));
        let cargo = |args: &str| sanitized(sanitizer, args);
        let tests = cargo("test --package smp-mm --tests")?.test_binaries()?;
        for (fault, report) in controls {
            step(format_args!("{sanitizer} sanitizer: control: {fault}"));
            match cargo("run --package smp-mm-sanitize")?.arg(fault).read() {
                Err(error) if error.to_string().contains(report) => {}
                Err(error) => return Err(format!("no `{report}` in: {error}").into()),
                Ok(_) => return Err(format!("the {sanitizer} sanitizer misses the {fault}").into()),
            }
        }

        let mut selected = 0;
        for test in &tests {
            let list = program(test).args([STRESS, "--list"]).read()?;
            let count = list.lines().filter(|line| line.ends_with(": test")).count();
            if count > 0 {
                step(format_args!("{sanitizer} sanitizer: {}", test.display()));
                program(test).arg(STRESS).run()?;
            }
            selected += count;
        }
        if selected == 0 {
            return Err(format!("no host test has `{STRESS}` in its name").into());
        }
        step(format_args!("{sanitizer} sanitizer: the suite"));
        let mut suite = cargo("test --quiet --package smp-mm-suite --test suite")?;
        // That group tests the board, and not the library.
        suite.args(["--", "--skip", "machine::"]).run()?;
    }
    Ok(())
}

fn program(path: &Path) -> Command {
    let mut program = command(path);
    program.envs(OPTIONS);
    program
}

/// Cargo, with the given space-separated arguments, the sanitizer and debug assertions.
fn sanitized(sanitizer: &str, args: &str) -> Result<Command> {
    let rustc = |what: &str| command("rustc").args(["--print", what]).read();
    let mut flags = vec![format!("-Zsanitizer={sanitizer}")];
    let mut cargo = if sanitizer == "thread" {
        // Debian's compiler has no sanitizer run time, so any compiler gets the active one's.
        let runtime = runtime(Path::new(&rustc("target-libdir")?), "_rt.tsan.a")?;
        flags.push("-Zexternal-clangrt".into());
        let link = ["-Wl,--whole-archive", &runtime.to_string_lossy(), "-Wl,--no-whole-archive"];
        flags.extend(link.map(|arg| format!("-Zpre-link-arg={arg}")));
        // With the prebuilt `std`, it cannot see the order that a `Mutex` or an `Arc` gives.
        StdSource::provide()?.cargo(args)
    } else {
        cargo(args)
    };
    cargo.envs(OPTIONS).args(["--target", &rustc("host-tuple")?]);
    cargo.arg("--target-dir").arg(target_dir("sanitize").join(sanitizer));
    cargo.env("RUSTC_BOOTSTRAP", "1").env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    cargo.env("CARGO_PROFILE_DEV_OPT_LEVEL", "1").env("CARGO_INCREMENTAL", "0");
    cargo.env("CARGO_PROFILE_DEV_DEBUG", "line-tables-only");
    Ok(cargo)
}

fn runtime(libdir: &Path, suffix: &str) -> Result<PathBuf> {
    let mut files = libdir.read_dir()?.flatten().map(|entry| entry.path());
    let found = files.find(|path| path.to_string_lossy().ends_with(suffix));
    found.ok_or_else(|| format!("{} has no ThreadSanitizer run time", libdir.display()).into())
}
