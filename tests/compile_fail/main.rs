// SPDX-License-Identifier: MIT OR Apache-2.0

//! The `compile_fail` tests.
