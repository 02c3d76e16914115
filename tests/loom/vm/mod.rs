// SPDX-License-Identifier: MIT OR Apache-2.0

//! The `vm` layer, through its public calls, on a machine whose TLBs keep what is not flushed.

mod fixture;
mod machine;

mod files;
mod fork;
mod migrate;
mod reclaim;
mod tables;
