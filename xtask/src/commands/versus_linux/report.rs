// SPDX-License-Identifier: MIT OR Apache-2.0

//! The figures, as a table and as JSON.

use super::kernel::Sample;
use super::profile::Profile;
use super::Pair;
use serde_json::{json, Value};

/// How many functions a profile shows.
const FUNCTIONS: usize = 25;

/// One case on one number of CPUs.
pub struct Row {
    case: String,
    cpus: usize,
    /// Our throughput over Linux's in each round, ascending.
    ratios: Vec<f64>,
    seconds: Pair<Option<f64>>,
    faults: Pair<u64>,
    instructions: Option<Instructions>,
}

struct Instructions {
    raw: Pair<u64>,
    /// Less the clearing and copying of pages.
    net: Pair<u64>,
}

impl Pair<u64> {
    fn ratio(self) -> f64 {
        self.linux as f64 / self.ours as f64
    }
}

fn ascending(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values
}

fn median(ascending: &[f64]) -> Option<f64> {
    Some((ascending.get(ascending.len() / 2)? + ascending[(ascending.len() - 1) / 2]) / 2.0)
}

impl Row {
    /// There is a round, or else the counted run.
    pub fn new(
        case: &str,
        cpus: usize,
        rounds: &[Pair<&Sample>],
        counted: Option<Pair<&(Sample, Profile)>>,
    ) -> Self {
        let over_rounds = |figure: fn(&Pair<&Sample>) -> f64| ascending(rounds.iter().map(figure));
        let samples = rounds.first().copied().or(counted.map(|both| both.map(|it| &it.0)));
        Self {
            case: case.to_owned(),
            cpus,
            ratios: over_rounds(|round| round.linux.seconds / round.ours.seconds),
            seconds: Pair {
                ours: median(&over_rounds(|round| round.ours.seconds)),
                linux: median(&over_rounds(|round| round.linux.seconds)),
            },
            faults: samples.expect("something has run").map(|sample| sample.faults),
            instructions: counted.map(|both| Instructions {
                raw: both.map(|(_, profile)| profile.net() + profile.bulk),
                net: both.map(|(_, profile)| profile.net()),
            }),
        }
    }

    fn json(&self) -> Value {
        let mut row = json!({
            "case": self.case,
            "cpus": self.cpus,
            "ratio": median(&self.ratios),
            "ratios": self.ratios,
            "seconds": self.seconds.ours,
            "linux_seconds": self.seconds.linux,
            "faults": self.faults.ours,
            "linux_faults": self.faults.linux,
        });
        if let Some(Instructions { raw, net }) = self.instructions {
            for (name, pair) in [("instructions", net), ("raw_instructions", raw)] {
                row[name] = pair.ours.into();
                row[format!("linux_{name}")] = pair.linux.into();
                row[format!("{name}_ratio")] = pair.ratio().into();
            }
        }
        row
    }

    fn line(&self) -> String {
        let Self { case, cpus, ratios, faults, .. } = self;
        let ratio = median(ratios).map_or(String::new(), |median| {
            format!("{median:.2} ({:.2} to {:.2})", ratios[0], ratios[ratios.len() - 1])
        });
        let counts =
            self.instructions.as_ref().map_or(" | |".into(), |Instructions { raw, net }| {
                let (ours, linux) =
                    (net.ours / faults.ours.max(1), net.linux / faults.linux.max(1));
                format!("{:.2} | {:.2} | {ours} / {linux}", net.ratio(), raw.ratio())
            });
        format!("| `{case}` | {cpus} | {ratio} | {} / {} | {counts} |\n", faults.ours, faults.linux)
    }
}

/// A row on each line.
pub fn json(rows: &[Row]) -> String {
    rows.iter().map(|row| format!("{}\n", row.json())).collect()
}

/// In Markdown, as the manual has it.
pub fn table(rows: &[Row]) -> String {
    let head =
        "| case | CPUs | `ratio` (range) | faults, ours / Linux | `instructions_ratio` | raw | \
                instructions a fault, ours / Linux |\n|---|---|---|---|---|---|---|\n";
    rows.iter().fold(head.to_owned(), |table, row| table + &row.line())
}

/// Where a kernel's instructions go, for each fault of a case.
pub fn profile(kernel: &str, (sample, profile): &(Sample, Profile)) -> String {
    let line =
        |count: u64, what: &str| format!("{:9.1}  {what}\n", count as f64 / sample.faults as f64);
    let mut functions = Vec::from_iter(&profile.functions);
    functions.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    let mut text = format!("\n{}, {kernel}: instructions for each fault\n", sample.case);
    text += &line(profile.bulk, "clearing and copying pages");
    text += &line(profile.net(), "all else, of which:");
    text.extend(functions.iter().take(FUNCTIONS).map(|&(name, &count)| line(count, name)));
    text
}

#[cfg(test)]
mod tests {
    use super::{Pair, Profile, Row, Sample};

    #[test]
    fn a_row_has_the_median_round_and_both_counts_of_instructions() {
        let sample = |seconds| Sample { case: "anon".into(), seconds, faults: 7 };
        let rounds = [(1.0, 9.0), (2.0, 2.0), (4.0, 12.0)]
            .map(|(ours, linux)| Pair { ours: sample(ours), linux: sample(linux) });
        let counted =
            |net| (sample(0.0), Profile { bulk: 100, functions: [("f".into(), net)].into() });
        let counted = Pair { ours: counted(100), linux: counted(400) };
        let row = Row::new(
            "anon",
            1,
            &rounds.each_ref().map(|it| it.map(|it| it)),
            Some(counted.map(|it| it)),
        )
        .json();
        assert_eq!(
            [&row["ratio"], &row["instructions_ratio"], &row["raw_instructions_ratio"]],
            [3.0, 4.0, 2.5]
        );
    }
}
