// SPDX-License-Identifier: MIT OR Apache-2.0

//! A page cache whose lookup takes no lock, and writes nothing shared but the page's own count.
//!
//! A lookup finds a page under RCU, takes a speculative reference, and checks that the page is
//! still there. Eviction and migration freeze the count first, so of the two exactly one wins.
//!
//! An interrupt may look pages up, iterate, mark pages dirty, ask for their [`Location`] and finish
//! a [`PendingWrite`]. Whatever adds, removes or migrates a page uses the allocator, so it may not.
//!
//! ```
//! # use smp_mm::page::{FrameTable, Frames, Kernel, Page};
//! # struct MyKernel;
//! # impl Kernel for MyKernel {
//! #     type Platform = smp_mm::Host;
//! #     type PageData = ();
//! #     fn release(&self, _: Frames) {}
//! # }
//! # static PAGES: [Page<MyKernel>; 2] = [const { Page::new(()) }; 2];
//! # static TABLE: FrameTable<MyKernel> = FrameTable::new(MyKernel, 0, &PAGES);
//! use smp_mm::page_cache::{CacheError, PageCache};
//! use smp_mm::{sync::Rcu, Host};
//!
//! static RCU: Rcu<Host> = Rcu::new(&std::alloc::System);
//!
//! let inode = 12;
//! let file = PageCache::new(&RCU, inode);
//! let page = file.get_or_fill(40, || TABLE.claim(0, 0), |_page| Ok(()))?;
//! assert_eq!(file.get(40)?, page);
//!
//! assert_eq!(file.evict(40), Err(CacheError::Held));
//! drop(page);
//! assert_eq!(file.evict(40)?.ref_count(), 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cache;
mod dirty;
mod error;
mod file;
mod fill;
mod freeze;
mod fsync;
mod home;
mod lookup;
mod owner;
mod pending;
mod radix;
mod store;
mod swap;
mod truncate;

pub use cache::PageCache;
pub use error::{AttachError, CacheError, FillError, InsertError};
pub use file::FileRef;
pub use home::Location;
pub use lookup::Pages;
pub use pending::PendingWrite;
pub use swap::SwapCache;
pub use truncate::Cut;

pub(crate) use freeze::UNSHARED;
pub(crate) use home::Home;

// Reclaim is the layer above. This is only where its types are published.
pub use crate::reclaim::{AllocateError, ReclaimHooks, ReclaimReport};
