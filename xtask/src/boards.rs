// SPDX-License-Identifier: MIT OR Apache-2.0

//! The bare-metal boards.

use crate::process::which;
use crate::setup::{apt, Toolchain};
use crate::Result;
use pico_args::Arguments;

/// A machine that `targets/board` supports.
pub struct Board {
    /// Its architecture, as QEMU and the board name it.
    pub arch: &'static str,
    /// The Rust target.
    pub target: &'static str,
    /// The packages that may hold its QEMU, the most specific first.
    packages: &'static [&'static str],
}

const RISCV_PACKAGES: &[&str] = &["qemu-system-riscv", "qemu-system-misc"];

/// The x86_64 board.
pub const X86_64: Board =
    Board { arch: "x86_64", target: "x86_64-unknown-none", packages: &["qemu-system-x86"] };
/// The aarch64 board.
pub const AARCH64: Board = Board {
    arch: "aarch64",
    target: "aarch64-unknown-none-softfloat",
    packages: &["qemu-system-arm"],
};
/// The riscv64 board.
pub const RISCV64: Board =
    Board { arch: "riscv64", target: "riscv64gc-unknown-none-elf", packages: RISCV_PACKAGES };
/// The riscv32 board.
pub const RISCV32: Board =
    Board { arch: "riscv32", target: "riscv32imac-unknown-none-elf", packages: RISCV_PACKAGES };

/// Every board.
pub const ALL: [&Board; 4] = [&X86_64, &AARCH64, &RISCV64, &RISCV32];
/// The boards that a command uses when none is named.
pub const DEFAULT: [&Board; 3] = [&X86_64, &AARCH64, &RISCV64];

/// The most CPUs that a board starts.
pub const MAX_CPUS: usize = 8;

impl Board {
    /// Sets up QEMU and a compiler, so that `cargo run` and `cargo test` boot this board.
    pub fn toolchain(&self) -> Result<Toolchain> {
        self.provide_qemu()?;
        Toolchain::for_target(self.target)
    }

    /// Whether the example kernel runs user programs on it.
    pub fn has_user_mode(&self) -> bool {
        self.arch != RISCV32.arch
    }

    /// Installs QEMU, unless it is there or the user has named a binary.
    pub fn provide_qemu(&self) -> Result {
        let binary = format!("qemu-system-{}", self.arch);
        let named = std::env::var_os("SMP_MM_QEMU").is_some_and(|name| !name.is_empty());
        // Installing refreshes the package lists, which can reveal a more specific package.
        for _ in self.packages {
            if !named && which(&binary).is_none() {
                let known = self.packages.iter().find(|package| apt::is_available(package));
                apt::install(&[known.unwrap_or(&self.packages[self.packages.len() - 1])])?;
            }
        }
        if named || which(&binary).is_some() {
            return Ok(());
        }
        Err(format!("{binary} is not on PATH: put it there, or name it in SMP_MM_QEMU").into())
    }
}

/// Makes an aarch64 toolchain use the atomic instructions of the Large System Extensions.
pub fn with_lse(toolchain: Toolchain) -> Toolchain {
    toolchain.rustflags(&["-Ctarget-feature=+lse"])
}

/// Takes `--arch A`: that board, or else the default ones.
pub fn arch_option(args: &mut Arguments) -> Result<Vec<&'static Board>> {
    let Some(arch) = args.opt_value_from_str::<_, String>("--arch")? else {
        return Ok(DEFAULT.into());
    };
    let board = ALL.into_iter().find(|board| board.arch == arch).ok_or_else(|| {
        format!("unknown architecture `{arch}`: expected {}", ALL.map(|it| it.arch).join(", "))
    })?;
    Ok(vec![board])
}

/// Takes `--cpus N`, which is 4 by default.
pub fn cpus_option(args: &mut Arguments) -> Result<usize> {
    let Some(text) = args.opt_value_from_str::<_, String>("--cpus")? else { return Ok(4) };
    let cpus = text.parse().ok().filter(|cpus| (1..=MAX_CPUS).contains(cpus));
    cpus.ok_or_else(|| format!("--cpus takes a number from 1 to {MAX_CPUS}, not `{text}`").into())
}
