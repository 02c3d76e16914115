// SPDX-License-Identifier: MIT OR Apache-2.0

//! Finding the project's source files.

use crate::Result;
use std::path::{Path, PathBuf};

/// Every file under `dir` with one of `extensions`, sorted. Build output is left out.
pub fn find(dir: &Path, extensions: &[&str]) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in dir.read_dir().map_err(|error| format!("{}: {error}", dir.display()))? {
        let path = entry?.path();
        if path.is_dir() {
            let generated = [".git", "target", "wip"].iter().any(|name| path.ends_with(name));
            if !generated && !path.join("CACHEDIR.TAG").exists() {
                found.extend(find(&path, extensions)?);
            }
        } else if path.extension().is_some_and(|ext| extensions.iter().any(|want| ext == *want)) {
            found.push(path);
        }
    }
    found.sort();
    Ok(found)
}
