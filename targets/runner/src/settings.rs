// SPDX-License-Identifier: MIT OR Apache-2.0

//! The settings of a machine, from flags and environment variables.

use crate::Result;
use std::env::{self, VarError};
use std::time::Duration;

/// Each setting's flag, variable and meaning.
const SETTINGS: [(&str, &str, &str); 7] = [
    ("--cpus", "SMP_MM_CPUS", "the number of CPUs (4)"),
    ("--timeout", "SMP_MM_TIMEOUT", "seconds allowed for each boot, 0 for no limit (120)"),
    ("--memory", "SMP_MM_MEMORY", "MiB of memory (256)"),
    ("--program", "SMP_MM_PROGRAM", "a file for the kernel to run"),
    ("--qemu", "SMP_MM_QEMU", "the QEMU binary (qemu-system-ARCH)"),
    ("--qemu-cpu", "SMP_MM_QEMU_CPU", "the CPU model (qemu64, cortex-a72, rv64 or rv32)"),
    ("--qemu-args", "SMP_MM_QEMU_ARGS", "more arguments for QEMU, separated by spaces"),
];

/// How a machine is set up.
pub struct Settings {
    cpus: u32,
    pub(crate) timeout: Option<Duration>,
    pub(crate) memory_mib: u32,
    pub(crate) program: Option<String>,
    pub(crate) qemu: Option<String>,
    pub(crate) qemu_cpu: Option<String>,
    pub(crate) qemu_args: String,
}

impl Settings {
    /// The defaults, overridden by the environment.
    pub fn from_env() -> Result<Self> {
        let mut settings = Self {
            cpus: 4,
            timeout: Some(Duration::from_secs(120)),
            memory_mib: 256,
            program: None,
            qemu: None,
            qemu_cpu: None,
            qemu_args: String::new(),
        };
        for (flag, variable, _) in SETTINGS {
            let outcome = match env::var(variable) {
                Ok(value) if !value.is_empty() => settings.set(flag, || Some(value)),
                Ok(_) | Err(VarError::NotPresent) => Ok(()),
                Err(error) => Err(error.to_string()),
            };
            outcome.map_err(|error| format!("{variable}: {error}"))?;
        }
        Ok(settings)
    }

    /// The number of CPUs.
    pub fn cpus(&self) -> usize {
        self.cpus as usize
    }

    pub(crate) fn set(&mut self, flag: &str, value: impl FnOnce() -> Option<String>) -> Result<()> {
        let value = value().ok_or_else(|| format!("{flag} needs a value"));
        let at_least = |least: u32| {
            let value = value.clone()?;
            let number = value.parse().ok().filter(|&number| number >= least);
            number.ok_or_else(|| format!("{flag} takes a whole number from {least}, not `{value}`"))
        };
        match flag {
            "--cpus" => self.cpus = at_least(1)?,
            "--timeout" => {
                let seconds: u32 = at_least(0)?;
                self.timeout = (seconds != 0).then(|| Duration::from_secs(seconds.into()));
            }
            "--memory" => self.memory_mib = at_least(16)?,
            "--program" => self.program = Some(value?),
            "--qemu" => self.qemu = Some(value?),
            "--qemu-cpu" => self.qemu_cpu = Some(value?),
            "--qemu-args" => self.qemu_args = value?,
            _ => return Err(format!("unknown option `{flag}`\n\n{}", usage())),
        }
        Ok(())
    }
}

/// The command's help.
pub fn usage() -> String {
    let settings =
        SETTINGS.map(|(flag, variable, about)| format!("  {flag:12}{variable:18}{about}"));
    format!(
        "usage: smp-mm-runner [SETTING VALUE]... KERNEL [ARGUMENT]...\n\n\
         Settings, as flags or in the environment:\n{}\n\n\
         A test kernel's arguments: {}",
        settings.join("\n"),
        crate::selection::USAGE,
    )
}
