// The vDSO: a shared object of one page, with which programs read the clocks without a call.
// It repeats the sum of `time::now`. The kernel fills in `.Lfacts` in its copy of the page.

.pushsection .rodata.vdso, "a"
.balign 16
.global escrow_vdso_start, escrow_vdso_facts, escrow_vdso_end
escrow_vdso_start:
.Lbase:
    .byte 0x7f, 0x45, 0x4c, 0x46, 2, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0
    .short 3, 62                                    // ET_DYN, EM_X86_64
    .long 1
    .quad 0, .Lsegments - .Lbase, 0
    .long 0
    .short 64, 56, 2, 64, 0, 0
.Lsegments:
    .long 1, 5                                      // PT_LOAD, read and execute
    .quad 0, 0, 0, .Lend - .Lbase, .Lend - .Lbase, 4096
    .long 2, 4                                      // PT_DYNAMIC, read
    .quad .Ldynamic - .Lbase, .Ldynamic - .Lbase, .Ldynamic - .Lbase
    .quad .Lsymbols - .Ldynamic, .Lsymbols - .Ldynamic, 8
.Ldynamic:
    .quad 4, .Lhash - .Lbase                        // DT_HASH
    .quad 5, .Lnames - .Lbase                       // DT_STRTAB
    .quad 6, .Lsymbols - .Lbase                     // DT_SYMTAB
    .quad 10, .Lnames_end - .Lnames                 // DT_STRSZ
    .quad 11, 24                                    // DT_SYMENT
    .quad 14, .Lown_name - .Lnames                  // DT_SONAME
    .quad 0x6ffffff0, .Lsymbol_versions - .Lbase    // DT_VERSYM
    .quad 0x6ffffffc, .Lversions - .Lbase           // DT_VERDEF, without which Go's runtime crashes
    .quad 0x6ffffffd, 2                             // DT_VERDEFNUM
    .quad 0, 0

.macro vdso_symbol name, code
    .long \name - .Lnames
    .byte 0x12, 0                                   // A global function
    .short 1
    .quad \code - .Lbase, 0
.endm

.Lsymbols:
    .zero 24
    vdso_symbol .Lclock_gettime_name, .Lclock_gettime
    vdso_symbol .Lgettimeofday_name, .Lgettimeofday
    vdso_symbol .Ltime_name, .Ltime

escrow_vdso_facts:
.Lfacts:
    .quad 0, 0, 0                                   // TSC at boot, nanoseconds per tick, wall clock at boot
.Lslew:
    .quad 0, 0, 0, 0                                // time::Slew

.Lhash:
    .long 1, 4, 1, 0, 2, 3, 0                       // One bucket, whose chain has every symbol
.Lversions:
    .short 1, 1, 1, 1                               // The object itself
    .long 0x0deebfa1, 20, 28, .Lown_name - .Lnames, 0
    .short 1, 0, 2, 1                               // Number 2. Each name comes with its ELF hash
    .long 0x03ae75f6, 20, 0, .Lversion_name - .Lnames, 0
.Lsymbol_versions:
    .short 0, 2, 2, 2
.Lnames:
    .byte 0
.Lown_name: .asciz "linux-vdso.so.1"
.Lversion_name: .asciz "LINUX_2.6"
.Lclock_gettime_name: .asciz "__vdso_clock_gettime"
.Lgettimeofday_name: .asciz "__vdso_gettimeofday"
.Ltime_name: .asciz "__vdso_time"
.Lnames_end:

// Takes the nanoseconds at boot in r8, and gives the seconds in rax and the nanoseconds in rdx.
.Lread_clock:
    mov r9, -1
// The same, slewed unless r9 is zero.
.Lread_either_clock:
    mov r10, [rip + .Lslew]
    lfence
    rdtsc
    shl rdx, 32
    or rax, rdx
    sub rax, [rip + .Lfacts]
    mul qword ptr [rip + .Lfacts + 8]
    shrd rax, rdx, 32
    test r10, r9
    jz 2f
    test r10b, 1
    jnz .Lread_either_clock
    sub rax, [rip + .Lslew + 8]
    mul qword ptr [rip + .Lslew + 24]
    shrd rax, rdx, 32
    add rax, [rip + .Lslew + 16]
2:  cmp r10, [rip + .Lslew]
    jne .Lread_either_clock
    add rax, r8
    xor edx, edx
    mov ecx, 1000000000
    div rcx
    ret

.Lclock_gettime:
    mov r8, [rip + .Lfacts + 16]
    cmp edi, 7
    ja 3f
    mov eax, 0x21                                   // The two real-time clocks
    bt eax, edi
    jc 2f
    xor r8d, r8d
    mov eax, 0xd2                                   // The four that count from boot
    bt eax, edi
    jnc 3f
2:  mov r9d, edi
    sub r9, 4                                       // CLOCK_MONOTONIC_RAW
    neg r9
    sbb r9, r9
    call .Lread_either_clock
    mov [rsi], rax
    mov [rsi + 8], rdx
    xor eax, eax
    ret
3:  mov eax, 228
    syscall
    ret

.Lgettimeofday:
    test rdi, rdi
    jz 2f
    mov r8, [rip + .Lfacts + 16]
    call .Lread_clock
    mov [rdi], rax
    mov eax, edx
    xor edx, edx
    mov ecx, 1000
    div ecx
    mov [rdi + 8], rax
2:  xor eax, eax
    test rsi, rsi
    jz 3f
    mov [rsi], rax
3:  ret

.Ltime:
    mov r8, [rip + .Lfacts + 16]
    call .Lread_clock
    test rdi, rdi
    jz 2f
    mov [rdi], rax
2:  ret
.Lend:
escrow_vdso_end:
.popsection
