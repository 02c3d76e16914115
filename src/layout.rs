// SPDX-License-Identifier: MIT OR Apache-2.0

//! The sizes, offsets and auto traits that users rely on.

use static_assertions::{assert_eq_align, assert_eq_size, assert_impl_all, assert_not_impl_any};

use crate::{Frozen, ListHead, PageRef, ReadGuard, VmRefcnt, WriteGuard};

assert_eq_size!(ListHead, [usize; 2]);
assert_eq_align!(ListHead, usize);
assert_impl_all!(ListHead: Send, Sync);
assert_not_impl_any!(ListHead: Unpin, Clone);

assert_eq_size!(PageRef, VmRefcnt, u32);
assert_eq_align!(PageRef, VmRefcnt, u32);
assert_impl_all!(PageRef: Send, Sync, Unpin);
assert_impl_all!(VmRefcnt: Send, Sync, Unpin);
assert_impl_all!(ReadGuard<'static>: Send, Sync);
assert_impl_all!(WriteGuard<'static>: Send, Sync);
assert_not_impl_any!(ReadGuard<'static>: Clone);
assert_not_impl_any!(WriteGuard<'static>: Clone);
assert_not_impl_any!(Frozen<'static>: Clone);

mod lists_and_pages {
    use core::cell::Cell;

    use super::{assert_eq_size, assert_impl_all, assert_not_impl_any};
    use crate::intrusive::{Batch, Cursor, Link, List, ListGuard};
    use crate::lru::{Isolated, Lru};
    use crate::page::{FrameTable, Frames, Kernel, LockedPage, Page, PageHandle};
    use crate::sync::{IrqMutex, IrqMutexGuard, RawTwoModeLock, TwoModeLock};
    use crate::{list_adapter, Platform};

    /// A kernel whose section guard could be sent, and that fills the room in a descriptor.
    #[allow(dead_code, reason = "only its type is used")]
    enum Any {}

    impl Platform for Any {
        type Guard = ();

        fn enter() {}

        fn cpu() -> usize {
            0
        }
    }

    impl Kernel for Any {
        type Platform = Self;
        type PageData = u64;

        fn release(&self, _: Frames) {}
    }

    list_adapter!(#[allow(dead_code)] Shareable = (Link, u8) { 0 });
    list_adapter!(#[allow(dead_code)] Local = (Link, Cell<u8>) { 0 });

    assert_eq_size!(Link, [usize; 3]);
    assert_eq_size!(Batch<'static, Shareable>, [usize; 2]);
    assert_eq_size!(List<'static, Shareable, Any, 4>, [u8; 64 * (3 + 4)]);
    assert_impl_all!(Link: Send, Sync);
    assert_impl_all!(List<'static, Shareable, Any>: Send, Sync);
    assert_impl_all!(Batch<'static, Shareable>: Send, Sync, Unpin);
    assert_not_impl_any!(Link: Unpin, Clone);
    assert_not_impl_any!(List<'static, Shareable, Any>: Unpin);
    assert_not_impl_any!(List<'static, Local, Any>: Send, Sync);
    assert_not_impl_any!(Batch<'static, Local>: Send, Sync, Clone);
    assert_not_impl_any!(ListGuard<'static, 'static, Shareable, Any>: Send, Sync);
    assert_not_impl_any!(Cursor<'static, 'static, Shareable, Any>: Send, Sync, Clone);

    #[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
    mod owned {
        use alloc::{boxed::Box, sync::Arc};

        use super::{assert_eq_size, assert_impl_all, assert_not_impl_any};
        use super::{list_adapter, Any, Cell, Link, List, Shareable};
        use crate::intrusive::owned::{OwnedBatch, OwnedCursor, OwnedGuard, OwnedList};

        type Plain = (Link, u8);
        type WithCell = (Link, Cell<u8>);
        list_adapter!(#[allow(dead_code)] Arcs = Arc<Plain>: Plain { 0 });
        list_adapter!(#[allow(dead_code)] LocalArcs = Arc<WithCell>: WithCell { 0 });
        list_adapter!(#[allow(dead_code)] LocalBoxes = Box<WithCell>: WithCell { 0 });

        assert_eq_size!(OwnedList<Arcs, Any, 4>, List<'static, Shareable, Any, 4>);
        assert_eq_size!(OwnedBatch<Arcs>, [usize; 2]);
        assert_impl_all!(OwnedList<Arcs, Any>: Send, Sync);
        assert_impl_all!(OwnedList<LocalBoxes, Any>: Send, Sync);
        assert_impl_all!(OwnedBatch<Arcs>: Send, Sync, Unpin);
        assert_impl_all!(OwnedBatch<LocalBoxes>: Send);
        assert_not_impl_any!(OwnedList<Arcs, Any>: Unpin);
        assert_not_impl_any!(OwnedList<LocalArcs, Any>: Send, Sync);
        assert_not_impl_any!(OwnedBatch<LocalArcs>: Send, Sync);
        assert_not_impl_any!(OwnedBatch<LocalBoxes>: Sync);
        assert_not_impl_any!(OwnedGuard<'static, LocalBoxes, Any>: Send, Sync);
        assert_not_impl_any!(OwnedCursor<'static, LocalBoxes, Any>: Send, Sync, Clone);
    }

    assert_eq_size!(RawTwoModeLock<Any, 4>, [u8; 64 * (2 + 4)]);
    assert_impl_all!(TwoModeLock<u8, Any>: Send, Sync);
    assert_impl_all!(IrqMutex<Cell<u8>, Any>: Send, Sync);
    assert_not_impl_any!(TwoModeLock<Cell<u8>, Any>: Sync);
    assert_not_impl_any!(IrqMutex<*const u8, Any>: Send, Sync);
    assert_not_impl_any!(IrqMutexGuard<'static, u8, Any>: Send, Sync);

    assert_eq_size!(Page<Any>, [u8; 64]);
    assert_eq_size!(PageHandle<Any>, Option<PageHandle<Any>>, LockedPage<Any>, usize);
    assert_eq_size!(Lru<Any>, [u8; if usize::BITS == 64 { 15 } else { 11 } * 1024]);
    assert_impl_all!(Page<Any>: Send, Sync);
    assert_impl_all!(FrameTable<Any>: Send, Sync);
    assert_impl_all!(PageHandle<Any>: Send, Sync, Unpin);
    assert_impl_all!(LockedPage<Any>: Send, Sync, Unpin);
    assert_impl_all!(Lru<Any>: Send, Sync);
    assert_impl_all!(Isolated<Any>: Send, Sync, Unpin);
    assert_not_impl_any!(LockedPage<Any>: Clone, core::ops::DerefMut);
    assert_not_impl_any!(Isolated<Any>: Clone);
}
