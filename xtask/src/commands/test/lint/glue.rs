// SPDX-License-Identifier: MIT OR Apache-2.0

//! The example kernel's glue stays small enough to copy, and all in one place.

use crate::{root, sources, Result};
use std::fs::read_to_string;

/// The most lines of `mm.rs` as it is, and of the code in it and `platform.rs` together.
const MOST: usize = 150;

/// The traits that a kernel implements for `vm`.
const TRAITS: [&str; 5] = ["Machine", "Backing", "Format", "Platform", "CpuBarrier"];

/// Counts the lines, which rustfmt has laid out.
pub fn check() -> Result {
    let kernel = root().join("examples/kernel/src");
    let glue = ["mm.rs", "platform.rs"].map(|name| kernel.join(name));
    let [mm, platform] = [read_to_string(&glue[0])?, read_to_string(&glue[1])?];
    let (lines, code) = (mm.lines().count(), code(&mm).chain(code(&platform)).count());
    println!("mm.rs has {lines} lines; with platform.rs, {code} lines of code");
    if lines.max(code) > MOST {
        return Err(format!("the kernel's glue has more than {MOST} lines: fix `vm`").into());
    }
    for file in sources::find(&kernel, &["rs"])? {
        let (source, is_glue) = (read_to_string(&file)?, glue.contains(&file));
        let is_stray = |line: &&str| match is_glue {
            true => line.contains("check::") || line.contains("rustfmt::skip"),
            false => implements_a_trait(line),
        };
        if let Some(line) = source.lines().find(is_stray) {
            return Err(format!("`{}` does not belong in {}", line.trim(), file.display()).into());
        }
    }
    Ok(())
}

/// The lines that are neither blank nor comments.
fn code(source: &str) -> impl Iterator<Item = &str> {
    source.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("//"))
}

fn implements_a_trait(line: &str) -> bool {
    let head = line.trim_start().trim_start_matches("unsafe ").strip_prefix("impl");
    let Some((head, _)) = head.and_then(|head| head.split_once(" for ")) else { return false };
    // The parameters of `impl<..>` and of the trait are left out.
    let mut depth = 0;
    let outside = |&letter: &char| {
        depth += i32::from(letter == '<') - i32::from(letter == '>');
        depth == 0 && letter != '>'
    };
    let path: String = head.chars().filter(outside).collect();
    path.rsplit([' ', ':']).next().is_some_and(|name| TRAITS.contains(&name))
}

#[cfg(test)]
mod tests {
    use super::implements_a_trait;

    #[test]
    fn an_implementation_is_known_by_its_trait_and_not_by_its_parameters() {
        assert!(implements_a_trait("unsafe impl vm::Machine for Flaky {"));
        assert!(implements_a_trait("    impl<M: Sync> Backing<M> for &'static Disk {"));
        assert!(!implements_a_trait("impl<M: Machine> From<Io<Machine>> for Request<M> {"));
        assert!(!implements_a_trait("impl Machine {"));
    }
}
