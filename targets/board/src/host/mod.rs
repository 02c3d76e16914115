// SPDX-License-Identifier: MIT OR Apache-2.0

//! The machine whose CPUs are host threads.

pub mod space;
pub mod tables;

use crate::{cpus, interrupts, ipi, timer, MAX_CPUS};
use smp_mm_runner::{Options, Settings, CHILD_VARIABLE};
use std::cell::Cell;
use std::sync::{LazyLock, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};
use std::{env, fmt, panic, process};

/// The heap, which is also the global allocator.
pub use std::alloc::System as Heap;

/// The name of the machine.
pub const ARCH: &str = "host";

static THREADS: [OnceLock<Thread>; MAX_CPUS] = [const { OnceLock::new() }; MAX_CPUS];

thread_local! {
    static ID: Cell<Option<usize>> = const { Cell::new(None) };
    static ENABLED: Cell<bool> = const { Cell::new(true) };
    static DEADLINE: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Starts the CPUs, runs `main` on the first and exits.
pub fn start(main: fn()) -> ! {
    assert!(THREADS[0].set(thread::current()).is_ok(), "the board is already running");
    let settings = Settings::from_env().unwrap_or_else(|error| usage_error(&error));
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        report(info);
        exit(101);
    }));
    ID.set(Some(0));
    cpus::set_count(settings.cpus());
    for (cpu, slot) in THREADS.iter().enumerate().take(settings.cpus()).skip(1) {
        let spawned = thread::Builder::new().name(format!("cpu {cpu}")).spawn(move || {
            ID.set(Some(cpu));
            cpus::serve()
        });
        slot.get_or_init(|| spawned.expect("cannot start a thread").thread().clone());
    }
    main();
    exit(0)
}

/// Turns a test program that the user started into the runner, which starts it again per test.
pub fn enter_runner() {
    if env::var_os(CHILD_VARIABLE).is_none() {
        match Options::for_this_program().and_then(|options| options.run()) {
            Ok(status) => exit(status),
            Err(error) => usage_error(&error),
        }
    }
}

fn usage_error(error: &str) -> ! {
    eprintln!("error: {error}");
    exit(2)
}

/// The program's arguments, joined by spaces.
pub fn args() -> &'static str {
    static ARGS: LazyLock<String> =
        LazyLock::new(|| env::args().skip(1).collect::<Vec<_>>().join(" "));
    &ARGS
}

/// The id of this CPU.
///
/// # Panics
///
/// On a thread that the board has not started.
pub fn cpu_id() -> usize {
    ID.get().expect("this thread is not one of the board's CPUs")
}

/// The time since an arbitrary moment, the same for all CPUs.
pub fn now() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    take_interrupts();
    START.elapsed()
}

/// Lets other CPUs run, in a loop that waits for one of them.
pub fn relax() {
    if ID.get().is_some() {
        crate::barrier::answer();
    }
    take_interrupts();
    thread::yield_now();
}

/// Ends the program on all CPUs. Status 0 is success.
pub fn exit(status: u8) -> ! {
    if env::var_os(CHILD_VARIABLE).is_some() {
        println!("@runner exit {status}");
    }
    process::exit(status.into())
}

/// Ends the program with no status, as a crash does.
pub fn reset() -> ! {
    process::abort()
}

/// Prints for [`println!`](crate::println).
pub fn print_line(line: fmt::Arguments<'_>) {
    let _masked = interrupts::mask();
    println!("{line}");
}

pub fn interrupts_enabled() -> bool {
    ENABLED.get()
}

pub fn disable_interrupts() {
    ENABLED.set(false);
}

pub fn enable_interrupts() {
    ENABLED.set(true);
    take_interrupts();
}

fn take_interrupts() {
    if ID.get().is_some() && ENABLED.replace(false) {
        if DEADLINE.get().is_some_and(|deadline| deadline <= Instant::now()) {
            DEADLINE.set(None);
            timer::tick();
        }
        ipi::receive();
        ENABLED.set(true);
    }
}

pub fn halt() {
    match DEADLINE.get() {
        Some(deadline) => thread::park_timeout(deadline.saturating_duration_since(Instant::now())),
        None => thread::park(),
    }
}

pub fn interrupt_cpu(cpu: usize) {
    THREADS[cpu].wait().unpark();
}

pub fn set_timer(micros: Option<u32>) {
    DEADLINE.set(micros.map(|micros| Instant::now() + Duration::from_micros(micros.into())));
}
