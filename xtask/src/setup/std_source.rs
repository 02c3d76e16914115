// SPDX-License-Identifier: MIT OR Apache-2.0

//! A compiler that can rebuild `std`, for the checkers that must see inside it.

use super::sysroot;
use crate::process::{cargo, command, step, Run};
use crate::Result;
use std::path::PathBuf;
use std::process::Command;

/// A toolchain that has the sources of its standard library.
pub struct StdSource {
    /// Set where Debian's compiler stands in for the active one: the directory that holds it.
    debian: Option<PathBuf>,
}

impl StdSource {
    /// The active toolchain if it has `rust-src` or rustup can add that, and otherwise Debian's.
    ///
    /// `SMP_MM_TOOLCHAIN=debian` asks for Debian's in any case.
    pub fn provide() -> Result<Self> {
        let root = PathBuf::from(command("rustc").arg("--print=sysroot").read()?);
        if std::env::var("SMP_MM_TOOLCHAIN").is_ok_and(|name| name == "debian") {
            sysroot::install_debian()?;
        } else if root.join("lib/rustlib/src/rust/library").exists() {
            return Ok(Self { debian: None });
        } else if !sysroot::has_debian() {
            let Err(rustup) = super::rustup_add("component", "rust-src") else {
                return Ok(Self { debian: None });
            };
            step("rustup has not added rust-src: trying Debian's Rust");
            sysroot::install_debian().map_err(|it| format!("{rustup}\nOr, on Debian: {it}"))?;
        }
        Ok(Self { debian: Some(sysroot::debian_bin()?) })
    }

    /// Cargo, with the given space-separated arguments. It needs a `--target`.
    pub fn cargo(&self, args: &str) -> Command {
        let mut cargo = self.debian.as_ref().map_or_else(
            || cargo(""),
            |bin| {
                let mut cargo = command(bin.join("cargo"));
                cargo.env("RUSTC", bin.join("rustc")).env_remove("CARGO");
                cargo
            },
        );
        cargo.args(args.split_whitespace()).arg("-Zbuild-std").env("RUSTC_BOOTSTRAP", "1");
        cargo
    }
}
