// SPDX-License-Identifier: MIT OR Apache-2.0

//! Random operations against a model that keeps each page by itself.

use std::ops::Range;

use fastrand::Rng;
use smp_mm::address_space::{Error, Options, Placement};

use crate::fixture::{brk, protect, protect_previewed, relocate, resize, row, rows, unmap};
use crate::fixture::{Fixture, Row, Writer, GAP, PAGE, STACK};
use crate::support::for_seeds;

/// The protection and the file's page, for each mapped page.
#[derive(Clone)]
struct Model(Vec<Option<(u8, usize)>>);

impl Model {
    /// The longest runs in `pages` that can be one VMA.
    fn rows(&self, pages: Range<usize>) -> Vec<Row> {
        let mut rows = Vec::<Row>::new();
        for (page, (prot, offset)) in pages.filter_map(|page| Some((page, self.0[page]?))) {
            match rows.last_mut() {
                Some((run, same, first))
                    if (run.end, *same, *first + run.len()) == (page, prot, offset) =>
                {
                    run.end += 1;
                }
                _ => rows.push((page..page + 1, prot, offset)),
            }
        }
        rows
    }

    fn vma(&self, page: usize) -> Option<Row> {
        self.rows(0..self.0.len()).into_iter().find(|(pages, ..)| pages.contains(&page))
    }

    fn is_free(&self, pages: Range<usize>) -> bool {
        self.0[pages].iter().all(Option::is_none)
    }

    fn set(&mut self, pages: Range<usize>, prot: u8, offset: usize) {
        pages.zip(offset..).for_each(|(page, offset)| self.0[page] = Some((prot, offset)));
    }

    fn map(&mut self, pages: Range<usize>, prot: u8, offset: usize) -> Result<(), Error> {
        self.is_free(pages.clone()).then(|| self.set(pages, prot, offset)).ok_or(Error::Overlap)
    }

    fn unmap(&mut self, pages: Range<usize>) -> Vec<Row> {
        let pieces = self.rows(pages.clone());
        self.0[pages].fill(None);
        pieces
    }

    fn protect(&mut self, pages: Range<usize>, prot: u8) -> Result<(), Error> {
        if self.0[pages.clone()].contains(&None) {
            return Err(Error::Unmapped);
        }
        self.0[pages].iter_mut().flatten().for_each(|page| page.0 = prot);
        Ok(())
    }

    /// Whether a mapping may grow or be placed into `pages`.
    fn has_room(&self, pages: Range<usize>) -> bool {
        let next = self.0[pages.end..].iter().take(GAP).flatten().next();
        self.is_free(pages) && next.is_none_or(|(prot, _)| *prot != STACK)
    }

    fn grow(&mut self, pages: Range<usize>, prot: u8, offset: usize) -> Result<(), Error> {
        self.has_room(pages.clone()).then(|| self.set(pages, prot, offset)).ok_or(Error::Overlap)
    }

    /// The protection and offset of `pages`, if they are in one VMA.
    fn run(&self, pages: Range<usize>) -> Result<(u8, usize), Error> {
        match &self.rows(pages.clone())[..] {
            [(run, prot, offset)] if *run == pages => Ok((*prot, *offset)),
            _ => Err(Error::Unmapped),
        }
    }

    fn resize(&mut self, pages: Range<usize>, len: usize) -> Result<Vec<Row>, Error> {
        self.0[pages.start].ok_or(Error::Unmapped)?;
        if len <= pages.len() {
            return Ok(self.unmap(pages.start + len..pages.end));
        }
        let (prot, offset) = self.run(pages.clone())?;
        self.grow(pages.end..pages.start + len, prot, offset + pages.len()).map(|()| vec![])
    }

