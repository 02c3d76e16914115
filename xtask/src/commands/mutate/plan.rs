// SPDX-License-Identifier: MIT OR Apache-2.0

//! Every mutant of the library, and the source that can switch between them.

use super::moves::{self, Move};
use super::sites::{self, Site};
use super::tokens::tokenise;
use crate::{sources, Result};
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

pub const MOVES: &str = "tests/mutants/moves.toml";
pub const EXPLAINED: &str = "tests/mutants/explained.toml";

/// One change at one site.
pub struct Mutant {
    pub file: String,
    pub line: usize,
    /// `FILE: FUNCTION: SITE`, as in the file of explanations.
    pub name: String,
    /// The number of its site in the switched source.
    pub site: usize,
    pub change: &'static str,
    /// Why no check can kill it.
    pub explanation: Option<String>,
}

/// The mutants of a source tree.
#[derive(Default)]
pub struct Plan {
    pub mutants: Vec<Mutant>,
    /// The text of each file of the library, with every site behind the switch.
    pub switched: BTreeMap<PathBuf, String>,
    pub sites: usize,
}

impl Plan {
    /// Reads the library in `root`, and checks that each move and explanation applies to it.
    pub fn read(root: &Path) -> Result<Self> {
        let read = |file: &str| {
            fs::read_to_string(root.join(file)).map_err(|error| format!("{file}: {error}"))
        };
        let mut moves = moves::parse(&read(MOVES)?).map_err(|error| format!("{MOVES}: {error}"))?;
        let mut plan = Self::default();
        for dir in ["arch", "src"] {
            for path in sources::find(&root.join(dir), &["rs"])? {
                let file = path.strip_prefix(root)?.to_string_lossy().replace('\\', "/");
                // The simulated machine is hardware, and no model runs it.
                if file.starts_with("src/vm/sim/") {
                    continue;
                }
                let own: Vec<_> = moves.extract_if(.., |it| it.file == file).collect();
                plan.add(&file, &read(&file)?, &own).map_err(|error| format!("{file}: {error}"))?;
            }
        }
        if let Some(Move { name, file, .. }) = moves.first() {
            return Err(
                format!("{MOVES}: `{name}` names {file}, which is not in the library").into()
            );
        }
        plan.explain(&read(EXPLAINED)?).map_err(|error| format!("{EXPLAINED}: {error}"))?;
        Ok(plan)
    }

    /// Adds the sites and the `moves` of one file.
    pub fn add(&mut self, file: &str, source: &str, moves: &[Move]) -> Result {
        let tokens = tokenise(source)?;
        let mut sites = sites::find(source, &tokens)?;
        for wrong in moves {
            sites.push(wrong.site(&tokens).map_err(|error| format!("{error}: update {MOVES}"))?);
        }
        sites.sort_by_key(|site| site.bytes.start);

        let (mut text, mut copied) = (String::new(), 0);
        for Site { function, label, line, bytes, switch, changes } in sites {
            let between = source.get(copied..bytes.start);
            text += between.ok_or_else(|| format!("line {line}: `{label}` is inside a move"))?;
            text += &switch.replace("<SITE", &format!("<{}", self.sites));
            copied = bytes.end;
            self.mutants.extend(changes.iter().map(|&change| {
                let what = match change {
                    "Made" => label.clone(),
                    "Dropped" => format!("{label} dropped"),
                    order => format!("{label} to {order}"),
                };
                let name = format!("{file}: {function}: {what}");
                Mutant {
                    file: file.into(),
                    line,
                    name,
                    site: self.sites,
                    change,
                    explanation: None,
                }
            }));
            self.sites += 1;
        }
        self.switched.insert(file.into(), text + &source[copied..]);
        Ok(())
    }

    /// Gives each explanation in `text` to its mutant.
    pub fn explain(&mut self, text: &str) -> Result {
        type Keyed<T> = BTreeMap<String, T>;
        for (file, functions) in toml::from_str::<Keyed<Keyed<Keyed<String>>>>(text)? {
            for (function, sites) in functions {
                for (site, reason) in sites {
                    let name = format!("{file}: {function}: {site}");
                    match self.mutants.iter_mut().find(|it| it.name == name) {
                        None => Err(format!("there is no mutant `{name}`")),
                        Some(it) if it.change == "Made" => Err(format!("`{name}` must be killed")),
                        Some(_) if reason.trim().is_empty() => Err(format!("`{name}` is blank")),
                        Some(it) => Ok(it.explanation.replace(reason)),
                    }?;
                }
            }
        }
        Ok(())
    }
}
