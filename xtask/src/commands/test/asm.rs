// SPDX-License-Identifier: MIT OR Apache-2.0

//! The instructions that `arch` compiles to. QEMU on an x86 host would hide a missing barrier.

use super::Part;
use crate::boards::{AARCH64, RISCV32, RISCV64, X86_64};
use crate::process::{step, Run};
use crate::setup::Toolchain;
use crate::{root, sources, target_dir, Result};
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

pub(super) const PART: Part =
    Part { about: "the instructions of each arch function on each target", run };

/// The name of a file in `tests/asm/expected`, its target, and further compiler flags.
const BUILDS: [(&str, &str, &[&str]); 6] = [
    ("x86_64", X86_64.target, &[]),
    ("aarch64", AARCH64.target, &[]),
    ("aarch64-lse", AARCH64.target, &["-Ctarget-feature=+lse"]),
    ("riscv64", RISCV64.target, &[]),
    ("riscv32", RISCV32.target, &[]),
    ("riscv32-m-mode", RISCV32.target, &["--cfg=feature=\"riscv-m-mode\""]),
];

/// Instructions that matter although they name no memory.
const BARE: [&str; 14] = [
    "pause",
    "isb",
    "yield",
    "cli",
    "sti",
    "pushfq",
    "mfence",
    "lfence",
    "sfence",
    "fence.tso",
    "call",
    "callq",
    "tail",
    "bl",
];

/// The instructions of each function, joined with `; `.
type Listing = BTreeMap<String, String>;

fn run() -> Result {
    let functions = arch_functions()?;
    let mut faults = Vec::new();
    for (name, ..) in BUILDS {
        step(format_args!("instructions: {name}"));
        let expected = expectations(name)?;
        let mut found = compare(&listing(&compile(name, root(), &target_dir("asm"))?), &expected);
        let unchecked = functions.iter().filter(|function| !expected.contains_key(*function));
        found.extend(unchecked.map(|function| format!("{function} has no expected line")));
        faults.extend(found.iter().map(|fault| format!("\n    {name}: {fault}")));
    }
    if faults.is_empty() {
        return Ok(());
    }
    Err(format!("the instructions differ from tests/asm/expected:{}", faults.concat()).into())
}

/// What is wrong with the build `name` of the workspace in `source`, which it compiles in `dir`.
pub(in crate::commands) fn faults(name: &str, source: &Path, dir: &Path) -> Result<Vec<String>> {
    Ok(compare(&listing(&compile(name, source, dir)?), &expectations(name)?))
}

/// The public functions of `arch`, so that a new one cannot go unchecked.
fn arch_functions() -> Result<Vec<String>> {
    let mut names = Vec::new();
    for file in sources::find(&root().join("arch"), &["rs"])? {
        let source = fs::read_to_string(file)?;
        let signatures = source.lines().filter_map(|line| {
            line.strip_prefix("pub fn ").or(line.strip_prefix("pub unsafe fn "))
        });
        names.extend(signatures.filter_map(|rest| rest.split(['<', '(']).next()).map(String::from));
    }
    Ok(names)
}

fn expectations(name: &str) -> Result<Listing> {
    let text = fs::read_to_string(root().join(format!("tests/asm/expected/{name}.txt")))?;
    let entry = |line: &str| match line.split_once(':') {
        Some((function, instructions)) => Ok((function.into(), instructions.trim().into())),
        None => Err(format!("{name}.txt: `{line}` is not `FUNCTION: INSTRUCTIONS`").into()),
    };
    text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(entry).collect()
}

