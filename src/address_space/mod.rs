// SPDX-License-Identifier: MIT OR Apache-2.0

//! An address space whose page faults take only a per-VMA lock.
//!
//! An [`AddressSpace`] maps ranges of addresses, VMAs, to the kernel's own data. A fault finds its
//! VMA under RCU and read-locks just that, so it never waits for a change to another VMA. Changes
//! go through a [`WriteGuard`], and [`Mapping`] says how the data splits and merges. The page tables
//! stay the kernel's. The locking follows Suren Baghdasaryan's per-VMA locks in Linux.
//!
//! ```
//! use smp_mm::address_space::{AddressSpace, Error, Mapping};
//! use smp_mm::{sync::Rcu, Host};
//!
//! #[derive(Clone, Copy, Debug, PartialEq)]
//! enum Access { Read, Write }
//!
//! impl Mapping for Access {
//!     fn split(&self, _offset: usize) -> Result<Self, Error> {
//!         Ok(*self)
//!     }
//!     fn can_merge(&self, _len: usize, next: &Self) -> bool {
//!         self == next
//!     }
//! }
//!
//! static RCU: Rcu<Host> = Rcu::new(&std::alloc::System);
//! static SPACE: AddressSpace<Access, Host> = AddressSpace::new(&RCU);
//!
//! let mut vmas = SPACE.write();
//! vmas.map(0x1000, 0x4000, Access::Write)?;
//! vmas.modify(0x1000, 0x1000, |_range, access| *access = Access::Read)?;
//! vmas.unmap(0x4000, 0x1000, |range, _access| println!("clear the page tables of {range:x?}"))?;
//! drop(vmas);
//!
//! assert_eq!(format!("{SPACE:?}"), "00001000-00002000 Read\n00002000-00004000 Write\n");
//! assert_eq!(*SPACE.fault(0x2345)?, Access::Write);
//! assert_eq!(SPACE.fault(0x4000).err(), Some(Error::Unmapped));
//! # Ok::<(), Error>(())
//! ```
//!
//! # Locking
//!
//! The space's lock comes before a VMA's. A thread that holds a [`VmaGuard`] must therefore not
//! wait for the space's lock: for a second VMA it uses [`try_fault`](AddressSpace::try_fault).
//!
//! An interrupt may call `try_fault`, [`try_read`](AddressSpace::try_read) and
//! [`stats`](AddressSpace::stats), and use and drop those guards. Everything else may sleep,
//! allocate or free.

mod editor;
mod error;
mod fault;
mod heap;
mod lock;
mod mapping;
mod options;
mod read;
mod space;
mod spares;
mod stats;
mod tree;
mod vma;
mod write;

pub use error::{Error, MapError};
pub use fault::VmaGuard;
pub use mapping::Mapping;
pub use options::{Options, Placement};
pub use read::{Iter, ReadGuard, Vmas};
pub use space::AddressSpace;
pub use stats::Stats;
pub use write::{Place, WriteGuard};
