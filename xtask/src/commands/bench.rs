// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask bench`.

use super::Subcommand;
use crate::process::{cargo, command, step, Run};
use crate::setup::{self, apt};
use crate::{root, Result};
use pico_args::Arguments;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "[FILTER] [--linux] [--json] [--chart FILE] [OPTION]...",
    about: "Measures the library beside its peers; docs/performance.md has the options",
    run,
};

/// The whole program is optimised as one unit, with the semantics that Linux is written for.
const FLAGS: &str = "-O3 -g -DNDEBUG -shared -fPIC -fwhole-program -ftls-model=initial-exec \
                     -fno-strict-aliasing -fno-strict-overflow -fno-stack-protector \
                     -Werror=implicit-function-declaration -Wl,--no-undefined";

/// What Linux's user-space harness expects its build to write. A real kernel's nodes have 64 slots.
const GENERATED: [(&str, &str); 2] = [
    ("autoconf.h", "#define CONFIG_64BIT 1\n#define CONFIG_XARRAY_MULTI 1\n"),
    ("map-shift.h", "#define XA_CHUNK_SHIFT 6\n"),
];

fn run(mut args: Arguments) -> Result {
    let mut bench = cargo("run --profile bench --package smp-mm-bench --");
    if args.contains("--linux") {
        bench.arg("--peers").arg(linux_peers()?);
    }
    bench.args(args.finish()).run()
}

/// Builds `benches/linux` with Linux's sources into a shared library, in the cache.
fn linux_peers() -> Result<PathBuf> {
    apt::install(&["gcc", "libc6-dev"])?;
    let (source, ours) = (setup::linux_source()?, root().join("benches/linux"));
    // Checkouts share the cache, so each version of the inputs has a folder of its own.
    let mut inputs = DefaultHasher::new();
    (FLAGS, GENERATED).hash(&mut inputs);
    for name in ["peers.c", "runtime.h"] {
        fs::read(ours.join(name))?.hash(&mut inputs);
    }
    let dir = source.with_file_name(format!("peers-{:016x}", inputs.finish()));
    let (library, partial) = (dir.join("peers.so"), dir.join("partial.so"));
    let _lock = setup::lock("linux-peers")?;
    if !library.exists() {
        step(format_args!("building Linux's XArray and maple tree in {}", dir.display()));
        fs::create_dir_all(dir.join("generated"))?;
        for (name, text) in GENERATED {
            fs::write(dir.join("generated").join(name), text)?;
        }
        let mut gcc = command("gcc");
        gcc.args(FLAGS.split(' ')).arg("-I").arg(&dir);
        for headers in ["tools/testing/shared", "tools/include", "lib"] {
            gcc.arg("-I").arg(source.join(headers));
        }
        gcc.arg(ours.join("peers.c")).arg("-o").arg(&partial).read()?;
        fs::rename(partial, &library)?;
    }
    Ok(library)
}
