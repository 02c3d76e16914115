// SPDX-License-Identifier: MIT OR Apache-2.0

//! Processes' ids, their parents, and how they end.

use super::calls::Errno;
use super::scheduler::{self, Event};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use linux_raw_sys::errno::{EAGAIN, ECHILD, ENOMEM};
use spin::{mutex::SpinMutex, Once};

/// The id of the first process. The machine stops when that ends.
const FIRST: usize = 1;
/// Set in [`Life::status`] once that is final.
const KILLED: u32 = 1 << 16;

static NEXT_ID: AtomicUsize = AtomicUsize::new(FIRST);
static FIRST_END: Once<End> = Once::new();
/// Each process whose parent lives, and has not waited for it.
static CHILDREN: SpinMutex<Vec<Child>> = SpinMutex::new(Vec::new());

struct Child {
    id: usize,
    parent: usize,
    end: Option<End>,
}

/// How a process has ended, as `wait4` encodes it.
#[derive(Clone, Copy)]
pub struct Status(pub u16);

impl Status {
    pub fn exited(code: u8) -> Self {
        Self(u16::from(code) << 8)
    }

    pub fn killed(signal: u8) -> Self {
        Self(signal.into())
    }

    pub fn signal(self) -> Option<u8> {
        Some(self.0 as u8).filter(|&signal| signal != 0)
    }

    /// What a shell would report.
    pub fn code(self) -> u8 {
        self.signal().map_or((self.0 >> 8) as u8, |signal| 128 + signal)
    }
}

/// What is left of a process.
#[derive(Clone, Copy)]
pub struct End {
    pub status: Status,
    /// Its page faults, with those of the children that it waited for.
    pub faults: usize,
}

/// A process's place in the family. Dropping it tells the parent.
pub struct Life {
    pub id: usize,
    pub faults: AtomicUsize,
    /// The faults of the children that it has waited for.
    pub children_faults: AtomicUsize,
    status: AtomicU32,
}

/// An id for a process or a thread. None is used twice.
pub fn new_id() -> Result<usize, Errno> {
    Some(NEXT_ID.fetch_add(1, Relaxed)).filter(|&id| i32::try_from(id).is_ok()).ok_or(Errno(EAGAIN))
}

/// How the first process has ended, once it has.
pub fn first_end() -> Option<End> {
    FIRST_END.get().copied()
}

impl Life {
    /// A process that has no parent yet, and so can be dropped unnoticed.
    pub fn new() -> Result<Self, Errno> {
        let (faults, children_faults, status) = Default::default();
        Ok(Self { id: new_id()?, faults, children_faults, status })
    }

    /// Makes `child`, which has yet to run, a child of this process.
    pub fn adopt(&self, child: &Self) -> Result<(), Errno> {
        let mut children = CHILDREN.lock();
        children.try_reserve(1).map_err(|_| Errno(ENOMEM))?;
        children.push(Child { id: child.id, parent: self.id, end: None });
        Ok(())
    }

    /// Takes the id and the end of a child that has ended, of those that `wanted` accepts.
    pub fn reap(&self, wanted: impl Fn(usize) -> bool) -> Result<Option<(usize, End)>, Errno> {
        let mut children = CHILDREN.lock();
        let is_wanted = |child: &Child| child.parent == self.id && wanted(child.id);
        let Some(index) = children.iter().position(|it| is_wanted(it) && it.end.is_some()) else {
            return children.iter().any(is_wanted).then_some(None).ok_or(Errno(ECHILD));
        };
        let Child { id, end, .. } = children.remove(index);
        self.children_faults.fetch_add(end.map_or(0, |end| end.faults), Relaxed);
        Ok(end.map(|end| (id, end)))
    }

    /// Sets the status that the process ends with if no thread is left.
    pub fn propose(&self, status: Status) {
        self.set(status.0.into());
    }

    /// Sets the status for good, and tells every thread to exit.
    pub fn kill(&self, status: Status) {
        self.set(u32::from(status.0) | KILLED);
    }

    fn set(&self, new: u32) {
        self.status.fetch_update(Relaxed, Relaxed, |old| (old & KILLED == 0).then_some(new)).ok();
    }

    pub fn is_killed(&self) -> bool {
        self.status.load(Relaxed) & KILLED != 0
    }
}

impl Drop for Life {
    fn drop(&mut self) {
        let faults = *self.faults.get_mut() + *self.children_faults.get_mut();
        let end = End { status: Status(*self.status.get_mut() as u16), faults };
        let mut children = CHILDREN.lock();
        children.retain(|child| child.parent != self.id);
        if let Some(child) = children.iter_mut().find(|child| child.id == self.id) {
            child.end = Some(end);
            scheduler::wake(Event::ChildOf(child.parent), usize::MAX);
        } else if self.id == FIRST {
            FIRST_END.call_once(|| end);
            scheduler::stop();
        }
    }
}
