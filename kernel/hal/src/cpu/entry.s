// Every way into and out of the kernel.
//
// `escrow_enter_user` looks like a function that runs the program and returns at its next trap: the
// program's registers go straight to and from the caller's `Registers`, never through a kernel stack.

// All but rsp, in the layout of `Registers`. A load ends with rdi, which may be the base.
.macro each_register action, base
    \action rax, 0, \base
    \action rbx, 8, \base
    \action rcx, 16, \base
    \action rdx, 24, \base
    \action rsi, 32, \base
    \action rbp, 48, \base
    .irp number, 8, 9, 10, 11, 12, 13, 14, 15
    \action r\number, 8*\number, \base
    .endr
    \action rdi, 40, \base
.endm
.macro load_register name, at, base
    mov \name, [\base + \at]
.endm
.macro save_register name, at, base
    mov [\base + \at], \name
.endm

.macro return_from_user
    mov rsp, gs:[{kernel_stack}]
    .irp name, r15, r14, r13, r12, rbx, rbp
    pop \name
    .endr
    ret
.endm

.pushsection .text.escrow_entry, "ax"

// rdi: the registers. sil: whether `sysret` would restore them. Returns the vector and the error code.
.global escrow_enter_user
escrow_enter_user:
    .irp name, rbp, rbx, r12, r13, r14, r15
    push \name
    .endr
    mov gs:[{kernel_stack}], rsp
    mov gs:[{user_registers}], rdi
    test sil, sil
    jz 2f
    mov rsp, [rdi + {user_rsp}]
    each_register load_register, rdi
    swapgs
    sysretq
2:  push {user_data}
    push qword ptr [rdi + {user_rsp}]
    push qword ptr [rdi + {user_rflags}]
    push {user_code}
    push qword ptr [rdi + {user_rip}]
    each_register load_register, rdi
    swapgs
    iretq

.global escrow_syscall
escrow_syscall:
    swapgs
    mov gs:[{scratch}], rsp
    mov rsp, gs:[{user_registers}]
    each_register save_register, rsp
    mov [rsp + {user_rip}], rcx
    mov [rsp + {user_rflags}], r11
    mov rax, gs:[{scratch}]
    mov [rsp + {user_rsp}], rax
    mov eax, {syscall}
    return_from_user

// Sixteen bytes for each vector. They leave: vector, error code, rip, cs, rflags, rsp, ss.
.balign 16
.global escrow_vectors
escrow_vectors:
.set .Lvector, 0
.rept 256
    .balign 16
    .if .Lvector == 2
        jmp .Lnmi
    .else
        .if .Lvector > 31 || ((0x60227d00 >> (.Lvector & 31)) & 1) == 0
            push 0
        .endif
        .byte 0x68                          // push, with a 32-bit immediate
        .long .Lvector
        .if .Lvector == 1
            jmp .Ldebug
        .elseif .Lvector == 8 || .Lvector == 18
            jmp .Lfrom_kernel
        .else
            jmp .Ltrap
        .endif
    .endif
    .set .Lvector, .Lvector + 1
.endr

// GS may be the program's here, so this uses nothing but its own stack.
.Lnmi:
    cmp dword ptr [rip + {panics}], 0
    jne 2f
    .irp name, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11
    push \name
    .endr
    mov rdi, [rsp + 72]
    mov rsi, [rsp + 80]
    mov rdx, rbp
    cld
    call {sample}
    .irp name, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax
    pop \name
    .endr
    iretq
2:  hlt
    jmp 2b

// A program can delay a single step with `mov ss` until the kernel's first instruction, and the kernel's
// copies can meet its watchpoints. Ignore both.
.Ldebug:
    test byte ptr [rsp + 24], 3
    jnz .Lfrom_user
    push rax
    mov eax, {no_debug_status}
    mov dr6, rax
    pop rax
    add rsp, 16
    iretq

.Ltrap:
    test byte ptr [rsp + 24], 3
    jz .Lfrom_kernel
.Lfrom_user:
    swapgs
    push 2                                  // a gate leaves the program's DF and AC set
    popfq
    push rdi
    mov rdi, gs:[{user_registers}]
    each_register save_register, rdi
    pop qword ptr [rdi + 40]
    mov rax, [rsp + 16]
    mov [rdi + {user_rip}], rax
    mov rax, [rsp + 32]
    mov [rdi + {user_rflags}], rax
    mov rax, [rsp + 40]
    mov [rdi + {user_rsp}], rax
    pop rax
    pop rdx
    return_from_user

.Lfrom_kernel:
    .irp name, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11
    push \name
    .endr
    lea rdi, [rsp + 72]
    push qword ptr [rdi + 16]               // a frame for the interrupted code, for backtraces
    push rbp
    mov rbp, rsp
    cld
    call {kernel_trap}
    pop rbp
    pop rax
    .irp name, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax
    pop \name
    .endr
    add rsp, 16
    iretq

.global escrow_entry_end
escrow_entry_end:

.popsection
