// SPDX-License-Identifier: MIT OR Apache-2.0

//! Moving a page to another frame while it is in use.

#![forbid(unsafe_code)]

use core::ops::ControlFlow;

use super::anon::Name;
use super::error::Lower;
use super::format::Flags;
use super::frame::{Handle, Locked};
use super::rmap::entries_of;
use super::table::{Gather, Pte, MLOCKED, RIGHTS};
use super::{Error, Machine, Vm};
use crate::lru::LruList;

impl<M: Machine> Vm<M> {
    /// Moves the page in `frame`, anonymous or a file's, to a new frame, and returns that one's
    /// number. The old one goes back to the machine. No program can tell.
    ///
    /// # Errors
    ///
    /// - [`Error::Invalid`] if no page is in the frame: it is free, a table or the kernel's.
    /// - [`Error::Busy`] if the page is pinned, or someone is at work on it.
    /// - [`Error::OutOfMemory`].
    #[doc(alias = "migrate_pages")]
    pub fn migrate(&'static self, frame: usize) -> Result<usize, Error> {
        let from = self.find_frame(frame).ok_or(Error::Invalid)?;
        let page = from.page().ok_or(Error::Invalid)?;
        let new = self.allocate_frame(None)?.claim().lock();
        let mut page = page.try_lock().map_err(|_| Error::Busy)?;
        if from.is_anonymous() {
            self.migrate_anonymous(&mut page, &new)?;
        } else if page.is_uptodate() {
            self.migrate_cached(&mut page, &new)?;
        } else {
            return Err(Error::Busy);
        }
        Ok(new.pfn())
    }

    /// A shared page is read-only, so its entries can move one by one. If some are left behind, the
    /// two frames are simply two copies.
    fn migrate_anonymous(
        &'static self,
        page: &mut Locked<M>,
        new: &Locked<M>,
    ) -> Result<(), Error> {
        let (from, to) = (self.frame_of(page), self.frame_of(new));
        let mut moved = false;
        self.each_entry(page, entries_of(page, 1), &mut Gather::new(self), |leaf, address| {
            let Pte::Page(_, flags) = leaf.get(address) else { return };
            if from.is_pinned() {
                return;
            }
            if !core::mem::replace(&mut moved, true) {
                leaf.update(address, |flags| flags - RIGHTS);
                leaf.settle();
                to.copy_page(from);
                to.rename(from.name());
            }
            leaf.map(address, Handle::clone(new), flags);
        });
        let result = match page.location() {
            // The slot's other users follow the cache.
            Some(_) => page
                .migrate(new, |_, _| {
                    if !moved {
                        to.copy_page(from);
                        to.rename(Name::Unmapped);
                    }
                })
                .map_err(|_| Error::Busy),
            None if moved && page.ref_count() == 1 => Ok(()),
            None => Err(Error::Busy),
        };
        if moved {
            let _ = self.lru.add_to(new, page.lru_list().unwrap_or(LruList::Inactive));
        }
        result
    }

    /// The entries are emptied, and the next access finds the new frame in the cache.
    fn migrate_cached(&'static self, page: &mut Locked<M>, new: &Locked<M>) -> Result<(), Error> {
        let mut mlocked = false;
        self.each_entry(page, entries_of(page, 1), &mut Gather::new(self), |leaf, address| {
            leaf.evict(address, None);
            mlocked |= leaf.get(address) == Pte::Migrating;
        });
        let result = page.migrate(new, |from, to| self.frame_of(to).copy_page(self.frame_of(from)));
        let page = if result.is_ok() { new } else { &*page };
        if mlocked {
            self.each_place(page, &mut Gather::new(self), |leaf, address| {
                if leaf.get(address) == Pte::Migrating {
                    // Only a fault knows what rights the mapping has by now.
                    leaf.map(address, Handle::clone(page), Flags::USER | MLOCKED);
                }
                ControlFlow::Continue(())
            });
        }
        result.map_err(Lower::raise)
    }
}
