// SPDX-License-Identifier: MIT OR Apache-2.0

//! Copying a space.

use core::ops::Range;

use super::WriteGuard;
use crate::address_space::editor::Editor;
use crate::address_space::{AddressSpace, Error};
use crate::Platform;

impl<'a, T, P: Platform> WriteGuard<'a, T, P> {
    /// A new space with the same options and ranges, whose data comes from `copy`. A VMA for which
    /// that returns `None` is left out.
    ///
    /// Every VMA is write-locked before the first call, so `copy` can write-protect and share its
    /// pages with no fault under way.
    ///
    /// # Errors
    ///
    /// The first from `copy`. The copies made so far go to
    /// [`abandon`](crate::address_space::Mapping::abandon).
    #[doc(alias = "dup_mmap")]
    pub fn fork(
        &mut self,
        copy: impl FnMut(Range<usize>, &T) -> Result<Option<T>, Error>,
    ) -> Result<AddressSpace<T, P>, Error> {
        let abandon = self.hooks().abandon;
        self.fork_or_undo(copy, |range, data| abandon(data, range))
    }

    /// As [`fork`](Self::fork), but if it fails, `tear_down` gets the range and data of each copy
    /// made so far, in address order.
    ///
    /// # Errors
    ///
    /// The first from `copy`.
    pub fn fork_or_undo(
        &mut self,
        mut copy: impl FnMut(Range<usize>, &T) -> Result<Option<T>, Error>,
        tear_down: impl FnMut(Range<usize>, T),
    ) -> Result<AddressSpace<T, P>, Error> {
        self.lock_all(0..usize::MAX)?;
        let shared = &self.editor.space().shared;
        let mut child = AddressSpace::with_options(shared.rcu, shared.options);
        child.ledger.get_mut().hooks = self.hooks();
        let mut editor = Editor::lock(&child, self.editor.patience())?;
        let copied = self.iter().try_for_each(move |(range, data)| {
            editor.reserve(range.start)?;
            if let Some(data) = copy(range.clone(), data)? {
                editor.insert(range, data);
            }
            Ok(())
        });
        if copied.is_err() {
            // The child has retired nothing, so no grace period is needed to free all of it.
            child.empty(tear_down);
        }
        copied.map(|()| child)
    }
}
