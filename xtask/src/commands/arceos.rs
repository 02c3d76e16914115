// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask arceos`: the application in `examples/arceos`, on ArceOS's published crates.

use super::Subcommand;
use crate::boards::RISCV64;
use crate::guest::{self, CPUS};
use crate::process::{command, step, Run};
use crate::sources::write_if_changed;
use crate::{root, setup, target_dir, Result};
use pico_args::Arguments;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "",
    about: "Builds an ArceOS application that uses the crate, and boots it on 4 riscv64 CPUs",
    run,
};

const PLATFORM: &str = "riscv64-qemu-virt";

/// What ArceOS wants to know besides the platform. Short time slices make for much preemption.
const SETTINGS: &str = "task-stack-size = 0x10000 # uint\nticks-per-sec = 1000 # uint\n";

fn run(args: Arguments) -> Result {
    super::finish(args)?;
    let image = build()?;
    step(format_args!("booting ArceOS on {CPUS} CPUs"));
    let log = guest::boot(&RISCV64, "virt", &image, "")?;
    guest::require_pass(&log, &["panicked"])?;
    println!("arceos ok");
    Ok(())
}

/// Lints and builds the application, and returns its image.
fn build() -> Result<PathBuf> {
    setup::component("clippy", "clippy")?;
    let toolchain = RISCV64.toolchain()?;
    let dir = target_dir("arceos");
    let config = dir.join("axconfig.toml");
    let in_application = |mut cargo: Command| {
        cargo.current_dir(root().join("examples/arceos")).env("CARGO_TARGET_DIR", &dir);
        // ArceOS itself uses unstable features.
        cargo.env("RUSTC_BOOTSTRAP", "1").env("AX_CONFIG_PATH", &config);
        cargo
    };

    step("building ArceOS and the application (minutes, the first time)");
    let mut metadata = in_application(toolchain.bare_cargo());
    metadata.args(["metadata", "--locked", "--format-version=1", "--filter-platform"]);
    fs::create_dir_all(&dir)?;
    write_if_changed(&config, &configuration(&metadata.arg(RISCV64.target).read()?)?)?;

    // `axhal` writes the linker script.
    let out = dir.join(RISCV64.target).join("release");
    let script = out.join(format!("linker_{PLATFORM}.lds"));
    in_application(toolchain.cargo("rustc --quiet --locked --release"))
        .args(["--", "-Clink-arg=-znostart-stop-gc"])
        .arg(format!("-Clink-arg=-T{}", script.display()))
        .run()?;
    step("clippy: the application");
    let mut clippy = in_application(toolchain.cargo("clippy --quiet --locked --release"));
    clippy.args(["--", "--deny=warnings"]).run()?;
    flatten(&out.join("smp-mm-arceos"))
}

/// QEMU needs a flat image, since the addresses in the ELF file are virtual.
fn flatten(elf: &Path) -> Result<PathBuf> {
    let print = |what| command("rustc").args(["--print", what]).read().map(PathBuf::from);
    let mut objcopy = command(print("target-libdir")?.with_file_name("bin").join("rust-objcopy"));
    objcopy.env("LD_LIBRARY_PATH", print("sysroot")?.join("lib"));
    let image = elf.with_extension("bin");
    objcopy.args(["--strip-all", "--output-target=binary"]).args([elf, &image]).run()?;
    Ok(image)
}

/// The configuration that the platform's crate ships, with our settings and number of CPUs.
fn configuration(metadata: &str) -> Result<String> {
    let package = format!("axplat-{PLATFORM}");
    let mut strings = metadata.split('"');
    let manifest = strings.find(|text| text.contains(&package) && text.ends_with("Cargo.toml"));
    let manifest = manifest.ok_or_else(|| format!("the application does not use {package}"))?;
    let shipped = fs::read_to_string(Path::new(manifest).with_file_name("axconfig.toml"))?;
    let cpus = format!("max-cpu-num = {CPUS} # uint");
    let lines = shipped.lines().map(|it| if it.starts_with("max-cpu-num") { &cpus } else { it });
    Ok(SETTINGS.to_owned() + &Vec::from_iter(lines).join("\n"))
}
