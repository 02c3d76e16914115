// SPDX-License-Identifier: MIT OR Apache-2.0

//! From a field to the value that holds it.

/// Turns a pointer to `$field` into a `*const` pointer to the `$container` that holds it.
///
/// The result keeps the provenance of `$pointer`. To reach the whole container, take that pointer
/// with `&raw const (*container).field` and not from a reference to the field.
// A macro is exported at the root of its crate, where Linux has a `container_of!` of its own.
#[doc(hidden)]
#[macro_export]
macro_rules! __smp_mm_container_of {
    ($pointer:expr, $container:ty, $($field:tt)+) => {{
        let field: *const _ = $pointer;
        // Never called: it checks that the pointer has the field's type.
        let _ = |container: &$container| [field, &raw const container.$($field)+];
        field
            .wrapping_byte_sub(::core::mem::offset_of!($container, $($field)+))
            .cast::<$container>()
    }};
}

/// Whether a walk over the `$container`s of a list is back at `$head`: that is, whether `$entry` is
/// what `container_of!` makes of the head. It reads no memory.
///
/// ```
/// use smp_mm::{container_of, list_entry_is_head, ListHead};
///
/// struct Job {
///     id: u32,
///     link: ListHead,
/// }
///
/// static QUEUE: ListHead = ListHead::empty(&QUEUE);
///
/// let first = container_of!(QUEUE.next(), Job, link);
/// assert!(list_entry_is_head!(first, &QUEUE, Job, link));
/// ```
#[doc(hidden)]
#[macro_export]
macro_rules! __smp_mm_list_entry_is_head {
    ($entry:expr, $head:expr, $container:ty, $($field:tt)+) => {
        ::core::ptr::eq::<$container>(
            $entry,
            $crate::__smp_mm_container_of!($head, $container, $($field)+),
        )
    };
}

#[doc(inline)]
pub use __smp_mm_list_entry_is_head as list_entry_is_head;

#[doc(inline, alias = "list_entry")]
pub use __smp_mm_container_of as container_of;
