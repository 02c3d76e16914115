// SPDX-License-Identifier: MIT OR Apache-2.0

//! The switched copy of the checkout, which is all that the command ever edits.

use super::plan::{Mutant, Plan};
use crate::process::step;
use crate::{root, sources, target_dir, Result};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

const SWITCH: &str = "src/switch.rs";

/// A copy, which no other run uses while this lives.
pub struct Copy {
    /// The root of its workspace.
    pub source: PathBuf,
    /// Where to put what is made from it.
    pub output: PathBuf,
    sites: usize,
    _lock: File,
}

impl Copy {
    /// Brings the copy up to date. A file that has not changed keeps its time, and so its build.
    pub fn make(plan: &Plan) -> Result<Self> {
        let output = target_dir("mutate");
        let source = output.join("source");
        fs::create_dir_all(&source)?;
        let lock = File::create(output.join("lock"))?;
        if lock.try_lock().is_err() {
            step("waiting for another run in this checkout");
            lock.lock()?;
        }

        let mut files = BTreeMap::new();
        for path in sources::all(root())?.iter().filter(|path| !path.starts_with(&output)) {
            let name = path.strip_prefix(root())?;
            let mut bytes = match plan.switched.get(name) {
                Some(text) => text.clone().into_bytes(),
                None => fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?,
            };
            if name == Path::new("src/lib.rs") {
                bytes.splice(..0, *b"#![allow(warnings)] ");
                bytes.extend(b"mod switch;\n");
            }
            files.insert(source.join(name), bytes);
        }
        for path in sources::all(&source)? {
            if !files.contains_key(&path) && !path.ends_with(SWITCH) {
                fs::remove_file(path)?;
            }
        }
        files.iter().try_for_each(|(path, bytes)| update(path, bytes))?;
        let copy = Self { source, output, sites: plan.sites, _lock: lock };
        copy.build_in(None)?;
        Ok(copy)
    }

    /// Chooses the mutant of the builds that have no loom, and so no switch at run time.
    pub fn build_in(&self, mutant: Option<&Mutant>) -> Result {
        let chosen = mutant.map(|it| format!("Some(({}, Change::{}))", it.site, it.change));
        let text = format!(
            "{}\nconst SITES: usize = {};\nconst BUILT_IN: Option<(usize, Change)> = {};\n",
            include_str!("switch.rs.in"),
            self.sites,
            chosen.as_deref().unwrap_or("None"),
        );
        update(&self.source.join(SWITCH), text.as_bytes())
    }
}

fn update(path: &Path, bytes: &[u8]) -> Result {
    if !fs::read(path).is_ok_and(|old| old == bytes) {
        fs::create_dir_all(path.parent().expect("a file is in a folder"))?;
        fs::write(path, bytes)?;
    }
    Ok(())
}
