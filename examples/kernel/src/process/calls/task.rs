// SPDX-License-Identifier: MIT OR Apache-2.0

//! The calls that start threads and processes, and wait for them.

use super::clock::duration_at;
use super::{bytes_at, put_words, Blocking, Errno, Result};
use crate::process::family::Life;
use crate::process::scheduler::{self, Event, Sleep};
use crate::process::thread::{Stop, Thread};
use crate::process::{Process, Space};
use board::space::USER;
use board::user::Context;
use core::ops::ControlFlow::{Break, Continue};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::{EAGAIN, EINVAL, ENOSYS, EPERM};
use linux_raw_sys::general::{self as linux, CLONE_CHILD_CLEARTID, CLONE_CHILD_SETTID};
use linux_raw_sys::general::{CLONE_FILES, CLONE_FS, CLONE_PARENT_SETTID, CLONE_SETTLS};
use linux_raw_sys::general::{CLONE_SIGHAND, CLONE_SYSVSEM, CLONE_THREAD, CLONE_VM};

/// Starts a thread or forks. `ids` are where the parent and the child want the new id.
pub fn clone(thread: &mut Thread, flags: u32, stack: usize, ids: [usize; 2], tls: usize) -> Result {
    const THREAD: u32 = CLONE_VM | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD;
    const IDS: u32 = CLONE_PARENT_SETTID | CLONE_CHILD_SETTID | CLONE_CHILD_CLEARTID;
    let has = |flag: u32| flags & flag != 0;
    thread.context.suspend();
    let mut context = thread.context.clone();
    context.set_result(0);
    if stack != 0 {
        context.set_stack(stack);
    }
    if has(CLONE_SETTLS) {
        set_thread_pointer(&mut context, tls)?;
    }
    let parent = &*thread.process;
    let mut child = match flags & !(IDS | CLONE_SETTLS | CLONE_FS | CLONE_SYSVSEM) {
        THREAD => thread.sibling(context)?,
        linux::SIGCHLD => {
            let (space, descriptors) = (parent.space.fork()?, parent.descriptors.fork());
            let process = Process { vm: parent.vm, space, descriptors, life: Life::new()? };
            let child = Thread::first_of(process, context)?;
            parent.life.adopt(&child.process.life)?;
            child
        }
        _ => return Err(Errno(EINVAL)),
    };
    let id = child.id;
    for (flag, space, address) in [
        (CLONE_PARENT_SETTID, &parent.space, ids[0]),
        (CLONE_CHILD_SETTID, &child.process.space, ids[1]),
    ] {
        // As on Linux, a bad address here is no error.
        has(flag).then(|| space.copy_to(address, &(id as u32).to_le_bytes()));
    }
    if has(CLONE_CHILD_CLEARTID) {
        child.clear_on_exit = ids[1];
    }
    scheduler::add(child);
    Ok(id)
}

fn set_thread_pointer(context: &mut Context, pointer: usize) -> Result<()> {
    (pointer <= USER.end).then(|| context.set_thread_pointer(pointer)).ok_or(Errno(EPERM))
}

#[cfg(target_arch = "x86_64")]
pub fn arch_prctl(thread: &mut Thread, request: u32, pointer: usize) -> Result {
    if request != linux::ARCH_SET_FS {
        return Err(Errno(EINVAL));
    }
    thread.context.suspend();
    set_thread_pointer(&mut thread.context, pointer)?;
    thread.context.resume();
    Ok(0)
}

/// All processes are in one group, so 0 and -1 both mean any child.
pub fn wait4(process: &Process, id: i32, status: usize, options: u32, usage: usize) -> Blocking {
    if options & !(linux::WNOHANG | linux::WUNTRACED | linux::__WALL) != 0 {
        return Err(Errno(EINVAL));
    }
    let sleep = Sleep::prepare(Some(Event::ChildOf(process.life.id)), None);
    let wanted = |child: usize| matches!(id, -1 | 0) || child == id as usize;
    let Some((child, end)) = process.life.reap(wanted)? else {
        let must_wait = options & linux::WNOHANG == 0;
        return Ok(if must_wait { Break(Stop::Sleep(sleep)) } else { Continue(0) });
    };
    if status != 0 {
        process.space.copy_to(status, &u32::from(end.status.0).to_le_bytes())?;
    }
    if usage != 0 {
        put_usage(&process.space, usage, end.faults)?;
    }
    Ok(Continue(child))
}

pub fn futex(space: &Space, address: usize, operation: u32, value: u32, time: usize) -> Blocking {
    if !address.is_multiple_of(4) {
        return Err(Errno(EINVAL));
    }
    let event = || space.futex_key(address).map(Event::Futex);
    let time = || (time != 0).then(|| duration_at(space, time)).transpose();
    let deadline = match operation & !(linux::FUTEX_PRIVATE_FLAG | linux::FUTEX_CLOCK_REALTIME) {
        linux::FUTEX_WAKE => {
            return Ok(Continue(scheduler::wake(event()?, (value as i32).max(1) as usize)));
        }
        linux::FUTEX_WAIT => time()?.map(|length| board::now() + length),
        linux::FUTEX_WAIT_BITSET => time()?,
        _ => return Err(Errno(ENOSYS)),
    };
    let sleep = Sleep::prepare(Some(event()?), deadline);
    let is_unchanged = bytes_at(space, address)? == value.to_le_bytes();
    is_unchanged.then_some(Break(Stop::Sleep(sleep))).ok_or(Errno(EAGAIN))
}

/// A thread that is running on another CPU adds its faults when its turn ends.
pub fn getrusage(thread: &mut Thread, who: i32, to: usize) -> Result {
    thread.count_faults();
    let Process { space, life, .. } = &*thread.process;
    match who {
        linux::RUSAGE_CHILDREN => put_usage(space, to, life.children_faults.load(Relaxed)),
        _ if who as u32 == linux::RUSAGE_SELF => put_usage(space, to, life.faults.load(Relaxed)),
        _ => Err(Errno(EINVAL)),
    }
}

/// Writes an `rusage` that has every page fault in `ru_minflt`, and nothing else.
fn put_usage(space: &Space, to: usize, faults: usize) -> Result {
    let mut words = [0; size_of::<linux::rusage>() / 8];
    words[core::mem::offset_of!(linux::rusage, ru_minflt) / 8] = faults as u64;
    put_words(space, to, words)
}
