// SPDX-License-Identifier: MIT OR Apache-2.0

//! The registers that a kernel does not use itself are still each thread's own.

use crate::{call, sleep};
use core::arch::asm;
use programs::{fork, println, Result, Sysno};

pub fn check() -> Result {
    let children: [_; 10] = core::array::from_fn(|child| {
        fork(|| {
            let mine = 0x1234_5000 + child as u64;
            set_float(mine);
            for _ in 0..3 {
                // SAFETY: the call touches no memory.
                unsafe { call(Sysno::sched_yield, &[]) }?;
                sleep(1)?;
                assert_eq!(float(), mine);
            }
            fork(|| {
                assert_eq!(float(), mine);
                Ok(())
            })?
            .join()
        })
    });
    children.into_iter().try_for_each(|child| child?.join())?;
    println!("a floating-point register stays with its thread, and a fork copies it");
    Ok(())
}

// The boards' targets have no names for these registers, so the instructions are given as numbers.
// Each uses the last register, for which no compiler has a use in this program.

fn set_float(value: u64) {
    // SAFETY: it changes only that register.
    unsafe {
        // movq xmm15, rax
        #[cfg(target_arch = "x86_64")]
        asm!(".byte 0x66, 0x4c, 0x0f, 0x6e, 0xf8", in("rax") value);
        // fmov d31, x0
        #[cfg(target_arch = "aarch64")]
        asm!(".inst 0x9e67001f", in("x0") value);
        #[cfg(target_arch = "riscv64")]
        asm!("fmv.d.x f31, {}", in(reg) value);
    }
}

fn float() -> u64 {
    let value;
    // SAFETY: it only reads that register.
    unsafe {
        // movq rax, xmm15
        #[cfg(target_arch = "x86_64")]
        asm!(".byte 0x66, 0x4c, 0x0f, 0x7e, 0xf8", out("rax") value);
        // fmov x0, d31
        #[cfg(target_arch = "aarch64")]
        asm!(".inst 0x9e6603e0", out("x0") value);
        #[cfg(target_arch = "riscv64")]
        asm!("fmv.x.d {}, f31", out(reg) value);
    }
    value
}
