// SPDX-License-Identifier: MIT OR Apache-2.0

//! The crate as its users get it. Every check runs on a copy outside the checkout.

mod consumer;

use super::Part;
use crate::boards::RISCV64;
use crate::process::{cargo, command, step, Run};
use crate::setup::{self, OldRust, Toolchain};
use crate::{target_dir, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

pub(super) const PART: Part = Part {
    about: "the packaged crate: each feature, the oldest Rust, rustdoc, and a kernel that uses it",
    run,
};

/// What the package must hold besides the code.
const FILES: [&str; 3] = ["LICENSE-APACHE", "LICENSE-MIT", "README.md"];
const METADATA: [&str; 7] =
    ["categories", "description", "documentation", "keywords", "license", "readme", "rust-version"];

fn run() -> Result {
    // The path stays the same, so that builds are reused. Every checkout shares it.
    let _lock = setup::lock("package")?;
    let outside = setup::cache_dir()?.join("package");
    if outside.exists() {
        fs::remove_dir_all(&outside)?;
    }
    let package = Package::unpack(outside.join("smp-mm"))?;
    package.is_complete()?;
    package.builds_with_each_feature()?;
    package.documents()?;
    consumer::check(&outside, &package.dir)
}

/// What `cargo package` makes, unpacked.
struct Package {
    dir: PathBuf,
    /// As cargo rewrites it: one key a line, and nothing inherited.
    manifest: String,
}

impl Package {
    fn unpack(dir: PathBuf) -> Result<Self> {
        step("cargo package");
        // The checks that follow build it more thoroughly than `cargo package` does.
        let mut package = cargo("package --package smp-mm --locked --allow-dirty --no-verify");
        let out = target_dir("packaged");
        let output = package.args(["--color=never", "--target-dir"]).arg(&out).output()?;
        let said = String::from_utf8_lossy(&output.stderr);
        let warns = |line: &str| line.starts_with("warning") && !line.contains("spurious network");
        if !output.status.success() || said.lines().any(warns) {
            return Err(format!("`{}` complains:\n{said}", package.line()).into());
        }
        let id = cargo("pkgid --package smp-mm").read()?;
        let version = id.rsplit(['#', '@']).next().unwrap_or_default();
        fs::create_dir_all(&dir)?;
        // The archive's times are fixed, which would hide a change from cargo: -m renews them.
        let mut tar = command("tar");
        tar.args(["--strip-components=1", "-xmf"]);
        tar.arg(out.join(format!("package/smp-mm-{version}.crate"))).current_dir(&dir).run()?;
        Ok(Self { manifest: fs::read_to_string(dir.join("Cargo.toml"))?, dir })
    }

    /// The keys of one table of the manifest, each with the first line of its value.
    fn table(&self, name: &str) -> Vec<(&str, &str)> {
        let header = format!("[{name}]");
        let lines = self.manifest.lines().skip_while(|line| *line != header).skip(1);
        let lines = lines.take_while(|line| !line.starts_with('['));
        lines.filter_map(|line| line.split_once(" = ")).collect()
    }

    fn value(&self, table: &str, key: &str) -> Result<&str> {
        let found = self.table(table).into_iter().find(|(name, _)| *name == key);
        let (_, value) = found.ok_or_else(|| format!("the package has no `{table}.{key}`"))?;
        Ok(value.trim_matches('"'))
    }

    fn is_complete(&self) -> Result {
        if let Some(file) = FILES.iter().find(|file| !self.dir.join(file).is_file()) {
            return Err(format!("the package lacks {file}").into());
        }
        METADATA.iter().try_for_each(|key| self.value("package", key).map(drop))?;
        self.value("package.metadata.docs.rs", "all-features").map(drop)
    }

    fn builds_with_each_feature(&self) -> Result {
        let oldest = self.value("package", "rust-version")?;
        let old_rust = OldRust::provide(oldest)?;
        let features = self.table("features").into_iter().map(|(name, _)| name);
        for feature in std::iter::once("").chain(features) {
            step(format_args!("features [{feature}], on this Rust and on {oldest}"));
            let args = format!("--lib --no-default-features --features={feature}");
            in_dir(&self.dir, cargo(&format!("check {args}"))).run()?;
            in_dir(&self.dir, old_rust.cargo(&format!("build {args}"))).run()?;
        }
        Ok(())
    }

    fn documents(&self) -> Result {
        step("rustdoc: as docs.rs runs it, and for a kernel's target");
        let bare_metal = Toolchain::for_target(RISCV64.target)?.cargo("rustdoc --lib");
        for rustdoc in [cargo("rustdoc --lib --all-features"), bare_metal] {
            in_dir(&self.dir, rustdoc).args(["--", "--deny=warnings"]).run()?;
        }
        Ok(())
    }
}

/// Makes `cargo` work quietly on the package in `dir`, and keep its output in the checkout.
fn in_dir(dir: &Path, mut cargo: Command) -> Command {
    cargo.arg("--quiet").current_dir(dir).env("CARGO_TARGET_DIR", target_dir("packaged"));
    cargo
}
