// SPDX-License-Identifier: MIT OR Apache-2.0

//! A short run of the comparison with Linux, and the faults that it must catch.

use std::process::Command;

/// Whether it succeeded, and all that it printed.
fn conform(args: &str) -> (bool, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_conform")).args(args.split(' ')).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn vm_does_what_linux_does() {
    let (succeeded, output) = conform("--seed 1 --calls 20000");
    assert!(succeeded && output.ends_with("conform ok: 20000 calls\n"), "{output}");
}

#[test]
fn each_planted_fault_is_caught_and_shrunk() {
    for plant in ["dropped-flush", "lost-swap-write", "kept-page", "replaces", "wrong-errno"] {
        let (succeeded, output) = conform(&format!("--seed 1 --plant {plant}"));
        let steps = output.lines().filter(|line| line.starts_with("  process")).count();
        assert!(
            !succeeded && output.contains("\nLinux: ") && (1..=12).contains(&steps),
            "{plant}: {output}"
        );
    }
}

#[test]
fn a_run_too_short_to_try_everything_fails() {
    let (succeeded, output) = conform("--seed 1 --calls 10");
    assert!(!succeeded && output.contains("too few successes or failures"), "{output}");
}

#[test]
fn bad_arguments_are_refused() {
    for args in ["--calls 0", "--calls many", "--seed -1", "--plant weed", "extra"] {
        let (succeeded, output) = conform(args);
        assert!(!succeeded && output.starts_with("error: "), "{args}: {output}");
    }
}
