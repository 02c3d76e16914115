// SPDX-License-Identifier: MIT OR Apache-2.0

//! Runs steps on `vm` and the simulated machine, and checks what Linux cannot vouch for.

use crate::call::{
    address, fill, Call, End, Move, Outcome, Place, Source, Step, FILES, MAX_IO, PAGE, PROCESSES,
    WINDOW,
};
use crate::layout::{span, Layout, Process};
use crate::plant::Plant;
use crate::swap::Swap;
use smp_mm::vm::format::Format;
use smp_mm::vm::sim::{Counts, Cpu, Disk, Flushes, Options, Sim};
use smp_mm::vm::{Advice, Error, FaultError, File, Mmap, Protection, Remap, Space, Vm};
use std::ops::Range;

/// An eighth of the pages that the opening alone writes. The page tables come out of it too.
const FRAMES: usize = crate::generate::OPENING_PAGES / 8;
const SLOTS: usize = 1 << 14;
const USER: Range<usize> = 0x1_0000..0x7000_0000;
/// The middle of the mappings is on a boundary of two levels of tables.
const BASE: usize = 0x4000_0000 - 350 * PAGE;

/// `vm` in one format. An error is a broken invariant.
pub trait Kernel {
    /// Makes the first process and the files.
    fn begin(&mut self);
    /// `layout` is as it was before the step.
    fn make(&mut self, step: &Step, layout: &Layout) -> Result<Outcome, String>;
    /// Ends every process, and checks that each file is on its disk and that nothing has leaked.
    fn end(&mut self) -> Result<(), String>;
}

/// A process. It runs on two CPUs by turns, so each has time to go stale.
struct Task<F: Format> {
    cpus: [Cpu<F>; 2],
    space: Space<Sim<F>>,
}

struct Ours<F: Format> {
    vm: &'static Vm<Sim<F>>,
    idle: Counts,
    tasks: [Option<Task<F>>; PROCESSES],
    files: Vec<(File<Sim<F>>, Option<Disk>)>,
    plant: Option<Plant>,
}

pub fn boot<F: Format>(hardware_bits: bool, plant: Option<Plant>) -> Box<dyn Kernel> {
    let vm = Sim::<F>::boot(Options::new(FRAMES).cpus(2 * PROCESSES).hardware_bits(hardware_bits));
    let swap =
        Swap::new(SLOTS, plant == Some(Plant::LostSwapWrite)).expect("the host can make a file");
    vm.add_swap(swap, SLOTS).expect("a new machine has no swap");
    // The first space takes the zero page for good.
    drop(vm.new_space(USER));
    if plant == Some(Plant::DroppedFlush) {
        // SAFETY: there is one thread, so no access is under way when a frame is freed.
        unsafe { vm.machine().set_flushes(Flushes::Dropped) };
    }
    Box::new(Ours {
        vm,
        idle: vm.machine().counts(),
        tasks: [const { None }; PROCESSES],
        files: Vec::new(),
        plant,
    })
}

fn ensure(holds: bool, otherwise: impl FnOnce() -> String) -> Result<(), String> {
    holds.then_some(()).ok_or_else(otherwise)
}

fn protection(bits: i32) -> Protection {
    Protection::from_bits(bits as u32).expect("the generator makes only Linux's three bits")
}

fn signal(error: FaultError) -> End {
    match error {
        FaultError::Unmapped => End::Unmapped,
        FaultError::Denied => End::Denied,
        FaultError::PastEnd => End::Bus,
        other => End::Errno(other.errno()),
    }
}

/// Checks that `vm` chose a free place for a mapping, and moves it to `to` as Linux's side does.
fn settle<F: Format>(
    space: &Space<Sim<F>>,
    start: usize,
    len: usize,
    to: usize,
) -> Result<Result<usize, Error>, String> {
    let outside = start + len <= BASE || start >= BASE + 2 * WINDOW * PAGE;
    let fits = start.is_multiple_of(PAGE) && USER.start <= start && start + len <= USER.end;
    ensure(outside && fits, || format!("{len:#x} bytes were placed at {start:#x}"))?;
    Ok(space.mremap(start, len, len, Remap::Fixed(to)).and(Ok(1)))
}

