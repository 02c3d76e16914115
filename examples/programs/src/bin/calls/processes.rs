// SPDX-License-Identifier: MIT OR Apache-2.0

//! How processes and threads run and end.

use crate::{call, show, sleep};
use core::arch::asm;
use core::hint::{black_box, spin_loop};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use programs::linux::{MAP_PRIVATE, PROT_EXEC, WNOHANG};
use programs::{fork, in_child, in_threads, nanoseconds, println, wait_while};
use programs::{Region, Result, Source, Sysno, READ_WRITE};

pub fn check() -> Result {
    bad_instructions()?;
    new_code()?;

    let arrived = AtomicU32::new(0);
    in_threads(10, &|_| {
        arrived.fetch_add(1, Relaxed);
        while arrived.load(Relaxed) < 10 {
            spin_loop();
        }
        Ok(())
    })?;
    println!("threads that never yield have all run");

    let hole = Region::vacant(1)?;
    let end = in_child(|| {
        in_threads(4, &|thread| match thread {
            1 => sleep(20).map(|_| hole.store(0, 0, 0)),
            2 => loop {
                spin_loop();
            },
            _ => {
                wait_while(&AtomicU32::new(0), 0);
                Ok(())
            }
        })
    })?;
    println!("one thread faults while others spin and sleep: {end:?}");

    // SAFETY: the calls touch no memory.
    unsafe {
        let end = in_child(|| call(Sysno::exit, &[0x107]))?;
        println!("the only thread exits: {end:?}");
        let start = nanoseconds()?;
        let child = fork(|| sleep(30).map(drop))?;
        child.join()?;
        println!("a sleep lasts: {}", nanoseconds()? - start >= 30_000_000);
        in_child(|| fork(|| sleep(10).map(drop)))?;
        show("wait for a grandchild", call(Sysno::wait4, &[usize::MAX, 0, WNOHANG as usize]));
    }

    // The stack has to grow past the mappings that have been made since the start.
    println!("a megabyte of stack: {:?}", in_child(|| recurse(256))?);
    Ok(())
}

fn recurse(pages: usize) -> u8 {
    let page = [0_u8; 4000];
    (if pages == 0 { 0 } else { recurse(pages - 1) }) + black_box(&page)[0]
}

fn bad_instructions() -> Result {
    // SAFETY: each instruction ends its child.
    let ends = unsafe {
        #[cfg(target_arch = "x86_64")]
        let ends = [in_child(|| asm!("ud2"))?, in_child(|| asm!("int3"))?];
        #[cfg(target_arch = "aarch64")]
        let ends = [in_child(|| asm!("msr daifset, 2"))?, in_child(|| asm!("brk 0"))?];
        #[cfg(target_arch = "riscv64")]
        let ends = [in_child(|| asm!("csrci sstatus, 2"))?, in_child(|| asm!("ebreak"))?];
        ends
    };
    println!("an illegal instruction and a breakpoint: {ends:?}");
    // Only this architecture has these, so they print nothing.
    #[cfg(target_arch = "x86_64")]
    // SAFETY: each instruction ends its child.
    unsafe {
        use programs::End::{SegmentationFault, Signal};
        assert_eq!(in_child(|| asm!("xor ecx, ecx", "div ecx", clobber_abi("C")))?, Signal(8));
        assert_eq!(in_child(|| asm!("cli"))?, SegmentationFault);
        assert_eq!(in_child(|| asm!("int 14"))?, SegmentationFault);
        assert_eq!(
            in_child(|| asm!("pushfq", "or dword ptr [rsp], 256", "popfq", "nop"))?,
            Signal(5)
        );
    }
    Ok(())
}

/// Runs a page of code that the program has written, and fails to run it as data.
fn new_code() -> Result {
    // An instruction that returns.
    const RETURN: u64 = match () {
        () if cfg!(target_arch = "x86_64") => 0xc3,
        () if cfg!(target_arch = "aarch64") => 0xd65f_03c0,
        () => 0x8067,
    };
    let region = Region::map(1, READ_WRITE, MAP_PRIVATE, Source::Zeros)?;
    region.store(0, 0, RETURN);
    // SAFETY: the page has a function that does nothing.
    let code = unsafe { core::mem::transmute::<*mut u64, extern "C" fn()>(region.word(0, 0)) };
    let as_data = in_child(|| code())?;
    region.protect(READ_WRITE | PROT_EXEC)?;
    println!("new code as data, and as code: {:?}", [as_data, in_child(|| code())?]);
    Ok(())
}
