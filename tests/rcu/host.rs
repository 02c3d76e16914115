// SPDX-License-Identifier: MIT OR Apache-2.0

//! The numbers and the barrier of `Host`. Both are the process's, so each test has its own.

use std::alloc::System;
use std::cell::RefCell;
use std::sync::{mpsc, Barrier};
use std::{env, process, thread};

use smp_mm::sync::{Rcu, RcuGuard};
use smp_mm::{CpuBarrier, Host, Platform};

use crate::stress::churn;

static RCU: Rcu<Host> = Rcu::asymmetric(&System);

/// Runs `body` in a new process, which gets there by running the calling test.
fn in_own_process(body: impl FnOnce()) {
    const IN_CHILD: &str = "SMP_MM_TEST_ALONE";
    if env::var_os(IN_CHILD).is_some() {
        return body();
    }
    let mut child = process::Command::new(env::current_exe().unwrap());
    child.args([thread::current().name().unwrap(), "--exact"]).env(IN_CHILD, "1");
    let output = String::from_utf8(child.output().unwrap().stdout).unwrap();
    assert!(output.contains("test result: ok. 1 passed"), "{output}");
}

/// Runs its closure when it is dropped.
struct AtExit(Option<Box<dyn FnOnce()>>);

impl Drop for AtExit {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|action| action());
    }
}

thread_local! {
    static AT_EXIT: RefCell<AtExit> = const { RefCell::new(AtExit(None)) };
}

/// Runs the closure that `start` returns after this thread has given up its number.
fn after_the_lease(start: impl FnOnce() -> Box<dyn FnOnce()>) {
    // Thread-locals are dropped in the reverse order of their first use.
    AT_EXIT.with(|at_exit| at_exit.borrow_mut().0 = Some(start()));
}

#[test]
fn a_thread_that_ends_stops_using_its_number() {
    in_own_process(|| {
        let (sender, numbers) = mpsc::channel();
        let start = || -> Box<dyn FnOnce()> {
            sender.send(Host::cpu()).unwrap();
            Box::new(move || sender.send(Host::cpu()).unwrap())
        };
        thread::spawn(|| after_the_lease(start)).join().unwrap();
        let [running, ending] = [(); 2].map(|()| numbers.recv().unwrap());
        assert!(Host::is_exclusive(running) && !Host::is_exclusive(ending));
        assert!(Host::is_vacant(running));
        assert!(Host::cpu() == running && !Host::is_vacant(running));
    });
}

#[test]
fn a_section_may_outlast_its_threads_number() {
    static STEP: Barrier = Barrier::new(2);
    in_own_process(|| {
        let start = || -> Box<dyn FnOnce()> {
            drop(RCU.read());
            let section: RcuGuard<'static, Host> = RCU.read();
            Box::new(|| {
                (0..2).for_each(|_| _ = STEP.wait());
                drop(section);
            })
        };
        let old = thread::spawn(move || after_the_lease(start));
        STEP.wait();
        assert_eq!(Host::cpu(), 0);
        drop(RCU.read());
        assert!(!RCU.try_synchronize());
        STEP.wait();
        old.join().unwrap();
        assert!(RCU.try_synchronize());
    });
}

#[test]
fn a_thread_that_has_ended_needs_no_barrier() {
    in_own_process(|| {
        let step = Barrier::new(2);
        drop(RCU.read());
        thread::scope(|scope| {
            let reader = scope.spawn(|| {
                drop(RCU.read());
                (0..2).for_each(|_| _ = step.wait());
            });
            step.wait();
            let ended_early = RCU.try_synchronize();
            step.wait();
            reader.join().unwrap();
            assert!(!ended_early && RCU.try_synchronize());
        });
    });
}

#[test]
fn each_of_100_threads_holds_up_a_grace_period() {
    const THREADS: usize = 100;
    in_own_process(|| {
        let all_read = Barrier::new(THREADS + 1);
        thread::scope(|scope| {
            let start = |_| {
                let (leave, told) = mpsc::channel::<()>();
                let all_read = &all_read;
                let reader = scope.spawn(move || {
                    drop(RCU.read());
                    let _section = RCU.read();
                    all_read.wait();
                    told.recv().unwrap_err();
                    Host::cpu()
                });
                (leave, reader)
            };
            let readers = Vec::from_iter((0..THREADS).map(start));
            all_read.wait();
            for (leave, reader) in readers {
                assert!(!RCU.try_synchronize());
                drop(leave);
                let number = reader.join().unwrap();
                assert_eq!(Host::is_exclusive(number), number < 64);
            }
        });
        assert!(RCU.try_synchronize());
    });
}

/// Makes `membarrier` fail on this thread and those that it starts, as on a kernel without it.
fn forbid_membarrier() {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
    let step = |code: u32, k, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, libc::SYS_membarrier as u32, 1),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32, 0),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // SAFETY: the calls only restrict this thread, and the program outlives them.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_usize, 0_usize, 0_usize, 0_usize), 0);
        let mode = libc::SECCOMP_MODE_FILTER as usize;
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program), 0);
    }
}

#[test]
fn without_membarrier_every_reader_takes_the_locked_path() {
    in_own_process(|| {
        forbid_membarrier();
        churn(&RCU, 2000);
        assert!(!Host::is_exclusive(Host::cpu()));
    });
}

#[test]
fn losing_membarrier_aborts_before_anything_is_freed() {
    let name = "host::losing_membarrier_aborts_before_anything_is_freed";
    crate::support::assert_aborts(name, "membarrier stopped working", || {
        drop(RCU.read());
        forbid_membarrier();
        thread::spawn(|| RCU.synchronize()).join()
    });
}

#[test]
fn the_child_of_a_fork_keeps_the_barrier() {
    in_own_process(|| {
        assert!(Host::is_exclusive(0));
        let mut status = -1;
        // SAFETY: the child makes two system calls, and takes no lock unless the first fails.
        unsafe {
            match libc::fork() {
                0 => {
                    let failed = std::panic::catch_unwind(Host::barrier_on_all_cpus).is_err();
                    libc::_exit(failed.into());
                }
                child => assert_eq!(libc::waitpid(child, &mut status, 0), child),
            }
        }
        assert_eq!(status, 0);
    });
}
