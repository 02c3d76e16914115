// SPDX-License-Identifier: MIT OR Apache-2.0

//! Debian's Linux sources, unpacked and built in the cache.

use super::apt;
use crate::process::{command, step, Run};
use crate::sources::write_if_changed;
use crate::Result;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const SOURCE: &str = "linux-source-6.12";

/// The top of the tree. Builds go beside it.
pub fn linux_source() -> Result<PathBuf> {
    apt::install(&[SOURCE, "xz-utils"])?;
    let version = command("dpkg-query").args(["-W", "-f=${Version}", SOURCE]).read()?;
    let source = super::cache_dir()?.join("linux").join(version).join("source");
    let _lock = super::lock(SOURCE)?;
    if !source.exists() {
        step(format_args!("unpacking {SOURCE} in {}", source.display()));
        let partial = source.with_extension("partial");
        fs::create_dir_all(&partial)?;
        let archive = apt::file(SOURCE, &format!("{SOURCE}.tar.xz"))?;
        let mut tar = command("tar");
        tar.args(["--strip-components=1", "-xf"]).arg(archive).current_dir(&partial).run()?;
        // The rename is atomic, so a tree that exists is complete.
        fs::rename(partial, &source)?;
    }
    Ok(source)
}

/// One configuration of Linux for x86_64. Builds share a tree, so hold the lock `linux`.
pub struct LinuxBuild {
    /// The top of the tree.
    pub source: PathBuf,
    /// Where the objects go.
    pub dir: PathBuf,
    variables: Vec<String>,
}

impl LinuxBuild {
    /// Where a sample goes in the tree.
    pub const SAMPLE: &str = "drivers/smp_mm_sample";
    /// The line that makes Kbuild enter it.
    const HOOK: &str = "obj-y += smp_mm_sample/\n";

    /// The build in the folder `name`, for which `make` gets `variables`.
    pub fn new(name: &str, variables: Vec<String>) -> Result<Self> {
        let source = linux_source()?;
        Ok(Self { dir: source.with_file_name(name), source, variables })
    }

    /// The command that makes `target`.
    pub fn make(&self, target: &str) -> Command {
        let mut make = command("nice");
        make.args(["-n", "19", "make", "--silent", "ARCH=x86_64", target]).args(&self.variables);
        make.arg(format!("O={}", self.dir.display())).current_dir(&self.source);
        make
    }

    /// Builds what has changed, with `options` on top of `tinyconfig`, and returns the image.
    pub fn image(&self, options: &Path, with_sample: bool) -> Result<PathBuf> {
        let (options, built) = (fs::read_to_string(options)?, self.dir.join("built.config"));
        let image = self.dir.join("arch/x86/boot/bzImage");
        // Without a sample, only the options can have changed.
        if !with_sample && fs::read_to_string(&built).is_ok_and(|built| built == options) {
            return Ok(image);
        }
        drop(fs::remove_file(&built));
        let makefile = self.source.join("drivers/Makefile");
        let plain = fs::read_to_string(&makefile)?.replace(Self::HOOK, "");
        write_if_changed(&makefile, &(plain + if with_sample { Self::HOOK } else { "" }))?;
        self.configure(&options)?;
        step(format_args!("building Linux in {} (minutes, the first time)", self.dir.display()));
        let jobs = format!("--jobs={}", std::thread::available_parallelism()?);
        self.make("bzImage").arg(jobs).stdout(std::io::stderr()).run()?;
        fs::write(built, options)?;
        Ok(image)
    }

    fn configure(&self, wanted: &str) -> Result {
        let (config, applied) = (self.dir.join(".config"), self.dir.join("applied.config"));
        if fs::read_to_string(&applied).is_ok_and(|applied| applied == wanted) {
            return Ok(());
        }
        step("configuring Linux");
        self.make("tinyconfig").read()?;
        fs::write(&config, fs::read_to_string(&config)? + wanted)?;
        self.make("olddefconfig").read()?;
        if let Some(option) = first_ignored(wanted, &fs::read_to_string(&config)?) {
            let config = config.display();
            return Err(format!("the kernel does not accept `{option}`: see {config}").into());
        }
        Ok(fs::write(applied, wanted)?)
    }
}

/// Kconfig silently drops an option whose dependencies are not met, and sets one that is selected.
fn first_ignored<'a>(wanted: &'a str, got: &str) -> Option<&'a str> {
    wanted.lines().find(|option| {
        match option.strip_prefix("# ").and_then(|rest| rest.strip_suffix(" is not set")) {
            Some(name) => got.lines().any(|line| line.split('=').next() == Some(name)),
            None => option.starts_with("CONFIG_") && !got.lines().any(|line| line == *option),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::first_ignored;

    #[test]
    fn an_option_that_kconfig_drops_or_turns_on_is_noticed() {
        let wanted = "# A comment.\nCONFIG_A=y\n# CONFIG_B is not set\n";
        assert_eq!(first_ignored(wanted, "CONFIG_A=y\nCONFIG_BB=y\n"), None);
        assert_eq!(first_ignored(wanted, "CONFIG_AA=y\n"), Some("CONFIG_A=y"));
        assert_eq!(first_ignored(wanted, "CONFIG_A=y\nCONFIG_B=y"), Some("# CONFIG_B is not set"));
    }
}
