// SPDX-License-Identifier: MIT OR Apache-2.0

//! The `lru` example.

fn main() {}
