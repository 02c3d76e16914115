// SPDX-License-Identifier: MIT OR Apache-2.0

//! A small process: it maps a program, a heap and a stack, faults its heap in on two threads while
//! a third holds the space's write lock, and then forks.

#![forbid(unsafe_code)]

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::{fmt, thread};

use smp_mm::address_space::{AddressSpace, Error, Mapping, Options, Placement};
use smp_mm::{sync::Rcu, Host};

const PAGE: usize = 0x1000;
const PROGRAM: usize = 0x40_0000;
const HEAP: usize = 0x100_0000;
const STACK: usize = 0x7fff_0000;

/// What the kernel knows about one VMA.
#[derive(Clone, Copy, PartialEq)]
struct Area {
    rights: &'static str,
    name: &'static str,
    /// Where in its file the VMA starts, unless it is anonymous.
    offset: Option<usize>,
}

impl Area {
    const fn anonymous(name: &'static str) -> Self {
        Self { rights: "rw-", name, offset: None }
    }

    fn after(self, bytes: usize) -> Self {
        Self { offset: self.offset.map(|offset| offset + bytes), ..self }
    }
}

impl Mapping for Area {
    fn split(&self, offset: usize) -> Result<Self, Error> {
        Ok(self.after(offset))
    }

    fn can_merge(&self, len: usize, next: &Self) -> bool {
        self.after(len) == *next
    }
}

impl fmt::Debug for Area {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:08x} {}", self.rights, self.offset.unwrap_or(0), self.name)
    }
}

const USER: Options = Options::new().bounds(0x1_0000..0x8000_0000);

static RCU: Rcu<Host> = Rcu::new(&std::alloc::System);
static SPACE: AddressSpace<Area, Host> = AddressSpace::with_options(&RCU, USER);
/// Stands for the page tables: the pages that are present.
static PRESENT: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());

/// The handler for a write fault. The guard keeps `munmap` away until the page is in.
fn write_fault(address: usize) -> Result<(), Error> {
    let vma = SPACE.fault(address)?;
    if !vma.rights.contains('w') {
        return Err(Error::Refused);
    }
    PRESENT.lock().unwrap().insert(address / PAGE * PAGE);
    Ok(())
}

fn main() -> Result<(), Error> {
    let mut vmas = SPACE.write();
    vmas.map(PROGRAM, 8 * PAGE, Area { rights: "r-x", name: "/bin/app", offset: Some(0) })?;
    vmas.modify(PROGRAM + 6 * PAGE, 2 * PAGE, |_, area| area.rights = "rw-")?;
    vmas.map(HEAP, 64 * PAGE, Area::anonymous("[heap]"))?;
    vmas.map(STACK, PAGE, Area::anonymous("[stack]"))?;
    drop(vmas);

    // These faults finish although the lock is held, since the writer leaves the heap alone.
    let mut vmas = SPACE.write();
    let touch =
        |half: usize| (0..32).try_for_each(|it| write_fault(HEAP + (half * 32 + it) * PAGE));
    let threads = [0, 1].map(|half| thread::spawn(move || touch(half)));
    let below_stack = Placement::new().within(0..STACK - (8 << 20)).top_down();
    vmas.map_anywhere(16 * PAGE, below_stack, Area::anonymous("[buffer]"))?;
    vmas.grow_down(STACK, STACK - 3 * PAGE)?;
    threads.into_iter().try_for_each(|thread| thread.join().expect("a thread panicked"))?;
    println!("with the write lock held: {:?}", SPACE.stats());

    vmas.unmap(HEAP + 16 * PAGE, 32 * PAGE, |range, _| {
        PRESENT.lock().unwrap().retain(|page| !range.contains(page));
    })?;
    let child = vmas.fork(|_, area| Ok((area.name != "[buffer]").then_some(*area)))?;
    drop(vmas);

    assert_eq!(PRESENT.lock().unwrap().len(), 32);
    assert_eq!(write_fault(HEAP + 16 * PAGE), Err(Error::Unmapped));
    assert_eq!(write_fault(PROGRAM), Err(Error::Refused));
    print!("\nparent:\n{SPACE:?}\nchild:\n{child:?}");
    Ok(())
}
