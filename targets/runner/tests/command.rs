// SPDX-License-Identifier: MIT OR Apache-2.0

//! The runner's command line and protocol, with a shell script in place of QEMU.

#![cfg(unix)]

use std::path::{Path, PathBuf};
use std::process::Command;

const X86_64: u16 = 62;
const RISCV: u16 = 243;

/// A test kernel in which `b::bad` fails.
const THREE_TESTS: &str = r#"case "$line" in
    --run-test=b::bad) echo "it went wrong"; echo "@runner exit 101" ;;
    --run-test=*) echo chatter; printf '@runner pass %s\r\n@runner exit 0\r\n' "${line#*=}" ;;
    *) printf '@runner test %s\n' a::one a::one_more b::bad; echo "@runner exit 0" ;;
esac"#;

/// Writes a file that is the calling test's own.
fn file(contents: &[u8]) -> PathBuf {
    let name = format!("{}-{:?}.elf", std::process::id(), std::thread::current().id());
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    std::fs::write(&path, contents).unwrap();
    path
}

/// The header of a 64-bit executable.
fn elf(machine: u16, entry: u32) -> Vec<u8> {
    let mut header = b"\x7fELF\x02\x01".to_vec();
    header.resize(16, 0);
    [header, vec![2, 0], machine.to_le_bytes().into(), vec![1, 0, 0, 0], entry.to_le_bytes().into()]
        .concat()
}

/// Runs `words`, in which `IMAGE` names a file that holds `image`. Returns status and output.
fn run_image(image: &[u8], kernel: &str, words: &str) -> (i32, String) {
    let mut runner = Command::new(env!("CARGO_BIN_EXE_smp-mm-runner"));
    runner.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("KERNEL", kernel);
    runner.env("SMP_MM_QEMU", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fake-qemu.sh"));
    let path = file(image);
    for word in words.split_whitespace() {
        match word.split_once('=') {
            Some((variable, value)) if variable.starts_with("SMP_MM") => {
                runner.env(variable, value)
            }
            _ if word == "IMAGE" => runner.arg(&path),
            _ => runner.arg(word),
        };
    }
    let output = runner.output().unwrap();
    std::fs::remove_file(path).unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), text)
}

fn run(kernel: &str, words: &str) -> (i32, String) {
    run_image(&elf(X86_64, 0x10_0000), kernel, words)
}

#[track_caller]
fn expect((status, output): (i32, String), wanted: i32, parts: &[&str]) {
    assert_eq!(status, wanted, "{output}");
    parts.iter().for_each(|part| assert!(output.contains(part), "no `{part}` in:\n{output}"));
}

#[test]
fn a_program_gets_its_arguments_and_gives_its_status() {
    let kernel = r#"printf 'got %s@runner exit 7\n' "$line"; exec sleep 600"#;
    assert_eq!(run(kernel, "IMAGE a --cpus b"), (7, "got a --cpus b\n".into()));
}

#[test]
fn a_failure_shows_its_output_and_a_pass_does_not() {
    let outcome = run(THREE_TESTS, "IMAGE");
    assert!(!outcome.1.contains("chatter"));
    let report = "---- b::bad stdout ----\nit went wrong\nexited with status 101\n";
    expect(outcome, 101, &["test a::one ... ok\n", report, "FAILED. 2 passed; 1 failed;"]);
    expect(run(THREE_TESTS, "IMAGE a:: --nocapture"), 0, &["chatter", "1 filtered out"]);
}

#[test]
fn filters_select_as_in_the_standard_harness() {
    for (args, listed) in [
        ("", "a::one a::one_more b::bad"),
        ("one", "a::one a::one_more"),
        ("more bad", "a::one_more b::bad"),
        ("a::one --exact", "a::one"),
        ("one --exact", ""),
        ("--skip=more --skip bad --test-threads 1", "a::one"),
        ("--ignored", ""),
    ] {
        let lines = listed.split_whitespace().map(|name| format!("{name}: test\n")).collect();
        assert_eq!(run(THREE_TESTS, &format!("IMAGE --list --format terse {args}")), (0, lines));
    }
    expect(run(THREE_TESTS, "IMAGE --list"), 0, &["\n3 tests, 0 benchmarks\n"]);
}

