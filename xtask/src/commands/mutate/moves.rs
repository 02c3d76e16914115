// SPDX-License-Identifier: MIT OR Apache-2.0

//! The known wrong moves: patches that change a protocol's steps.

use super::sites::Site;
use super::tokens::Token;
use crate::Result;
use std::collections::BTreeMap;

/// One table of `tests/mutants/moves.toml`.
pub struct Move {
    pub name: String,
    pub file: String,
    function: String,
    find: String,
    replace: String,
}

/// The moves in the text of that file.
pub fn parse(text: &str) -> Result<Vec<Move>> {
    let tables: BTreeMap<String, BTreeMap<String, String>> = toml::from_str(text)?;
    let read = |(name, mut table): (String, BTreeMap<String, String>)| {
        let [file, function, find, replace] = ["file", "function", "find", "replace"]
            .map(|key| table.remove(key).ok_or_else(|| format!("`{name}` has no `{key}`")));
        if let Some(key) = table.keys().next() {
            return Err(format!("`{name}` has the unknown key `{key}`").into());
        }
        Ok(Move { name, file: file?, function: function?, find: find?, replace: replace? })
    };
    tables.into_iter().map(read).collect()
}

impl Move {
    /// The one place among the `tokens` of its file where the move applies.
    pub fn site(&self, tokens: &[Token]) -> Result<Site> {
        let Self { name, function, find, replace, .. } = self;
        let wanted: String = find.split_whitespace().collect();
        let matching = |first: usize| {
            let mut rest = wanted.as_str();
            for token in tokens[first..].iter().take_while(|it| it.function == *function) {
                rest = rest.strip_prefix(&token.text.split_whitespace().collect::<String>())?;
                if rest.is_empty() {
                    return Some((tokens[first].line, tokens[first].bytes.start..token.bytes.end));
                }
            }
            None
        };
        let places: Vec<_> = (0..tokens.len()).filter_map(matching).collect();
        let [(line, bytes)] = &places[..] else {
            let count = places.len();
            return Err(format!("`{name}` applies {count} times in `{function}`, not once").into());
        };
        if !replace.contains("WRONG") {
            return Err(format!("`{name}` does not test `WRONG`").into());
        }
        Ok(Site {
            function: function.clone(),
            label: name.clone(),
            line: *line,
            bytes: bytes.clone(),
            switch: replace.replace("WRONG", "crate::switch::on::<SITE>()"),
            changes: &["Made"],
        })
    }
}
