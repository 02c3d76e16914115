// SPDX-License-Identifier: MIT OR Apache-2.0

//! The smallest program: every CPU says hello.

#![cfg_attr(target_os = "none", no_std, no_main)]

use smp_mm_board as board;

board::entry!(greet);

fn greet() {
    board::on_each_cpu(|cpu| board::println!("hello from {} cpu {cpu}", board::ARCH));
}
