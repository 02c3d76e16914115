// SPDX-License-Identifier: MIT OR Apache-2.0

// Boot code. CPU 0 starts here at EL1 with the MMU off, and PSCI starts the others here too.

.section .text.boot, "ax"
.global _start
_start:
    mrs x0, mpidr_el1
    and x0, x0, 0xff
    ldr x1, ={stacks} + {stack_size}
    ldr x2, ={stack_size}
    madd x1, x0, x2, x1
    mov sp, x1

    ldr x0, =board_vectors
    msr vbar_el1, x0
    mov x0, 0xff00                  // Attribute 0 is a device, 1 is write-back memory.
    msr mair_el1, x0
    // 48-bit addresses, cacheable and shared table walks, no TTBR1, 40 physical bits.
    ldr x0, =16 | (0x35 << 8) | (1 << 23) | (2 << 30) | (2 << 32)
    msr tcr_el1, x0
    ldr x0, =board_root_table
    msr ttbr0_el1, x0
    tlbi vmalle1
    dsb nsh
    isb
    mrs x0, sctlr_el1
    ldr x1, =(1 << 0) | (1 << 2) | (1 << 12)    // The MMU and both caches.
    orr x0, x0, x1
    ldr x1, =(1 << 14) | (1 << 15) | (1 << 26)  // A program may maintain the caches.
    orr x0, x0, x1
    msr sctlr_el1, x0
    mov x0, 3 << 20                 // It may use floating point too.
    msr cpacr_el1, x0
    isb

    mov x0, 0x40000000              // The device tree is at the start of memory.
    b {boot}
.ltorg

// The first gigabyte holds the devices, from 128 MiB on. The second is memory.
.section .data.page_tables, "aw"
.equ TABLE, 3
.equ DEVICE, 1 | (1 << 10) | (3 << 53)          // A block: accessed, never executed.
// Accessed, attribute 1, inner shareable, and not for EL0 to execute.
.equ MEMORY, 1 | (1 << 10) | (1 << 2) | (3 << 8) | (1 << 54)
.balign 4096
.global board_root_table
board_root_table:
    .8byte gigabytes + TABLE
.balign 4096
gigabytes:
    .8byte devices + TABLE, 0x40000000 | MEMORY
.balign 4096
devices:
    .fill 64, 8, 0
    .set .Lblock, 64
    .rept 64
        .8byte (.Lblock << 21) | DEVICE
        .set .Lblock, .Lblock + 1
    .endr
.balign 4096
.text
