// SPDX-License-Identifier: MIT OR Apache-2.0

//! The tests and examples that run on the host.

use super::Part;
use crate::process::{cargo, command, step, Run};
use crate::{root, sources, target_dir, Result};

pub(super) const PART: Part = Part { about: "tests, doctests and examples on this machine", run };

fn run() -> Result {
    cargo("test --release --all-features --workspace --no-fail-fast").run()?;
    let examples = root().join("examples");
    for file in sources::find(&examples, &["rs"])? {
        // A folder in there is a package of its own.
        if let Some(name) = file.file_stem().filter(|_| file.parent() == Some(&examples)) {
            step(format_args!("example {}", name.display()));
            // That has built it. `cargo run` would build it again, with other features.
            command(target_dir("release/examples").join(name)).run()?;
        }
    }
    Ok(())
}