    fn relocate(&mut self, from: Range<usize>, to: Range<usize>) -> Result<Vec<Row>, Error> {
        if from.clone().any(|page| to.contains(&page)) {
            return Err(Error::Overlap);
        }
        let moved = from.start..from.end.min(from.start + to.len());
        let (prot, offset) = self.run(moved.clone())?;
        let pieces = [to.clone(), moved.end..from.end, moved].map(|pages| self.unmap(pages));
        self.set(to, prot, offset);
        Ok(pieces.concat())
    }

    fn brk(&mut self, pages: Range<usize>, len: usize) -> Result<(), Error> {
        if len > pages.len() {
            return self.grow(pages.end..pages.start + len, 1, pages.end);
        }
        self.unmap(pages.start + len..pages.end);
        Ok(())
    }

    /// Makes `change`, unless that leaves more than `limit` VMAs.
    fn within<R>(
        &mut self,
        limit: usize,
        change: impl FnOnce(&mut Self) -> Result<R, Error>,
    ) -> Result<R, Error> {
        if limit >= self.0.len() {
            return change(self);
        }
        let mut after = self.clone();
        let result = change(&mut after)?;
        if after.rows(0..after.0.len()).len() > limit {
            return Err(Error::TooManyVmas);
        }
        *self = after;
        Ok(result)
    }
}

fn check_search(writer: &Writer<'_>, model: &Model, rng: &mut Rng) {
    let (len, align, top_down) = (rng.usize(1..6), 1 << rng.usize(..4), rng.bool());
    let low = rng.usize(..model.0.len());
    let high = rng.usize(low..=model.0.len());
    let placement = Placement::new().within(low * PAGE..high * PAGE).align(align * PAGE);
    let placement = if top_down { placement.top_down() } else { placement };
    let found = writer.find_free(len * PAGE, placement).ok().map(|start| start / PAGE);

    let fits = |&at: &usize| at % align == 0 && at + len <= high && model.has_room(at..at + len);
    let mut starts = (low..high).filter(fits);
    let best = if top_down { starts.next_back() } else { starts.next() };
    if align == 1 || best.is_none() {
        assert_eq!(found, best);
    } else {
        assert!(found.is_some_and(|at| at >= low && fits(&at)), "{found:?} for {placement:?}");
    }
}

/// Applies one operation to both. `growth` is the percentage of those that map.
fn step(space: &Fixture, model: &mut Model, limit: usize, growth: u8, rng: &mut Rng) {
    let (mut writer, size) = (space.write(), model.0.len());
    let longest = if rng.u8(..) == 0 { 200 } else { 4 };
    let [pages, other] = [(); 2].map(|()| {
        let start = rng.usize(..size);
        start..size.min(start + rng.usize(1..=longest))
    });
    let (start, new_len) = (pages.start, other.len().min(size - pages.start));
    let (address, len) = (start * PAGE, pages.len() * PAGE);
    let (prot, offset) = ([0, 0, 1, 1, 2, STACK][rng.usize(..6)], start + rng.usize(..2));
    match (rng.u8(..100) < growth, rng.u8(..12)) {
        (true, 0..6) => {
            let result = writer.map(address, len, space.region(prot, offset));
            assert_eq!(result, model.within(limit, |it| it.map(pages, prot, offset)));
        }
        (true, 6) => {
            let [len, new_len] = [pages.len() - 1, new_len - 1];
            let result = brk(space, &mut writer, start, len, new_len);
            assert_eq!(result, model.within(limit, |it| it.brk(start..start + len, new_len)));
        }
        (true, _) => {
            let mut pieces = Vec::new();
            let tear_down = |range, region| pieces.push(row(range, &region));
            let result = writer.map_replacing(address, len, space.region(prot, offset), tear_down);
            let replace =
                |it: &mut Model| Ok((it.unmap(pages.clone()), it.set(pages, prot, offset)).0);
            assert_eq!(result.map(|()| pieces), model.within(limit, replace));
        }
        (false, 0) => {
            let result = writer.resize(address, pages.end * PAGE, |_, _| ());
            let vma = model.vma(start).ok_or(Error::Unmapped);
            let expected =
                vma.and_then(|(vma, ..)| model.resize(vma.clone(), pages.end - vma.start));
            assert_eq!(result, expected.map(drop));
        }
        (false, 1) => {
            let result = resize(&mut writer, pages.clone(), new_len);
            assert_eq!(result, model.within(limit, |it| it.resize(pages, new_len)));
        }
        (false, 2..4) => {
            let result = relocate(&mut writer, pages.clone(), other.clone());
            assert_eq!(result, model.within(limit, |it| it.relocate(pages, other)));
        }
        (false, 4..7) => {
            let change = if limit < size || rng.bool() { protect_previewed } else { protect };
            let result = change(&mut writer, pages.clone(), prot);
            assert_eq!(result, model.within(limit, |it| it.protect(pages, prot)));
        }
        (false, _) => {
            let result = unmap(&mut writer, pages.clone());
            assert_eq!(result, model.within(limit, |it| Ok(it.unmap(pages))));
        }
    }
    check_search(&writer, model, rng);
}

