// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::list_adapter;

list_adapter!(Wrong = ([usize; 3],) { 0 });

fn main() {}
