// SPDX-License-Identifier: MIT OR Apache-2.0

//! Page descriptors, and counted handles to them.
//!
//! The kernel supplies one [`Page`] for each frame, in a [`FrameTable`]. When its allocator hands
//! out a frame, [`FrameTable::claim`] gives the first [`PageHandle`]. When the last handle goes,
//! the page leaves its LRU and the frame returns through [`Kernel::release`]. The crate never
//! touches the frame's own memory.
//!
//! Pages and the [LRU](crate::lru) are one layer: a page knows which list it is on.
//!
//! Everything but [`PageHandle::lock`] may be called from an interrupt, if the release hook may.
//!
//! ```
//! use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
//! use smp_mm::page::{FrameError, FrameTable, Frames, Kernel, Page};
//!
//! struct MyKernel {
//!     last_freed: AtomicUsize,
//! }
//!
//! impl Kernel for MyKernel {
//!     type Platform = smp_mm::Host;
//!     type PageData = ();
//!
//!     fn release(&self, frames: Frames) {
//!         self.last_freed.store(frames.pfn(), Relaxed);
//!     }
//! }
//!
//! static PAGES: [Page<MyKernel>; 16] = [const { Page::new(()) }; 16];
//! static TABLE: FrameTable<MyKernel> =
//!     FrameTable::new(MyKernel { last_freed: AtomicUsize::new(0) }, 0x100, &PAGES);
//!
//! let page = TABLE.claim(0x104, 2)?; // Four frames as one compound page.
//! assert_eq!(TABLE.get(0x106)?, page); // A tail leads to its head.
//! drop(page);
//! assert_eq!(TABLE.kernel().last_freed.load(Relaxed), 0x104);
//! # Ok::<(), FrameError>(())
//! ```

mod boot;
mod descriptor;
pub(crate) mod flags;
mod handle;
mod lock;
mod release;
mod table;

pub use descriptor::Page;
pub use handle::PageHandle;
pub use lock::LockedPage;
pub use release::release_pages;
pub use table::{FrameError, FrameTable, Frames, Kernel, MAX_ORDER};

pub(crate) use release::Releaser;
