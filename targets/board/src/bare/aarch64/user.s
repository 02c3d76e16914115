// SPDX-License-Identifier: MIT OR Apache-2.0

// Entering user mode, and coming back. A trap finds the kernel's stack pointer as it was left here.

.macro user_registers op, base
    \op x2, x3, [\base, 2 * 8]
    \op x4, x5, [\base, 4 * 8]
    \op x6, x7, [\base, 6 * 8]
    \op x8, x9, [\base, 8 * 8]
    \op x10, x11, [\base, 10 * 8]
    \op x12, x13, [\base, 12 * 8]
    \op x14, x15, [\base, 14 * 8]
    \op x16, x17, [\base, 16 * 8]
    \op x18, x19, [\base, 18 * 8]
    \op x20, x21, [\base, 20 * 8]
    \op x22, x23, [\base, 22 * 8]
    \op x24, x25, [\base, 24 * 8]
    \op x26, x27, [\base, 26 * 8]
    \op x28, x29, [\base, 28 * 8]
.endm

.text
// Runs the context in x0. It returns the vector of a trap, with only x19, x29 and sp as they were.
.global board_run_user
board_run_user:
    stp x0, x19, [sp, -32]!
    stp x29, x30, [sp, 16]
    ldp x30, x1, [x0, 30 * 8]
    ldp x2, x3, [x0, 32 * 8]
    msr sp_el0, x1
    msr elr_el1, x2
    msr spsr_el1, x3
    user_registers ldp, x0
    ldp x0, x1, [x0]
    eret

// From `trap.s`, with the program's x0 and x1 pushed, and the vector in x0.
.global board_user_trap
board_user_trap:
    ldr x1, [sp, 16]
    user_registers stp, x1
    ldp x2, x3, [sp], 16
    stp x2, x3, [x1]
    mrs x2, sp_el0
    mrs x3, elr_el1
    mrs x4, spsr_el1
    stp x30, x2, [x1, 30 * 8]
    stp x3, x4, [x1, 32 * 8]
    ldp x29, x30, [sp, 16]
    ldp x1, x19, [sp], 32
    ret

// Load and save the thread pointer, the two floating-point controls and the vectors, at x0.
.arch_extension fp
.arch_extension simd
.macro vector_registers op
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31
        \op q\n, [x0, 32 + \n * 16]
    .endr
.endm

.global board_resume_user, board_suspend_user
board_resume_user:
    ldr x1, [x0]
    ldp x2, x3, [x0, 16]
    msr tpidr_el0, x1
    msr fpcr, x2
    msr fpsr, x3
    vector_registers ldr
    ret

board_suspend_user:
    mrs x1, tpidr_el0
    mrs x2, fpcr
    mrs x3, fpsr
    str x1, [x0]
    stp x2, x3, [x0, 16]
    vector_registers str
    ret
.arch_extension nofp
