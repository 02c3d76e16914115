// SPDX-License-Identifier: MIT OR Apache-2.0

//! The atomic types that the ordered accesses accept.

use super::atomic::{AtomicPtr, AtomicU32, AtomicUsize, Ordering};

/// An atomic of 32 bits or of a pointer's width. Sealed.
pub trait Word: Access<<Self as Word>::Value> {
    /// What it holds.
    type Value: Copy;
}

/// The operations behind [`Word`], which no other crate can name.
pub trait Access<V> {
    fn read(&self, order: Ordering) -> V;
    fn write(&self, value: V, order: Ordering);
    fn exchange(&self, old: V, new: V, success: Ordering) -> Result<V, V>;
}

macro_rules! word {
    ($atomic:ty, $value:ty $(, $parameter:ident)?) => {
        impl$(<$parameter>)? Word for $atomic {
            type Value = $value;
        }

        impl$(<$parameter>)? Access<$value> for $atomic {
            #[inline(always)]
            fn read(&self, order: Ordering) -> $value {
                self.load(order)
            }

            #[inline(always)]
            fn write(&self, value: $value, order: Ordering) {
                self.store(value, order);
            }

            #[inline(always)]
            fn exchange(&self, old: $value, new: $value, success: Ordering) -> Result<$value, $value> {
                self.compare_exchange(old, new, success, Ordering::Relaxed)
            }
        }
    };
}

word!(AtomicU32, u32);
word!(AtomicUsize, usize);
word!(AtomicPtr<T>, *mut T, T);
