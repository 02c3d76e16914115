// SPDX-License-Identifier: MIT OR Apache-2.0

//! The data of a VMA.

#![forbid(unsafe_code)]

use super::{Access, Device, Protection};
use crate::address_space::{self, Mapping};
use crate::vm::file::View;
use crate::vm::format::Flags;
use crate::vm::rmap::SharedTables;
use crate::vm::table::{MLOCKED, WRITABLE};
use crate::vm::{Error, Machine, PAGE_SIZE};

const GUARD_GAP: usize = 256 * PAGE_SIZE;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Mode {
    pub(super) protection: Protection,
    pub(super) shared: bool,
    pub(super) locked: bool,
    pub(super) grows_down: bool,
}

pub(super) enum Source<M: Machine> {
    Zeros,
    File(View<M>),
    /// `shift` is a frame's number less its page's, wrapping. `most` is what the kernel allowed.
    Frames {
        shift: usize,
        device: Device,
        most: Protection,
    },
}

/// Nothing in it depends on where its VMA starts.
pub(super) struct Area<M: Machine> {
    pub(super) mode: Mode,
    pub(super) source: Source<M>,
}

impl Mode {
    pub(super) fn private(protection: Protection) -> Self {
        Self { protection, shared: false, locked: false, grows_down: false }
    }

    #[inline]
    pub(super) fn allows(self, access: Access) -> bool {
        match access {
            Access::Read => self.protection != Protection::NONE,
            Access::Write => self.protection.contains(Protection::WRITE),
            Access::Execute => self.protection.contains(Protection::EXECUTE),
        }
    }

    /// The most that an entry may grant.
    #[inline]
    pub(super) fn flags(self) -> Flags {
        (Flags::USER | Flags::ACCESSED)
            .with(Flags::READ, self.allows(Access::Read))
            .with(WRITABLE, self.allows(Access::Write))
            .with(Flags::EXECUTE, self.allows(Access::Execute))
            .with(MLOCKED, self.locked)
    }
}

impl Device {
    pub(super) fn is_for_user(self) -> bool {
        matches!(self, Self::User | Self::UserUncached)
    }

    pub(super) fn flags(self, mode: Mode) -> Flags {
        let uncached = matches!(self, Self::KernelUncached | Self::UserUncached);
        mode.flags().with(Flags::USER, self.is_for_user()).with(Flags::UNCACHED, uncached)
    }
}

impl<M: Machine> Area<M> {
    #[inline]
    pub(super) fn view(&self) -> Option<&View<M>> {
        match &self.source {
            Source::File(view) => Some(view),
            _ => None,
        }
    }

    pub(super) fn is_device(&self) -> bool {
        matches!(self.source, Source::Frames { .. })
    }

    /// Whether `mprotect` may give it `protection`.
    pub(super) fn admits(&self, protection: Protection) -> bool {
        match &self.source {
            Source::Zeros => true,
            Source::File(view) => {
                view.file.is_writable()
                    || !(self.mode.shared && protection.contains(Protection::WRITE))
            }
            Source::Frames { most, .. } => (*most | Protection::READ).contains(protection),
        }
    }

    /// The same at the same addresses, in `tables` or else in the same space.
    pub(super) fn copy(
        &self,
        tables: Option<&SharedTables<M>>,
    ) -> Result<Self, address_space::Error> {
        let source = match self.source {
            Source::Zeros => Source::Zeros,
            Source::File(ref view) => Source::File(view.copy(tables).map_err(no_memory)?),
            Source::Frames { shift, device, most } => Source::Frames { shift, device, most },
        };
        Ok(Self { mode: self.mode, source })
    }

    /// The same, with what is at `from` at `to`.
    pub(super) fn moved(
        &self,
        tables: &SharedTables<M>,
        from: usize,
        to: usize,
    ) -> Result<Self, Error> {
        let source = match self.source {
            Source::Zeros => Source::Zeros,
            Source::File(ref view) => {
                Source::File(View::new(&view.file, tables, to, view.index_of(from))?)
            }
            Source::Frames { shift, device, most } => {
                let shift = shift.wrapping_add(from / PAGE_SIZE).wrapping_sub(to / PAGE_SIZE);
                Source::Frames { shift, device, most }
            }
        };
        Ok(Self { mode: self.mode, source })
    }
}

pub(super) fn no_memory<E>(_: E) -> address_space::Error {
    address_space::Error::NoMemory
}

impl<M: Machine> Mapping for Area<M> {
    fn split(&self, _: usize) -> Result<Self, address_space::Error> {
        self.copy(None)
    }

    #[inline]
    fn can_merge(&self, _: usize, next: &Self) -> bool {
        self.mode == next.mode
            && match (&self.source, &next.source) {
                (Source::Zeros, Source::Zeros) => true,
                (Source::File(view), Source::File(next)) => view.continues_in(next),
                _ => false,
            }
    }

    fn merge(&mut self, next: Self) {
        if let (Source::File(view), Some(next)) = (&mut self.source, next.view()) {
            view.absorb(next);
        }
    }

    fn guard_gap(&self, below: Option<&Self>) -> usize {
        let needs_gap = |below: &Self| !below.mode.grows_down && below.mode.allows(Access::Read);
        usize::from(self.mode.grows_down && below.is_none_or(needs_gap)) * GUARD_GAP
    }
}
