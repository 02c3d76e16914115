// SPDX-License-Identifier: MIT OR Apache-2.0

//! The `page_cache` example.

fn main() {}
