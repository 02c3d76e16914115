// SPDX-License-Identifier: MIT OR Apache-2.0

//! Traces that need no file. Each is the same on every run.

use fastrand::Rng;

use crate::{Row, Trace};

const FRAMES: usize = 1000;
const ACCESSES: usize = 200_000;
/// Above every block that [`zipf`] gives.
const FAR: usize = 1 << 24;

/// Draws from `blocks` blocks, the `k`th in proportion to `k` to the power of `-skew`.
fn zipf(blocks: u32, skew: f64) -> impl Fn(&mut Rng) -> usize {
    let mut total = 0.0;
    let sums: Vec<f64> = Vec::from_iter((1..=blocks).map(|rank| {
        total += f64::from(rank).powf(-skew);
        total
    }));
    move |rng| {
        let point = rng.f64() * total;
        sums.partition_point(|&sum| sum < point)
    }
}

fn row(name: &str, block_at: impl Fn(usize, &mut Rng) -> usize) -> Row {
    let mut rng = Rng::with_seed(1);
    let trace = Trace::new((0..ACCESSES).map(|time| block_at(time, &mut rng)).collect());
    Row { name: name.to_owned(), trace, frames: FRAMES }
}

/// One row for each kind of load.
pub fn rows() -> Vec<Row> {
    let (flat, steep) = (zipf(20_000, 0.7), zipf(20_000, 1.0));
    vec![
        row("zipf-0.7", |_, rng| flat(rng)),
        row("zipf-1.0", |_, rng| steep(rng)),
        row("loop-1200", |time, _| time % 1200),
        row("loop-3000", |time, _| time % 3000),
        row("zipf-and-loop", |time, rng| [steep(rng), FAR + time / 2 % 900][time % 2]),
        row(
            "zipf-and-scans",
            |time, rng| if time % 10_000 < 7000 { steep(rng) } else { FAR + time },
        ),
        row("shifting-set", |time, rng| time / 10_000 * 800 + rng.usize(..800)),
        row("shifting-zipf", |time, rng| time / 20_000 * FAR + steep(rng)),
        row("sliding-set", |time, rng| time / 20 + rng.usize(..800)),
    ]
}
