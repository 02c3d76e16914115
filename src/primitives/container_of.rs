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

#[doc(inline, alias = "list_entry")]
pub use __smp_mm_container_of as container_of;
