// SPDX-License-Identifier: MIT OR Apache-2.0

//! Memory-mapped device registers.

use core::ptr;

/// A device register of width `T`.
#[derive(Clone, Copy)]
pub struct Register<T>(*mut T);

impl<T: Copy> Register<T> {
    /// Names the register at `address`.
    ///
    /// # Safety
    ///
    /// It must be a mapped register of this width, through which no access can corrupt memory.
    pub const unsafe fn at(address: usize) -> Self {
        Self(ptr::with_exposed_provenance_mut(address))
    }

    pub fn read(self) -> T {
        // SAFETY: `at` requires a mapped register.
        unsafe { self.0.read_volatile() }
    }

    pub fn write(self, value: T) {
        // SAFETY: `at` requires a mapped register that cannot corrupt memory.
        unsafe { self.0.write_volatile(value) }
    }
}
