// The first instructions of every CPU. They reach long mode on tables that map the first 4 GiB at zero
// and at the direct map, and the first 1 GiB at the kernel image's base.

.set IMAGE_BASE, {image_base}
.set PRESENT_WRITABLE, 0x3
.set HUGE, 0x80

.macro enable_long_mode
    mov $0x20, %eax                         // CR4.PAE
    mov %eax, %cr4
    mov $boot_root - IMAGE_BASE, %eax
    mov %eax, %cr3
    mov $0xc0000080, %ecx                   // EFER
    rdmsr
    or $0x100, %eax                         // LME
    wrmsr
    mov $0x80000011, %eax                   // CR0.PG, ET and PE, with the caches on
    mov %eax, %cr0
.endm

.pushsection .note.pvh, "a", @note
    .balign 4
    .long 4, 8, 18                          // XEN_ELFNOTE_PHYS32_ENTRY
    .asciz "Xen"
    .quad pvh_start - IMAGE_BASE
.popsection

.pushsection .text.boot, "ax"
.code32
.global pvh_start
pvh_start:
    cld
    lgdt boot_gdt_pointer - IMAGE_BASE
    enable_long_mode
    ljmp $0x10, $first_cpu_low - IMAGE_BASE

// Copied to low memory, where the other CPUs start in real mode.
.code16
.global trampoline_start, trampoline_end
trampoline_start:
    cli
    cld
    lgdtl %cs:boot_gdt_pointer - trampoline_start
    enable_long_mode
    ljmpl $0x10, $other_cpu_low - IMAGE_BASE
boot_gdt_pointer:
    .word 23
    .long boot_gdt - IMAGE_BASE
trampoline_end:

.code64
first_cpu_low:
    mov $early_stack_top, %rsp
    mov %ebx, %edi
    xor %ebp, %ebp
    mov ${first_cpu}, %rax
    call *%rax

other_cpu_low:
    mov $1f, %rax
    jmp *%rax
    // The stack is mapped only by the kernel's own tables, which may use the no-execute bit.
1:  mov $0xc0000080, %ecx
    rdmsr
    or {launch}+8(%rip), %eax
    wrmsr
    mov {launch}(%rip), %rax
    mov %rax, %cr3
    mov $1, %eax
    cpuid
    shr $24, %ebx                           // this CPU's APIC id
    mov {launch}+16(,%rbx,8), %rsp
    xor %ebp, %ebp
    mov %ebx, %edi
    call {other_cpu}
.popsection

.pushsection .data.boot, "aw"
.balign 4096
boot_root:
    .quad boot_low - IMAGE_BASE + PRESENT_WRITABLE
    .fill 255, 8, 0
    .quad boot_low - IMAGE_BASE + PRESENT_WRITABLE
    .fill 254, 8, 0
    .quad boot_high - IMAGE_BASE + PRESENT_WRITABLE
boot_low:
    .irp gib, 0, 1, 2, 3
    .quad boot_directories - IMAGE_BASE + \gib * 4096 + PRESENT_WRITABLE
    .endr
    .fill 508, 8, 0
boot_high:
    .fill 510, 8, 0
    .quad boot_directories - IMAGE_BASE + PRESENT_WRITABLE
    .quad 0
boot_directories:
    .set huge_page, 0
    .rept 2048
    .quad huge_page + HUGE + PRESENT_WRITABLE
    .set huge_page, huge_page + 0x200000
    .endr
boot_gdt:
    .quad 0, 0, 0x00af9b000000ffff
.popsection

.pushsection .bss.boot, "aw", @nobits
.balign 16
    .skip 32768
early_stack_top:
.popsection
