// SPDX-License-Identifier: MIT OR Apache-2.0

//! The names and types that outside code is written against.

use smp_mm::{list, Frozen, GetError, ListHead, PageRef, ReadError, ReadGuard, VmRefcnt};
use smp_mm::{WriteGuard, VMA_LOCK_OFFSET, VMA_REF_LIMIT};

type Node = *const ListHead;

const _: [fn(&ListHead) -> Node; 2] = [ListHead::next, ListHead::prev];
const _: [unsafe fn(Node); 3] = [list::init_list_head, list::list_del, list::smp_list_del];
const _: [unsafe fn(Node, Node); 4] =
    [list::list_add, list::list_add_tail, list::smp_list_add, list::smp_list_splice];

const _: fn(&PageRef) -> u32 = PageRef::count;
const _: fn(&PageRef) -> Result<(), GetError> = PageRef::get_speculative;
const _: fn(&PageRef) -> bool = PageRef::put;
const _: fn(&PageRef, u32) -> Option<Frozen<'_>> = PageRef::freeze;
const _: fn(Frozen<'static>, u32) = Frozen::unfreeze;
const _: fn(Frozen<'static>) = Frozen::free;
const _: () = assert!(PageRef::MAX >= 1 << 29);

const _: fn(&VmRefcnt) -> u32 = VmRefcnt::raw;
const _: fn(&VmRefcnt) -> Result<ReadGuard<'_>, ReadError> = VmRefcnt::try_read;
const _: fn(&VmRefcnt) -> WriteGuard<'_> = VmRefcnt::write;
const _: [fn(&mut WriteGuard<'static>); 2] = [WriteGuard::mark_attached, WriteGuard::mark_detached];

#[test]
fn each_constructor_is_const_and_infers_its_type() {
    let (node, page, lock) = const { (ListHead::new(), PageRef::new(0), VmRefcnt::new()) };
    assert!(node.next().is_null() && node.prev().is_null());
    assert_eq!(page.get_speculative(), Err(GetError::Frozen));
    assert_eq!(lock.try_read().err(), Some(ReadError::Detached));
    assert_eq!(VMA_REF_LIMIT + 1, VMA_LOCK_OFFSET);
}
