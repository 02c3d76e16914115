// SPDX-License-Identifier: MIT OR Apache-2.0

//! Running other programs.

use crate::Result;
use std::ffi::OsStr;
use std::io::{stdout, Read, Write};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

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
    ///
    /// The error holds all that it printed.
    fn read(&mut self) -> Result<String>;
    /// Runs it on the terminal, requires success and returns a copy of its standard output.
    fn tee(&mut self) -> Result<String>;
    /// Runs it and returns how it ended, or stops it after `limit` and returns `None`.
    fn within(&mut self, limit: Duration) -> Result<Option<ExitStatus>>;
    /// Has a `cargo test` only build its tests, and returns their paths.
    fn test_binaries(&mut self) -> Result<Vec<PathBuf>>;
}

impl Run for Command {
    fn line(&self) -> String {
        let words = std::iter::once(self.get_program()).chain(self.get_args());
        words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
    }

    fn run(&mut self) -> Result {
        let status = start(self)?.wait()?;
        require_success(self, status, "")
    }

    fn read(&mut self) -> Result<String> {
        self.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let output = start(self)?.wait_with_output()?;
        let [stdout, stderr] =
            [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
        require_success(self, output.status, &format!(":\n{stdout}{stderr}"))?;
        Ok(stdout.trim_end().to_owned())
    }

    fn tee(&mut self) -> Result<String> {
        let mut child = start(self.stdout(Stdio::piped()))?;
        let mut pipe = child.stdout.take().expect("it is piped");
        let (mut kept, mut chunk) = (Vec::new(), [0; 4096]);
        while let length @ 1.. = pipe.read(&mut chunk)? {
            kept.extend(&chunk[..length]);
            stdout().write_all(&chunk[..length])?;
            stdout().flush()?;
        }
        require_success(self, child.wait()?, "")?;
        Ok(String::from_utf8_lossy(&kept).into_owned())
    }

    fn within(&mut self, limit: Duration) -> Result<Option<ExitStatus>> {
        let (mut child, started) = (start(self)?, Instant::now());
        while started.elapsed() < limit {
            if let Some(status) = child.try_wait()? {
                return Ok(Some(status));
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        child.kill()?;
        child.wait()?;
        Ok(None)
    }

    fn test_binaries(&mut self) -> Result<Vec<PathBuf>> {
        self.args(["--quiet", "--no-run", "--message-format=json-render-diagnostics"]);
        let output = start(self.stdout(Stdio::piped()))?.wait_with_output()?;
        require_success(self, output.status, "")?;
        let mut binaries = Vec::new();
        for line in String::from_utf8(output.stdout)?.lines() {
            let message: serde_json::Value = serde_json::from_str(line)?;
            if message["target"]["kind"][0] == "test" {
                binaries.extend(message["executable"].as_str().map(PathBuf::from));
            }
        }
        binaries.sort();
        Ok(binaries)
    }
}

fn start(command: &mut Command) -> Result<Child> {
    command.spawn().map_err(|error| format!("cannot start `{}`: {error}", command.line()).into())
}

fn require_success(command: &Command, status: ExitStatus, detail: &str) -> Result {
    if status.success() {
        return Ok(());
    }
    Err(format!("`{}` failed ({status}){detail}", command.line()).into())
}
