// SPDX-License-Identifier: MIT OR Apache-2.0

//! Runs steps on the host's Linux, in child processes that take turns.
//!
//! The script and its outcomes are in shared memory. The files are `memfd`s, which vanish with the
//! processes. The window lies just above the program break, so that `brk` grows into it. Once the
//! window is there, the children allocate nothing.

mod calls;

use crate::call::{End, Outcome, Step, FILES, PAGE, PROCESSES, WINDOW};
use std::fs::File;
use std::mem::{zeroed, MaybeUninit};
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};
use std::{io, ptr};

/// A child that has lost its peers ends after this many seconds.
const PATIENCE: u32 = 300;
const MAX_STEPS: usize = 1 << 13;

/// A step, and how to make it.
#[derive(Clone, Copy)]
pub struct Line {
    pub step: Step,
    /// Make it in a throwaway child, since it is expected to fail and Linux may do half of it.
    pub rehearse: bool,
    /// A page that such a child must lock again, because `fork` unlocks it.
    pub locked: Option<usize>,
}

/// What the processes share. Only the one whose turn it is touches it, and semaphores pass the turn.
struct Shared {
    turns: [libc::sem_t; PROCESSES],
    next: usize,
    outcomes: [Outcome; MAX_STEPS],
}

/// What each child inherits.
struct Run<'a> {
    lines: &'a [Line],
    shared: *mut Shared,
    host: calls::Host,
    /// Starts [`serve`] afresh, on a stack of its own.
    restart: libc::ucontext_t,
}

static RUN: AtomicPtr<Run<'static>> = AtomicPtr::new(ptr::null_mut());
/// Which process of the script this is.
static ME: AtomicUsize = AtomicUsize::new(0);

/// The outcome of each line. The caller must be the only thread, and have no other children.
pub fn run(lines: &[Line]) -> io::Result<Vec<Outcome>> {
    assert!(lines.len() <= MAX_STEPS);
    let (protection, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: the mapping is new, and zeros are a valid `Shared`. With one thread, a child may do
    // anything. The mapping is read only once every child has ended.
    unsafe {
        let memory = libc::mmap(ptr::null_mut(), size_of::<Shared>(), protection, flags, -1, 0);
        if memory == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let shared = memory.cast::<Shared>();
        for turn in &mut (*shared).turns {
            libc::sem_init(turn, 1, 0);
        }
        // A process that outlives its parent becomes ours to wait for.
        libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1);
        if libc::fork() == 0 {
            let Err(error) = start(lines, shared);
            eprintln!("error: cannot prepare a process: {error}");
            libc::_exit(1);
        }
        while libc::wait(ptr::null_mut()) > 0 {}
        let (done, outcomes) = ((*shared).next, (&(*shared).outcomes)[..lines.len()].to_vec());
        libc::munmap(memory, size_of::<Shared>());
        if done < lines.len() {
            return Err(io::Error::other(format!(
                "Linux's processes ended at {:x?}",
                lines[done].step
            )));
        }
        Ok(outcomes)
    }
}

fn check(succeeded: bool) -> io::Result<()> {
    succeeded.then_some(()).ok_or_else(io::Error::last_os_error)
}

/// A new empty file, opened for reading and for both.
pub fn temporary() -> io::Result<[File; 2]> {
    // SAFETY: the name is a C string.
    let descriptor = unsafe { libc::memfd_create(c"conform".as_ptr(), 0) };
    check(descriptor >= 0)?;
    // SAFETY: nothing else owns the descriptor.
    let file = unsafe { File::from_raw_fd(descriptor) };
    Ok([File::open(format!("/proc/self/fd/{}", file.as_raw_fd()))?, file])
}

