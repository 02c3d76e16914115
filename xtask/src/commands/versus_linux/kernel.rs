// SPDX-License-Identifier: MIT OR Apache-2.0

//! Building each kernel, and running the program on it.

use crate::boards::X86_64;
use crate::process::{command, step, Run};
use crate::setup::{self, apt, LinuxBuild};
use crate::{root, target_dir, Result};
use std::fs;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Instant;

/// The same for both. The host gives all of the memory at once, so that its own faults are not timed.
const MACHINE: &str = "-machine q35 -cpu qemu64 -m 1024 -mem-prealloc -nodefaults -nic none \
                       -no-reboot -display none -monitor none -serial stdio";

/// On a busy host Linux fails to check its timer, and to measure the rate of the time-stamp counter.
/// The rate that it is told need not be right, as its clock is scaled to the host's.
const LINUX_COMMAND_LINE: &str =
    "console=ttyS0 panic=-1 reboot=t no_timer_check tsc=reliable tsc_early_khz=3000000 --";

const TIME_LIMIT_SECONDS: &str = "600";

/// A kernel, with the program ready for it.
pub struct Kernel {
    /// The ELF that has its symbols.
    pub elf: PathBuf,
    image: PathBuf,
    /// QEMU's option that hands the program over.
    program: [String; 2],
    /// What comes before the program's arguments.
    command_line: &'static str,
    is_linux: bool,
}

/// What one run of one case has measured.
#[derive(Debug, PartialEq)]
pub struct Sample {
    pub case: String,
    pub seconds: f64,
    pub faults: u64,
}

impl Kernel {
    /// The example kernel, built with the benchmarks' whole-program optimisation.
    pub fn ours(program: &Path) -> Result<Self> {
        step("building the example kernel");
        let mut cargo =
            X86_64.toolchain()?.cargo("build --quiet --profile bench --package smp-mm-kernel");
        let dir = scratch("kernel")?;
        cargo.arg("--target-dir").arg(&dir).run()?;
        let image = dir.join(X86_64.target).join("release/kernel");
        let program =
            ["-fw_cfg".into(), format!("name=opt/smp-mm/program,file={}", escape(program))];
        Ok(Self { elf: image.clone(), image, program, command_line: "run", is_linux: false })
    }

    /// Linux, whose first and only program it is.
    pub fn linux(program: &Path) -> Result<Self> {
        apt::install(&["bc", "binutils", "bison", "flex", "gcc", "libelf-dev", "make"])?;
        let _lock = setup::lock("linux")?;
        let build = LinuxBuild::new("versus", Vec::new())?;
        let image = build.image(&root().join("benches/linux/versus.config"), false)?;

        let (list, archive) = (scratch("initrd.txt")?, scratch("initrd.cpio")?);
        fs::write(&list, "file /init bench 755 0 0\n")?;
        let mut pack = command(build.dir.join("usr/gen_init_cpio"));
        pack.current_dir(program.with_file_name(""))
            .arg(list)
            .stdout(fs::File::create(&archive)?)
            .run()?;
        let (elf, program) =
            (build.dir.join("vmlinux"), ["-initrd".into(), archive.display().to_string()]);
        Ok(Self { elf, image, program, command_line: LINUX_COMMAND_LINE, is_linux: true })
    }

    /// Boots it with QEMU's `options`, and returns a sample of each case.
    pub fn run(&self, cpus: usize, options: &[&str]) -> Result<Vec<Sample>> {
        let binary = std::env::var_os("SMP_MM_QEMU").filter(|name| !name.is_empty());
        let mut qemu = command("timeout");
        qemu.args(["--foreground", TIME_LIMIT_SECONDS]);
        qemu.arg(binary.unwrap_or_else(|| "qemu-system-x86_64".into()));
        // A PC's MP table lists one CPU for each socket.
        qemu.args(MACHINE.split(' '))
            .args(["-smp", &format!("{cpus},sockets={cpus}")])
            .args(options);
        qemu.arg("-kernel").arg(&self.image).args(&self.program);
        qemu.args(["-append", &format!("{} cpus={cpus}", self.command_line)]);
        let (reader, writer) = io::pipe()?;
        qemu.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer);
        let (mut child, command_line) = (qemu.spawn()?, qemu.line());
        // The command holds the pipe open, which would hide QEMU's end.
        drop(qemu);

