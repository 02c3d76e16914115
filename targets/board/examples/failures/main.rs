// SPDX-License-Identifier: MIT OR Apache-2.0

//! A test program whose tests fail in every way that the runner must notice.
//!
//! `cargo xtask test qemu` runs it on each machine and checks the reports.

#![cfg_attr(target_os = "none", no_std, no_main)]

smp_mm_board::suite! { cases }
