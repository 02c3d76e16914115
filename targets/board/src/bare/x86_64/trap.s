// SPDX-License-Identifier: MIT OR Apache-2.0

// The trap entry: a 16-byte stub for each vector, then code that saves what a call may overwrite.
// The target has no red zone and no vector registers, so the current stack serves.

.text
.balign 16
.global board_trap_stubs
board_trap_stubs:
.set .Lvector, 0
.rept {vectors}
    .balign 16
    // The CPU pushes an error code for vectors 8, 10 to 14, 17, 21, 29 and 30 only.
    .if ((0x60227d00 >> .Lvector) & 1) == 0
        push $0
    .endif
    push $.Lvector
    jmp 1f
    .set .Lvector, .Lvector + 1
.endr

1:  testb $3, 3 * 8(%rsp)           // The ring of the saved code selector.
    jnz board_user_trap
    // With the CPU's five words and the stub's two, these nine keep the stack aligned.
    .irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11
        push %\register
    .endr
    mov 9 * 8(%rsp), %rdi           // The vector, error code, address, saved rip and rflags.
    mov 10 * 8(%rsp), %rsi
    mov %cr2, %rdx
    lea 11 * 8(%rsp), %rcx
    mov 13 * 8(%rsp), %r8
    cld
    call {trap}
    .irp register, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax
        pop %\register
    .endr
    add $16, %rsp
    iretq

// Copies a word, and returns whether it could. See `copy_word` in `tables.rs`.
.global board_copy_word, board_copy_refused
board_copy_word:
    mov (%rsi), %rax
    mov %rax, (%rdi)
    mov $1, %eax
    ret
board_copy_refused:
    xor %eax, %eax
    ret
