// SPDX-License-Identifier: MIT OR Apache-2.0

//! Building Debian's Linux sources with the sample, in the cache.

use crate::commands::vendor::vendor;
use crate::process::{cargo, step, Run};
use crate::setup::{self, apt, LinuxBuild};
use crate::sources::write_if_changed;
use crate::{root, Result};
use std::fs;
use std::path::{Path, PathBuf};

/// The kernel compiles `core` itself, so it takes Debian's Rust, whose sources are a package.
const TOOLS: &str = "bc bison clang-19 flex libclang-19-dev libelf-dev lld-19 llvm-19 make \
                     rust-web-src rustc-web";

/// Debian 12's own is older than the kernel accepts.
const BINDGEN: &str = "0.72.1";

/// Builds the kernel, or what has changed in it, and returns its image.
pub(super) fn kernel() -> Result<PathBuf> {
    apt::install(&Vec::from_iter(TOOLS.split(' ')))?;
    let (rustc, bindgen) = (apt::file("rustc-web", "bin/rustc")?, bindgen()?);
    let variables = vec![
        "LLVM=-19".to_owned(),
        format!("RUSTC={}", rustc.display()),
        format!("BINDGEN={}", bindgen.display()),
    ];
    let build = LinuxBuild::new("build", variables)?;
    add_sample(&build.source)?;
    build.make("rustavailable").read()?;
    build.image(&root().join("examples/linux/kernel.config"), true)
}

fn bindgen() -> Result<PathBuf> {
    let dir = setup::cache_dir()?.join(format!("bindgen-{BINDGEN}"));
    let program = dir.join("bin/bindgen");
    if !program.exists() {
        // Optimising it takes longer than it saves.
        let mut install =
            cargo("install --locked --debug --no-default-features --features runtime");
        install.arg(format!("bindgen-cli@{BINDGEN}")).arg("--root").arg(&dir);
        if !setup::may_install() {
            return Err(
                format!("bindgen is missing. Install it with:\n    {}", install.line()).into()
            );
        }
        step(format_args!("installing bindgen {BINDGEN} in {}", dir.display()));
        install.read()?;
    }
    Ok(program)
}

fn add_sample(source: &Path) -> Result {
    let sample = source.join(LinuxBuild::SAMPLE);
    vendor(&sample.join("smp_mm"))?;
    for entry in root().join("examples/linux").read_dir()? {
        let entry = entry?;
        write_if_changed(&sample.join(entry.file_name()), &fs::read_to_string(entry.path())?)?;
    }
    Ok(())
}
