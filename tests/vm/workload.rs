// SPDX-License-Identifier: MIT OR Apache-2.0

//! Threads in several spaces do everything at once, on little memory and failing devices.
//!
//! Each thread owns one word of every page that it can reach, and so knows what that must hold.

use crate::fixture::{Machine, Process, World, AT, P};
use fastrand::Rng;
use smp_mm::vm::sim::{Disk, Event, Flushes, Options, Reply};
use smp_mm::vm::{Access, Advice, Error, FaultError, File, Mmap, Protection, Remap};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, scope};
use std::time::Duration;

const FRAMES: usize = 128;
/// Two in each space.
const THREADS: usize = 4;
const PAGES: usize = 32;
const LEN: usize = PAGES * P;

/// The areas. All threads share the first two, those of a space the next two, and the last is a
/// thread's own, which it moves and replaces.
const FILE: usize = 0;
const SHARED: usize = 1;
const PRIVATE: usize = 2;
const COPIED: usize = 3;
const OWN: usize = 4;
/// Where the file is mapped that the first thread truncates.
const CUT: usize = AT + 8 * LEN;
/// Every byte of the file behind [`COPIED`].
const ORIGINAL: u64 = u64::from_ne_bytes([7; 8]);

/// A process, and what one thread must find in it.
struct View {
    process: Process,
    starts: [usize; 5],
    words: [[u64; PAGES]; 5],
}

struct Worker<'a> {
    world: &'a World,
    cut: &'a File<Machine>,
    number: usize,
    rng: Rng,
    view: View,
    child: Option<View>,
    /// The loads and stores that completed.
    accesses: usize,
}

/// `None` for an injected failure.
fn excuse<T>(result: Result<T, Error>) -> Result<Option<T>, String> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(Error::OutOfMemory | Error::Io | Error::DiskFull) => Ok(None),
        Err(error) => Err(format!("a call failed: {error}")),
    }
}

fn excuse_fault<T>(result: Result<T, FaultError>) -> Result<Option<T>, String> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(FaultError::OutOfMemory | FaultError::Io) => Ok(None),
        Err(error) => Err(format!("an access failed: {error}")),
    }
}

