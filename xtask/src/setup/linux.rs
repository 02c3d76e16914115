// SPDX-License-Identifier: MIT OR Apache-2.0

//! Debian's Linux sources, unpacked in the cache.

use super::apt;
use crate::process::{command, step, Run};
use crate::Result;
use std::fs;
use std::path::PathBuf;

const SOURCE: &str = "linux-source-6.12";

/// The top of the tree. Builds go beside it.
pub fn linux_source() -> Result<PathBuf> {
    apt::install(&[SOURCE, "xz-utils"])?;
    let version = command("dpkg-query").args(["-W", "-f=${Version}", SOURCE]).read()?;
    let source = super::cache_dir()?.join("linux").join(version).join("source");
    let _lock = super::lock(SOURCE)?;
    if !source.exists() {
        step(format_args!("unpacking {SOURCE} in {}", source.display()));
        let partial = source.with_extension("partial");
        fs::create_dir_all(&partial)?;
        let archive = apt::file(SOURCE, &format!("{SOURCE}.tar.xz"))?;
        let mut tar = command("tar");
        tar.args(["--strip-components=1", "-xf"]).arg(archive).current_dir(&partial).run()?;
        // The rename is atomic, so a tree that exists is complete.
        fs::rename(partial, &source)?;
    }
    Ok(source)
}
