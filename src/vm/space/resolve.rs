// SPDX-License-Identifier: MIT OR Apache-2.0

//! Giving an entry what an access needs.
//!
//! A fault looks at its entry under the leaf's lock; if it then lacks a frame or a page, it unlocks,
//! gets that, keeps it, and looks again.

#![forbid(unsafe_code)]

use core::mem;
use core::ops::Range;

use super::area::{Area, Source};
use super::{overlap, Access, Space};
use crate::vm::anon::Name;
use crate::vm::file::View;
use crate::vm::format::Flags;
use crate::vm::frame::{Frame, Handle, Locked};
use crate::vm::io::lock_page;
use crate::vm::swap::Slot;
use crate::vm::table::{around, Leaf, Pte, BORROWED, WRITABLE};
use crate::vm::usage::Event;
use crate::vm::{Abort, Error, FaultError, Machine, Vm, PAGE_SIZE};

/// A read fault also maps the cached pages of its aligned window of this size.
const AROUND: usize = 16 * PAGE_SIZE;

/// A use of a slot, and its page. The page is unlocked first, so that the last use can free it.
type Swapped<M> = (Locked<M>, Slot<M>);

/// Why a look at the entry did not settle it.
enum Lack<'a, M: Machine> {
    Frame,
    Slot(Slot<M>),
    /// The file's page, locked if it is for a shared write.
    Page(&'a View<M>),
    PastEnd,
}

pub(super) struct Fault<'a, M: Machine> {
    vm: &'static Vm<M>,
    area: &'a Area<M>,
    vma: Range<usize>,
    address: usize,
    access: Access,
    /// The most that the entry may grant.
    flags: Flags,
    /// The entry must get an exclusive page.
    pub(super) own: bool,
    abort: Abort<'a>,
    /// A new page, and whether it is zeroed.
    spare: Option<(Frame<M>, Handle<M>, bool)>,
    swapped: Option<Swapped<M>>,
    /// Keeps the file's page cached.
    kept: Option<Handle<M>>,
    locked: Option<Locked<M>>,
    /// The entry had a frame already, so this CPU may have cached it.
    was_mapped: bool,
}

impl<M: Machine> Space<M> {
    /// Gives each entry in `range` whose page a fork shares its own. The caller has locked the VMA of
    /// `area`, and `table` covers the range.
    pub(super) fn unshare(
        &self,
        area: &Area<M>,
        table: Frame<M>,
        range: Range<usize>,
    ) -> Result<(), Error> {
        let mut leaf = Leaf::lock_held(table);
        for address in range.step_by(PAGE_SIZE) {
            let is_shared = |leaf: &Leaf<M>| {
                let frame = leaf.page(address).map(|page| page.frame);
                frame.is_some_and(|frame| frame.is_anonymous() && !frame.is_exclusive())
            };
            let mut fault = Fault::new(self.vm(), area, 0..0, address, Access::Read, None);
            fault.own = true;
            while is_shared(&leaf) && fault.look(&mut leaf).is_err() {
                drop(leaf);
                fault.get_spare()?;
                leaf = Leaf::lock_held(table);
            }
        }
        Ok(())
    }
}

impl<'a, M: Machine> Fault<'a, M> {
    #[inline(always)]
    pub(super) fn new(
        vm: &'static Vm<M>,
        area: &'a Area<M>,
        vma: Range<usize>,
        address: usize,
        access: Access,
        abort: Abort<'a>,
    ) -> Self {
        let own = access == Access::Write && !area.mode.shared;
        let (spare, swapped, kept, locked) = (None, None, None, None);
        Self {
            vm,
            area,
            vma,
            address,
            access,
            flags: area.mode.flags(),
            own,
            abort,
            spare,
            swapped,
            kept,
            locked,
            was_mapped: false,
        }
    }

    /// If one look settles the entry, says whether it had a frame already.
    #[inline(always)]
    pub(super) fn look_once(mut self, table: Frame<M>) -> Option<bool> {
        // The commonest fault clears its page before it takes the lock.
        if self.own
            && matches!(self.area.source, Source::Zeros)
            && Pte::peek(table, self.address) == Pte::Empty
        {
            if let Some(frame) = self.vm.take_frame() {
                frame.clear();
                self.spare = Some((frame, frame.claim(), true));
            }
        }
        // What it lacks may be the last use of a slot, so that is dropped after the leaf.
        let outcome = self.look(&mut Leaf::lock_held(table));
        let outcome = outcome.is_ok().then_some(self.was_mapped);
        // It has kept nothing else. With no call to drop it, it stays in registers.
        drop(self.spare.take());
        mem::forget(self);
        outcome
    }