fn check_residency(
    process: &Process,
    pages: Range<usize>,
    resident: &[bool],
) -> Result<(), String> {
    ensure(resident.len() == pages.len(), || format!("mincore reports {} pages", resident.len()))?;
    pages.zip(resident).try_for_each(|(index, &resident)| {
        let certain = process.pages[index].as_ref().and_then(Layout::residency);
        ensure(certain != Some(!resident), || {
            format!("mincore says {resident} of {:#x}", index * PAGE)
        })
    })
}

impl<F: Format> Ours<F> {
    fn start(&mut self, process: usize, space: Space<Sim<F>>) {
        let cpus = [0, 1]
            .map(|cpu| Cpu::enter(self.vm, &space, 2 * process + cpu).expect("the CPU is idle"));
        self.tasks[process] = Some(Task { cpus, space });
    }
}

impl<F: Format> Kernel for Ours<F> {
    fn begin(&mut self) {
        let space = self.vm.new_space(USER).expect("memory is free");
        space.set_heap(BASE).expect("the window is in the space");
        // Linux's side has its real heap there, which a stack keeps its distance from.
        space.mmap(Mmap::anonymous(PAGE).fixed(BASE - 17 * PAGE)).expect("the space is empty");
        self.start(0, space);
        for disk in (0..FILES).map(|file| (file + 1 < FILES).then(Disk::default)) {
            let file = disk
                .clone()
                .map_or_else(|| self.vm.new_memory_file(0), |disk| self.vm.new_file(disk, 0));
            self.files.push((file.expect("memory is free"), disk));
        }
    }

