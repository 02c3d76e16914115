// SPDX-License-Identifier: MIT OR Apache-2.0

#![doc = include_str!("../../docs/vm.md")]

mod anon;
mod error;
mod file;
pub mod format;
mod frame;
mod heap;
mod io;
mod lock;
mod machine;
mod memory;
mod migrate;
mod pool;
mod reclaim;
mod rmap;
#[cfg(all(feature = "std", not(smp_mm_loom)))]
pub mod sim;
mod space;
mod swap;
mod table;
mod tree;
mod usage;

pub use error::{Error, FaultError};
pub use file::File;
pub use io::{Backing, Io};
pub use machine::{Flush, Machine, MAX_CPUS};
pub use memory::Vm;
pub use space::{
    Access, Advice, Counts, Device, Entered, FutexKey, Mmap, Pinned, Protection, Region, Remap,
    Space,
};
pub use usage::Usage;

/// The bytes in a page, a frame or a table.
pub const PAGE_SIZE: usize = 4096;

/// The condition that ends a wait, if there is one.
type Abort<'a> = Option<&'a dyn Fn() -> bool>;
