// SPDX-License-Identifier: MIT OR Apache-2.0

//! Misuse that must not compile. Each file in `cases` is one case, beside the error that it gets.
//!
//! `TRYBUILD=overwrite cargo test --test compile_fail` records the errors.

#[test]
fn misuse_does_not_compile() {
    trybuild::TestCases::new().compile_fail("tests/compile_fail/cases/*.rs");
}
