// SPDX-License-Identifier: MIT OR Apache-2.0

//! Concurrent removal and splicing, on a list that C built.

use crate::smp_mm::{container_of, list, ListHead};

/// `struct item` of `harness.c`.
#[repr(C)]
struct Item {
    trips: u64,
    link: ListHead,
}

/// Removes `items[0]`, `items[stride]` and so on, `count` in all, and splices them back in.
///
/// # Safety
///
/// The items are on the list of `head` and are the caller's own. Only `smp_list_*` calls use that
/// list meanwhile, and all its items outlive them. Preemption is off.
#[no_mangle]
unsafe extern "C" fn sample_requeue(
    head: *const ListHead,
    items: *mut Item,
    stride: usize,
    count: usize,
) {
    let batch = ListHead::new();
    // SAFETY: the caller's contract. `batch` stays in place, and is empty again when it ends.
    unsafe {
        list::init_list_head(&batch);
        for index in 0..count {
            let link = &raw const (*items.add(index * stride)).link;
            list::smp_list_del(link);
            list::list_add_tail(link, &batch);
        }
        for link in list::list_iter(&batch) {
            (*container_of!(link, Item, link).cast_mut()).trips += 1;
        }
        list::smp_list_splice(&batch, head);
    }
}

/// Removes `item` for good.
///
/// # Safety
///
/// As [`sample_requeue`].
#[no_mangle]
unsafe extern "C" fn sample_remove(item: *const Item) {
    // SAFETY: the caller's contract.
    unsafe { list::smp_list_del(&raw const (*item).link) };
}
