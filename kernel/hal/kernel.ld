/* The kernel is loaded at 1 MiB and runs in the top 2 GiB. Parts with different rights share no page. */

IMAGE_BASE = 0xffffffff80000000;

ENTRY(pvh_start_physical)
EXTERN(pvh_start memcpy memmove memset memcmp bcmp)

PHDRS {
    text PT_LOAD FLAGS(5);
    rodata PT_LOAD FLAGS(4);
    data PT_LOAD FLAGS(6);
    note PT_NOTE FLAGS(4);
}

SECTIONS {
    . = IMAGE_BASE + 1M;
    image_start = .;
    .text : AT(ADDR(.text) - IMAGE_BASE) { KEEP(*(.text.boot)) *(.text .text.*) } :text

    . = ALIGN(4K);
    image_text_end = .;
    .note : AT(ADDR(.note) - IMAGE_BASE) { KEEP(*(.note.pvh)) } :rodata :note
    .rodata : AT(ADDR(.rodata) - IMAGE_BASE) { *(.rodata .rodata.* .data.rel.ro .data.rel.ro.*) } :rodata
    .got : AT(ADDR(.got) - IMAGE_BASE) { *(.got .got.*) } :rodata

    . = ALIGN(4K);
    image_rodata_end = .;
    .data : AT(ADDR(.data) - IMAGE_BASE) { *(.data .data.*) } :data
    .bss : AT(ADDR(.bss) - IMAGE_BASE) { *(.bss .bss.* COMMON) } :data

    . = ALIGN(4K);
    image_end = .;

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .note.*) }
}

pvh_start_physical = pvh_start - IMAGE_BASE;
