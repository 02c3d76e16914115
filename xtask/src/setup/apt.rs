// SPDX-License-Identifier: MIT OR Apache-2.0

//! Installing Debian and Ubuntu packages.

use crate::process::{command, step, which, Run};
use crate::Result;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::Command;

/// Installs those of `packages` that are missing.
///
/// Where that is not allowed, the error holds the command to run.
pub fn install(packages: &[&str]) -> Result {
    if packages.iter().all(|package| is_installed(package)) {
        return Ok(());
    }
    let _lock = super::lock("apt")?;
    let missing: Vec<_> = packages.iter().copied().filter(|name| !is_installed(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    if which("apt-get").is_none() {
        return Err(format!("install this system's equivalent of Debian's {names}").into());
    }
    let advice = format!(
        "Install with:\n    sudo apt-get update && \
         sudo apt-get install --no-install-recommends {names}"
    );
    let (Some(mut update), Some(mut install)) = (apt_get(), apt_get()) else {
        return Err(format!("missing: {names}. {advice}").into());
    };
    step(format_args!("installing with apt-get: {names}"));
    // One unreachable source fails the update, yet the packages may come from another.
    if let Err(error) = update.arg("update").read() {
        eprintln!("warning: {error}");
    }
    install.args(["install", "--yes", "--no-install-recommends"]).args(missing);
    install.read().map(drop).map_err(|error| format!("{error}\n{advice}").into())
}

/// The installed file of `package` whose path ends with `suffix`.
pub fn file(package: &str, suffix: &str) -> Result<PathBuf> {
    let files = command("dpkg").args(["--listfiles", package]).read()?;
    let found = files.lines().map(PathBuf::from).find(|path| path.ends_with(suffix));
    found.ok_or_else(|| format!("the package {package} has no {suffix}").into())
}

/// Whether `package` is installed.
pub fn is_installed(package: &str) -> bool {
    let status = command("dpkg-query").args(["-W", "-f=${db:Status-Status}", package]).read();
    status.is_ok_and(|status| status == "installed")
}

/// Whether the package lists, as last refreshed, offer `package`.
pub fn is_available(package: &str) -> bool {
    command("apt-cache").args(["show", package]).read().is_ok_and(|record| !record.is_empty())
}

/// The version of `package` that starts with `prefix`, among those that the archive offers.
pub fn version(package: &str, prefix: &str) -> Result<String> {
    let find = || {
        let offers = command("apt-cache").args(["madison", package]).read().ok()?;
        offers.split('|').map(str::trim).find(|field| field.starts_with(prefix)).map(str::to_owned)
    };
    let after_update = || {
        let _lock = super::lock("apt").ok()?;
        // As in `install`, an update that fails may have fetched enough.
        drop(apt_get()?.arg("update").read());
        find()
    };
    find().or_else(after_update).ok_or_else(|| format!("apt offers no {package} {prefix}*").into())
}

/// `apt-get` with root's rights, if they can be had.
fn apt_get() -> Option<Command> {
    if !super::may_install() {
        return None;
    }
    let mut apt = if command("id").arg("-u").read().is_ok_and(|id| id == "0") {
        command("env")
    } else {
        let can_ask = std::io::stdin().is_terminal() && which("sudo").is_some();
        if !can_ask && command("sudo").args(["-n", "true"]).read().is_err() {
            return None;
        }
        let mut sudo = command("sudo");
        sudo.arg("env");
        sudo
    };
    apt.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-o", "DPkg::Lock::Timeout=300"]);
    Some(apt)
}
