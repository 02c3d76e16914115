// SPDX-License-Identifier: MIT OR Apache-2.0

//! A circular doubly linked list with the layout of C's `struct list_head`, and Linux's functions
//! on it.
//!
//! The `list_*` functions need the list to themselves. The `smp_list_*` functions may run on many
//! CPUs at once. None allocates or sleeps. The `smp_list_*` functions spin on their neighbours, so
//! a list that interrupts use must be used with interrupts masked.
//!
//! # Safety
//!
//! Every function here that reads a link is `unsafe`, under this contract:
//!
//! - Each argument, and each node on the same list as one, is a live [`ListHead`] that does not
//!   move while it is linked.
//! - A node to be added is on no list.
//! - During a `list_*` call that changes a list, nothing else uses that list. During one that
//!   reads it, and while an iterator lives, nothing else changes it. [`list_empty_careful`] is the
//!   exception to both.
//! - The `smp_list_*` functions have [further rules](smp_list_del#safety).
//!
//! # Panics
//!
//! In every build, a function panics before it writes anything if it meets a node that was never
//! linked or a node that is already deleted. A `list_*` function also panics on neighbours that do
//! not point at each other. An `smp_list_*` function takes those for a change under way, and waits.
//!
//! # Example
//!
//! ```
//! use smp_mm::{container_of, list, ListHead};
//!
//! struct Job {
//!     id: u32,
//!     link: ListHead,
//! }
//!
//! static QUEUE: ListHead = ListHead::empty(&QUEUE);
//! static JOB: Job = Job { id: 7, link: ListHead::new() };
//!
//! // SAFETY: statics do not move, only this thread uses the list, and its one node is in a `Job`.
//! unsafe {
//!     list::smp_list_add(&raw const JOB.link, &QUEUE);
//!     let job = container_of!(QUEUE.next(), Job, link);
//!     assert_eq!((*job).id, 7);
//!     list::smp_list_del(&raw const (*job).link);
//!     assert!(list::list_empty(&QUEUE));
//! }
//! ```

mod edit;
mod head;
mod inspect;
pub(crate) mod smp;

use super::arch;

pub use edit::{
    init_list_head, list_add, list_add_tail, list_bulk_move_tail, list_cut_before,
    list_cut_position, list_del, list_del_init, list_del_init_careful, list_move, list_move_tail,
    list_replace, list_replace_init, list_rotate_left, list_rotate_to_front, list_splice,
    list_splice_tail, list_swap,
};
pub use head::ListHead;
pub use inspect::{
    list_empty, list_empty_careful, list_is_first, list_is_head, list_is_last, list_is_singular,
    list_iter, list_validate, Corruption, Iter,
};
pub use smp::{smp_list_add, smp_list_del, smp_list_splice};
