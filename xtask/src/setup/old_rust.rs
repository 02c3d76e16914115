// SPDX-License-Identifier: MIT OR Apache-2.0

//! An older compiler for the host: from rustup, or else unpacked from Debian's packages.

use super::apt;
use crate::process::{cargo, command, step, Run};
use crate::{sources, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The compiler of one release.
pub struct OldRust {
    rustc: PathBuf,
    /// Where Debian's compiler has its shared libraries.
    libraries: Option<PathBuf>,
}

impl OldRust {
    /// Finds or sets up `release`, such as `1.85`. `SMP_MM_TOOLCHAIN=debian` asks for Debian's.
    pub fn provide(release: &str) -> Result<Self> {
        let _lock = super::lock("old-rust")?;
        let dir = super::cache_dir()?.join(format!("rustc-{release}"));
        let wants_debian = std::env::var("SMP_MM_TOOLCHAIN").is_ok_and(|name| name == "debian");
        if dir.exists() || wants_debian {
            return Self::from_debian(release, &dir);
        }
        Self::from_rustup(release).or_else(|rustup| {
            let debian = Self::from_debian(release, &dir);
            debian.map_err(|debian| format!("{rustup}\nOr, on Debian: {debian}").into())
        })
    }

    fn from_rustup(release: &str) -> Result<Self> {
        let mut which = command("rustup");
        which.args(["which", "rustc", "--toolchain", release]).env("RUSTUP_AUTO_INSTALL", "0");
        if which.read().is_err() {
            let install = format!("toolchain install {release} --profile=minimal --no-self-update");
            super::rustup(&install, &format!("Rust {release}"))?;
        }
        Ok(Self { rustc: which.read()?.into(), libraries: None })
    }

    fn from_debian(release: &str, dir: &Path) -> Result<Self> {
        if !dir.exists() {
            unpack(release, dir)?;
        }
        apt::install(&["libllvm19"])?;
        let libraries = dir.join("usr/lib").join(command("gcc").arg("-dumpmachine").read()?);
        Ok(Self { rustc: dir.join("usr/bin/rustc"), libraries: Some(libraries) })
    }

    /// Cargo that runs this compiler, with the given space-separated arguments.
    pub fn cargo(&self, args: &str) -> Command {
        let mut cargo = cargo(args);
        cargo.env("RUSTC", &self.rustc);
        cargo.envs(self.libraries.iter().map(|path| ("LD_LIBRARY_PATH", path)));
        cargo
    }
}

/// The packages cannot be installed beside the newer ones of the same names.
fn unpack(release: &str, dir: &Path) -> Result {
    if !super::may_install() {
        return Err("SMP_MM_NO_INSTALL forbids the download".into());
    }
    step(format_args!("unpacking Debian's Rust {release} in {}", dir.display()));
    let version = apt::version("rustc-web", &format!("{release}."))?;
    let partial = dir.with_added_extension("partial");
    fs::create_dir_all(&partial)?;
    let packages = ["rustc-web", "libstd-rust-web-dev", &format!("libstd-rust-web-{release}")];
    let pinned = packages.map(|package| format!("{package}={version}"));
    command("apt-get").arg("download").args(pinned).current_dir(&partial).read()?;
    for archive in sources::find(&partial, &["deb"])? {
        command("dpkg").arg("--extract").args([&archive, &partial]).read()?;
        fs::remove_file(archive)?;
    }
    // The rename is atomic, so a compiler that exists is complete.
    Ok(fs::rename(partial, dir)?)
}
