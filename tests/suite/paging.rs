// SPDX-License-Identifier: MIT OR Apache-2.0

//! The board's page faults can be resolved and resumed.

use board::paging::{self, Access, PageFault, ROOT_ENTRY_SPAN, UNMAPPED};
use board::{cpu_id, interrupts, MAX_CPUS};
use core::ptr;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static WORDS: [AtomicUsize; MAX_CPUS] = [const { AtomicUsize::new(7) }; MAX_CPUS];
static FAULTS: [AtomicUsize; MAX_CPUS] = [const { AtomicUsize::new(0) }; MAX_CPUS];

/// Where the static `object` appears in one of this CPU's two windows, once that is mapped.
pub fn alias_of<T>(object: &'static T, window: usize) -> *mut T {
    let offset = ptr::from_ref(object).expose_provenance() % ROOT_ENTRY_SPAN;
    let start = UNMAPPED.start + (2 * cpu_id() + window) * ROOT_ENTRY_SPAN;
    ptr::with_exposed_provenance_mut(start + offset)
}

/// Maps the window of `fault` like the memory that holds `object`.
pub fn map_window<T>(fault: &PageFault, object: &'static T) {
    let entry = |address: usize| paging::root_table().wrapping_add(address / ROOT_ENTRY_SPAN);
    let memory = entry(ptr::from_ref(object).addr());
    // SAFETY: both are entries of the root table, and this CPU alone uses the window's.
    unsafe { entry(fault.address).write_volatile(memory.read_volatile()) };
    paging::flush_tables();
}

/// This CPU's word, in one of its windows.
fn alias(window: usize) -> *mut usize {
    alias_of(&WORDS[cpu_id()], window).cast()
}

/// Checks a fault on `alias(window)`, counts it and resolves it.
fn map(fault: &PageFault, window: usize, access: Access) {
    assert_eq!((fault.address, fault.access), (alias(window).addr(), access));
    FAULTS[cpu_id()].fetch_add(1, Relaxed);
    map_window(fault, &WORDS[cpu_id()]);
}

fn a_write_resumes_with_interrupts_still_masked() {
    paging::set_fault_handler(|fault| {
        assert!(!interrupts::are_enabled());
        map(fault, 0, Access::Write);
        true
    });
    board::on_each_cpu(|cpu| {
        let _masked = interrupts::mask();
        // SAFETY: the handler maps the alias to this CPU's word.
        unsafe { alias(0).write_volatile(cpu + 100) };
        assert!(!interrupts::are_enabled());
        assert_eq!(FAULTS[cpu].load(Relaxed), 1);
    });
    board::on_each_cpu(|cpu| assert_eq!(WORDS[cpu].load(Relaxed), cpu + 100));
}

fn a_handler_can_take_interrupts_and_fault_again() {
    static TICKS: [AtomicUsize; MAX_CPUS] = [const { AtomicUsize::new(0) }; MAX_CPUS];
    paging::set_fault_handler(|fault| {
        let ticks = &TICKS[cpu_id()];
        let before = ticks.load(Relaxed);
        board::wait_until(|| ticks.load(Relaxed) > before);
        let inner = fault.address == alias(1).addr();
        if !inner {
            // SAFETY: the nested call of this handler maps the alias to this CPU's word.
            assert_eq!(unsafe { alias(1).read_volatile() }, 7);
        }
        map(fault, inner.into(), Access::Read);
        true
    });
    let tick = || _ = TICKS[cpu_id()].fetch_add(1, Relaxed);
    let job = |cpu: usize| {
        // SAFETY: the handler maps the alias to this CPU's word.
        assert_eq!(unsafe { alias(0).read_volatile() }, 7);
        assert!(interrupts::are_enabled());
        assert_eq!(FAULTS[cpu].load(Relaxed), 2);
    };
    board::with_timer(crate::support::TICK, tick, || board::on_each_cpu(job));
}

board::tests![
    a_write_resumes_with_interrupts_still_masked,
    a_handler_can_take_interrupts_and_fault_again,
];