fn check_all(space: &Fixture, model: &Model, rng: &mut Rng) {
    let expected = model.rows(0..model.0.len());
    assert_eq!((space.rows(), space.regions()), (expected.clone(), expected.len()));

    let fallbacks = space.stats().fallbacks;
    for (page, &content) in model.0.iter().enumerate() {
        let fault = space.try_fault(page * PAGE + rng.usize(..PAGE));
        let seen = fault.map(|vma| (vma.prot, vma.offset + page - vma.range().start / PAGE));
        assert_eq!(seen, content.ok_or(Error::Unmapped));
    }
    let holes = model.0.iter().filter(|page| page.is_none()).count();
    assert_eq!(space.stats().fallbacks - fallbacks, holes);

    let (low, high) = (rng.usize(..model.0.len() * PAGE), rng.usize(..model.0.len() * PAGE));
    let overlaps =
        |(pages, ..): &&Row| (pages.start * PAGE).max(low) < (pages.end * PAGE).min(high);
    let vmas = space.read();
    let listed = vmas.overlapping(low..high).map(|(range, region)| row(range, region));
    assert!(listed.eq(expected.iter().filter(overlaps).cloned()));
    assert_eq!(vmas.get(low).map(|(range, region)| row(range, region)), model.vma(low / PAGE));
}

#[test]
fn random_operations_agree_with_the_model_as_the_tree_grows_and_shrinks() {
    let mut most = 0;
    for (seed, pages) in [16, 24, 64, 64, 128, 128, 500, 1500, 1500, 12_000].into_iter().enumerate()
    {
        println!("seed {seed}");
        let rng = &mut Rng::with_seed(seed as u64);
        let space = Fixture::with_options(Options::new().bounds(0..pages * PAGE));
        let mut model = Model(vec![None; pages]);
        for growth in [95, 50, 2, 60] {
            for round in 0..pages.max(1000) {
                step(&space, &mut model, pages, growth, rng);
                if round % (pages / 16) == 0 {
                    check_all(&space, &model, rng);
                    most = most.max(space.read().len());
                }
            }
            let child = space.write().fork(|_, region| Ok(Some(region.clone()))).unwrap();
            assert_eq!(rows(&child.read()), space.rows());
        }
    }
    assert!(most > 16 * 16 * 12, "{most} VMAs may fit in three levels");
}

#[test]
fn random_operations_are_refused_exactly_when_their_result_is_over_the_limit() {
    for_seeds(|rng| {
        let (pages, limit) = (rng.usize(8..24), rng.usize(1..6));
        let space = Fixture::with_options(Options::new().bounds(0..pages * PAGE).max_vmas(limit));
        let mut model = Model(vec![None; pages]);
        for _ in 0..1000 {
            step(&space, &mut model, limit, 60, rng);
            check_all(&space, &model, rng);
        }
    });
}
