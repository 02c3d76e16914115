// SPDX-License-Identifier: MIT OR Apache-2.0

//! A sequence of block numbers, and the file format that holds one.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};

use rustc_hash::FxHashMap;

use crate::Result;

/// The most accesses in a trace. Each takes 12 bytes.
const MAX_ACCESSES: usize = 1 << 27;
/// The most bytes in a line.
const MAX_LINE: usize = 4096;

/// The next use of a block that has none.
const NEVER: u32 = u32::MAX;

/// Accesses to blocks, in order.
pub struct Trace {
    blocks: Vec<usize>,
    next_uses: Vec<u32>,
}

impl Trace {
    /// A trace of at most [`MAX_ACCESSES`] blocks.
    pub fn new(blocks: Vec<usize>) -> Self {
        let (mut next_uses, mut later) = (vec![NEVER; blocks.len()], FxHashMap::default());
        for (time, &block) in blocks.iter().enumerate().rev() {
            next_uses[time] = later.insert(block, time as u32).unwrap_or(NEVER);
        }
        Self { blocks, next_uses }
    }

    /// Reads the file at `path`. An error names it, and the line if one is at fault.
    pub fn read(path: &str) -> Result<Self> {
        let unreadable = |error| format!("cannot read {path}: {error}");
        let mut file = BufReader::new(File::open(path).map_err(unreadable)?);
        let (mut blocks, mut line) = (Vec::new(), Vec::new());
        for number in 1_u64.. {
            line.clear();
            let mut limited = file.by_ref().take(MAX_LINE as u64 + 1);
            if limited.read_until(b'\n', &mut line).map_err(unreadable)? == 0 {
                break;
            }
            append(&line, &mut blocks).map_err(|error| format!("{path}:{number}: {error}"))?;
        }
        if blocks.is_empty() {
            return Err(format!("{path} has no accesses").into());
        }
        Ok(Self::new(blocks))
    }

    /// The block of each access.
    pub fn blocks(&self) -> &[usize] {
        &self.blocks
    }

    /// For each access, the position of the next one to its block, or one past every trace.
    pub fn next_uses(&self) -> &[u32] {
        &self.next_uses
    }

    /// How many different blocks there are.
    pub fn distinct(&self) -> usize {
        self.next_uses.iter().filter(|&&next| next == NEVER).count()
    }
}

/// Adds the accesses of a line: a block, optionally how many in a row, and fields to ignore.
fn append(line: &[u8], blocks: &mut Vec<usize>) -> Result {
    let is_text = |text: &&str| !text.chars().any(|it| it.is_control() && !it.is_whitespace());
    let text = std::str::from_utf8(line).ok().filter(is_text);
    let text = text.ok_or("this is not text; unpack a compressed trace first")?;
    if line.len() > MAX_LINE {
        return Err(format!("the line is longer than {MAX_LINE} bytes").into());
    }
    if !line.iter().any(u8::is_ascii_digit) {
        return Ok(());
    }
    let mut fields = text.split_whitespace();
    let mut number = |what: &str| {
        let parse = |field: &str| field.parse().map_err(|_| format!("`{field}` is not a {what}"));
        fields.next().map(parse).transpose()
    };
    let first: usize = number("block number")?.expect("the line has a digit");
    let count: usize = number("count of blocks")?.unwrap_or(1);
    let more = count.checked_sub(1).ok_or("the count of blocks is 0")?;
    let last = first.checked_add(more).ok_or("the blocks run past the largest number")?;
    if count > MAX_ACCESSES - blocks.len() {
        return Err(format!("the trace has more than {MAX_ACCESSES} accesses").into());
    }
    blocks.extend(first..=last);
    Ok(())
}
