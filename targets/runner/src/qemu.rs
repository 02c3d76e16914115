// SPDX-License-Identifier: MIT OR Apache-2.0

//! Choosing the QEMU machine for a kernel.

use crate::{Result, Settings};
use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::process::Command;

/// Where a riscv machine starts. A kernel that is linked there takes the place of the firmware.
const RISCV_MEMORY: u32 = 0x8000_0000;
/// The longest command line that every machine's loader takes.
const LONGEST_COMMAND_LINE: usize = 4000;

/// An ELF image, and the machine that runs it.
pub struct Kernel {
    path: PathBuf,
    arch: &'static str,
    machine: &'static str,
    cpu: &'static str,
    is_firmware: bool,
}

impl Kernel {
    pub fn open(path: PathBuf) -> Result<Self> {
        let problem = |what: &str| format!("{}: {what}", path.display());
        let mut header = Vec::new();
        let read = File::open(&path).and_then(|file| file.take(28).read_to_end(&mut header));
        read.map_err(|error| problem(&error.to_string()))?;
        if header.len() < 28 || !header.starts_with(b"\x7fELF") {
            return Err(problem("not an ELF file"));
        }
        let is_64_bit = header[4] == 2;
        let (arch, machine, cpu) = match (u16::from_le_bytes([header[18], header[19]]), is_64_bit) {
            (62, true) => ("x86_64", "q35", "qemu64"),
            (183, true) => ("aarch64", "virt,gic-version=2", "cortex-a72"),
            (243, true) => ("riscv64", "virt", "rv64"),
            (243, false) => ("riscv32", "virt", "rv32"),
            _ => return Err(problem("not built for x86_64, aarch64, riscv64 or riscv32")),
        };
        if header[16] != 2 {
            return Err(problem("not at a fixed address: link with -Crelocation-model=static"));
        }
        let is_firmware = arch.starts_with("riscv") && header[24..] == RISCV_MEMORY.to_le_bytes();
        Ok(Self { path, arch, machine, cpu, is_firmware })
    }

    /// The command that boots the kernel, with `args` as its command line.
    pub fn command(&self, settings: &Settings, args: &[String]) -> Result<Command> {
        let command_line = args.join(" ");
        if command_line.len() > LONGEST_COMMAND_LINE {
            return Err(format!("the arguments are longer than {LONGEST_COMMAND_LINE} bytes"));
        }
        let default = format!("qemu-system-{}", self.arch);
        let mut qemu = Command::new(settings.qemu.as_ref().unwrap_or(&default));
        qemu.args(["-machine", self.machine]);
        qemu.args(["-cpu", settings.qemu_cpu.as_deref().unwrap_or(self.cpu)]);
        qemu.args(["-smp", &settings.cpus().to_string(), "-m", &settings.memory_mib.to_string()]);
        // A host thread for each CPU, so that they truly race.
        qemu.args(["-accel", "tcg,thread=multi"]);
        qemu.args(["-nodefaults", "-nic", "none", "-no-reboot"]);
        qemu.args(["-display", "none", "-monitor", "none", "-serial", "stdio"]);
        if self.is_firmware {
            qemu.args(["-bios", "none"]);
        }
        if let Some(path) = &settings.program {
            File::open(path).map_err(|error| format!("{path}: {error}"))?;
            // QEMU gives an aarch64 ELF kernel no initial RAM disk, and 7.2 gives riscv no `-fw_cfg`.
            if self.arch.starts_with("riscv") {
                qemu.args(["-initrd", path]);
            } else {
                // Two commas are one that is part of a value.
                let file = path.replace(',', ",,");
                qemu.arg("-fw_cfg").arg(format!("name=opt/smp-mm/program,file={file}"));
            }
        }
        qemu.arg("-kernel").arg(&self.path).arg("-append").arg(command_line);
        qemu.args(settings.qemu_args.split_whitespace());
        Ok(qemu)
    }
}
