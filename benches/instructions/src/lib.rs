// SPDX-License-Identifier: MIT OR Apache-2.0

//! A plugin for QEMU 7.2 that counts how often each instruction of a one-CPU guest runs.
//!
//! `-plugin libinstructions.so,mark=HEX,out=FILE`: each time that the guest comes to the address
//! `mark`, the file gets a line of `ADDRESS:COUNT` words for what has run since the last time.

use std::collections::BTreeMap;
use std::ffi::{c_char, c_int, c_uint, c_void, CStr};
use std::fs::File;
use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

/// Something of QEMU's.
type Opaque = *mut c_void;

const INLINE_ADD: c_int = 0;
const READS_NO_REGISTERS: c_int = 0;

extern "C" {
    fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, callback: unsafe extern "C" fn(u64, Opaque));
    fn qemu_plugin_tb_n_insns(block: Opaque) -> usize;
    fn qemu_plugin_tb_get_insn(block: Opaque, index: usize) -> Opaque;
    fn qemu_plugin_insn_vaddr(instruction: Opaque) -> u64;
    fn qemu_plugin_register_vcpu_insn_exec_inline(
        instruction: Opaque,
        operation: c_int,
        counter: *mut u64,
        amount: u64,
    );
    fn qemu_plugin_register_vcpu_insn_exec_cb(
        instruction: Opaque,
        callback: extern "C" fn(c_uint, Opaque),
        flags: c_int,
        data: Opaque,
    );
}

/// The version of QEMU's interface that this is written for.
#[export_name = "qemu_plugin_version"]
pub static VERSION: c_int = 1;

static SETTINGS: OnceLock<Settings> = OnceLock::new();
static COUNTS: Mutex<BTreeMap<u64, &AtomicU64>> = Mutex::new(BTreeMap::new());

struct Settings {
    mark: u64,
    out: File,
}

/// Starts the plugin, and returns 0 if its arguments are good.
///
/// # Safety
///
/// QEMU calls it, with `count` strings in `words`.
#[no_mangle]
pub unsafe extern "C" fn qemu_plugin_install(
    id: u64,
    _: Opaque,
    count: c_int,
    words: *const *const c_char,
) -> c_int {
    // SAFETY: the caller's contract.
    let word = |index| unsafe { CStr::from_ptr(*words.add(index)) }.to_str().ok();
    let value = |key| (0..count as usize).find_map(|index| word(index)?.strip_prefix(key));
    let mark = value("mark=").and_then(|hex| u64::from_str_radix(hex, 16).ok());
    let Some((mark, out)) = mark.zip(value("out=").and_then(|path| File::create(path).ok())) else {
        eprintln!("error: the plugin takes mark=HEX and out=FILE, a file that it can write");
        return 1;
    };
    SETTINGS.get_or_init(|| Settings { mark, out });
    // SAFETY: the callback has the type that QEMU expects.
    unsafe { qemu_plugin_register_vcpu_tb_trans_cb(id, translated) };
    0
}

/// # Safety
///
/// QEMU is translating `block`.
unsafe extern "C" fn translated(_: u64, block: Opaque) {
    let mut counts = COUNTS.lock().expect("a panic ends QEMU");
    // SAFETY: the caller's contract. A counter lasts for good, and only the one CPU's thread uses it.
    unsafe {
        for index in 0..qemu_plugin_tb_n_insns(block) {
            let instruction = qemu_plugin_tb_get_insn(block, index);
            let address = qemu_plugin_insn_vaddr(instruction);
            let count = counts.entry(address).or_insert_with(|| Box::leak(Box::default()));
            qemu_plugin_register_vcpu_insn_exec_inline(instruction, INLINE_ADD, count.as_ptr(), 1);
            if address == SETTINGS.wait().mark {
                qemu_plugin_register_vcpu_insn_exec_cb(
                    instruction,
                    marked,
                    READS_NO_REGISTERS,
                    std::ptr::null_mut(),
                );
            }
        }
    }
}

extern "C" fn marked(_: c_uint, _: Opaque) {
    let mut line = String::new();
    for (address, count) in COUNTS.lock().expect("a panic ends QEMU").iter() {
        if let count @ 1.. = count.swap(0, Relaxed) {
            line += &format!("{address:x}:{count} ");
        }
    }
    writeln!(&SETTINGS.wait().out, "{line}").expect("the file takes the counts");
}
