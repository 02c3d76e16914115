// SPDX-License-Identifier: MIT OR Apache-2.0

fn misuse(space: &smp_mm::address_space::AddressSpace<u8, smp_mm::Host>) {
    let mut vmas = space.write();
    for (range, _) in vmas.iter() {
        vmas.grow_down(range.start, 0).unwrap();
    }
}

fn main() {}
