// SPDX-License-Identifier: MIT OR Apache-2.0

//! A test harness that speaks the runner's protocol.
//!
//! Each test gets a boot of its own, or on the host a process, so it starts from fresh statics and
//! its failure cannot disturb another test. A test target sets `harness = false`, lists each
//! module's tests with [`tests!`](crate::tests) and names the modules in [`suite!`](crate::suite).

use crate::println;

/// A test's name, and its body, which fails by panicking.
pub type Test = (&'static str, fn());

/// A module's name and its tests.
pub type Group = (&'static str, &'static [Test]);

/// Lists the tests of a module: functions that take and return nothing.
#[macro_export]
macro_rules! tests {
    ($($(#[$cfg:meta])* $test:ident),* $(,)?) => {
        pub(crate) const TESTS: &[$crate::harness::Test] =
            &[$($(#[$cfg])* (stringify!($test), $test)),*];
    };
}

/// Declares modules that each use [`tests!`], and a main function that runs their tests.
#[macro_export]
macro_rules! suite {
    ($($(#[$cfg:meta])* $group:ident),* $(,)?) => {
        $($(#[$cfg])* mod $group;)*
        $crate::entry!(|| $crate::harness::run(&[
            $($(#[$cfg])* (stringify!($group), $group::TESTS)),*
        ]));
    };
}

/// Runs the test that the command line names, or else lists the tests for the runner.
pub fn run(groups: &[Group]) {
    #[cfg(not(target_os = "none"))]
    crate::machine::enter_runner();

    let mut tests = groups.iter().flat_map(|&(group, tests)| {
        tests.iter().map(move |&(name, body)| (alloc::format!("{group}::{name}"), body))
    });
    let Some(wanted) = crate::args().strip_prefix("--run-test=") else {
        return tests.for_each(|(name, _)| println!("@runner test {name}"));
    };
    let Some((name, body)) = tests.find(|(name, _)| name == wanted) else {
        panic!("there is no test named `{wanted}`");
    };
    body();
    println!("@runner pass {name}");
}
