// SPDX-License-Identifier: MIT OR Apache-2.0

//! Printing.

use core::fmt::{self, Write};

use crate::{syscall, Sysno};

/// Prints a line on the standard output.
#[macro_export]
macro_rules! println {
    ($($arguments:tt)*) => {
        $crate::print_line(1, format_args!($($arguments)*))
    };
}

/// Writes a line to `descriptor`, in one call unless it is long, so that processes do not mix theirs.
pub fn print_line(descriptor: usize, text: fmt::Arguments<'_>) {
    let mut line = Line { descriptor, bytes: [0; 256], len: 0 };
    // Nobody can be told that the console has failed.
    let _ = writeln!(line, "{text}").and_then(|()| line.flush());
}

/// Waits until a terminal has sent what was printed. Linux stops at once when its first program ends.
pub fn drain() {
    const TCSBRK: usize = 0x5409;
    // SAFETY: the call touches no memory. It fails where there is nothing to wait for.
    let _ = unsafe { syscall!(Sysno::ioctl, 1, TCSBRK, 1) };
}

struct Line {
    descriptor: usize,
    bytes: [u8; 256],
    len: usize,
}

impl Line {
    fn flush(&mut self) -> fmt::Result {
        let mut rest = &self.bytes[..core::mem::take(&mut self.len)];
        while !rest.is_empty() {
            // SAFETY: the call only reads the bytes.
            let written =
                unsafe { syscall!(Sysno::write, self.descriptor, rest.as_ptr(), rest.len()) };
            rest = &rest[written.map_err(|_| fmt::Error)?..];
        }
        Ok(())
    }
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            if self.len == self.bytes.len() {
                self.flush()?;
            }
            self.bytes[self.len] = byte;
            self.len += 1;
        }
        Ok(())
    }
}
