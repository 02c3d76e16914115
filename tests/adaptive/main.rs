// SPDX-License-Identifier: MIT OR Apache-2.0

//! The adaptive policy, through the real cache and reclaim.

#[path = "../support/mod.rs"]
mod support;

mod fixture;

mod history;
mod loads;
mod model;
mod pages;
mod stress;
mod writes;
