// SPDX-License-Identifier: MIT OR Apache-2.0

//! A list that owns its items, and that many CPUs push to and remove from at once.
//!
//! An [`OwnedList`] holds `Arc`s or `Box`es with the feature `alloc`, or any other [`Pointer`]. A
//! push moves the pointer in. Whoever takes the item off gets that same pointer, and may free the
//! item or push it elsewhere at once. The calls and modes are those of [`List`](super::List).
//!
//! ```
//! use core::pin::Pin;
//! use smp_mm::intrusive::{owned::OwnedList, Link, ListError};
//! use smp_mm::{list_adapter, Host};
//! use std::sync::Arc;
//!
//! #[derive(Default)]
//! struct Task {
//!     all: Link,
//!     run: Link,
//! }
//! list_adapter!(All = Arc<Task>: Task { all });
//! list_adapter!(Runnable = Arc<Task>: Task { run });
//!
//! static TASKS: OwnedList<All, Host> = OwnedList::new();
//! static QUEUE: OwnedList<Runnable, Host> = OwnedList::new();
//! let (tasks, queue) = (Pin::static_ref(&TASKS), Pin::static_ref(&QUEUE));
//!
//! let task = Arc::new(Task::default());
//! tasks.push_front(task.clone())?;
//! queue.push_front(task)?;
//!
//! let task = queue.pop_back().unwrap();
//! assert_eq!(queue.remove(&task).err(), Some(ListError::NotHere));
//! drop(tasks.remove(&task)?);
//! assert_eq!(Arc::strong_count(&task), 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Interrupts
//!
//! An interrupt may make every call. None allocates or sleeps, and none drops a pointer unless it
//! unwinds. What drops pointers is dropping an [`OwnedList`], an [`OwnedBatch`], a [`PushError`] or
//! a result. That masks nothing and holds no lock, but may free an item, so an interrupt does it
//! only where the allocator and the item's `Drop` allow.
//!
//! An [`OwnedGuard`] masks interrupts, so keep what it returns until it is gone.
//! [`OwnedList::pop_front`], [`pop_back`](OwnedList::pop_back) and [`drain`](OwnedList::drain) do.
//!
//! # Why an item can be freed at once
//!
//! A remover locks its own node, reads which node is before it, and locks that too. Between the
//! read and the lock, that predecessor may leave. This is the only access to a node that nothing
//! holds in place, and only one CPU can be about to make it: the remover of the node's successor.
//! So one hazard pointer covers it, kept in the successor's own [`Link`](super::Link):
//!
//! | | the remover of `B`, which follows `A` | the remover of `A`, with both its locks |
//! |---|---|---|
//! | 1 | marks `B`'s link with `A` | points `B` back past `A` |
//! | 2 | makes a full barrier | makes a full barrier |
//! | 3 | starts again unless `B` still points back at `A` | waits while `B`'s link is marked with `A` |
//! | 4 | tries to lock `A`, and on failure goes to 3 | unlocks, and hands `A` out |
//!
//! By the barriers, either the first sees that `A` has left and never touches it, or the second
//! sees the mark. The mark changes with a release, so each access to `A` comes before it is freed.
//! The wait cannot deadlock: a remover with a mark waits for no lock before its next step 3.
//!
//! | other access | why its item is live |
//! |---|---|
//! | a remover, to its own node | the caller's reference, which is why it takes a [`Shared`] pointer |
//! | a remover or a splice, to the successor | that cannot leave until the link to it is unlocked, which follows the last access |
//! | a splice, to its own nodes | each can be removed only once it is made a member, which is the last access |
//! | a pop, a cursor, a cut, a remover's fallback | exclusive mode: every remover has ended, and has no mark left |
//! | dropping the list | nothing else has the list |
//!
//! So once a pointer is handed out, no CPU can reach that link through the list. The link may join
//! any list, and the memory may become anything.
//!
//! # Cost
//!
//! A removal by reference makes two more full barriers than on a [`List`](super::List), and touches
//! no further node. It waits only if its successor is being removed just then, for one turn of that
//! remover's spin. There is no grace period, scan of CPUs or queue of items to free, and the list
//! and its links are no larger.

mod batch;
mod exclusive;
mod hazard;
mod list;
mod pointer;

pub use batch::OwnedBatch;
pub use exclusive::{OwnedCursor, OwnedGuard};
pub use list::OwnedList;
pub use pointer::{OwnedAdapter, Pointer, PushError, Shared, Unique};
