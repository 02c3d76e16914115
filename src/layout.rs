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
