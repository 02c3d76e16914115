// SPDX-License-Identifier: MIT OR Apache-2.0

//! Finding the project's source files.

use crate::Result;
use std::path::{Path, PathBuf};

/// Every file under `dir` with one of `extensions`, sorted. Build output is left out.
pub fn find(dir: &Path, extensions: &[&str]) -> Result<Vec<PathBuf>> {
    let mut found = all(dir)?;
    found.retain(|path| path.extension().is_some_and(|ext| extensions.iter().any(|it| ext == *it)));
    Ok(found)
}

/// Every file under `dir`, sorted. Build output is left out.
pub fn all(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in dir.read_dir().map_err(|error| format!("{}: {error}", dir.display()))? {
        let path = entry?.path();
        let generated = [".git", "target", "wip"].iter().any(|name| path.ends_with(name));
        if generated || path.join("CACHEDIR.TAG").exists() {
            continue;
        }
        if path.is_dir() {
            found.extend(all(&path)?);
        } else {
            found.push(path);
        }
    }
    found.sort();
    Ok(found)
}

/// Writes a file, but keeps the time of one that is up to date, so that a build leaves it alone.
pub fn write_if_changed(path: &Path, text: &str) -> Result {
    if std::fs::read_to_string(path).is_ok_and(|old| old == text) {
        return Ok(());
    }
    Ok(std::fs::write(path, text)?)
}
