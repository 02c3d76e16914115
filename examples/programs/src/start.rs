// SPDX-License-Identifier: MIT OR Apache-2.0

//! How a program starts and ends.

use core::ffi::{c_char, CStr};

use crate::process::exit;
use crate::{linux, print_line, syscall, Result, Sysno};

/// Names the program's `fn(Args) -> Result`, and the keys of its arguments.
#[macro_export]
macro_rules! program {
    ($run:path, $keys:expr) => {
        #[no_mangle]
        unsafe extern "C" fn main(count: i32, words: *const *const core::ffi::c_char) -> i32 {
            // SAFETY: these are the process's arguments.
            unsafe { $crate::start(count, words, &$keys, $run) }
        }
    };
}

/// The program's arguments, each of which is `key=value`.
#[derive(Clone, Copy)]
pub struct Args(&'static [*const c_char]);

impl Args {
    fn words(self) -> impl Iterator<Item = &'static str> {
        // SAFETY: the contract of `start`.
        self.0.iter().map(|&word| unsafe { CStr::from_ptr(word) }.to_str().unwrap_or("?"))
    }

    /// The value of `key`.
    pub fn text(self, key: &str) -> Option<&'static str> {
        self.words().filter_map(|word| word.strip_prefix(key)?.strip_prefix('=')).last()
    }

    /// The value of `key`, or else `default`. One outside `range` ends the program.
    pub fn number(
        self,
        key: &str,
        default: usize,
        range: core::ops::RangeInclusive<usize>,
    ) -> usize {
        let number = self.text(key).map_or(Some(default), |text| text.parse().ok());
        number.filter(|number| range.contains(number)).unwrap_or_else(|| {
            Self::refuse(format_args!(
                "{key} takes a number from {} to {}",
                range.start(),
                range.end()
            ))
        })
    }

    /// Ends the program over a bad argument.
    pub fn refuse(why: core::fmt::Arguments<'_>) -> ! {
        print_line(2, format_args!("error: {why}"));
        exit(2)
    }
}

/// Runs a program whose arguments may have `keys`.
///
/// # Safety
///
/// `words` leads to `count` strings that last for good.
pub unsafe fn start(
    count: i32,
    words: *const *const c_char,
    keys: &[&str],
    run: fn(Args) -> Result,
) -> ! {
    // SAFETY: the caller's contract.
    let words = unsafe { core::slice::from_raw_parts(words, count as usize) };
    let args = Args(words.get(1..).unwrap_or_default());
    let is_known = |word: &str| word.split_once('=').is_some_and(|(key, _)| keys.contains(&key));
    if let Some(word) = args.words().find(|word| !is_known(word)) {
        Args::refuse(format_args!("`{word}` is not KEY=VALUE with a key of {keys:?}"));
    }
    // Children die of bad accesses on purpose. A kernel without this call dumps no core either.
    // SAFETY: the call only reads the limits.
    let _ = unsafe { syscall!(Sysno::prlimit64, 0, linux::RLIMIT_CORE, [0_u64; 2].as_ptr(), 0) };
    finish(run(args))
}

/// Ends the process with the outcome of its work.
pub(crate) fn finish(outcome: Result) -> ! {
    exit(outcome.inspect_err(|error| print_line(2, format_args!("error: {error}"))).is_err().into())
}

#[cfg(target_os = "none")]
mod bare {
    #[cfg(target_arch = "x86_64")]
    core::arch::global_asm!(
        ".globl _start",
        "_start:",
        "mov edi, [rsp]",
        "lea rsi, [rsp + 8]",
        "call main"
    );
    #[cfg(target_arch = "aarch64")]
    core::arch::global_asm!(".globl _start", "_start:", "ldr x0, [sp]", "add x1, sp, 8", "bl main");
    #[cfg(target_arch = "riscv64")]
    core::arch::global_asm!(
        ".globl _start",
        "_start:",
        "lw a0, (sp)",
        "addi a1, sp, 8",
        "call main"
    );

    #[panic_handler]
    fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
        crate::print_line(2, format_args!("{info}"));
        super::exit(101)
    }
}
