// SPDX-License-Identifier: MIT OR Apache-2.0

//! The subcommands. To add one, write a module like [`fmt`] and name it in the list below.

use crate::Result;
use pico_args::Arguments;
use std::ffi::OsString;

/// Declares modules, and a table of the constant `$item` that each defines.
macro_rules! registry {
    ($table:ident: [$type:ty] = $item:ident in $($module:ident,)*) => {
        $(mod $module;)*
        const $table: &[(&str, $type)] = &[$((stringify!($module), $module::$item)),*];
    };
}

registry! { COMMANDS: [Subcommand] = COMMAND in
    api,
    arceos,
    bench,
    cargo,
    conform,
    demo,
    fmt,
    hits,
    linux,
    mutate,
    test,
    torture,
    vendor,
    versus_linux,
}

/// A subcommand, named after its module.
struct Subcommand {
    /// Its arguments, as the help shows them.
    usage: &'static str,
    /// What it does, in a line.
    about: &'static str,
    run: fn(Arguments) -> Result,
}

/// Runs the subcommand that `args` names.
pub fn dispatch(args: Vec<OsString>) -> Result {
    let name = args.first().map_or("help".into(), |name| name.to_string_lossy());
    if matches!(&*name, "help" | "--help" | "-h") {
        println!("{}", help());
        return Ok(());
    }
    let Some((name, command)) = COMMANDS.iter().find(|(module, _)| spelled(module) == name) else {
        return Err(format!("unknown command `{name}`\n\n{}", help()).into());
    };
    if args.get(1).is_some_and(|arg| arg == "--help" || arg == "-h") {
        println!("{}", describe(name, command));
        return Ok(());
    }
    (command.run)(Arguments::from_vec(args[1..].to_vec()))
}

/// The name of a module's command.
fn spelled(module: &str) -> String {
    module.replace('_', "-")
}

fn describe(module: &str, command: &Subcommand) -> String {
    format!("cargo xtask {} {}\n    {}", spelled(module), command.usage, command.about)
}

fn help() -> String {
    COMMANDS.iter().map(|(name, command)| describe(name, command)).collect::<Vec<_>>().join("\n")
}

/// Refuses any argument that the subcommand has not taken.
fn finish(args: Arguments) -> Result {
    match args.finish().first() {
        None => Ok(()),
        Some(arg) => Err(format!("unexpected argument `{}`", arg.to_string_lossy()).into()),
    }
}