    /// Runs `with` while the entry allows the access. It also says whether that had a frame already.
    #[inline(never)]
    pub(super) fn resolve<R>(
        mut self,
        table: Frame<M>,
        with: impl FnOnce(&Leaf<M>) -> R,
    ) -> Result<(R, bool), FaultError> {
        loop {
            let mut leaf = Leaf::lock_held(table);
            let Err(lack) = self.look(&mut leaf) else { return Ok((with(&leaf), self.was_mapped)) };
            drop(leaf);
            self.get(lack)?;
        }
    }

    #[inline(always)]
    fn look(&mut self, leaf: &mut Leaf<M>) -> Result<(), Lack<'a, M>> {
        let (address, flags, entry) = (self.address, self.flags, leaf.get(self.address));
        self.was_mapped = matches!(entry, Pte::Page(..));
        match (entry, &self.area.source) {
            (Pte::Swapped(slot), _) => return self.swap_in(leaf, slot),
            (Pte::Page(_, old), _) if !old.contains(BORROWED) => return self.use_page(leaf),
            (_, Source::File(view)) => return self.map_file(leaf, view),
            (Pte::Page(..), Source::Frames { .. }) => leaf.update(address, |_| flags),
            (_, Source::Frames { shift, device, .. }) => {
                let frame = shift.wrapping_add(address / PAGE_SIZE);
                leaf.map_borrowed(address, frame, device.flags(self.area.mode));
            }
            _ if self.own => return self.map_copy(leaf, None),
            (Pte::Page(..), Source::Zeros) => leaf.update(address, |_| flags - WRITABLE),
            (_, Source::Zeros) => {
                leaf.map_borrowed(address, self.vm.zero_frame(), flags - WRITABLE)
            }
        }
        Ok(())
    }

    /// Gives the entry a new page: a copy of `from`, or zeros.
    #[inline(always)]
    fn map_copy(&mut self, leaf: &mut Leaf<M>, from: Option<Frame<M>>) -> Result<(), Lack<'a, M>> {
        let (frame, page, zeroed) = match self.spare.take() {
            Some(spare) => spare,
            None => {
                let frame = self.vm.take_frame().ok_or(Lack::Frame)?;
                (frame, frame.claim(), false)
            }
        };
        match from {
            Some(from) => {
                self.vm.count(Event::Copy);
                frame.copy_page(from);
            }
            None if zeroed => {}
            None => frame.clear(),
        }
        leaf.map_anonymous(self.address, frame, page, self.flags);
        // Changing the frame has flushed.
        self.was_mapped = false;
        Ok(())
    }

    /// The entry has a page.
    #[inline(always)]
    fn use_page(&mut self, leaf: &mut Leaf<M>) -> Result<(), Lack<'a, M>> {
        let page = leaf.page(self.address).expect("the entry has a page");
        let (frame, mut writable) = (page.frame, page.flags.contains(Flags::WRITE));
        if frame.is_exclusive() {
            writable = true;
        } else if self.own {
            // Any other entry, a flush still to come, the swap cache and reclaim have references.
            if !frame.is_anonymous() || page.ref_count() != 1 {
                return self.map_copy(leaf, Some(frame));
            }
            frame.rename(leaf.home(self.address));
            writable = true;
        } else if let Some(view) =
            self.area.view().filter(|_| self.access == Access::Write && !writable)
        {
            self.dirty(&page, view)?;
            writable = true;
        }
        leaf.update(self.address, |_| if writable { self.flags } else { self.flags - WRITABLE });
        Ok(())
    }

    /// Makes a file's `page` dirty. Its lock keeps a write-back away until the entry is writable.
    #[inline(always)]
    fn dirty(&self, page: &Handle<M>, view: &'a View<M>) -> Result<(), Lack<'a, M>> {
        let page =
            self.locked.as_ref().filter(|locked| ***locked == *page).ok_or(Lack::Page(view))?;
        page.mark_dirty();
        Ok(())
    }

    #[inline(always)]
    fn map_file(&mut self, leaf: &mut Leaf<M>, view: &'a View<M>) -> Result<(), Lack<'a, M>> {
        let (address, flags, pages) = (self.address, self.flags, view.file.pages());
        let index =
            Some(view.index_of(address)).filter(|&index| index < pages).ok_or(Lack::PastEnd)?;
        let page = view.file.cached_page(index).ok_or(Lack::Page(view))?;
        if self.own {
            page.mark_accessed();
            return self.map_copy(leaf, Some(self.vm.frame_of(&page)));
        } else if self.access == Access::Write {
            let page = match self.locked {
                Some(_) => self.dirty(&page, view).map(|()| page)?,
                None => if_dirty(page).ok_or(Lack::Page(view))?,
            };
            leaf.map(address, page, flags);
            return Ok(());
        }
        leaf.map(address, page, flags - WRITABLE);
        let window = address & !(AROUND - 1)..(address | (AROUND - 1)).saturating_add(1);
        let window = overlap(&overlap(&window, &self.vma), &around::<M>(address, 1));
        map_cached(leaf, view, window, flags - WRITABLE);
        Ok(())
    }

    /// Our use of the slot keeps it from being reused, so the same number means the same data.
    #[inline(always)]
    fn swap_in(&mut self, leaf: &mut Leaf<M>, number: usize) -> Result<(), Lack<'a, M>> {
        let Some((page, slot)) = self.swapped.as_ref().filter(|(_, slot)| slot.number() == number)
        else {
            return Err(Lack::Slot(self.vm.slot_of_entry(number)));
        };
        let (address, frame, flags) = (self.address, self.vm.frame_of(page), self.flags);
        let shared = Name::Shared { family: leaf.tables().family, address };
        // The entry and we; the cache and we.
        if slot.users() == 2 && page.ref_count() == 2 && page.remove_from_cache().is_ok() {
            frame.rename(leaf.home(address));
            leaf.map(address, Handle::clone(page), flags);
        } else if self.own || ![Name::Unmapped, shared].contains(&frame.name()) {
            self.map_copy(leaf, Some(frame))?;
        } else {
            frame.rename(shared);
            leaf.map(address, Handle::clone(page), flags - WRITABLE);
        }
        drop(self.swapped.take());
        Ok(())
    }

    fn get_spare(&mut self) -> Result<(), Error> {
        let frame = self.vm.allocate_frame(self.abort)?;
        self.spare = Some((frame, frame.claim(), false));
        Ok(())
    }

    #[inline(never)]
    fn get(&mut self, lack: Lack<'a, M>) -> Result<(), FaultError> {
        // No page stays locked while we wait, and reclaim may have those that we kept.
        (self.swapped, self.locked, self.kept) = (None, None, None);
        match lack {
            Lack::PastEnd => return Err(FaultError::PastEnd),
            Lack::Frame => self.get_spare(),
            Lack::Slot(slot) => {
                let page = slot.page(self.vm, self.abort).and_then(|it| lock_page(it, self.abort));
                page.map(|page| self.swapped = Some((page, slot)))
            }
            Lack::Page(view) => self.get_page(view),
        }
        .map_err(FaultError::of)
    }

    fn get_page(&mut self, view: &View<M>) -> Result<(), Error> {
        let index = view.index_of(self.address);
        let page = view.file.page(index, self.abort)?;
        if self.access == Access::Write && !self.own {
            self.locked = view.file.lock_for_write(index, page, self.abort)?;
        } else {
            self.kept = Some(page);
        }
        Ok(())
    }
}

/// Returns a file's `page` if it is dirty, and no write-back has it. The caller holds a leaf, and may
/// make an entry there writable: a later write-back counts this reference, and so waits for the leaf.
#[inline(always)]
fn if_dirty<M: Machine>(page: Handle<M>) -> Option<Handle<M>> {
    page.try_lock().ok().filter(|page| page.is_dirty()).map(Locked::unlock)
}

/// Maps the pages of `view` that are cached, wherever `range` has an empty entry.
#[inline(never)]
fn map_cached<M: Machine>(leaf: &mut Leaf<M>, view: &View<M>, range: Range<usize>, flags: Flags) {
    let pages = view.file.pages();
    for address in range.step_by(PAGE_SIZE).filter(|&it| view.index_of(it) < pages) {
        let is_empty = leaf.get(address) == Pte::Empty;
        if let Some(page) =
            is_empty.then(|| view.file.cached_page(view.index_of(address))).flatten()
        {
            leaf.map(address, page, flags);
        }
    }
}
