// SPDX-License-Identifier: MIT OR Apache-2.0

//! One round-robin queue for all CPUs, and the threads that sleep.

use super::calls::Errno;
use super::thread::{Owned, Stop, Thread};
use alloc::{collections::VecDeque, vec::Vec};
use board::{cpu_id, MAX_CPUS};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};
use core::time::Duration;
use linux_raw_sys::errno::{EAGAIN, ETIMEDOUT};
use smp_mm::vm::FutexKey;
use spin::{mutex::SpinMutex, LazyLock};

const TICK: Duration = Duration::from_millis(10);
const MAX_THREADS: usize = 1024;

/// No interrupt takes this lock, and its holder waits for nothing.
static QUEUES: LazyLock<SpinMutex<Queues>> = LazyLock::new(|| {
    let (ready, asleep) = (VecDeque::with_capacity(MAX_THREADS), Vec::with_capacity(MAX_THREADS));
    SpinMutex::new(Queues { ready, asleep, idle: 0 })
});
/// How often [`wake`] has been called. It changes under the lock.
static WAKES: AtomicUsize = AtomicUsize::new(0);
static SEATS_TAKEN: AtomicUsize = AtomicUsize::new(0);
static IS_OVER: AtomicBool = AtomicBool::new(false);

struct Queues {
    ready: VecDeque<Owned>,
    asleep: Vec<(Owned, Sleep)>,
    /// A bit for each CPU that has found nothing to run, and has not been woken since.
    idle: usize,
}

/// A thread's room in the queues, which therefore never allocate.
pub struct Seat(());

impl Seat {
    /// Fails with `EAGAIN` if there are too many threads.
    pub fn take() -> Result<Self, Errno> {
        let add = |taken: usize| (taken < MAX_THREADS).then_some(taken + 1);
        SEATS_TAKEN.fetch_update(Relaxed, Relaxed, add).map(|_| Self(())).map_err(|_| Errno(EAGAIN))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        SEATS_TAKEN.fetch_sub(1, Relaxed);
    }
}

/// What a thread can sleep for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// The end of a child of this process. The thread then repeats its call.
    ChildOf(usize),
    /// A wake of this futex. The call then returns 0.
    Futex(FutexKey),
}

/// The end of a system call that waits.
pub struct Sleep {
    event: Option<Event>,
    deadline: Option<Duration>,
    wakes: usize,
}

impl Sleep {
    /// Make it before testing for the event. If any wake comes between that and the sleep, the thread
    /// repeats its call instead. So the test needs no lock, and may fault.
    pub fn prepare(event: Option<Event>, deadline: Option<Duration>) -> Self {
        // Acquire: pairs with the release in `wake`, so the test sees what came before that.
        Self { event, deadline, wakes: WAKES.load(Acquire) }
    }
}

impl Queues {
    fn add(&mut self, thread: Owned) {
        self.ready.push_back(thread);
        if self.idle != 0 {
            board::wake(self.idle.trailing_zeros() as usize);
            self.idle &= self.idle - 1;
        }
    }

    /// Makes ready up to `most` sleepers that are `due`, the oldest first, and returns how many.
    fn rouse(&mut self, most: usize, mut due: impl FnMut(&mut Thread, &Sleep) -> bool) -> usize {
        let (mut index, mut roused) = (0, 0);
        while let Some((thread, sleep)) = self.asleep.get_mut(index).filter(|_| roused < most) {
            if due(thread, sleep) {
                let (thread, _) = self.asleep.remove(index);
                self.add(thread);
                roused += 1;
            } else {
                index += 1;
            }
        }
        roused
    }

    fn rouse_overdue(&mut self) {
        self.rouse(usize::MAX, |thread, sleep| {
            let is_due = sleep.deadline.is_some_and(|deadline| deadline <= board::now());
            if is_due && sleep.event.is_some() {
                thread.context.set_result(Errno(ETIMEDOUT).result());
            }
            is_due
        });
    }

    fn put_to_sleep(&mut self, mut thread: Owned, sleep: Sleep) {
        let is_late = sleep.event.is_some() && sleep.wakes != WAKES.load(Relaxed);
        if is_late || matches!(sleep.event, Some(Event::ChildOf(_))) {
            thread.context.repeat_call();
        } else {
            thread.context.set_result(0);
        }
        if is_late || thread.process.life.is_killed() {
            self.ready.push_back(thread);
        } else {
            self.asleep.push((thread, sleep));
        }
    }
}

/// Makes a new thread ready.
pub fn add(thread: Owned) {
    QUEUES.lock().add(thread);
}

/// Wakes up to `most` threads that sleep for `event`, and returns how many.
pub fn wake(event: Event, most: usize) -> usize {
    let mut queues = QUEUES.lock();
    // Release: pairs with the acquire in `Sleep::prepare`.
    WAKES.fetch_add(1, Release);
    queues.rouse(most, |_, sleep| sleep.event == Some(event))
}

/// Wakes the threads of killed processes, so that they exit.
pub fn wake_killed() {
    QUEUES.lock().rouse(usize::MAX, |thread, _| thread.process.life.is_killed());
}

/// Whether a running thread should give up its CPU.
pub fn is_wanted() -> bool {
    let mut queues = QUEUES.lock();
    queues.rouse_overdue();
    !queues.ready.is_empty() || IS_OVER.load(Relaxed)
}

/// Makes [`run`] return, at each CPU's next tick.
pub fn stop() {
    IS_OVER.store(true, Relaxed);
}

/// Runs threads on every CPU until [`stop`].
pub fn run() {
    let ticked = [const { AtomicBool::new(false) }; MAX_CPUS];
    let work = |cpu: usize| {
        while let Some(mut thread) = next() {
            match thread.take_turn(&ticked[cpu]) {
                Stop::Yield => QUEUES.lock().ready.push_back(thread),
                Stop::Sleep(sleep) => QUEUES.lock().put_to_sleep(thread, sleep),
                Stop::Exit => drop(thread),
            }
        }
    };
    board::with_timer(TICK, || ticked[cpu_id()].store(true, Relaxed), || board::on_each_cpu(work));
}

/// Halts until a thread is ready, and takes it.
fn next() -> Option<Owned> {
    let mut next = None;
    board::wait_until(|| {
        let mut queues = QUEUES.lock();
        queues.idle &= !(1 << cpu_id());
        if IS_OVER.load(Relaxed) {
            return true;
        }
        queues.rouse_overdue();
        next = queues.ready.pop_front();
        queues.idle |= usize::from(next.is_none()) << cpu_id();
        next.is_some()
    });
    next
}
