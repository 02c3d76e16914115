// SPDX-License-Identifier: MIT OR Apache-2.0

//! Building Debian's Linux sources with the sample, in the cache.

use crate::commands::vendor::vendor;
use crate::process::{cargo, command, step, Run};
use crate::setup::{self, apt};
use crate::sources::write_if_changed;
use crate::{root, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The kernel compiles `core` itself, so it takes Debian's Rust, whose sources are a package.
const TOOLS: &str = "bc bison clang-19 flex libclang-19-dev libelf-dev lld-19 llvm-19 make \
                     rust-web-src rustc-web";

/// Debian 12's own is older than the kernel accepts.
const BINDGEN: &str = "0.72.1";

/// Where the sample goes in the kernel's tree, and the line that makes Kbuild enter it.
const SAMPLE: &str = "drivers/smp_mm_sample";
const HOOK: &str = "obj-y += smp_mm_sample/\n";

/// Builds the kernel, or what has changed in it, and returns its image.
pub(super) fn kernel() -> Result<PathBuf> {
    apt::install(&Vec::from_iter(TOOLS.split(' ')))?;
    let source = setup::linux_source()?;
    let build = source.with_file_name("build");
    let (rustc, bindgen) = (apt::file("rustc-web", "bin/rustc")?, bindgen()?);
    let make = |target: &str| {
        let mut make = command("nice");
        make.args(["-n", "19", "make", "--silent", "ARCH=x86_64", "LLVM=-19", target]);
        for (name, path) in [("O", &build), ("RUSTC", &rustc), ("BINDGEN", &bindgen)] {
            make.arg(format!("{name}={}", path.display()));
        }
        make.current_dir(&source);
        make
    };

    add_sample(&source)?;
    configure(&build, make)?;
    step(format_args!("building Linux in {} (minutes, the first time)", build.display()));
    make("bzImage").arg(format!("--jobs={}", std::thread::available_parallelism()?)).run()?;
    Ok(build.join("arch/x86/boot/bzImage"))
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
    let sample = source.join(SAMPLE);
    vendor(&sample.join("smp_mm"))?;
    for entry in root().join("examples/linux").read_dir()? {
        let entry = entry?;
        write_if_changed(&sample.join(entry.file_name()), &fs::read_to_string(entry.path())?)?;
    }
    let makefile = source.join("drivers/Makefile");
    write_if_changed(&makefile, &(fs::read_to_string(&makefile)?.replace(HOOK, "") + HOOK))
}

fn configure(build: &Path, make: impl Fn(&str) -> Command) -> Result {
    let wanted = fs::read_to_string(root().join("examples/linux/kernel.config"))?;
    let (config, applied) = (build.join(".config"), build.join("applied.config"));
    if fs::read_to_string(&applied).is_ok_and(|applied| applied == wanted) {
        return Ok(());
    }
    step("configuring Linux");
    make("rustavailable").read()?;
    make("tinyconfig").read()?;
    fs::write(&config, fs::read_to_string(&config)? + &wanted)?;
    make("olddefconfig").read()?;

    // Kconfig silently drops an option whose dependencies are not met.
    let got = fs::read_to_string(&config)?;
    let mut options = wanted.lines().filter(|line| line.starts_with("CONFIG_"));
    if let Some(option) = options.find(|option| !got.lines().any(|line| line == *option)) {
        return Err(format!("the kernel does not accept {option}: see {}", config.display()).into());
    }
    Ok(fs::write(applied, wanted)?)
}