#[test]
fn a_kernel_that_ignores_its_command_line_passes_nothing() {
    let kernel = "echo '@runner test a'; echo '@runner pass b'; echo '@runner exit 0'";
    expect(run(kernel, "IMAGE"), 101, &["test a ... FAILED"]);
}

#[test]
fn a_boot_needs_a_valid_status() {
    expect(run("echo bye", "IMAGE"), 101, &["bye", "no exit status"]);
    expect(run("echo '@runner exit 256'", "IMAGE"), 101, &["`256` is not a status"]);
    expect(run("echo '@runner dance'", "IMAGE"), 101, &["not part of the protocol"]);
}

#[test]
fn a_hang_times_out_whether_silent_or_not() {
    let silent = run("printf 'last words'; exec sleep 600", "--timeout 3 IMAGE");
    expect(silent, 101, &["last words", "timed out after 3 s"]);
    let noisy = "while :; do echo again; done";
    expect(run(noisy, "SMP_MM_TIMEOUT=1 IMAGE"), 101, &["timed out after 1 s"]);
}

#[test]
fn settings_reach_qemu_and_flags_beat_variables() {
    let words =
        "SMP_MM_CPUS=2 SMP_MM_MEMORY=64 --cpus=3 --qemu-cpu max --qemu-args=-snapshot IMAGE";
    let parts = ["-cpu max -smp 3 -m 64", "-nic none -no-reboot", "-monitor none", "-snapshot\n"];
    expect(run(r#"echo "$all"; echo '@runner exit 0'"#, words), 0, &parts);
}

#[test]
fn a_riscv_kernel_keeps_the_firmware_unless_it_takes_its_place() {
    for (entry, replaces) in [(0x8000_0000, true), (0x8020_0000, false)] {
        let (_, output) = run_image(&elf(RISCV, entry), r#"echo "$all""#, "IMAGE");
        assert_eq!(output.contains("-bios none"), replaces, "{output}");
    }
}

#[test]
fn a_program_goes_to_each_machine_in_the_way_that_it_takes_one() {
    for (machine, option) in
        [(X86_64, "-fw_cfg name=opt/smp-mm/program,file="), (RISCV, "-initrd ")]
    {
        let (_, output) =
            run_image(&elf(machine, 0), r#"echo "$all""#, "--program Cargo.toml IMAGE");
        assert!(output.contains(&format!("{option}Cargo.toml ")), "{output}");
    }
}

#[test]
fn bad_arguments_are_named() {
    for (words, message) in [
        ("", "no kernel was given"),
        ("--cpus", "--cpus needs a value"),
        ("--cpus 0 IMAGE", "--cpus takes a whole number from 1, not `0`"),
        ("SMP_MM_TIMEOUT=soon IMAGE", "SMP_MM_TIMEOUT: --timeout takes a whole number"),
        ("--fast IMAGE", "unknown option `--fast`"),
        ("IMAGE --fast", "unknown option `--fast`"),
        ("IMAGE --skip", "--skip needs a value"),
        ("--qemu no-such-qemu IMAGE", "cannot start no-such-qemu"),
        ("--program no-such-program IMAGE", "no-such-program: "),
        ("no-such-kernel", "no-such-kernel: "),
    ] {
        expect(run(THREE_TESTS, words), 2, &[message]);
    }
}

#[test]
fn bad_images_are_named() {
    let mut relocatable = elf(X86_64, 0);
    relocatable[16] = 3;
    for (image, message) in [
        (b"\x7fELF".to_vec(), "not an ELF file"),
        (vec![b'x'; 64], "not an ELF file"),
        (elf(8, 0), "not built for"),
        (relocatable, "-Crelocation-model=static"),
    ] {
        expect(run_image(&image, THREE_TESTS, "IMAGE"), 2, &[message]);
    }
}
