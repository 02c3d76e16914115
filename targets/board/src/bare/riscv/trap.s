// SPDX-License-Identifier: MIT OR Apache-2.0

// The trap entry. It saves what a call or a nested trap may overwrite, on the current stack.

.equ FLOAT_AREA, 36 * {word}        // After a slot per register, then sepc, sstatus and fcsr.
.equ FRAME, FLOAT_AREA + {float} * 32 * 8

.macro transfer word_op, float_op
    .irp n, 1, 5, 6, 7, 10, 11, 12, 13, 14, 15, 16, 17, 28, 29, 30, 31
        \word_op x\n, \n * {word}(sp)
    .endr
    .if {float}
        .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 10, 11, 12, 13, 14, 15, 16, 17, 28, 29, 30, 31
            \float_op f\n, FLOAT_AREA + \n * 8(sp)
        .endr
    .endif
.endm

.macro trap_entry store, load, mode
    addi sp, sp, -FRAME
    transfer \store, fsd
    .if {float}
        frcsr t0
        \store t0, 34 * {word}(sp)
    .endif
    csrr a0, \mode\()cause
    csrr a1, \mode\()tval
    csrr a2, \mode\()epc
    csrr a3, \mode\()status
    \store a2, 32 * {word}(sp)
    \store a3, 33 * {word}(sp)
    addi a2, sp, 32 * {word}
    call {trap}
    \load t0, 32 * {word}(sp)
    csrw \mode\()epc, t0
    \load t0, 33 * {word}(sp)
    csrw \mode\()status, t0
    .if {float}
        \load t0, 34 * {word}(sp)
        fscsr t0
    .endif
    // Break the reservation of an interrupted lr/sc pair, by a store to an unused slot.
    sc.w zero, zero, (sp)
    transfer \load, fld
    addi sp, sp, FRAME
    \mode\()ret
.endm

.macro trap_entry_in mode
    .if {word} == 8
        trap_entry sd, ld, \mode
    .else
        trap_entry sw, lw, \mode
    .endif
.endm

.text
.option push
.option arch, +a
.if {float}
    .option arch, +d
.endif
.balign 4
.global board_trap_entry
board_trap_entry:
.if {machine_mode}
    trap_entry_in m
.else
    trap_entry_in s
.endif
.option pop

// Copies a word, and returns whether it could. See `copy_word` in `tables.rs`.
.global board_copy_word, board_copy_refused
board_copy_word:
.if {word} == 8
    ld a1, (a1)
    sd a1, (a0)
.else
    lw a1, (a1)
    sw a1, (a0)
.endif
    li a0, 1
    ret
board_copy_refused:
    li a0, 0
    ret
