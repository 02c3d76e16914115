// SPDX-License-Identifier: MIT OR Apache-2.0

//! Checks on how a piece of code ends.

use std::os::unix::process::ExitStatusExt;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::{env, process};

use fastrand::Rng;

/// Requires `body` to panic with a message that holds `expected`.
#[track_caller]
pub fn assert_panics<T>(expected: &str, body: impl FnOnce() -> T) {
    let Err(payload) = catch_unwind(AssertUnwindSafe(body)) else {
        panic!("no panic, where one should say `{expected}`");
    };
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    let message = formatted.or(payload.downcast_ref::<&str>().copied()).unwrap();
    assert!(message.contains(expected), "`{message}` does not say `{expected}`");
}

/// Runs `check` once for each of a fixed set of seeds, and names the seed that fails.
pub fn for_seeds(check: impl Fn(&mut Rng)) {
    for seed in 0..64 {
        let outcome = catch_unwind(AssertUnwindSafe(|| check(&mut Rng::with_seed(seed))));
        assert!(outcome.is_ok(), "seed {seed} fails");
    }
}

/// Requires `body` to abort with a message that holds `expected`. It runs in a new process, which
/// gets there by running `test`: the full name of the calling test.
#[track_caller]
pub fn assert_aborts<T>(test: &str, expected: &str, body: impl FnOnce() -> T) {
    const IN_CHILD: &str = "SMP_MM_TEST_ABORTS";
    if env::var_os(IN_CHILD).is_some() {
        let _ = catch_unwind(AssertUnwindSafe(body));
        process::exit(0);
    }
    let mut child = process::Command::new(env::current_exe().unwrap());
    let output = child.args([test, "--exact", "--nocapture"]).env(IN_CHILD, "1").output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.signal(), Some(libc::SIGABRT), "no abort: {message}");
    assert!(message.contains(expected), "`{message}` does not say `{expected}`");
}
