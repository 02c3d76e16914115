// SPDX-License-Identifier: MIT OR Apache-2.0

//! The Rust blocks of the guide, in their order, are one program.

use std::{fs, path::Path};

#[test]
fn the_code_of_the_guide_compiles_and_runs() {
    // Every other line is left blank, so that an error has the guide's own line number.
    let (mut program, mut in_rust) = (String::from("#![deny(warnings)]"), false);
    for line in include_str!("../docs/guide.md").lines() {
        if line.starts_with("```") {
            in_rust = line == "```rust";
        } else if in_rust {
            program += line;
        }
        program.push('\n');
    }
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("guide.rs");
    fs::write(&path, program).expect("the target folder is writable");
    trybuild::TestCases::new().pass(path);
}
