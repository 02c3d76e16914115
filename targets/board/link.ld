/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/* The layout of a kernel image. The build script supplies LOAD_ADDRESS; QEMU zeroes .bss. */

ENTRY(_start)

SECTIONS {
    . = LOAD_ADDRESS;
    .text : { KEEP(*(.text.boot)) *(.text .text.*) }
    .note.pvh : { KEEP(*(.note.pvh)) }

    /* QEMU traps every write to a page that holds code, so data starts on a fresh one. */
    . = ALIGN(4096);
    .rodata : { *(.rodata .rodata.* .srodata .srodata.*) }
    .got : { *(.got .got.*) }
    .data : { *(.data .data.* .sdata .sdata.*) }
    .bss : { *(.sbss .sbss.* .bss .bss.*) }
    . = ALIGN(4096);
    board_image_end = .;

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr) }
}
