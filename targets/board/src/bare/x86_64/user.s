// SPDX-License-Identifier: MIT OR Apache-2.0

// Entering user mode, and coming back. The stack that the CPU switches to on a trap is the thread's
// context, so the registers are pushed straight into their places. Interrupts are masked throughout.

.text
// Runs the context in rdi. It returns at a trap, with only rbx, rbp and rsp as they were.
.global board_run_user
board_run_user:
    push %rbx
    push %rbp
    mov %rsp, %gs:{kernel_stack}
    lea {frame}(%rdi), %rax
    mov %rax, %gs:{trap_stack}
    mov %rdi, %rsp
    .irp register, r15, r14, r13, r12, rbp, rbx, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax
        pop %\register
    .endr
    add $16, %rsp
    swapgs
    iretq

// `syscall` switches no stack and pushes nothing. The context has the two selectors already.
.global board_system_call
board_system_call:
    swapgs
    mov %rsp, %gs:{user_stack}
    mov %gs:{trap_stack}, %rsp
    sub $8, %rsp
    push %gs:{user_stack}
    push %r11                       // The flags.
    mov %rcx, -16(%rsp)             // The address to return to.
    sub $24, %rsp
    push ${system_call}
    jmp 1f

// From `trap.s`, with the CPU's five words, an error code and the vector pushed.
.global board_user_trap
board_user_trap:
    swapgs
    cld
1:  .irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11, rbx, rbp, r12, r13, r14, r15
        push %\register
    .endr
    mov %gs:{kernel_stack}, %rsp
    pop %rbp
    pop %rbx
    ret