        let (start, mut log) = (Instant::now(), Vec::new());
        let lines = BufReader::new(reader).split(b'\n');
        for line in lines.map_while(|line| line.ok()) {
            let line = String::from_utf8_lossy(&line).trim_end().to_owned();
            let is_last = line == END || line.contains("@runner exit");
            log.push((start.elapsed().as_secs_f64(), line));
            if is_last {
                // `timeout` passes this signal on to QEMU, as it could not a kill.
                drop(command("kill").arg(child.id().to_string()).read());
                break;
            }
        }
        child.wait()?;

        let started = format!("smp: Brought up 1 node, {cpus} CPU");
        let has_its_cpus = !self.is_linux || log.iter().any(|(_, line)| line.contains(&started));
        samples(&log).filter(|_| has_its_cpus).ok_or_else(|| {
            let log = String::from_iter(log.iter().map(|(_, line)| format!("{line}\n")));
            format!("the program has not passed on {cpus} cpus under `{command_line}`:\n{log}")
                .into()
        })
    }
}

/// The program's last line, once all of its checks have passed.
const END: &str = "bench ok";

/// Reads the lines of a run that has passed, each with the time at which it came.
///
/// Each kernel calibrates its own clock, so the seconds are scaled to the host's.
fn samples(log: &[(f64, String)]) -> Option<Vec<Sample>> {
    let field = |line: &str, key: &str| {
        line.split(' ').find_map(|word| Some(word.strip_prefix(key)?.strip_prefix('=')?.to_owned()))
    };
    let number = |line: &str, key: &str| field(line, key)?.parse::<u64>().ok();
    let mut clocks = log.iter().filter_map(|(host, line)| Some((host, number(line, "clock")?)));
    let (first, last) = (clocks.next()?, clocks.next_back()?);
    let scale = (last.0 - first.0) / last.1.checked_sub(first.1)? as f64;
    let cases = log.iter().filter_map(|(_, line)| Some((field(line, "case")?, line)));
    let samples = cases.map(|(case, line)| {
        let seconds = number(line, "nanoseconds")? as f64 * scale;
        Some(Sample { case, seconds, faults: number(line, "faults")? })
    });
    samples.collect::<Option<_>>().filter(|_| log.last().is_some_and(|(_, line)| line == END))
}

/// A path for a file of this command's.
pub fn scratch(name: &str) -> Result<PathBuf> {
    let dir = target_dir("versus-linux");
    fs::create_dir_all(&dir)?;
    Ok(dir.join(name))
}

/// `path` as a value in a list of QEMU's.
pub fn escape(path: &Path) -> String {
    path.display().to_string().replace(',', ",,")
}

#[cfg(test)]
mod tests {
    use super::{samples, Sample};

    fn log(last: &str) -> Vec<(f64, String)> {
        let lines = [
            (0.0, "booting"),
            (1.0, "clock=100"),
            (2.0, "case=a nanoseconds=8 faults=3"),
            (9.0, "clock=132"),
        ];
        lines.into_iter().chain([(9.5, last)]).map(|(at, line)| (at, line.into())).collect()
    }

    #[test]
    fn a_guests_time_is_scaled_to_the_hosts_clock() {
        let sample = Sample { case: "a".into(), seconds: 2.0, faults: 3 };
        assert_eq!(samples(&log("bench ok")), Some(vec![sample]));
    }

    #[test]
    fn a_run_that_has_not_passed_gives_no_samples() {
        assert_eq!(samples(&log("@runner exit 101")), None);
    }
}
