// SPDX-License-Identifier: MIT OR Apache-2.0

//! The results as a table, as JSON and as a chart.

use std::fmt::Write;

use serde_json::Value;

use crate::measure::Outcome;

pub const TABLE_HEAD: &str = "\
| case | size | threads | peer | ours, ns | peer, ns | ratio | lowest to highest | aim |
|---|--:|--:|---|--:|--:|--:|--:|--:|";

const SUMMARY_HEAD: &str = "\
| case | size | fastest peer | ours, ns | ratio, 1 thread | aim | ratio, 2 threads | aim |
|---|--:|---|--:|--:|--:|--:|--:|
";

impl Outcome {
    /// The reverse of [`json`](Self::json).
    pub fn parse(line: &str) -> Option<Self> {
        let row: Value = serde_json::from_str(line).ok()?;
        let number = |key: &str| row[key].as_f64();
        Some(Self {
            case: row["case"].as_str()?.into(),
            size: row["size"].as_u64()? as usize,
            threads: row["threads"].as_u64().filter(|threads| (1..=2).contains(threads))? as usize,
            aim: number("aim"),
            peer: row["peer"].as_str()?.into(),
            ratio: [number("low")?, number("ratio")?, number("high")?],
            nanos: [number("ours_ns")?, number("peer_ns")?],
            bytes: ["ours_bytes", "peer_bytes"].map(number),
        })
    }

    fn aim_cell(&self) -> String {
        let aim = self.aim.map_or(String::new(), |aim| format!("{aim}"));
        aim + if self.falls_short() { ", missed" } else { "" }
    }

    fn falls_short(&self) -> bool {
        self.aim.is_some_and(|aim| self.ratio[1] < aim)
    }

    pub fn table_row(&self) -> String {
        let Self { case, size, threads, peer, ratio: [low, ratio, high], .. } = self;
        let [ours, theirs] = [0, 1].map(|side| match self.bytes[side] {
            Some(bytes) => format!("{:.1} ({bytes:.1} B)", self.nanos[side]),
            None => format!("{:.1}", self.nanos[side]),
        });
        let aim = self.aim_cell();
        format!(
            "| {case} | {size} | {threads} | {peer} | {ours} | {theirs} | {ratio:.2} \
             | {low:.2} to {high:.2} | {aim} |"
        )
    }

    pub fn json(&self) -> String {
        let Self { case, size, threads, peer, ratio: [low, ratio, high], .. } = self;
        let number =
            |value: Option<f64>| value.map_or("null".into(), |value| format!("{value:.3}"));
        let [aim, ours_bytes, peer_bytes] = [self.aim, self.bytes[0], self.bytes[1]].map(number);
        let [ours_ns, peer_ns] = self.nanos;
        format!(
            "{{\"case\":{case:?},\"size\":{size},\"threads\":{threads},\"peer\":{peer:?},\
             \"ratio\":{ratio:.3},\"low\":{low:.3},\"high\":{high:.3},\"aim\":{aim},\
             \"ours_ns\":{ours_ns:.2},\"peer_ns\":{peer_ns:.2},\
             \"ours_bytes\":{ours_bytes},\"peer_bytes\":{peer_bytes}}}"
        )
    }
}

/// `page` with its table of results replaced: a line for each case and size that has an aim.
pub fn update_page(page: &str, outcomes: &[Outcome]) -> Option<String> {
    let (before, rest) = page.split_once(SUMMARY_HEAD)?;
    let mut text = format!("{before}{SUMMARY_HEAD}");
    let cases = outcomes.chunk_by(|a, b| (&a.case, a.size) == (&b.case, b.size));
    for runs in cases.filter(|runs| runs.iter().any(|run| run.aim.is_some())) {
        let Outcome { case, size, nanos: [ours, _], bytes, .. } = &runs[0];
        let mut peers: Vec<_> = runs.iter().map(|run| run.peer.as_str()).collect();
        peers.dedup();
        let bytes = match bytes {
            [Some(ours), Some(theirs)] => format!(" ({ours:.0} B; {theirs:.0} B)"),
            _ => String::new(),
        };
        text += &format!("| {case} | {size} | {} | {ours:.1}{bytes} |", peers.join("; "));
        for threads in 1..=2 {
            text += &runs.iter().find(|run| run.threads == threads).map_or(" | |".into(), |run| {
                let [low, ratio, high] = run.ratio;
                format!(" **{ratio:.2}** ({low:.2} to {high:.2}) | {} |", run.aim_cell())
            });
        }
        text.push('\n');
    }
    text.extend(rest.split_inclusive('\n').skip_while(|line| line.starts_with('|')));
    Some(text)
}

