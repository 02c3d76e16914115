// SPDX-License-Identifier: MIT OR Apache-2.0

fn misuse(space: &smp_mm::address_space::AddressSpace<u8, smp_mm::Host>) {
    *space.fault(0).unwrap() = 1;
}

fn main() {}
