// SPDX-License-Identifier: MIT OR Apache-2.0

//! The glue between `smp_mm::vm` and the board: the part to read, and to copy.

use crate::platform::Board;
use alloc::{boxed::Box, vec::Vec};
use board::{cpu_count, cpu_id, ipi, space, MAX_CPUS};
use core::alloc::GlobalAlloc;
use smp_mm::sync::{IrqMutex, Rcu};
use smp_mm::vm::{self, Backing, Error, Flush, Io, PAGE_SIZE};
use triomphe::Arc;

/// The machine's virtual memory, which makes spaces and files.
pub type Vm = vm::Vm<Machine>;
/// A process's address space.
pub type Space = vm::Space<Machine>;
/// A file's cached pages.
pub type File = vm::File<Machine>;

/// Has a list of free frames for each CPU.
pub struct Machine([FreeList; MAX_CPUS]);

#[derive(Default)]
#[repr(align(128))]
struct FreeList(IrqMutex<Vec<usize>, Board>);

// SAFETY: the lists have only the frames of `start`, each once, and a flush waits for its CPUs.
unsafe impl vm::Machine for Machine {
    type Platform = Board;
    #[cfg(all(target_os = "none", target_arch = "x86_64"))]
    type Format = vm::format::X86_64;
    #[cfg(all(target_os = "none", target_arch = "aarch64"))]
    type Format = vm::format::Aarch64<1, 0>;
    #[cfg(any(target_arch = "riscv64", all(not(target_os = "none"), target_pointer_width = "64")))]
    type Format = vm::format::Sv39;
    #[cfg(target_pointer_width = "32")]
    type Format = vm::format::Sv32;

    fn allocate_frame(&self) -> Option<usize> {
        let pop = |cpu: usize| self.0[cpu].0.lock().pop();
        pop(cpu_id()).or_else(|| (1..cpu_count()).find_map(|n| pop((cpu_id() + n) % cpu_count())))
    }

    fn free_frame(&self, frame: usize) {
        // A frame always goes to the same list, so none grows after `start`.
        self.0[frame / 16 % cpu_count()].0.lock().push(frame);
    }

    fn direct_map(&self, frame: usize) -> *mut u8 {
        space::direct_map(frame)
    }

    fn flush(&self, flush: &Flush) {
        ipi::call(flush.cpus(), || match flush.tables() || flush.range().len() > 32 * PAGE_SIZE {
            true => space::flush_all(),
            false => flush.range().step_by(PAGE_SIZE).for_each(space::flush_page),
        });
    }

    fn flush_local(&self, address: usize) {
        space::refresh_page(address);
    }

    fn sync_code(&self, frame: usize) {
        space::sync_code(frame);
    }
}

/// Starts virtual memory on `count` frames. Its other memory comes from `heap`.
pub fn start(heap: &'static (dyn GlobalAlloc + Sync), count: usize) -> Result<&'static Vm, Error> {
    let frames = space::take_frames(count).ok_or(Error::OutOfMemory)?;
    let machine = Machine(Default::default());
    frames.clone().rev().for_each(|frame| vm::Machine::free_frame(&machine, frame));
    let rcu = Box::leak(Box::new(Rcu::asymmetric(heap)));
    let history = frames.clone().map(|_| smp_mm::lru::History::new()).collect();
    let vm = Box::leak(Box::new(Vm::new(machine, rcu, Box::leak(history))));
    // SAFETY: the frames are consecutive memory, and the entries are closed to user mode.
    unsafe {
        vm.add_memory(frames, Box::leak(Box::new_uninit_slice(Vm::bytes_for(count))))?;
        vm.share_kernel_entries(space::kernel_entries())?;
    }
    Ok(vm)
}

/// Runs `body` with this CPU in `space`, which it is not in already.
pub fn run_in<R>(space: &Space, body: impl FnOnce() -> R) -> R {
    let entered = space.enter(cpu_id()).expect("the CPU is not in the space");
    // SAFETY: the root has the kernel's entries, and flushes reach us until `entered` is dropped.
    unsafe { space::load_root(Some(entered.root())) };
    let result = body();
    // SAFETY: the boot table is always there.
    unsafe { space::load_root(None) };
    result
}

/// A RAM disk that holds one file, or swap.
pub struct Disk {
    /// What it holds.
    pub bytes: IrqMutex<Vec<u8>, Board>,
    submit: fn(Request),
}

impl Disk {
    /// `submit` takes each request: [`Request::serve`], or a queue that an interrupt serves.
    pub fn new(bytes: Vec<u8>, submit: fn(Request)) -> Result<Arc<Self>, Error> {
        Arc::try_new(Self { bytes: IrqMutex::new(bytes), submit }).map_err(|_| Error::OutOfMemory)
    }
}

/// A page on its way to or from a disk. Dropping it is a disk error.
pub struct Request {
    disk: Arc<Disk>,
    /// The page, and its place on the disk.
    pub io: Io<Machine>,
    /// Whether it goes to the disk.
    pub write: bool,
}

impl Request {
    /// Moves the bytes, and ends the I/O.
    pub fn serve(self) {
        let block = self.io.offset() as usize..self.io.offset() as usize + self.io.len();
        match self.write {
            true => self.io.copy_out(0, &mut self.disk.bytes.lock()[block]),
            false => self.io.copy_in(0, &self.disk.bytes.lock()[block]),
        }
        self.io.finish(true);
    }
}

impl Backing<Machine> for Arc<Disk> {
    fn read(&self, io: Io<Machine>) {
        (self.submit)(Request { disk: self.clone(), io, write: false });
    }

    fn write(&self, io: Io<Machine>) {
        (self.submit)(Request { disk: self.clone(), io, write: true });
    }

    fn prepare_resize(&self, len: u64) -> Result<(), Error> {
        let (mut bytes, len) = (self.bytes.lock(), len.try_into().unwrap_or(usize::MAX));
        let more = len.saturating_sub(bytes.len());
        bytes.try_reserve(more).map_err(|_| Error::DiskFull)
    }

    fn resize(&self, len: u64) {
        self.bytes.lock().resize(len as usize, 0);
    }
}
