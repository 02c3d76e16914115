// SPDX-License-Identifier: MIT OR Apache-2.0

//! The serial console.

use super::{arch, cpu_id, relax};
use crate::interrupts;
use core::fmt::{self, Write};
use core::sync::atomic::{AtomicUsize, Ordering};

const NOBODY: usize = usize::MAX;

/// The CPU that is printing. It may enter again, since formatting can fault or panic.
static OWNER: AtomicUsize = AtomicUsize::new(NOBODY);

struct Serial;

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().for_each(arch::put_byte);
        Ok(())
    }
}

/// Takes the console, and returns its former owner: nobody, or this CPU.
fn lock() -> usize {
    loop {
        match OWNER.compare_exchange(NOBODY, cpu_id(), Ordering::Acquire, Ordering::Relaxed) {
            Err(owner) if owner != cpu_id() => relax(),
            Ok(owner) | Err(owner) => return owner,
        }
    }
}

/// Prints for [`println!`](crate::println).
pub fn print_line(line: fmt::Arguments<'_>) {
    let _masked = interrupts::mask();
    let former = lock();
    // The port cannot fail, and there is nowhere to report a formatter that does.
    let _ = writeln!(Serial, "{line}");
    OWNER.store(former, Ordering::Release);
}

/// Prints a program's bytes as they are. They do not mix with another CPU's.
#[cfg(target_pointer_width = "64")]
pub fn print_bytes(bytes: &[u8]) {
    let _masked = interrupts::mask();
    let former = lock();
    bytes.iter().copied().for_each(arch::put_byte);
    OWNER.store(former, Ordering::Release);
}

/// Masks interrupts and keeps the console for good, so that this CPU has the last word.
pub fn seize() {
    arch::disable_interrupts();
    lock();
}