    fn make(&mut self, step: &Step, layout: &Layout) -> Result<Outcome, String> {
        let Task { cpus, space } =
            self.tasks[step.process].as_mut().expect("an admitted step's process lives");
        let (address, file) = (|at| address(BASE, at), |file: usize| &self.files[file].0);
        let (mut buffer, mut seen) = ([0; MAX_IO], Outcome::default());
        let result = match step.call {
            Call::Mmap { at, len, protection: bits, source, shared, place, populate } => {
                let opened;
                let request = match source {
                    Source::Anonymous if shared => Mmap::shared_anonymous(len),
                    Source::Anonymous => Mmap::anonymous(len),
                    Source::Stack => Mmap::anonymous(len).grows_down(),
                    Source::File { file: number, offset, writable } => {
                        opened =
                            if writable { file(number).clone() } else { file(number).read_only() };
                        (if shared { Mmap::shared } else { Mmap::private })(
                            &opened,
                            offset as u64,
                            len,
                        )
                    }
                };
                let request = match place {
                    Place::NoReplace if self.plant != Some(Plant::Replaces) => {
                        request.no_replace(address(at))
                    }
                    Place::Fixed | Place::NoReplace => request.fixed(address(at)),
                    Place::Hint => request.hint(address(at)),
                };
                let request = request.protection(protection(bits));
                match space.mmap(if populate { request.populate() } else { request }) {
                    Ok(start) if start != address(at) => settle(space, start, len, address(at))?,
                    result => result.and(Ok(0)),
                }
            }
            Call::Munmap { at, len } => space.munmap(address(at), len).and(Ok(0)),
            Call::Mprotect { at, len, protection: bits } => {
                space.mprotect(address(at), len, protection(bits)).and(Ok(0))
            }
            Call::Mremap { at, len, new_len, to } => {
                let how = match to {
                    Move::Never => Remap::InPlace,
                    Move::May(_) => Remap::MayMove,
                    Move::To(to) => Remap::Fixed(address(to)),
                };
                match (space.mremap(address(at), len, new_len, how), to) {
                    (Ok(start), Move::May(to)) if start != address(at) => {
                        settle(space, start, new_len, address(to))?
                    }
                    (result, _) => result.map(|start| usize::from(start != address(at))),
                }
            }
            Call::Brk { at } => {
                (space.brk(address(at)) == address(at)).then_some(0).ok_or(Error::NoRoom)
            }
            Call::Madvise { at, len, advice } => {
                let advice = match advice {
                    libc::MADV_DONTNEED if self.plant != Some(Plant::KeptPage) => Advice::DontNeed,
                    libc::MADV_WILLNEED => Advice::WillNeed,
                    _ => Advice::PageOut,
                };
                space.madvise(address(at), len, advice).and(Ok(0))
            }
            Call::Mlock { at, len } => space.mlock(address(at), len).and(Ok(0)),
            Call::Munlock { at, len } => space.munlock(address(at), len).and(Ok(0)),
            Call::Msync { at, len } => match space.msync(address(at), len) {
                Err(_) if self.plant == Some(Plant::WrongErrno) => Err(Error::Invalid),
                result => result.and(Ok(0)),
            },
            Call::Mincore { at, len } => {
                let mut resident = Vec::new();
                let result = space.mincore(address(at), len, |page| resident.push(page));
                if result.is_ok() && self.plant.is_none() {
                    check_residency(layout.process(step.process), span(at, len), &resident)?;
                }
                result.and(Ok(0))
            }
            Call::Load { at, pages } | Call::Store { at, pages, .. } => {
                let cpu = &mut cpus[pages % 2];
                while seen.value < pages && seen.end == End::Ok {
                    let (address, page) = (address(at) + seen.value * PAGE, &mut buffer[..PAGE]);
                    let result = match step.call {
                        Call::Store { value, .. } => {
                            cpu.store(address, &(value ^ seen.value as u64).to_ne_bytes())
                        }
                        _ => cpu.load(address, page).map(|()| seen.absorb(page)),
                    };
                    match result {
                        Ok(()) => seen.value += 1,
                        Err(error) => seen.end = signal(error),
                    }
                }
                return Ok(seen);
            }
            Call::CopyIn { at, len } => match space.copy_from(address(at), &mut buffer[..len]) {
                Ok(()) => Ok(len).inspect(|_| seen.absorb(&buffer[..len])),
                Err(error) => return Ok(Outcome::of(Err(error.errno()))),
            },
            Call::CopyOut { at, len, value } => {
                fill(&mut buffer[..len], value);
                let result = space.copy_to(address(at), &buffer[..len]);
                return Ok(Outcome::of(result.and(Ok(len)).map_err(|error| error.errno())));
            }
            Call::Read { file: number, offset, len } => file(number)
                .read(offset as u64, &mut buffer[..len])
                .inspect(|&len| seen.absorb(&buffer[..len])),
            Call::Write { file: number, offset, len, value } => {
                fill(&mut buffer[..len], value);
                file(number).write(offset as u64, &buffer[..len])
            }
            Call::Truncate { file: number, len } => file(number).truncate(len as u64).and(Ok(0)),
            Call::Fsync { file: number } => file(number).fsync().and(Ok(0)),
            Call::Fork { child } => space.fork().map(|space| self.start(child, space)).and(Ok(0)),
            Call::Exit => {
                self.tasks[step.process] = None;
                Ok(0)
            }
        };
        Ok(Outcome { digest: seen.digest, ..Outcome::of(result.map_err(|error| error.errno())) })
    }

    fn end(&mut self) -> Result<(), String> {
        self.tasks.fill_with(|| None);
        for (number, (file, disk)) in self.files.drain(..).enumerate() {
            let mut bytes = vec![0; file.len() as usize];
            file.read(0, &mut bytes)
                .and(file.fsync())
                .map_err(|error| format!("file {number}: {error}"))?;
            let is_stored = disk.is_none_or(|disk| disk.contents(bytes.len()) == bytes);
            ensure(is_stored, || format!("after fsync, file {number} is not what its disk holds"))?;
        }
        // This also lets go of the pages that wait in the LRU's buffers.
        self.vm.reclaim(FRAMES);
        let (idle, now, slots) = (self.idle, self.vm.machine().counts(), self.vm.usage().swap_used);
        let is_idle =
            (now.free_frames, now.heap_bytes, slots) == (idle.free_frames, idle.heap_bytes, 0);
        ensure(is_idle, || {
            format!("a leak: {slots} slots are in use, and {idle:?} became {now:?}")
        })?;
        ensure(now.freed_in_use == 0 || self.plant.is_some(), || {
            "a frame was freed while a TLB held it".into()
        })
    }
}
