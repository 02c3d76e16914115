// SPDX-License-Identifier: MIT OR Apache-2.0

//! Choosing a compiler that can build for a target.

use super::apt;
use super::sysroot::Sysroot;
use crate::process::{self, command, step, which, Run};
use crate::Result;
use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

/// A compiler with the standard libraries of one target.
pub struct Toolchain {
    target: String,
    /// Set where Debian's compiler stands in for the active one.
    sysroot: Option<Sysroot>,
    flags: Vec<String>,
}

impl Toolchain {
    /// Finds or sets up a compiler for `target`.
    ///
    /// That is the active toolchain if it has the target or rustup can add it, and otherwise
    /// Debian's. `SMP_MM_TOOLCHAIN=debian` asks for Debian's in any case.
    pub fn for_target(target: &str) -> Result<Self> {
        let libdir = command("rustc").args(["--print=target-libdir", "--target", target]).read();
        let libdir = libdir.map_err(|_| format!("rustc does not know the target `{target}`"))?;
        let sysroot = match env::var("SMP_MM_TOOLCHAIN").unwrap_or_default().as_str() {
            "debian" => Some(Sysroot::provide(target)?),
            "" if has_core(Path::new(&libdir)) => None,
            "" => add_target(target)?,
            other => return Err(format!("SMP_MM_TOOLCHAIN is `{other}`: expected `debian`").into()),
        };
        let mut flags = Vec::new();
        if let Some(sysroot) = &sysroot {
            flags.push(format!("--sysroot={}", sysroot.path.display()));
            flags.push(format!("-Clinker={}", linker()?.display()));
        }
        Ok(Self { target: target.to_owned(), sysroot, flags })
    }

    /// Adds compiler flags for the target's code, after those of `.cargo/config.toml`.
    pub fn rustflags(mut self, flags: &[&str]) -> Self {
        self.flags.extend(flags.iter().map(|&flag| flag.to_owned()));
        self
    }

    /// Cargo, with the given space-separated arguments and `--target`.
    pub fn cargo(&self, args: &str) -> Command {
        let mut cargo = self.bare_cargo();
        cargo.args(args.split_whitespace()).args(["--target", &self.target]);
        cargo
    }

    /// Cargo with no arguments, in an environment where it can build for the target.
    pub fn bare_cargo(&self) -> Command {
        let mut cargo = match &self.sysroot {
            None => process::cargo(""),
            Some(Sysroot { bin, .. }) => {
                let mut cargo = command(bin.join("cargo"));
                // Debian's rustc, rustdoc and clippy must come before rustup's.
                let path = env::var("PATH").unwrap_or_default();
                cargo.env("PATH", format!("{}:{path}", bin.display()));
                cargo.env("RUSTC", bin.join("rustc")).env_remove("CARGO");
                cargo
            }
        };
        // Cargo ignores a target's own flags when `RUSTFLAGS` is set, so fold that in.
        let inherited = env::var("RUSTFLAGS").unwrap_or_default();
        let prefix =
            format!("CARGO_TARGET_{}", self.target.to_uppercase().replace(['-', '.'], "_"));
        let flags = format!("{} {inherited}", self.flags.join(" "));
        cargo.env_remove("RUSTFLAGS").env(format!("{prefix}_RUSTFLAGS"), flags);
        if let Some(Sysroot { path, .. }) = &self.sysroot {
            cargo.env(format!("{prefix}_RUSTDOCFLAGS"), format!("--sysroot={}", path.display()));
        }
        cargo
    }
}

fn has_core(libdir: &Path) -> bool {
    let mut files = libdir.read_dir().into_iter().flatten().flatten();
    files.any(|file| file.file_name().to_string_lossy().starts_with("libcore-"))
}

/// Supplies a target that the active toolchain lacks: `None` once rustup has added it.
fn add_target(target: &str) -> Result<Option<Sysroot>> {
    if let Some(sysroot) = Sysroot::cached(target) {
        return Ok(Some(sysroot));
    }
    let Err(rustup) = super::rustup_add("target", target) else { return Ok(None) };
    step(format_args!("rustup has not added {target}: trying Debian's Rust"));
    match Sysroot::provide(target) {
        Ok(sysroot) => Ok(Some(sysroot)),
        Err(debian) => Err(format!("{rustup}\nOr, on Debian: {debian}").into()),
    }
}

/// A linker for bare-metal targets, which Debian's Rust does not ship.
fn linker() -> Result<PathBuf> {
    let libdir = PathBuf::from(command("rustc").arg("--print=target-libdir").read()?);
    let bundled = libdir.with_file_name("bin").join("rust-lld");
    if bundled.exists() {
        return Ok(bundled);
    }
    apt::install(&["lld"])?;
    which("ld.lld").ok_or_else(|| "ld.lld is not on PATH".into())
}
