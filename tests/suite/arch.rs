// SPDX-License-Identifier: MIT OR Apache-2.0

//! The `arch` layer's instructions, on CPUs that execute them.

use crate::support::{stress, Witness};
use smp_mm::arch::{self, AtomicU32, AtomicUsize, Ordering::Relaxed};

fn every_form_of_cmpxchg_is_atomic() {
    let (narrow, wide) = (AtomicU32::new(0), AtomicUsize::new(0));
    // It starts with the top bit set, where a missing sign extension shows.
    narrow.store(1 << 31, Relaxed);
    macro_rules! increment {
        ($word:expr, $form:expr) => {{
            let forms = [
                arch::cmpxchg,
                arch::cmpxchg_acquire,
                arch::cmpxchg_release,
                arch::cmpxchg_relaxed,
            ];
            let mut old = $word.load(Relaxed);
            while let Err(seen) = forms[$form](&$word, old, old + 1) {
                assert_ne!(seen, old, "the exchange failed although the word matched");
                old = seen;
            }
        }};
    }
    let increments = stress(10_000, |_, rng| {
        arch::prefetchw(&wide);
        increment!(narrow, rng.usize(..4));
        increment!(wide, rng.usize(..4));
        true
    });
    assert_eq!(narrow.load(Relaxed) as usize, (1 << 31) + increments);
    assert_eq!(wide.load(Relaxed), increments);
}

/// Even an x86 host lets a load pass a store, so this fails there without the barrier.
fn smp_mb_lets_only_one_cpu_miss_the_others_flag() {
    let flags = [const { AtomicU32::new(0) }; board::MAX_CPUS];
    let data = Witness::default();
    let entries = stress(1000, |cpu, _| {
        flags[cpu].store(1, Relaxed);
        arch::smp_mb();
        let mut others = (0..board::cpu_count()).filter(|&other| other != cpu);
        let alone = others.all(|other| arch::smp_load_acquire(&flags[other]) == 0);
        if alone {
            data.write();
        }
        arch::smp_store_release(&flags[cpu], 0);
        if !alone {
            arch::cpu_relax();
        }
        alone
    });
    assert_eq!(data.read(), entries);
}

fn smp_wmb_and_smp_rmb_pass_a_message() {
    let (message, flag) = (AtomicUsize::new(0), AtomicUsize::new(0));
    stress(10_000, |cpu, _| {
        if cpu == 0 {
            message.store(message.load(Relaxed) + 1, Relaxed);
            arch::smp_wmb();
            flag.fetch_add(1, Relaxed);
            arch::smp_mb__after_atomic();
            return true;
        }
        let announced = flag.load(Relaxed);
        arch::smp_rmb();
        assert!(message.load(Relaxed) >= announced);
        announced != 0
    });
}

#[cfg(target_os = "none")]
fn local_irq_save_nests_and_holds_ticks_back() {
    assert!(!arch::irq::irqs_disabled());
    crate::machine::check_masking(|| {
        let guard = arch::irq::local_irq_save();
        assert!(arch::irq::irqs_disabled());
        guard
    });
}

#[cfg(all(target_os = "none", target_arch = "aarch64"))]
fn local_irq_save_masks_fiq_too_and_unmasks_only_what_was_enabled() {
    use core::arch::asm;
    const BOTH: usize = 0xc0;
    let daif = || {
        let daif: usize;
        // SAFETY: reads a status register.
        unsafe { asm!("mrs {}, daif", out(reg) daif) };
        daif
    };
    for masks in [BOTH, 0x80, 0, 0x40] {
        let before = daif() & !BOTH | masks;
        // SAFETY: the board handles IRQs, and raises no FIQ.
        unsafe { asm!("msr daif, {}", in(reg) before) };
        assert_eq!(arch::irq::irqs_disabled(), masks & 0x80 != 0);
        let outer = arch::irq::local_irq_save();
        drop(arch::irq::local_irq_save());
        assert_eq!(daif(), before | BOTH);
        drop(outer);
        assert_eq!(daif(), before);
    }
}

board::tests![
    every_form_of_cmpxchg_is_atomic,
    smp_mb_lets_only_one_cpu_miss_the_others_flag,
    smp_wmb_and_smp_rmb_pass_a_message,
    #[cfg(target_os = "none")]
    local_irq_save_nests_and_holds_ticks_back,
    #[cfg(all(target_os = "none", target_arch = "aarch64"))]
    local_irq_save_masks_fiq_too_and_unmasks_only_what_was_enabled,
];
