// SPDX-License-Identifier: MIT OR Apache-2.0

//! The Rust blocks of each page of the guide, in their order, are one program.

use std::{fs, path::Path};

/// Every other line is left blank, so that an error has the page's own line number.
fn program(page: &str) -> String {
    let (mut program, mut in_rust) = (String::from("#![deny(warnings)]"), false);
    for line in page.lines() {
        if line.starts_with("```") {
            in_rust = line == "```rust";
        } else if in_rust {
            program += line;
        }
        program.push('\n');
    }
    program
}

#[test]
fn the_code_of_the_guide_compiles_and_runs() {
    let cases = trybuild::TestCases::new();
    let pages = [
        ("guide.rs", include_str!("../docs/guide.md")),
        ("wiring.rs", include_str!("../docs/wiring.md")),
    ];
    for (name, page) in pages {
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        fs::write(&path, program(page)).expect("the target folder is writable");
        cases.pass(path);
    }
}
