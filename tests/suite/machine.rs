// SPDX-License-Identifier: MIT OR Apache-2.0

//! The board keeps the promises that the other tests rely on.

use crate::support::{stress, TICK};
use alloc::vec;
use alloc::vec::Vec;
use board::{cpu_count, cpu_id, interrupts, ipi, now, on_each_cpu, MAX_CPUS};
use core::alloc::{GlobalAlloc, Layout};
use core::hint::black_box;
use core::sync::atomic::{AtomicUsize, Ordering::*};

/// A count of interrupts for each CPU.
static INTERRUPTS: [AtomicUsize; MAX_CPUS] = [const { AtomicUsize::new(0) }; MAX_CPUS];

fn count_interrupt() {
    assert!(!interrupts::are_enabled(), "a handler runs with interrupts masked");
    INTERRUPTS[cpu_id()].fetch_add(1, Relaxed);
}

fn interrupts_of(cpu: usize) -> usize {
    INTERRUPTS[cpu].load(Relaxed)
}

fn spin_until(done: impl Fn() -> bool) {
    while !done() {
        board::relax();
    }
}

fn spin_for_ticks(ticks: u32) {
    let end = now() + TICK * ticks;
    spin_until(|| now() >= end);
}

/// The control: if the CPUs took turns, the stress tests would prove little.
fn racing_cpus_lose_unlocked_updates() {
    let counter = AtomicUsize::new(0);
    let mut updates = 0;
    // A busy host may not run two of the CPUs at once for a while.
    for _ in 0..60 {
        updates += stress(10_000, |_, _| {
            counter.store(counter.load(Relaxed) + 1, Relaxed);
            true
        });
        let lost = updates - counter.load(Relaxed);
        board::println!("lost {lost} of {updates} updates");
        if lost >= 100 {
            return;
        }
    }
    panic!("the CPUs do not race");
}

fn a_job_runs_on_all_cpus_at_once() {
    for _ in 0..10 {
        let arrived = AtomicUsize::new(0);
        let ids = on_each_cpu(|cpu| {
            arrived.fetch_add(1, Relaxed);
            spin_until(|| arrived.load(Relaxed) == cpu_count());
            (cpu, cpu_id())
        });
        assert_eq!(ids, (0..cpu_count()).map(|cpu| (cpu, cpu)).collect::<Vec<_>>());
    }
}

fn the_clock_is_shared_and_never_goes_back() {
    let mut latest = now();
    for _ in 0..100 {
        let times = on_each_cpu(|_| now());
        assert!(times.iter().all(|&time| time >= latest), "{times:?} follow {latest:?}");
        latest = times.into_iter().max().unwrap();
    }
}

fn the_timer_ticks_on_idle_cpus_until_it_is_stopped() {
    let start = now();
    let all_ticked = || (0..cpu_count()).all(|cpu| interrupts_of(cpu) >= 20);
    board::with_timer(TICK, count_interrupt, || board::wait_until(all_ticked));
    let counts = on_each_cpu(interrupts_of);
    // The clock and the timer are separate devices, so allow them to differ by a tenth.
    let most = ((now() - start).as_micros() * 11 / 10 / TICK.as_micros()) as usize;
    assert!(counts.iter().all(|&count| count <= most), "{counts:?} ticks in the time of {most}");
    spin_for_ticks(20);
    assert_eq!(on_each_cpu(interrupts_of), counts);
}

/// Checks that `mask` holds ticks back, also past the end of an inner mask, and then lets them in.
pub fn check_masking<Guard>(mask: fn() -> Guard) {
    let job = |cpu| {
        let outer = mask();
        let before = interrupts_of(cpu);
        drop(mask());
        spin_for_ticks(40);
        assert_eq!(interrupts_of(cpu), before);
        drop(outer);
        spin_until(|| interrupts_of(cpu) > before);
    };
    board::with_timer(TICK, count_interrupt, || on_each_cpu(job));
}

fn masking_nests_and_holds_ticks_back() {
    check_masking(interrupts::mask);
}

fn an_interrupt_preserves_registers() {
    /// Keeps many integer and floating-point values live at once.
    fn churn(seed: u64) -> ([u64; 12], [f64; 8]) {
        let (mut words, mut floats) = ([seed; 12], [seed as f64; 8]);
        for round in 0..50 {
            for at in 0..words.len() {
                words[at] = words[at].rotate_left(7) ^ words[(at + 5) % 12].wrapping_add(round);
            }
            for at in 0..floats.len() {
                floats[at] = floats[at] * 0.75 + floats[(at + 3) % 8] * 0.25 + at as f64;
            }
        }
        (words, floats)
    }
    let expected = churn(1);
    let handler = || {
        black_box(churn(black_box(2)));
        count_interrupt();
    };
    let job = |cpu| {
        while interrupts_of(cpu) < 50 {
            assert_eq!(churn(black_box(1)), expected);
            // A host thread takes its interrupts here.
            now();
        }
    };
    board::with_timer(TICK, handler, || on_each_cpu(job));
}

fn an_ipi_reaches_its_target_alone() {
    ipi::set_handler(count_interrupt);
    for sender in 0..cpu_count() {
        for target in 0..cpu_count() {
            let mut expected = on_each_cpu(interrupts_of);
            expected[target] += 1;
            on_each_cpu(|cpu| (cpu == sender).then(|| ipi::send(target)));
            spin_until(|| interrupts_of(target) == expected[target]);
            assert_eq!(on_each_cpu(interrupts_of), expected);
        }
    }
}

fn a_call_returns_once_each_of_its_cpus_has_run_it() {
    on_each_cpu(|me| {
        for chosen in (0..40).map(|round: usize| (round * 37 + me) % (1 << cpu_count())) {
            let ran = AtomicUsize::new(0);
            let cpus = (0..cpu_count()).filter(|cpu| chosen & 1 << cpu != 0);
            ipi::call(cpus, || _ = ran.fetch_add(1 << cpu_id(), Relaxed));
            assert_eq!(ran.load(Relaxed), chosen);
        }
    });
}

fn the_heap_gives_each_cpu_its_own_memory_and_reuses_it() {
    // More in all than the machine has, and 64 MiB at a time.
    for round in 0..5 {
        let blocks = on_each_cpu(|cpu| vec![(cpu + round) as u8; (64 << 20) / cpu_count()]);
        for (cpu, block) in blocks.iter().enumerate() {
            assert!(block.iter().step_by(4093).all(|&byte| byte == (cpu + round) as u8));
        }
    }
}

fn the_heap_aligns_blocks() {
    for shift in 0..=21 {
        let layout = Layout::from_size_align(24, 1 << shift).unwrap();
        // SAFETY: the size is not zero.
        let block = black_box(unsafe { board::Heap.alloc(layout) });
        assert!(!block.is_null() && block.addr().is_multiple_of(layout.align()), "{block:p}");
        // SAFETY: it has just been allocated with this layout.
        unsafe { board::Heap.dealloc(block, layout) };
    }
}

board::tests![
    racing_cpus_lose_unlocked_updates,
    a_job_runs_on_all_cpus_at_once,
    the_clock_is_shared_and_never_goes_back,
    the_timer_ticks_on_idle_cpus_until_it_is_stopped,
    masking_nests_and_holds_ticks_back,
    an_interrupt_preserves_registers,
    an_ipi_reaches_its_target_alone,
    a_call_returns_once_each_of_its_cpus_has_run_it,
    the_heap_gives_each_cpu_its_own_memory_and_reuses_it,
    the_heap_aligns_blocks,
];
