// SPDX-License-Identifier: MIT OR Apache-2.0

//! Providing what a command needs. Each function does nothing if its tool is already there.

pub mod apt;
mod linux;
mod old_rust;
mod std_source;
mod sysroot;
mod toolchain;

pub use linux::{linux_source, LinuxBuild};
pub use old_rust::OldRust;
pub use std_source::StdSource;
pub use toolchain::Toolchain;

use crate::process::{cargo, command, step, Run};
use crate::Result;
use std::env::var_os;
use std::fs::{self, File, TryLockError};
use std::path::PathBuf;

/// The directory for files that are slow to make, shared by all of the user's checkouts.
pub fn cache_dir() -> Result<PathBuf> {
    let base = var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .filter(|path| path.is_absolute())
        .or_else(|| std::env::home_dir().map(|home| home.join(".cache")))
        .ok_or("cannot find a cache directory: set XDG_CACHE_HOME")?;
    let dir = base.join("smp-mm");
    fs::create_dir_all(&dir).map_err(|error| format!("{}: {error}", dir.display()))?;
    Ok(dir)
}

/// Keeps other runs out of the set-up step `name` until the returned file is dropped.
pub fn lock(name: &str) -> Result<File> {
    let file = File::create(cache_dir()?.join(format!("{name}.lock")))?;
    match file.try_lock() {
        Ok(()) => {}
        Err(TryLockError::WouldBlock) => {
            step(format_args!("waiting for another run to set up {name}"));
            file.lock()?;
        }
        Err(TryLockError::Error(error)) => return Err(error.into()),
    }
    Ok(file)
}

/// Whether the user allows installing software.
pub fn may_install() -> bool {
    var_os("SMP_MM_NO_INSTALL").is_none_or(|value| value.is_empty())
}

/// Adds a `target` or a `component` to the active toolchain.
fn rustup_add(kind: &str, name: &str) -> Result {
    rustup(&format!("{kind} add {name}"), name)
}

/// Runs the rustup command that installs `name`.
fn rustup(args: &str, name: &str) -> Result {
    let mut rustup = command("rustup");
    rustup.args(args.split(' '));
    if !may_install() {
        return Err(format!("{name} is missing. Install it with:\n    {}", rustup.line()).into());
    }
    let _lock = lock("rustup")?;
    step(format_args!("installing {name}: {}", rustup.line()));
    rustup.read().map(drop)
}

/// Provides the toolchain `component` that supplies `cargo SUBCOMMAND`.
pub fn component(component: &str, subcommand: &str) -> Result {
    match cargo(subcommand).arg("--version").read() {
        Ok(_) => Ok(()),
        Err(_) => rustup_add("component", component),
    }
}