fn compile(name: &str, source: &Path, dir: &Path) -> Result<String> {
    let (_, target, flags) = BUILDS.iter().find(|it| it.0 == name).ok_or("unknown build")?;
    let dir = dir.join(name);
    let output = dir.join("probes.s");
    let toolchain = Toolchain::for_target(target)?.rustflags(flags);
    let cargo = |args: &str| {
        let mut cargo = toolchain.cargo(args);
        cargo.args(["--release", "--package", "smp-mm-asm", "--target-dir"]).arg(&dir);
        cargo.arg("--manifest-path").arg(source.join("Cargo.toml"));
        cargo
    };
    // Cargo does not track this output, so it must not find the package fresh.
    cargo("clean").read()?;
    let mut rustc = cargo("rustc --quiet");
    rustc.args(["--", "--deny=warnings", "-Ccodegen-units=1", "-Clto=no"]);
    rustc.arg(format!("--emit=asm={}", output.display())).run()?;
    Ok(fs::read_to_string(output)?)
}

/// What is wrong with the probes and the controls in `found`.
fn compare(found: &Listing, expected: &Listing) -> Vec<String> {
    let mut faults = Vec::new();
    for (symbol, got) in found {
        let Some((kind @ ("probe" | "wrong"), function)) = symbol.split_once('_') else { continue };
        match (kind, expected.get(function)) {
            (_, None) => faults.push(format!("{function} has no expected line, and is `{got}`")),
            ("probe", Some(want)) if got != want => {
                faults.push(format!("{function} is `{got}`, not `{want}`"));
            }
            ("wrong", Some(want)) if got == want => faults.push(format!("{symbol} is accepted")),
            _ => {}
        }
    }
    let absent = expected.keys().filter(|name| !found.contains_key(&format!("probe_{name}")));
    faults.extend(absent.map(|function| format!("{function} has no probe")));
    if !found.keys().any(|symbol| symbol.starts_with("wrong_")) {
        faults.push("there is no control".into());
    }
    faults
}

/// Splits the compiler's assembly into functions.
fn listing(assembly: &str) -> Listing {
    let mut bodies = BTreeMap::<&str, Vec<String>>::new();
    // The compiler merges functions that are the same.
    let mut aliases = Vec::new();
    let mut current = "";
    for line in assembly.lines() {
        let set = line.trim().strip_prefix(".set").and_then(|rest| rest.split_once(','));
        if let Some((alias, function)) = set.or(line.split_once(" = ")) {
            aliases.push((alias.trim(), function.trim()));
        } else if let Some(label) = line.strip_suffix(':') {
            current = if label.starts_with('.') { current } else { label };
        } else {
            bodies.entry(current).or_default().extend(significant(line));
        }
    }
    let names = bodies.keys().map(|&name| (name, name)).chain(aliases);
    names.filter_map(|(name, body)| Some((name.into(), bodies.get(body)?.join("; ")))).collect()
}

/// The instruction on `line` without its registers, if it touches memory, orders, hints, masks
/// interrupts or calls out. Arithmetic and branches vary with the compiler, and are left out.
fn significant(line: &str) -> Option<String> {
    let words: Vec<_> = line.split([' ', '\t', ',']).filter(|word| !word.is_empty()).collect();
    let without_register = |index: usize| {
        let kept = words.iter().enumerate().filter(|(at, _)| *at != index).map(|(_, word)| *word);
        Some(kept.collect::<Vec<_>>().join(" "))
    };
    match words[..] {
        ["fence" | "dmb" | "dsb" | "msr" | "csrci" | "csrsi" | ".insn", ..] => {
            Some(words.join(" "))
        }
        // What stops only the compiler leaves a comment.
        ["#MEMBARRIER" | "//MEMBARRIER"] => Some("barrier".into()),
        ["mrs" | "csrr", ..] => without_register(1),
        ["ori", "zero", ..] | ["prfm", ..] => without_register(2),
        ["lock", operation, ..] => Some(format!("lock {operation}")),
        [mnemonic, ..] if mnemonic.starts_with(['.', '#', '/']) || mnemonic.starts_with("lea") => {
            None
        }
        // The width of an aarch64 access is in the name of the register before the address.
        [mnemonic, .., register, _] if line.contains('[') => {
            Some(format!("{mnemonic} {}", &register[..1]))
        }
        [mnemonic, ..] => (line.contains('(') || BARE.contains(&mnemonic)).then(|| mnemonic.into()),
        [] => None,
    }
}
