// SPDX-License-Identifier: MIT OR Apache-2.0

//! `tests/consumer`, built outside the checkout and booted under the runner.

use super::in_dir;
use crate::boards::RISCV64;
use crate::process::{cargo, command, step, Run};
use crate::{root, setup, target_dir, Result};
use std::fs;
use std::path::Path;

/// Boots a kernel that depends on the unpacked `package`, then one that depends on a git URL.
pub(super) fn check(outside: &Path, package: &Path) -> Result {
    setup::component("clippy", "clippy")?;
    step("a no_std kernel that depends on the package");
    let dir = outside.join("from-package");
    boot(&dir, &format!("path = {package:?}"))?;
    let clippy = RISCV64.toolchain()?.cargo("clippy");
    in_dir(&dir, clippy).args(["--", "--deny=warnings"]).run()?;

    step("a no_std kernel that depends on a git URL");
    let repository = outside.join("smp-mm.git");
    snapshot(&repository)?;
    let url = format!("file://{}", repository.display());
    boot(&outside.join("from-git"), &format!("git = {url:?}"))
}

/// Commits the checkout as it is now to a new repository, and leaves its own alone.
fn snapshot(repository: &Path) -> Result {
    let git = |args: &str| {
        // Nothing comes from the user's settings or the clock, so the same files make the same
        // commit, and cargo reuses its build.
        let mut git = command("git");
        git.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        git.env("GIT_CONFIG_NOSYSTEM", "1").env("GIT_DIR", repository).env("GIT_WORK_TREE", root());
        git.envs(["GIT_AUTHOR_DATE", "GIT_COMMITTER_DATE"].map(|name| (name, "@0 +0000")));
        git.args(["-c", "user.name=xtask", "-c", "user.email="]).args(args.split(' ')).read()
    };
    git("init")?;
    git("add --all")?;
    git("commit --message=snapshot").map(drop)
}

fn boot(dir: &Path, source: &str) -> Result {
    let board = root().join("targets/board");
    let manifest = format!(
        "[package]\nname = \"consumer\"\nedition = \"2021\"\n\n[dependencies]\n\
         smp-mm = {{ {source} }}\nboard = {{ package = \"smp-mm-board\", path = {board:?} }}\n\n\
         [workspace]\n"
    );
    fs::create_dir_all(dir.join("src"))?;
    fs::write(dir.join("Cargo.toml"), manifest)?;
    for name in ["main.rs", "vm.rs"] {
        fs::write(dir.join("src").join(name), fs::read(root().join("tests/consumer").join(name))?)?;
    }
    // The same versions of other crates as the rest of the tests use.
    fs::copy(root().join("Cargo.lock"), dir.join("Cargo.lock"))?;
    // The active cargo fetches, since Debian's, which may do the build, fails on a git URL.
    in_dir(dir, cargo("fetch")).args(["--target", RISCV64.target]).run()?;
    in_dir(dir, RISCV64.toolchain()?.cargo("build")).run()?;

    let image = target_dir("packaged").join(RISCV64.target).join("debug/consumer");
    let output = cargo("run --quiet --package smp-mm-runner -- --cpus 4").arg(image).tee()?;
    if output.lines().last() == Some("consumer ok") {
        return Ok(());
    }
    Err("the kernel did not end with `consumer ok`".into())
}
