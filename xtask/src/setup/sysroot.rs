// SPDX-License-Identifier: MIT OR Apache-2.0

//! Building `core` and `alloc` for a target from Debian's Rust, where rustup cannot supply them.
//!
//! Only this one build uses unstable features. The project's own code is then compiled by the same
//! compiler, as stable Rust.

use super::apt;
use crate::process::{command, step, Run};
use crate::{sources, Result};
use std::fs;
use std::path::{Path, PathBuf};

const PACKAGES: [&str; 4] = ["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy"];

const EMPTY_CRATE: &str = r#"
[package]
name = "empty"
edition = "2021"
[lib]
path = "lib.rs"
[workspace]
"#;

/// Debian's compiler, and a sysroot that it has built.
pub struct Sysroot {
    /// The directory that holds Debian's `cargo` and `rustc`.
    pub bin: PathBuf,
    /// The value for `--sysroot`.
    pub path: PathBuf,
}

impl Sysroot {
    /// The sysroot for `target`, if an earlier run has built it.
    pub fn cached(target: &str) -> Option<Self> {
        has_debian()
            .then(|| Self::locate(target).ok())
            .flatten()
            .filter(|found| found.path.exists())
    }

    /// Installs the compiler and builds the sysroot for `target`, unless it is cached.
    pub fn provide(target: &str) -> Result<Self> {
        install_debian()?;
        let sysroot = Self::locate(target)?;
        let _lock = super::lock(target)?;
        if !sysroot.path.exists() {
            step(format_args!("building core for {target} in {}", sysroot.path.display()));
            sysroot.build(target)?;
        }
        Ok(sysroot)
    }

    fn locate(target: &str) -> Result<Self> {
        let bin = debian_bin()?;
        // A library is good only for the very build of the compiler that made it.
        let version = command("dpkg-query").args(["-W", "-f=${Version}", "rustc-web"]).read()?;
        Ok(Self { bin, path: super::cache_dir()?.join("sysroots").join(version).join(target) })
    }

    fn build(&self, target: &str) -> Result {
        let work = self.path.with_extension("partial");
        if work.exists() {
            fs::remove_dir_all(&work)?;
        }
        let staged = work.join("sysroot");
        let lib = staged.join("lib/rustlib").join(target).join("lib");
        fs::create_dir_all(&lib)?;
        fs::write(work.join("Cargo.toml"), EMPTY_CRATE)?;
        fs::write(work.join("lib.rs"), "#![no_std]\n")?;
        command(self.bin.join("cargo"))
            .current_dir(&work)
            .args(["build", "--release", "-Zbuild-std=core,alloc", "--target-dir=out"])
            .args(["--target", target])
            .env("RUSTC", self.bin.join("rustc"))
            .env("RUSTC_BOOTSTRAP", "1")
            .env("CARGO_ENCODED_RUSTFLAGS", "-Cembed-bitcode=yes")
            .read()?;
        copy_libraries(&work.join("out").join(target).join("release/deps"), &lib)?;
        // The rename is atomic, so a sysroot that exists is complete.
        fs::rename(staged, &self.path)?;
        Ok(fs::remove_dir_all(work)?)
    }
}

/// Whether Debian's Rust and its sources are installed.
pub fn has_debian() -> bool {
    PACKAGES.iter().all(|package| apt::is_installed(package))
}

/// Installs Debian's Rust and its sources.
pub fn install_debian() -> Result {
    apt::install(&PACKAGES)
}

/// The directory that holds Debian's `cargo` and `rustc`.
pub fn debian_bin() -> Result<PathBuf> {
    let mut bin = apt::file("rustc-web", "bin/rustc")?;
    bin.pop();
    Ok(bin)
}

fn copy_libraries(from: &Path, to: &Path) -> Result {
    for library in sources::find(from, &["rlib", "rmeta"])? {
        let name = library.strip_prefix(from)?;
        if !name.to_string_lossy().starts_with("libempty") {
            fs::copy(&library, to.join(name))?;
        }
    }
    Ok(())
}