/// Becomes the script's first process.
///
/// # Safety
///
/// This is a new child with one thread, and `shared` is ready.
unsafe fn start(lines: &[Line], shared: *mut Shared) -> io::Result<std::convert::Infallible> {
    let files = (0..FILES).map(|_| temporary()).collect::<io::Result<_>>()?;
    let [_, scratch] = temporary()?;
    let mut stack = vec![MaybeUninit::<u8>::uninit(); 1 << 18];
    // SAFETY: nothing allocates from here on, so the break is ours. The window replaces nothing.
    // `run` and `stack` live for good, because this function never returns once they are in use.
    unsafe {
        let end = libc::sbrk(0).addr().next_multiple_of(PAGE);
        let base = end + 16 * PAGE;
        check(libc::brk(ptr::without_provenance_mut(base)) == 0)?;
        check(libc::munmap(ptr::without_provenance_mut(end), base - end) == 0)?;
        let (window, len) = (ptr::without_provenance_mut(base), 2 * WINDOW * PAGE);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
        check(
            libc::mmap(window, len, libc::PROT_NONE, flags, -1, 0) == window
                && libc::munmap(window, len) == 0,
        )?;

        let mut action: libc::sigaction = zeroed();
        action.sa_sigaction = on_signal as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO;
        for signal in [libc::SIGSEGV, libc::SIGBUS] {
            check(libc::sigaction(signal, &action, ptr::null_mut()) == 0)?;
        }
        libc::signal(libc::SIGALRM, libc::SIG_DFL);
        libc::alarm(PATIENCE);

        let mut run =
            Run { lines, shared, host: calls::Host { base, files, scratch }, restart: zeroed() };
        let run = &raw mut run;
        let restart = &raw mut (*run).restart;
        check(libc::getcontext(restart) == 0)?;
        (*restart).uc_stack =
            libc::stack_t { ss_sp: stack.as_mut_ptr().cast(), ss_flags: 0, ss_size: stack.len() };
        libc::makecontext(restart, serve, 0);
        RUN.store(run.cast(), Relaxed);
        libc::setcontext(restart);
    }
    Err(io::Error::last_os_error())
}

/// Ends the step that faulted, and goes on with the next.
extern "C" fn on_signal(signal: i32, info: *mut libc::siginfo_t, _context: *mut libc::c_void) {
    const SEGV_MAPERR: i32 = 1;
    // SAFETY: a fault comes only in this process's turn. The frames left behind own nothing.
    unsafe {
        let run = &*RUN.load(Relaxed);
        (*run.shared).outcomes[(*run.shared).next].end = match (signal, (*info).si_code) {
            (libc::SIGBUS, _) => End::Bus,
            (_, SEGV_MAPERR) => End::Unmapped,
            _ => End::Denied,
        };
        (*run.shared).next += 1;
        libc::setcontext(&run.restart);
    }
}

/// Makes this process's steps, and passes the turn on for the others'. It starts with the turn.
extern "C" fn serve() {
    use crate::call::Call::{Exit, Fork};
    // SAFETY: `start` has set `RUN`. All but the semaphores is touched only with the turn, which a
    // throwaway child borrows while its parent waits.
    unsafe {
        let Run { lines, shared, ref host, .. } = *RUN.load(Relaxed);
        let turn =
            move |process: usize| (&raw mut (*shared).turns).cast::<libc::sem_t>().add(process);
        let wait = move || while libc::sem_wait(turn(ME.load(Relaxed))) != 0 {};
        let pass = move || match lines.get((*shared).next) {
            Some(line) => _ = libc::sem_post(turn(line.step.process)),
            None => (0..PROCESSES).for_each(|process| _ = libc::sem_post(turn(process))),
        };
        while let Some(line) = lines.get((*shared).next) {
            if line.step.process != ME.load(Relaxed) {
                pass();
                wait();
                continue;
            }
            let outcome = &raw mut (*shared).outcomes[(*shared).next];
            match line.step.call {
                Exit => {
                    (*shared).next += 1;
                    break;
                }
                Fork { child } => match libc::fork() {
                    0 => {
                        ME.store(child, Relaxed);
                        libc::alarm(PATIENCE);
                        wait();
                        continue;
                    }
                    -1 => *outcome = Outcome::of(Err(calls::errno())),
                    _ => {}
                },
                call if line.rehearse => match libc::fork() {
                    0 => {
                        line.locked.inspect(|&at| host.lock(at));
                        host.make(call, outcome);
                        libc::_exit(0);
                    }
                    -1 => *outcome = Outcome::of(Err(calls::errno())),
                    child => _ = libc::waitpid(child, ptr::null_mut(), 0),
                },
                call => host.make(call, outcome),
            }
            (*shared).next += 1;
        }
        pass();
        libc::_exit(0);
    }
}
