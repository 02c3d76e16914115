// SPDX-License-Identifier: MIT OR Apache-2.0

//! Running other programs.

use crate::Result;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::{Command, Stdio};

/// A command that starts in the root of the checkout.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.current_dir(crate::root());
    command
}

/// The active toolchain's cargo, with the given space-separated arguments.
pub fn cargo(args: &str) -> Command {
    let mut cargo = command(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.args(args.split_whitespace());
    cargo
}

/// Finds a program on `PATH`.
pub fn which(program: &str) -> Option<PathBuf> {
    let file = format!("{program}{}", std::env::consts::EXE_SUFFIX);
    std::env::split_paths(&std::env::var_os("PATH")?)
        .map(|dir| dir.join(&file))
        .find(|path| path.is_file())
}

/// Announces a step.
pub fn step(what: impl std::fmt::Display) {
    eprintln!("==> {what}");
}

/// Ways to run a command whose errors name it.
pub trait Run {
    /// The command as a user would type it.
    fn line(&self) -> String;
    /// Runs it on the terminal and requires success.
    fn run(&mut self) -> Result;
    /// Runs it silently, requires success and returns its standard output.
    fn read(&mut self) -> Result<String>;
}

impl Run for Command {
    fn line(&self) -> String {
        let words = std::iter::once(self.get_program()).chain(self.get_args());
        words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
    }

    fn run(&mut self) -> Result {
        match self.status() {
            Ok(status) if status.success() => Ok(()),
            Ok(status) => Err(format!("`{}` failed ({status})", self.line()).into()),
            Err(error) => Err(format!("cannot start `{}`: {error}", self.line()).into()),
        }
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stdin(Stdio::null()).output();
        let output = output.map_err(|error| format!("cannot start `{}`: {error}", self.line()))?;
        if !output.status.success() {
            let stderr = String::from_utf8_lossy(&output.stderr);
            return Err(format!("`{}` failed ({}):\n{stderr}", self.line(), output.status).into());
        }
        Ok(String::from_utf8(output.stdout)?.trim_end().to_owned())
    }
}