/// An SVG bar chart of the ratios that have an aim, on a logarithmic axis.
pub fn chart(outcomes: &[Outcome]) -> String {
    const ROW: usize = 18;
    let x = |ratio: f64| 400.0 + 60.0 * ratio.clamp(0.25, 48.0).log2();
    let rows: Vec<_> = outcomes.iter().filter(|outcome| outcome.aim.is_some()).collect();
    let bottom = 50 + ROW * rows.len();
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='790' height='{}' font-family='sans-serif' \
         font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n<text x='10' y='20' \
         font-size='14'>Throughput of smp-mm over the fastest peer. A tick marks the aim.</text>\n",
        bottom + 10
    );
    let mut add = |line: std::fmt::Arguments<'_>| writeln!(svg, "{line}").expect("it is a string");
    for ratio in [0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0] {
        let x = x(ratio);
        add(format_args!("<path d='M{x} 46V{bottom}' stroke='#ddd'/>"));
        add(format_args!("<text x='{x}' y='42' text-anchor='middle'>{ratio}</text>"));
    }
    for (row, outcome) in rows.iter().enumerate() {
        let Outcome { case, size, threads, ratio: [_, ratio, _], .. } = outcome;
        let (y, aim) = (50 + ROW * row, x(outcome.aim.unwrap_or(1.0)));
        let (left, right) = (x(ratio.min(1.0)), x(ratio.max(1.0)));
        let colour = if outcome.falls_short() { "#d55e00" } else { "#0072b2" };
        let (text, label, plural) = (y + 11, right.max(aim) + 6.0, ["", "s"][threads - 1]);
        add(format_args!(
            "<text x='10' y='{text}'>{case}, {size}, {threads} thread{plural}</text>"
        ));
        add(format_args!("<path d='M{left:.1} {y}H{right:.1}v13H{left:.1}' fill='{colour}'/>"));
        add(format_args!("<path d='M{aim:.1} {}v17' stroke='black'/>", y - 2));
        add(format_args!("<text x='{label:.1}' y='{text}'>{ratio:.2}</text>"));
    }
    svg + "</svg>\n"
}

#[test]
fn a_row_survives_json_and_replaces_only_the_table_of_a_page() {
    let outcome = |threads| Outcome {
        case: "case".into(),
        size: 8,
        threads,
        aim: (threads == 2).then_some(2.0),
        peer: "peer".into(),
        ratio: [1.0, 1.5, 2.5],
        nanos: [10.0, 15.0],
        bytes: [Some(64.0), None],
    };
    let rows = [1, 2].map(|threads| Outcome::parse(&outcome(threads).json()).unwrap());
    assert_eq!(rows, [1, 2].map(outcome));
    assert_eq!([outcome(3).json().as_str(), "{}", "case"].map(Outcome::parse), [None, None, None]);

    let page = |row: &str| format!("a\n{SUMMARY_HEAD}{row}\n\n| b |\n");
    let cell = "**1.50** (1.00 to 2.50)";
    let row = format!("| case | 8 | peer | 10.0 | {cell} |  | {cell} | 2, missed |");
    assert_eq!(update_page(&page("| old |\n| older |"), &rows), Some(page(&row)));
    assert_eq!(update_page(&page(&row), &rows[..1]), Some(page("").replacen("\n\n", "\n", 1)));
    assert_eq!(update_page("a", &rows), None);
}
