// SPDX-License-Identifier: MIT OR Apache-2.0

// The trap entry. It saves what a call or a nested trap may overwrite, on the current stack.
// The target is soft-float, so there are no vector registers to save.

.equ FRAME, 22 * 8

.macro transfer op
    \op x2, x3, [sp, 2 * 8]
    \op x4, x5, [sp, 4 * 8]
    \op x6, x7, [sp, 6 * 8]
    \op x8, x9, [sp, 8 * 8]
    \op x10, x11, [sp, 10 * 8]
    \op x12, x13, [sp, 12 * 8]
    \op x14, x15, [sp, 14 * 8]
    \op x16, x17, [sp, 16 * 8]
    \op x18, x30, [sp, 18 * 8]
.endm

.text
.balign 2048
.global board_vectors
board_vectors:
.irp vector, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    .balign 128
    .if \vector == 8 || \vector == 9    // An exception or an interrupt at EL0.
        stp x0, x1, [sp, -16]!
        mov x0, \vector
        b board_user_trap
    .else
        stp x0, x1, [sp, -FRAME]!
        mov x0, \vector
        b 1f
    .endif
.endr

1:  transfer stp
    mrs x1, esr_el1
    mrs x2, far_el1
    mrs x3, elr_el1
    mrs x4, spsr_el1
    stp x3, x4, [sp, 20 * 8]
    add x3, sp, 20 * 8
    bl {trap}
    ldp x3, x4, [sp, 20 * 8]
    msr elr_el1, x3
    msr spsr_el1, x4
    transfer ldp
    ldp x0, x1, [sp], FRAME
    eret

// Copies a word, and returns whether it could. See `copy_word` in `tables.rs`.
.global board_copy_word, board_copy_refused
board_copy_word:
    ldr x1, [x1]
    str x1, [x0]
    mov x0, 1
    ret
board_copy_refused:
    mov x0, 0
    ret
