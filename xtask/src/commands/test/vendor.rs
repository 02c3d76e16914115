// SPDX-License-Identifier: MIT OR Apache-2.0

//! The vendored tree, built with no cargo.

use super::Part;
use crate::commands::vendor::vendor;
use crate::process::{command, step, Run};
use crate::{root, setup, target_dir, Result};
use std::fs;

pub(super) const PART: Part =
    Part { about: "the vendored tree as a crate, as a module and on Linux's atomics", run };

/// The lints that Linux 6.12 turns on.
const KERNEL_LINTS: [&str; 12] = [
    "missing_docs",
    "non_ascii_idents",
    "rust_2018_idioms",
    "unreachable_pub",
    "unsafe_op_in_unsafe_fn",
    "clippy::ignored_unit_patterns",
    "clippy::mut_mut",
    "clippy::needless_bitwise_bool",
    "clippy::no_mangle_with_rust_abi",
    "clippy::undocumented_unsafe_blocks",
    "clippy::unnecessary_safety_comment",
    "clippy::unnecessary_safety_doc",
];

fn run() -> Result {
    setup::component("clippy", "clippy")?;
    let dir = target_dir("vendor");
    if dir.exists() {
        fs::remove_dir_all(&dir)?;
    }
    vendor(&dir.join("smp_mm"))?;
    for name in ["kernel.rs", "linux.rs", "program.rs", "clippy.toml"] {
        fs::copy(root().join("tests/vendor").join(name), dir.join(name))?;
    }
    let tool = |name: &str, args: &str| {
        let mut tool = command(name);
        tool.current_dir(&dir).env("CLIPPY_CONF_DIR", &dir);
        tool.args(["--edition=2021", "--deny=warnings"]).args(args.split(' '));
        tool
    };

    let check = |form: &str, source: &str, externs: &[&str]| -> Result {
        step(format_args!("the vendored tree as {form}"));
        let library = format!("--crate-type=rlib --crate-name=tree {source}");
        let build = |name: &str| {
            let mut build = tool(name, &library);
            build.args(externs);
            build
        };
        let lints = KERNEL_LINTS.map(|lint| format!("--deny={lint}"));
        build("clippy-driver").arg("--emit=metadata").args(lints).run()?;
        build("rustdoc").arg("--deny=rustdoc::unescaped_backticks").run()?;
        build("rustc").run()?;
        let module = (source == "kernel.rs").then_some("--cfg=as_module");
        tool("rustc", "program.rs -L. --extern=tree=libtree.rlib").args(module).run()?;
        command(dir.join("program")).run()
    };
    check("a crate", "smp_mm/lib.rs", &[])?;
    check("a module", "kernel.rs", &[])?;

    fs::copy(root().join("examples/linux/atomic.rs"), dir.join("smp_mm/arch/atomic.rs"))?;
    tool("rustc", "--crate-type=rlib --crate-name=kernel linux.rs").run()?;
    check("a module on Linux's atomics", "kernel.rs", &["--extern=kernel=libkernel.rlib"])
}
