// SPDX-License-Identifier: MIT OR Apache-2.0

//! Safe intrusive lists that many CPUs push to and remove from at once.
//!
//! A [`List`] borrows its items, so they cannot move or be freed while it could reach them. An item
//! has a [`Link`] for each list that it can be on at the same time, and the link records which list
//! that is. A wrong list, a double add or a lost race is therefore a returned value. For items that
//! are freed one by one, [`owned`] has a list that owns them.
//!
//! The methods of [`List`] run side by side. [`List::lock`] shuts them out and allows the rest.
//! Everything masks interrupts through the [`Platform`](crate::Platform) and nothing allocates, so
//! all of it may be called from an interrupt.
//!
//! ```
//! use core::pin::Pin;
//! use smp_mm::intrusive::{Link, List, ListError};
//! use smp_mm::{list_adapter, Host};
//!
//! struct Task {
//!     id: u32,
//!     run: Link,
//! }
//! list_adapter!(Runnable = Task { run });
//!
//! static QUEUE: List<'static, Runnable, Host> = List::new();
//! static TASKS: [Task; 2] = [Task { id: 1, run: Link::new() }, Task { id: 2, run: Link::new() }];
//!
//! let queue = Pin::static_ref(&QUEUE);
//! queue.push_front(&TASKS[0])?;
//! queue.push_front(&TASKS[1])?;
//! assert_eq!(queue.push_front(&TASKS[1]), Err(ListError::Linked));
//!
//! queue.remove(&TASKS[0])?;
//! assert_eq!(queue.lock().pop_back().map(|task| task.id), Some(2));
//! # Ok::<(), ListError>(())
//! ```

mod batch;
mod exclusive;
mod link;
mod list;
mod locked;
mod nodes;
pub mod owned;
pub(crate) mod raw;

pub use batch::Batch;
pub use exclusive::{Cursor, ListGuard};
pub use link::{Adapter, Link, ListError};
pub use list::List;