impl Worker<'_> {
    fn step(&mut self) -> Result<(), String> {
        let (area, page) = (self.rng.usize(..=OWN), self.rng.usize(..PAGES));
        let (process, at) = (&self.view.process, self.view.starts[area] + page * P);
        match self.rng.u32(..100) {
            0..70 => self.access(area, page)?,
            70..76 => self.change_own_area(page)?,
            76..84 => self.use_cut_file(page)?,
            84..86 => self.fork()?,
            86..92 => _ = process.frame(at).map(|frame| self.world.vm.migrate(frame)),
            92..95 => _ = excuse(process.madvise(at, P, Advice::PageOut))?,
            95 => _ = excuse(process.madvise(at, P, Advice::WillNeed))?,
            96 => _ = excuse(process.msync(at, P))?,
            97 => _ = excuse(self.world.vm.write_back())?,
            _ => _ = self.world.vm.reclaim(8),
        }
        Ok(())
    }

    /// Checks a word and perhaps replaces it: as the program, as the kernel or as a device.
    fn access(&mut self, area: usize, page: usize) -> Result<(), String> {
        let in_child = area >= PRIVATE && self.rng.u32(..4) == 0;
        let view = self.child.as_mut().filter(|_| in_child).unwrap_or(&mut self.view);
        let (process, known) = (&mut view.process, &mut view.words[area][page]);
        let (at, how, mut word) =
            (view.starts[area] + page * P + 8 * self.number, self.rng.u32(..16), [0; 8]);
        let loaded = if how == 0 {
            process.copy_from(at, &mut word)
        } else {
            process.cpu.load(at, &mut word)
        };
        if excuse_fault(loaded)?.is_some() {
            if word != known.to_ne_bytes() {
                return Err(format!(
                    "a wrong word in area {area}: {:#x} for {known:#x}",
                    u64::from_ne_bytes(word)
                ));
            }
            self.accesses += 1;
        }
        let word = self.rng.u64(..).to_ne_bytes();
        let stored = match how {
            0 => process.copy_to(at, &word),
            1 => process.pin(at, Access::Write).map(|pinned| pinned.copy_in(at % P, &word)),
            2..9 => process.cpu.store(at, &word),
            _ => return Ok(()),
        };
        if excuse_fault(stored)?.is_some() {
            *known = u64::from_ne_bytes(word);
        }
        Ok(())
    }

    fn change_own_area(&mut self, page: usize) -> Result<(), String> {
        self.access(OWN, page)?;
        let View { process, starts, words } = &mut self.view;
        let start = starts[OWN];
        match self.rng.u32(..4) {
            0 => {
                _ = excuse(process.madvise(start + page * P, P, Advice::DontNeed))?
                    .map(|()| words[OWN][page] = 0)
            }
            1 => {
                _ = excuse(process.mmap(Mmap::anonymous(LEN).fixed(start)))?
                    .map(|_| words[OWN].fill(0))
            }
            2 => {
                // One place is in the leaf table that all use, and the other has tables to itself.
                let near = own_area(self.number);
                let to = if start == near { (self.number + 2) * AT } else { near };
                if excuse(process.mremap(start, LEN, LEN, Remap::Fixed(to)))?.is_some() {
                    starts[OWN] = to;
                    if process.load(start + page * P) != Err(FaultError::Unmapped) {
                        return Err("a wrong load, from where the area was".into());
                    }
                }
            }
            _ => {
                if excuse(process.mprotect(start, LEN, Protection::READ))?.is_some() {
                    if process.store(start + page * P, 1) != Err(FaultError::Denied) {
                        return Err("a wrong store, to a read-only page".into());
                    }
                    while excuse(process.mprotect(
                        start,
                        LEN,
                        Protection::READ | Protection::WRITE,
                    ))?
                    .is_none()
                    {}
                }
            }
        }
        self.access(OWN, page)
    }

    /// A page of that file starts with 0 or with its number, and is gone once it is cut off.
    fn use_cut_file(&mut self, page: usize) -> Result<(), String> {
        let (process, at, mark) = (&mut self.view.process, CUT + page * P, page as u8 + 1);
        if self.number == 0
            && self.rng.bool()
            && excuse(self.cut.truncate((page * P) as u64))?.is_some()
        {
            if process.load(at).is_ok() {
                return Err("a wrong load, from past the end".into());
            }
            excuse(self.cut.truncate(LEN as u64))?;
        }
        let written = match self.rng.bool() {
            true => process.store(at, mark),
            false if self.number == 0 => {
                excuse(self.cut.write((page * P) as u64, &[mark])).map(|_| Ok(()))?
            }
            false => Ok(()),
        };
        match written.and_then(|()| process.load(at)) {
            Ok(byte) if byte != 0 && byte != mark => {
                Err(format!("a wrong byte in the file that is cut: {byte:#x}"))
            }
            Err(FaultError::PastEnd) => Ok(()),
            other => excuse_fault(other).map(drop),
        }
    }

    fn fork(&mut self) -> Result<(), String> {
        let View { process, starts, words } =
            self.child.as_ref().filter(|_| self.rng.bool()).unwrap_or(&self.view);
        let space = excuse(process.fork())?;
        self.child = space.map(|space| View {
            process: self.world.enter(&space),
            starts: *starts,
            words: *words,
        });
        Ok(())
    }
}

fn own_area(thread: usize) -> usize {
    AT + (OWN + thread) * LEN
}

/// Makes allocations and transfers fail now and then, and puts some transfers off.
fn inject(world: &World, disks: &[&Disk], on: bool) {
    world.vm.machine().intercept(move |event| {
        if matches!(event, Event::Flush | Event::Walk) && fastrand::u32(..64) == 0 {
            thread::yield_now();
        }
        !on || fastrand::u32(..100) != 0
    });
    for disk in disks {
        disk.intercept(move |_| match fastrand::u32(..64) {
            0 if on => Reply::Fail,
            1..3 if on => Reply::Later,
            _ => Reply::Now,
        });
    }
}

