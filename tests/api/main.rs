// SPDX-License-Identifier: MIT OR Apache-2.0

//! `api check|update JSON`: compares the API in rustdoc's output with the listing, or writes it.

use std::error::Error;
use std::fs;
use std::process::ExitCode;

use public_api::Builder;
use similar::TextDiff;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const LISTING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/listing.txt");
const UPDATE: &str = "cargo xtask api";

/// Auto traits that stable code cannot name.
const UNSTABLE: [&str; 2] = ["core::marker::Freeze for", "core::marker::UnsafeUnpin for"];

fn listing(json: &str) -> Result<String> {
    let api = Builder::from_rustdoc_json(json).omit_blanket_impls(true).build()?;
    let items = api.items().map(|item| format!("{item}\n"));
    let stable: String =
        items.filter(|it| !UNSTABLE.iter().any(|name| it.contains(name))).collect();
    Ok(format!(
        "# The public API on a kernel target, with all features. `{UPDATE}` writes it.\n{stable}"
    ))
}

fn check(found: &str) -> Result {
    let listed = fs::read_to_string(LISTING).map_err(|error| format!("{LISTING}: {error}"))?;
    if listed == found {
        return Ok(());
    }
    let diff = TextDiff::from_lines(listed.as_str(), found);
    print!("{}", diff.unified_diff().context_radius(1).header("listed", "found"));
    Err(format!("the public API has changed. If that is meant, run `{UPDATE}`").into())
}

fn run(args: &[&str]) -> Result {
    match args {
        ["check", json] => check(&listing(json)?),
        ["update", json] => Ok(fs::write(LISTING, listing(json)?)?),
        _ => Err("expected check|update JSON".into()),
    }
}

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let outcome = run(&args.iter().map(String::as_str).collect::<Vec<_>>());
    outcome.inspect_err(|error| eprintln!("error: {error}")).map_or(1, |()| 0).into()
}
