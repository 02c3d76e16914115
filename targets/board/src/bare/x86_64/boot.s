// SPDX-License-Identifier: MIT OR Apache-2.0

// Boot code. The PVH protocol starts CPU 0 at `_start` in 32-bit mode, with its start information
// in ebx. The other CPUs wake in real mode, in a copy of the trampoline, and join it there.

.equ CODE64, 8
.equ DATA, 16
.equ CODE32, 24

.section .note.pvh, "a", @note
.balign 4
    .long 4, 8, 18                  // Name size, value size, and the kind: a 32-bit entry point.
    .asciz "Xen"
    .quad _start

.section .text.boot, "ax"
.code16
.global board_trampoline, board_trampoline_end
board_trampoline:
    cli
    lgdtl %cs:gdt_pointer - board_trampoline
    mov $1, %eax                    // Protected mode, with the caches on.
    mov %eax, %cr0
    ljmpl $CODE32, $1f
gdt_pointer:
    .word gdt_end - gdt - 1
    .long gdt
board_trampoline_end:

.code32
.global _start
_start:
    lgdt gdt_pointer
1:  mov $DATA, %eax
    mov %eax, %ds
    mov %eax, %es
    mov %eax, %ss
    mov %ebx, %edi

    mov $(1 << 5) | (3 << 9), %eax  // Physical address extension, and SSE for programs.
    mov %eax, %cr4
    mov $board_root_table, %eax
    mov %eax, %cr3
    mov $0xc0000080, %ecx           // EFER: `syscall`, long mode and no-execute.
    rdmsr
    or $1 | (1 << 8) | (1 << 11), %eax
    wrmsr
    mov $0x80010023, %eax           // Paging, read-only pages that bind the kernel, x87 exceptions.
    mov %eax, %cr0
    ljmp $CODE64, $2f

.code64
2:  mov %edi, %edi
    mov $1, %eax                    // QEMU numbers the local APICs from 0.
    cpuid
    shr $24, %ebx
    imul ${cpu_size}, %ebx, %eax
    lea {cpus}(%rax), %eax          // In the kernel, the base of gs points at the CPU's id.
    mov %rbx, (%rax)
    xor %edx, %edx
    mov $0xc0000101, %ecx
    wrmsr
    inc %ebx
    imul ${stack_size}, %ebx
    lea {stacks}(%rbx), %rsp
    call {boot}

.section .data.boot, "aw"
.balign 8
gdt:
    .quad 0, 0x00af9b000000ffff, 0x00cf93000000ffff, 0x00cf9b000000ffff
    .quad 0x00cff3000000ffff, 0x00affb000000ffff    // A program's data and code.
.global board_task_descriptors
board_task_descriptors:
    .fill 2 * {max_cpus}, 8, 0
gdt_end:

// Emits `count` words that start at `first` and grow by `step`.
.macro series first, step, count
    .set .Lvalue, \first
    .rept \count
        .quad .Lvalue
        .set .Lvalue, .Lvalue + \step
    .endr
.endm

// The first 4 GiB, less the page at 0. The last of them holds devices and is uncached.
// The first 2 MiB appear again at 4 GiB, because the loader leaves its data in page 0.
.section .data.page_tables, "aw"
.equ WRITABLE, 3
.balign 4096
.global board_root_table
board_root_table:
    .quad gigabytes + WRITABLE
.balign 4096
gigabytes:
    .irp index, 0, 1, 2, 3, 4
        .quad large_pages + \index * 4096 + WRITABLE
    .endr
.balign 4096
large_pages:
    .quad small_pages + WRITABLE
    series 0x200083, 0x200000, 1535
    series 0xc000009b, 0x200000, 512
    .quad 0x83
.balign 4096
small_pages:
    .quad 0
    series 0x1003, 0x1000, 511
.text
