// SPDX-License-Identifier: MIT OR Apache-2.0

// Entering user mode, and coming back. While a program runs, traps have an entry of their own, and
// sscratch points at the context. The kernel may use floating point, so that is switched here too.

.macro all_but_a0 word_op, float_op
    .irp n, 1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31
        \word_op x\n, \n * 8(a0)
    .endr
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31
        \float_op f\n, ({float} + \n) * 8(a0)
    .endr
.endm

.macro kernel_registers word_op, float_op
    .set .Lslot, 0
    .irp register, ra, gp, tp, s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11
        \word_op \register, .Lslot(sp)
        .set .Lslot, .Lslot + 8
    .endr
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11
        \float_op fs\n, .Lslot + \n * 8(sp)
    .endr
.endm

.text
.option push
.option arch, +a, +d
// Runs the context in a0, and returns at a trap as a C function does.
.global board_run_user
board_run_user:
    addi sp, sp, -28 * 8
    kernel_registers sd, fsd
    sd sp, {kernel_stack} * 8(a0)
    csrw sscratch, a0
    la t0, 1f
    csrw stvec, t0
    ld t0, (a0)
    csrw sepc, t0
    li t0, 1 << 8                   // The previous mode is the user's.
    csrc sstatus, t0
    ld t0, {float_status} * 8(a0)
    fscsr t0
    // Break a reservation of the kernel's or another thread's, by a store to an unused slot.
    addi t0, sp, 27 * 8
    sc.w zero, zero, (t0)
    all_but_a0 ld, fld
    ld a0, 10 * 8(a0)
    sret

.balign 4
1:  csrrw a0, sscratch, a0
    all_but_a0 sd, fsd
    csrr t0, sscratch
    sd t0, 10 * 8(a0)
    csrr t0, sepc
    sd t0, (a0)
    fscsr t0, zero
    sd t0, {float_status} * 8(a0)
    la t0, board_trap_entry
    csrw stvec, t0
    ld sp, {kernel_stack} * 8(a0)
    kernel_registers ld, fld
    addi sp, sp, 28 * 8
    ret
.option pop