/// Runs `steps` steps in each thread, and returns the first thing that went wrong.
fn run(world: &World, steps: usize) -> Result<(), String> {
    let [(file, disk), (copied, original), (cut, cut_disk)] =
        [0, 7, 0].map(|byte| world.file(&[byte; LEN]));
    let first = world.process();
    let maps = [
        Mmap::shared(&file, 0, LEN),
        Mmap::shared_anonymous(LEN),
        Mmap::anonymous(LEN),
        Mmap::private(&copied, 0, LEN),
    ];
    for (area, map) in maps.into_iter().enumerate() {
        first.mmap(map.fixed(AT + area * LEN)).unwrap();
    }
    first.mmap(Mmap::shared(&cut, 0, LEN).fixed(CUT)).unwrap();
    let spaces = [first.fork().unwrap(), first.space];
    drop(first.cpu);
    let worker = |number: usize| {
        let process = world.enter(&spaces[number % 2]);
        let mut starts = [FILE, SHARED, PRIVATE, COPIED, OWN].map(|area| AT + area * LEN);
        starts[OWN] = process.mmap(Mmap::anonymous(LEN).fixed(own_area(number))).unwrap();
        let view =
            View { process, starts, words: [0, 0, 0, ORIGINAL, 0].map(|word| [word; PAGES]) };
        Worker { world, cut: &cut, number, rng: Rng::new(), view, child: None, accesses: 0 }
    };
    let mut workers: Vec<_> = (0..THREADS).map(worker).collect();

    let (disks, failed) = ([&world.swap, &disk, &original, &cut_disk], AtomicBool::new(false));
    let complete = || disks.iter().filter(|disk| disk.complete()).count() > 0;
    inject(world, &disks, true);
    let outcome = scope(|threads| {
        let work = |worker: &mut Worker| {
            let outcome =
                (0..steps).take_while(|_| !failed.load(Relaxed)).try_for_each(|_| worker.step());
            outcome.inspect_err(|_| failed.store(true, Relaxed))
        };
        let running: Vec<_> =
            workers.iter_mut().map(|worker| threads.spawn(move || work(worker))).collect();
        while running.iter().any(|thread| !thread.is_finished()) {
            if !complete() {
                thread::sleep(Duration::from_micros(100));
            }
        }
        running.into_iter().try_for_each(|thread| thread.join().unwrap())
    });
    inject(world, &disks, false);
    while complete() {}
    outcome?;

    // One may still report an earlier failure.
    file.fsync().or_else(|_| file.fsync()).unwrap();
    let stored = disk.contents(LEN);
    for worker in &mut workers {
        assert!(worker.accesses > steps / 2, "only {} accesses completed", worker.accesses);
        for (page, word) in worker.view.words[FILE].iter().enumerate() {
            if stored[page * P + 8 * worker.number..][..8] != word.to_ne_bytes() {
                return Err(format!("a wrong word on the disk, in page {page}"));
            }
        }
    }
    workers.iter_mut().try_for_each(|worker| {
        (0..5 * PAGES).try_for_each(|index| worker.access(index / PAGES, index % PAGES))
    })
}

#[test]
fn stress_gives_no_wrong_byte_and_leaks_nothing() {
    for hardware_bits in [true, false] {
        let world = World::new(Options::new(FRAMES).hardware_bits(hardware_bits), 4096);
        assert_eq!(run(&world, 3000), Ok(()));
    }
}

/// It races on purpose, so its path must not have the word by which the sanitizers pick their tests.
#[test]
fn a_dropped_or_delayed_flush_fails_that_workload() {
    for flushes in [Flushes::Dropped, Flushes::Delayed] {
        // Its closing checks would fail too.
        let world = std::mem::ManuallyDrop::new(World::new(Options::new(FRAMES), 4096));
        // SAFETY: not upheld, on purpose. What races is this machine's memory, which is never freed.
        unsafe { world.vm.machine().set_flushes(flushes) };
        let error = run(&world, 100_000).unwrap_err();
        assert!(error.starts_with("a wrong"), "{flushes:?}: {error}");
    }
}
