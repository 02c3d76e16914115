// SPDX-License-Identifier: MIT OR Apache-2.0

//! The per-VMA lock under stress.

use crate::support::{linger, stress, Witness, TICK};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use smp_mm::{ReadError, VmRefcnt, Wait, WaitWord};

fn a_writer_is_alone_however_it_enters_and_leaves() {
    let (lock, data) = (<VmRefcnt>::attached(), Witness::default());
    let writes = stress(500, |_, rng| {
        for _ in 0..4 {
            match lock.try_read() {
                Ok(_reader) => _ = data.read(),
                Err(error) => assert_eq!(error, ReadError::Writer),
            }
        }
        let writer = match rng.u8(..3) {
            0 => Some(lock.write()),
            1 => lock.try_write(),
            _ => lock.write_abortable(|| rng.bool()).ok(),
        };
        let Some(writer) = writer else { return false };
        data.write();
        if rng.bool() {
            let written = data.read();
            let Ok(_reader) = writer.downgrade() else { panic!("an attached lock downgrades") };
            assert_eq!(data.read(), written, "a writer got in during the downgrade");
        }
        true
    });
    assert_eq!((lock.raw(), data.read()), (1, writes));
}

fn no_reader_enters_a_detached_lock() {
    let (lock, attached) = (<VmRefcnt>::attached(), AtomicBool::new(true));
    stress(1000, |_, rng| {
        if rng.u8(..8) == 0 {
            let mut writer = lock.write();
            assert_eq!(writer.is_attached(), attached.fetch_not(Relaxed));
            if writer.is_attached() {
                writer.mark_detached();
            } else {
                writer.mark_attached();
            }
        }
        let Ok(_reader) = lock.try_read() else { return false };
        linger(8);
        assert!(attached.load(Relaxed));
        true
    });
    assert_eq!(lock.raw(), attached.load(Relaxed).into());
}

/// Waits by halting the CPU, so a lost wake-up is a hang.
enum Halt {}

static HALTS: AtomicUsize = AtomicUsize::new(0);

impl Wait for Halt {
    fn wait(word: WaitWord<'_>) {
        HALTS.fetch_add(1, Relaxed);
        board::wait_until(|| !word.unchanged());
    }

    fn wake(_address: usize) {
        (0..board::cpu_count()).for_each(board::wake);
    }
}

fn the_last_reader_wakes_a_halted_writer() {
    let (lock, data) = (VmRefcnt::<Halt>::attached(), Witness::default());
    stress(50, |cpu, rng| {
        if cpu == 0 {
            let halts = HALTS.load(Relaxed);
            let writer = lock.write();
            data.write();
            drop(writer);
            board::relax();
            return HALTS.load(Relaxed) != halts;
        }
        let reader = lock.try_read();
        // On the host this lets the writer run, even if the two share a core.
        board::relax();
        linger(rng.usize(..256));
        reader.map(|_reader| data.read()).is_ok()
    });
    assert_eq!(lock.raw(), 1);
}

fn an_interrupt_reads_without_waiting_for_the_writer_that_it_interrupts() {
    let (lock, data) = (<VmRefcnt>::attached(), Witness::default());
    let (admitted, refused) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let handler = || {
        let read = lock.try_read().map(|_reader| data.read());
        if read.is_ok() { &admitted } else { &refused }.fetch_add(1, Relaxed);
    };
    let step = |cpu, _: &mut _| {
        let writer = (cpu == 0).then(|| lock.write());
        writer.iter().for_each(|_| data.write());
        // A host thread takes its interrupts at each of these.
        board::now();
        drop(writer);
        board::now();
        admitted.load(Relaxed) > 20 && refused.load(Relaxed) > 20
    };
    board::with_timer(TICK, handler, || stress(100, step));
    assert_eq!(lock.raw(), 1);
}

board::tests![
    a_writer_is_alone_however_it_enters_and_leaves,
    no_reader_enters_a_detached_lock,
    the_last_reader_wakes_a_halted_writer,
    an_interrupt_reads_without_waiting_for_the_writer_that_it_interrupts,
];
