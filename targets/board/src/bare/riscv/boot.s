// SPDX-License-Identifier: MIT OR Apache-2.0

// Boot code, and the little machine-mode firmware that a supervisor needs: QEMU bundles none for
// riscv32. Every hart starts here, with its id in a0 and the device tree in a1.

.equ SSI, 1 << 1                    // Interrupt bits: supervisor and machine, software and timer.
.equ MSI, 1 << 3
.equ STI, 1 << 5
.equ MTI, 1 << 7
.equ ECALL_FROM_SUPERVISOR, 9

.section .text.boot, "ax"
.global _start
_start:
    li t0, {max_cpus}
    bgeu a0, t0, park
    mv tp, a0                       // tp holds the CPU's id from here on.
    beqz a0, 2f
    li t0, MSI                      // The other harts sleep until hart 0 interrupts them.
    csrw mie, t0
1:  wfi
    csrr t0, mip
    andi t0, t0, MSI
    beqz t0, 1b
    fence

2:  la sp, {stacks}
    li t0, {stack_size}
3:  add sp, sp, t0
    addi a0, a0, -1
    bgez a0, 3b

.if {machine_mode}
    la t0, board_trap_entry
    csrw mtvec, t0
    li t0, (3 << 11) | (1 << 13)    // Stay in machine mode, with floating point on.
.else
    li t0, -1                       // The supervisor may reach all memory and read the clock.
    csrw pmpaddr0, t0
    csrw mcounteren, t0
    csrwi pmpcfg0, 0x1f
    li t0, 0xffff & ~(1 << ECALL_FROM_SUPERVISOR)
    csrw medeleg, t0
    li t0, SSI | STI
    csrw mideleg, t0
    li t0, SSI | STI | MSI
    csrw mie, t0
    la t0, machine_trap
    csrw mtvec, t0
    la t0, board_trap_entry
    csrw stvec, t0

    la t0, board_root_table
    srli t0, t0, 12
    li t1, 1
    slli t1, t1, {word} * 8 - 1     // The top bit selects Sv39, or Sv32.
    or t0, t0, t1
    csrw satp, t0
    sfence.vma

    li t0, (1 << 11) | (1 << 13)    // Return to supervisor mode, with floating point on.
.endif
    csrw mstatus, t0
    la t0, {boot}
    csrw mepc, t0
    mv a0, a1
    mret

park:
    wfi
    j park

// The timer and IPIs arrive in machine mode. Each is masked here and raised for the supervisor,
// which quiets its source and then makes an `ecall` to undo both.
.balign 4
machine_trap:
    csrw mscratch, t0
    csrr t0, mcause
    bgez t0, 2f
    andi t0, t0, 4                  // Cause 7 is the timer, 3 an IPI.
    bnez t0, 1f
    csrci mie, MSI
    csrsi mip, SSI
    j 3f
1:  li t0, MTI
    csrc mie, t0
    li t0, STI
    csrs mip, t0
    j 3f
2:  li t0, SSI | STI
    csrc mip, t0
    li t0, MSI | MTI
    csrs mie, t0
    csrr t0, mepc
    addi t0, t0, 4
    csrw mepc, t0
3:  csrr t0, mscratch
    mret

// Leaves that map the devices below 512 MiB, and the gigabyte of memory at 2 GiB.
.section .data.page_tables, "aw"
.balign 4096
.global board_root_table
board_root_table:
.equ DEVICE, 0xc7                   // Valid, read, write, accessed, dirty.
.equ MEMORY, 0xcf                   // And execute.
.if {word} == 8
    .8byte DEVICE, 0, (0x80000000 >> 2) | MEMORY
.else
    .set .Lentry, 0
    .rept 768
        .if .Lentry < 128
            .4byte (.Lentry << 20) | DEVICE
        .elseif .Lentry < 512
            .4byte 0
        .else
            .4byte (.Lentry << 20) | MEMORY
        .endif
        .set .Lentry, .Lentry + 1
    .endr
.endif
.balign 4096
.text
