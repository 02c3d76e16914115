// SPDX-License-Identifier: MIT OR Apache-2.0

//! The command, as a user runs it.

use std::process::{Command, Output};

const FOLDER: &str = env!("CARGO_TARGET_TMPDIR");

fn write(name: &str, contents: impl AsRef<[u8]>) {
    std::fs::write(format!("{FOLDER}/{name}"), contents).unwrap();
}

fn run(args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_hits")).current_dir(FOLDER).args(args).output().unwrap()
}

/// Each line's name and percentages, the mean's last.
fn table(args: &[&str]) -> Vec<(String, [f64; 5])> {
    let output = run(args);
    assert!(output.status.success(), "{output:?}");
    let row = |line: &str| {
        let words: Vec<&str> = line.split_whitespace().collect();
        (words[0].to_owned(), words.last_chunk().unwrap().map(|word| word.parse().unwrap()))
    };
    String::from_utf8(output.stdout).unwrap().lines().skip(2).map(row).collect()
}

#[track_caller]
fn refuses(args: &[&str], reason: &str) {
    let output = run(args);
    let error = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), &*output.stdout), (Some(1), &[][..]), "{error}");
    assert!(error.contains(reason), "{error}");
}

#[test]
fn a_line_is_a_block_and_a_count_and_one_with_no_number_is_skipped() {
    // 7 8 9 8 MAX 7 8 9 MAX 9
    write("a:b", format!("7 3 x 0\r\n*\n\n \t8\n{0}\n7\t3\n{0} 1\n9", usize::MAX));
    let rows = table(&["a:b:100", &format!("a:b:{}", usize::MAX)]);
    assert_eq!(rows.len(), 3);
    assert!(rows.iter().flat_map(|row| row.1).all(|hits| hits == 60.0), "{rows:?}");
}

#[test]
fn a_loop_defeats_plain_lru_and_not_the_optimum() {
    write("loop", "0 3\n0 3\n0 3\n0 1\n");
    let rows = table(&["loop:2", "loop:3", "loop:1"]);
    let ends = Vec::from_iter(rows.iter().map(|(name, [lru, .., best])| (&**name, *lru, *best)));
    let expected = [("loop", 0.0, 40.0), ("loop", 70.0, 70.0), ("loop", 0.0, 0.0)];
    assert_eq!((&ends[..3], ends[3]), (&expected[..], ("mean", 23.3, 36.7)));
}

#[test]
fn a_batch_as_large_as_memory_empties_it() {
    write("batch", "0 5\n3\n");
    let classic = |batch| table(&["--batch", batch, "batch:4"])[0].1[2];
    assert_eq!((classic("1"), classic("4")), (16.7, 0.0));
}

#[test]
fn a_bad_line_is_named() {
    let cases: [(&[u8], &str); 11] = [
        (b"12x", "`12x` is not a block number"),
        (b"-1", "`-1` is not a block number"),
        (b"block 1", "`block` is not a block number"),
        (b"99999999999999999999", "`99999999999999999999` is not a block number"),
        (b"1 many", "`many` is not a count"),
        (b"1 0", "the count of blocks is 0"),
        (b"18446744073709551615 2", "the blocks run past"),
        (b"1 1000000000000", "the trace has more than"),
        (b"\x1f\x8b\x08", "this is not text"),
        (b"\0\0", "this is not text"),
        (&[b' '; 5000], "the line is longer"),
    ];
    for (line, reason) in cases {
        write("bad", [b"1\n\n", line, b"\n2\n"].concat());
        refuses(&["bad:4"], &format!("bad:3: {reason}"));
    }
}

#[test]
fn a_bad_file_is_named_before_any_replay() {
    write("good", "1\n");
    write("empty", "*\n");
    refuses(&["good:4", "empty:4"], "empty has no accesses");
    refuses(&["good:4", "absent:4"], "cannot read absent: ");
    refuses(&["good:4", ".:4"], "cannot read .: ");
}

#[test]
fn a_bad_argument_is_named() {
    for argument in ["file", "file:", ":4", "file:0", "file:-1", "file:4k", "--frames"] {
        refuses(&[argument], &format!("`{argument}` is not FILE:FRAMES"));
    }
    refuses(&["--batch", "0"], "--batch: `0` is not a number above 0");
    refuses(&["--batch"], "--batch");
}

#[test]
fn on_the_generated_traces_the_adaptive_policy_is_near_the_best_peer_and_ahead_in_the_mean() {
    for batch in ["1", "32"] {
        let rows = table(&["--batch", batch]);
        for (name, [lru, quick_cache, classic, adaptive, optimum]) in &rows {
            let peer = lru.max(*quick_cache).max(*classic);
            let least = if name == "mean" { peer + 1.0 } else { peer - 2.5 };
            assert!(peer <= *optimum && (least..=*optimum).contains(adaptive), "{name}: {rows:?}");
        }
        assert_eq!(rows[9].0, "mean");
    }
}
