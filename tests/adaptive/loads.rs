// SPDX-License-Identifier: MIT OR Apache-2.0

//! What stays in memory under streams, loops and sets that move.

use fastrand::Rng;

use crate::fixture::Style::{self, AddedFirst, Anonymous, FirstUnmarked, Mapped, Marked};
use crate::fixture::{passes, Machine};

const OLD: usize = 1 << 20;
const STREAM: usize = 1 << 21;

type Past = fn(&mut Machine);

/// What may have happened before a test begins.
const PASTS: [(&str, Past); 6] = [
    ("nothing", |_| {}),
    ("memory is just full", |it| _ = it.misses(OLD..OLD + 1000)),
    ("a stream", |it| _ = it.misses(OLD..OLD + 3000)),
    ("memory is full of hot pages", |it| _ = it.misses(passes(OLD..OLD + 1000, 5))),
    ("random reads", |it| {
        let mut rng = Rng::with_seed(1);
        it.misses((0..10_000).map(|_| OLD + rng.usize(..3000)));
    }),
    ("a truncation", |it| {
        it.misses(passes(OLD..OLD + 1200, 3));
        it.table.entries.clear();
        it.file.truncate(..).unwrap();
    }),
];

/// Runs `check` on 1,000 frames after each past, in each style, with small and large batches.
fn in_every_setting(styles: &[Style], check: impl Fn(&mut Machine) -> Result<(), String>) {
    let mut failures = Vec::new();
    for (name, past) in PASTS {
        for (&style, batch) in styles.iter().flat_map(|style| [(style, 1), (style, 32)]) {
            let mut machine = Machine { style, batch, ..Machine::new(1000) };
            past(&mut machine);
            let failure = check(&mut machine).err();
            failures.extend(failure.map(|it| format!("{name}, {style:?}, batch {batch}: {it}")));
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

fn at_most(limit: usize, count: usize, what: &str) -> Result<(), String> {
    (count <= limit).then_some(()).ok_or(format!("{count} {what}"))
}

#[test]
fn a_set_that_was_read_four_times_survives_a_stream() {
    for length in [1500, 10_000] {
        in_every_setting(&[Marked, FirstUnmarked, AddedFirst], |machine| {
            machine.misses(passes(0..200, 4).chain(STREAM..STREAM + length));
            at_most(0, machine.absent(0..200), "are gone")
        });
    }
}

#[test]
fn it_also_survives_if_each_page_had_its_four_reads_in_a_row() {
    in_every_setting(&[Marked, FirstUnmarked], |machine| {
        machine.misses((0..800).map(|time| time / 4).chain(STREAM..STREAM + 1500));
        at_most(0, machine.absent(0..200), "are gone")
    });
}

#[test]
fn a_mapped_set_in_use_survives_a_mapped_stream() {
    in_every_setting(&[Mapped], |machine| {
        // Between two uses of a page come more pages than memory holds.
        let mut round = |n: usize| {
            machine.misses(STREAM + n * 900..STREAM + (n + 1) * 900);
            machine.misses(0..200)
        };
        (0..5).for_each(|n| _ = round(n));
        at_most(0, (5..10).map(round).sum(), "misses")
    });
}

#[test]
fn a_loop_that_fits_takes_the_place_of_an_idle_set() {
    in_every_setting(&[Marked, FirstUnmarked, AddedFirst, Mapped], |machine| {
        machine.misses(passes(0..450, 5).chain(passes(1000..1600, 6)));
        at_most(0, machine.misses(passes(1000..1600, 3)), "misses")
    });
}

#[test]
fn it_does_so_even_where_the_history_cannot_know_its_pages() {
    in_every_setting(&[Anonymous], |machine| {
        machine.misses(passes(0..450, 5).chain(passes(1000..1600, 25)));
        at_most(0, machine.misses(passes(1000..1600, 3)), "misses")
    });
}

#[test]
fn a_loop_that_is_larger_than_memory_keeps_most_of_it() {
    for length in [1050, 1400] {
        in_every_setting(&[Marked, FirstUnmarked, Mapped], |machine| {
            machine.misses(passes(0..length, 12));
            at_most(length - 800, machine.misses(passes(0..length, 10)) / 10, "misses a pass")
        });
    }
}

#[test]
fn a_long_loop_keeps_what_a_truncation_has_freed() {
    let mut machine = Machine::new(1000);
    machine.misses(passes(OLD..OLD + 1200, 3));
    machine.file.truncate(..).unwrap();
    // It is too long for the history to see it come round.
    machine.misses(0..5000);
    assert!(machine.misses(0..5000) < 4050);
}

#[test]
fn new_pages_get_more_room_while_that_pays_and_then_give_it_back() {
    let (mut machine, mut rng) = (Machine::new(1000), Rng::with_seed(1));
    let mut set = |n: usize| machine.misses((0..10_000).map(|_| OLD + n * 800 + rng.usize(..800)));
    (0..5).for_each(|n| _ = set(n));
    // 800 misses are a set's first reads. With the least inactive list there are about 1,900.
    let misses: usize = (5..10).map(set).sum();
    assert!(misses < 5 * 1000, "{misses}");

    machine.misses(passes(0..1400, 100));
    assert!(machine.misses(0..1400) < 450);
}

#[test]
fn reclaim_in_bursts_does_not_let_a_stream_through() {
    let mut machine = Machine::new(1000);
    machine.misses(passes(OLD..OLD + 1000, 1).chain(passes(0..200, 4)));
    for start in (STREAM..).step_by(160).take(60) {
        (0..20).for_each(|_| _ = machine.lru.reclaim(8, &mut machine.table));
        machine.misses(start..start + 160);
    }
    assert_eq!(machine.absent(0..200), 0);
}

#[test]
fn compound_pages_are_weighed_by_their_frames() {
    let mut machine = Machine { order: 2, ..Machine::new(1000) };
    machine.misses((OLD..OLD + 600).chain(passes(0..50, 4)).chain(STREAM..STREAM + 400));
    assert_eq!(machine.absent(0..50), 0);
    machine.misses(passes(1000..1300, 12));
    assert!(machine.misses(1000..1300) < 80);
}
