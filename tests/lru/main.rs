// SPDX-License-Identifier: MIT OR Apache-2.0

//! The platforms, the locks, the safe lists, pages and the LRU, on the host.

mod fixtures;
#[path = "../support/mod.rs"]
mod support;

mod hooks;
mod host;
mod list;
mod list_model;
mod list_races;
mod locks;
mod lru;
mod lru_model;
mod lru_races;
mod page;
