// SPDX-License-Identifier: MIT OR Apache-2.0

//! Writes the linker script, with the load address of the target's machine.

use std::{env, fs};

fn main() {
    println!("cargo::rerun-if-changed=link.ld");
    let var = |name| env::var(name).expect("cargo sets this for a build script");
    if var("CARGO_CFG_TARGET_OS") != "none" {
        return;
    }
    let load_address: u32 = match var("CARGO_CFG_TARGET_ARCH").as_str() {
        // Above the PC's firmware and legacy devices.
        "x86_64" => 0x10_0000,
        // Above the device tree, which QEMU puts at the start of memory.
        "aarch64" => 0x4020_0000,
        // The start of memory, where a machine with no firmware jumps.
        "riscv32" | "riscv64" => 0x8000_0000,
        other => return println!("cargo::error=there is no board for {other}"),
    };
    let out = var("OUT_DIR");
    let script = format!("LOAD_ADDRESS = {load_address:#x};\n{}", include_str!("link.ld"));
    fs::write(format!("{out}/smp-mm-board.ld"), script).expect("OUT_DIR is writable");
    println!("cargo::rustc-link-search={out}");
}
