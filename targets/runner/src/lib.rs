// SPDX-License-Identifier: MIT OR Apache-2.0

//! A cargo runner that boots kernels and their tests under QEMU.
//!
//! The kernel gets its arguments as its command line, and answers with lines on the first serial
//! port. Everything else that it prints is its output.
//!
//! | line | meaning |
//! |---|---|
//! | `@runner exit STATUS` | the boot is over; 0 is success |
//! | `@runner test NAME` | this is a test kernel, and `NAME` is one of its tests |
//! | `@runner pass NAME` | the test named by `--run-test=NAME` has passed |
//!
//! A kernel that lists tests is booted again for each one that the arguments select, with the
//! command line `--run-test=NAME`. The test passes if it says so and then exits with status 0.

#![forbid(unsafe_code)]

mod boot;
mod qemu;
mod selection;
mod settings;
mod test_run;

pub use settings::{usage, Settings};

use boot::Boot;
use std::path::PathBuf;
use std::process::Command;

/// The outcome of a step. The error is a message for the user.
pub type Result<T> = std::result::Result<T, String>;

/// The environment variable that tells a host program that the runner has started it.
pub const CHILD_VARIABLE: &str = "SMP_MM_RUNNER_CHILD";

/// The exit status for a failure that has none of its own, as in Rust's test harness.
const FAILURE: u8 = 101;

/// A program to run, and how.
pub struct Options {
    program: Program,
    settings: Settings,
    args: Vec<String>,
}

enum Program {
    Kernel(qemu::Kernel),
    Host(PathBuf),
}

impl Options {
    /// Reads this process's arguments as `[SETTING]... KERNEL [ARGUMENT]...`.
    pub fn for_kernel() -> Result<Self> {
        let mut settings = Settings::from_env()?;
        let mut args = process_args()?.into_iter();
        loop {
            let arg = args.next().ok_or_else(|| format!("no kernel was given\n\n{}", usage()))?;
            if !arg.starts_with('-') {
                let program = Program::Kernel(qemu::Kernel::open(arg.into())?);
                return Ok(Self { program, settings, args: args.collect() });
            }
            let (flag, value) = split_option(&arg);
            settings.set(flag, || value.or_else(|| args.next()))?;
        }
    }

    /// Runs this very program, which speaks the protocol on its standard output, in place of a
    /// kernel. Each new process has [`CHILD_VARIABLE`] set.
    pub fn for_this_program() -> Result<Self> {
        let path = std::env::current_exe().map_err(|error| format!("no program path: {error}"))?;
        let settings = Settings::from_env()?;
        Ok(Self { program: Program::Host(path), settings, args: process_args()? })
    }

    /// Runs the program, or its tests, and returns the exit status.
    pub fn run(&self) -> Result<u8> {
        let first = self.boot(&self.args, &mut |line| say(format_args!("{line}\n")))?;
        match first.status {
            Ok(0) if !first.tests.is_empty() => test_run::run(self, &first.tests),
            Ok(status) => Ok(status),
            Err(reason) => {
                eprintln!("error: {reason}");
                Ok(FAILURE)
            }
        }
    }

    fn boot(&self, args: &[String], output: &mut dyn FnMut(&str)) -> Result<Boot> {
        let command = match &self.program {
            Program::Kernel(kernel) => kernel.command(&self.settings, args)?,
            Program::Host(path) => {
                let mut command = Command::new(path);
                command.args(args).env(CHILD_VARIABLE, "1");
                command
            }
        };
        boot::run(command, self.settings.timeout, output)
    }
}

fn process_args() -> Result<Vec<String>> {
    let args = std::env::args_os().skip(1).map(|arg| arg.into_string());
    args.map(|arg| arg.map_err(|arg| format!("the argument {arg:?} is not UTF-8"))).collect()
}

/// Splits `--flag=value`.
fn split_option(arg: &str) -> (&str, Option<String>) {
    arg.split_once('=').map_or((arg, None), |(flag, value)| (flag, Some(value.to_owned())))
}

/// Prints at once. A closed pipe is no reason to panic and leave a machine running.
fn say(text: std::fmt::Arguments<'_>) {
    use std::io::Write;
    let mut stdout = std::io::stdout();
    let _ = stdout.write_fmt(text).and_then(|()| stdout.flush());
}
