// SPDX-License-Identifier: MIT OR Apache-2.0

//! The memory manager: the part to read, and to copy.
//!
//! | file | holds |
//! |---|---|
//! | `platform` | interrupt masking, CPU numbers, sleeping, and a barrier on all CPUs |
//! | `frames` | the frame pool and its descriptors |
//! | `vmas` | the address space, and `map`, `unmap` and `protect` |
//! | `fault` | the page-fault handler |
//! | `entries` | the page table's entries, and the way back from a page to them |
//! | `tlb` | TLB shootdown, once for a batch of entries |
//! | `reclaim` | the reclaim hooks, allocation that waits, `sync` and migration |
//! | `disk` | a RAM disk with one file and a swap area, whose writes complete in an interrupt |
//!
//! Locks are taken in this order: the address space, a VMA, a page, an entry. Their holders and
//! waiters keep interrupts enabled, and so answer shootdowns.
//!
//! Two rules keep writes from being lost. A page is mapped only under its lock, and writable only
//! while it is dirty. It is written back or moved only under its lock, once it is mapped nowhere.
//!
//! The calls to `count`, `counts`, `chaos`, `syncs` and `watchdog` serve the checks. A copy leaves them out.

pub mod disk;
mod entries;
mod fault;
pub mod frames;
mod platform;
mod reclaim;
mod tlb;
mod vmas;

pub use fault::{load, store};
pub use platform::Board;
pub use reclaim::{migrate, sync};
pub use vmas::{map, protect, unmap, Backing, Region, SPACE};

use crate::check::chaos::FlakyHeap;
use smp_mm::address_space;
use smp_mm::page_cache::{CacheError, FillError};
use smp_mm::sync::Rcu;

/// One RCU domain serves the address space and both caches, and gives them their memory.
pub static RCU: Rcu<Board> = Rcu::asymmetric(&FlakyHeap);

/// Why an access or a system call failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// No VMA covers the address.
    Unmapped,
    /// The VMA forbids writes.
    ReadOnly,
    /// The heap is exhausted.
    NoMemory,
    /// The frame pool is empty.
    NoFrame,
    /// The disk failed.
    Io,
    /// Another CPU got in the way.
    Busy,
    /// The address space refused the call for another reason.
    Space(address_space::Error),
    /// A cache refused the call for another reason.
    Cache(CacheError),
}

impl From<address_space::Error> for Error {
    fn from(error: address_space::Error) -> Self {
        match error {
            address_space::Error::Unmapped => Self::Unmapped,
            address_space::Error::NoMemory => Self::NoMemory,
            other => Self::Space(other),
        }
    }
}

impl From<CacheError> for Error {
    fn from(error: CacheError) -> Self {
        match error {
            CacheError::NoMemory => Self::NoMemory,
            CacheError::Io => Self::Io,
            CacheError::Held | CacheError::Dirty => Self::Busy,
            other => Self::Cache(other),
        }
    }
}

impl From<FillError<Error>> for Error {
    fn from(error: FillError<Error>) -> Self {
        match error {
            FillError::Cache(error) => error.into(),
            FillError::Hook(error) => error,
        }
    }
}

/// Fills the free lists and installs the handlers.
pub fn init() {
    frames::init();
    disk::init();
    board::ipi::set_handler(tlb::answer);
    board::mmu::set_fault_handler(fault::handle);
}
