// SPDX-License-Identifier: MIT OR Apache-2.0

//! Watching one boot.

use crate::Result;
use std::io::{self, BufRead, BufReader, Read};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

const MARKER: &str = "@runner ";
/// Longer lines are split, so that a kernel that never ends one cannot fill memory.
const LONGEST_LINE: u64 = 1 << 16;

/// What a boot has said.
pub struct Boot {
    /// The exit status, or why there is none.
    pub status: Result<u8>,
    /// The tests that it listed.
    pub tests: Vec<String>,
    /// The test that it passed.
    pub passed: Option<String>,
}

/// Runs `command` until it gives a status, stops or runs out of time. It is gone on return.
pub fn run(
    mut command: Command,
    timeout: Option<Duration>,
    output: &mut dyn FnMut(&str),
) -> Result<Boot> {
    let program = command.get_program().to_string_lossy().into_owned();
    let started = io::pipe().and_then(|(reader, writer)| {
        command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer);
        Ok((command.spawn()?, reader))
    });
    let (mut child, reader) =
        started.map_err(|error| format!("cannot start {program}: {error}"))?;
    // The command holds the pipe open, which would hide the child's end.
    drop(command);

    let lines = read_lines(reader);
    let (mut tests, mut passed) = (Vec::new(), None);
    let (start, limit) = (Instant::now(), timeout.unwrap_or(Duration::MAX));
    let status = loop {
        let left = limit.checked_sub(start.elapsed()).ok_or(RecvTimeoutError::Timeout);
        let line = match left.and_then(|left| lines.recv_timeout(left)) {
            Ok(line) => line,
            Err(RecvTimeoutError::Timeout) => {
                break Err(format!("timed out after {} s (SMP_MM_TIMEOUT)", limit.as_secs()));
            }
            Err(RecvTimeoutError::Disconnected) => {
                break Err(format!("{program} stopped with no exit status: a reset or a crash"));
            }
        };
        let Some((unfinished, message)) = line.split_once(MARKER) else {
            output(&line);
            continue;
        };
        if !unfinished.is_empty() {
            output(unfinished);
        }
        match message.split_once(' ') {
            Some(("test", name)) => tests.push(name.to_owned()),
            Some(("pass", name)) => passed = Some(name.to_owned()),
            Some(("exit", status)) => {
                break status.parse().map_err(|_| format!("`{status}` is not a status, 0 to 255"));
            }
            _ => break Err(format!("`{MARKER}{message}` is not part of the protocol")),
        }
    };
    child.kill().and_then(|()| child.wait()).map_err(|error| format!("{program}: {error}"))?;
    if status.is_err() {
        // The last words of a kernel that hangs may lack a newline, and so arrive only now.
        let last = std::iter::from_fn(|| lines.recv_timeout(Duration::from_millis(200)).ok());
        last.take(BACKLOG + 1).for_each(|line| output(&line));
    }
    Ok(Boot { status, tests, passed })
}

/// How many lines the reader may be ahead.
const BACKLOG: usize = 64;

/// Reads on a thread of its own, so that waiting for a line can time out.
fn read_lines(pipe: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, receiver) = mpsc::sync_channel(BACKLOG);
    thread::spawn(move || {
        let mut pipe = BufReader::new(pipe);
        let mut bytes = Vec::new();
        while let Ok(1..) = pipe.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut bytes) {
            let line = String::from_utf8_lossy(&bytes).trim_end_matches(['\r', '\n']).to_owned();
            bytes.clear();
            if sender.send(line).is_err() {
                break;
            }
        }
    });
    receiver
}
