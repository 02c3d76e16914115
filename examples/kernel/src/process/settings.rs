// SPDX-License-Identifier: MIT OR Apache-2.0

//! The command line that runs a program.

use alloc::vec::Vec;

/// What it may say.
pub const USAGE: &str = "[frames=N] [swap=N] run|demo [ARGUMENT]...";

/// How to run the program.
pub struct Settings<'a> {
    /// How many frames there are, if not as many as the machine has room for.
    pub frames: Option<usize>,
    /// How many slots of swap there are.
    pub swap: usize,
    /// Whether to report on the run.
    pub demo: bool,
    /// The program's name and arguments.
    pub args: Vec<&'a str>,
}

impl<'a> Settings<'a> {
    /// Reads `line`, or returns the word that is wrong in it. `None` if it asks for no program.
    pub fn parse(line: &'a str) -> Option<Result<Self, &'a str>> {
        let mut args: Vec<&str> = line.split_whitespace().collect();
        let verb = args.iter().position(|word| ["run", "demo"].contains(word))?;
        let options: Vec<&str> = args.drain(..verb).collect();
        let demo = core::mem::replace(&mut args[0], "program") == "demo";
        let mut settings = Self { frames: None, swap: 0, demo, args };
        let taken = options.into_iter().try_for_each(|word| settings.take(word).ok_or(word));
        Some(taken.map(|()| settings))
    }

    fn take(&mut self, word: &str) -> Option<()> {
        match word.split_once('=')? {
            ("frames", text) => self.frames = Some(text.parse().ok().filter(|&it| it != 0)?),
            ("swap", text) => self.swap = text.parse().ok()?,
            _ => return None,
        }
        Some(())
    }
}
