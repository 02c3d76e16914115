// SPDX-License-Identifier: MIT OR Apache-2.0

//! The kernel's command line.

use crate::check::chaos::Sabotage;

/// What the command line may say.
pub const USAGE: &str = "[torture] [seconds=N] [seed=N] [patience=SECONDS] \
                         [sabotage=shootdown|write-back|leak|hang|idle]";

/// How to run.
pub struct Settings {
    /// Whether to inject delays and failures.
    pub torture: bool,
    /// How long to run at least.
    pub seconds: u32,
    /// The source of every random choice. The CPUs' timing is not among those.
    pub seed: u64,
    /// The seconds that one operation may take, and that a run may go on for a path to be taken.
    pub patience: u32,
    /// A bug to put in.
    pub sabotage: Option<Sabotage>,
}

impl Settings {
    /// Reads `line`, or returns the word that is wrong in it.
    pub fn parse(line: &str) -> Result<Self, &str> {
        let mut settings =
            Self { torture: false, seconds: 2, seed: 1, patience: 30, sabotage: None };
        for word in line.split_whitespace() {
            settings.take(word).ok_or(word)?;
        }
        Ok(settings)
    }

    fn take(&mut self, word: &str) -> Option<()> {
        let positive = |text: &str| text.parse().ok().filter(|&number: &u32| number != 0);
        match word.split_once('=') {
            None if word == "torture" => self.torture = true,
            Some(("seconds", text)) => self.seconds = positive(text)?,
            Some(("seed", text)) => self.seed = text.parse().ok()?,
            Some(("patience", text)) => self.patience = positive(text)?,
            Some(("sabotage", name)) => {
                self.sabotage = Some(match name {
                    "shootdown" => Sabotage::Shootdown,
                    "write-back" => Sabotage::WriteBack,
                    "leak" => Sabotage::Leak,
                    "hang" => Sabotage::Hang,
                    "idle" => Sabotage::Idle,
                    _ => return None,
                });
            }
            _ => return None,
        }
        Some(())
    }
}
