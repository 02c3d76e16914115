// SPDX-License-Identifier: MIT OR Apache-2.0

//! The list that owns its items, on the host.

mod churn;
mod fixture;
#[path = "../support/mod.rs"]
mod support;

mod calls;
mod model;
mod panics;
mod stress;
