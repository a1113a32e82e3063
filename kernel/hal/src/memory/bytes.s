// The compiler's memory routines. They replace the weak built-in ones, which use `rep` prefixes.

.pushsection .text.escrow_bytes, "ax"
.global memcpy, memmove, memset, memcmp, bcmp, escrow_memmove, escrow_memset

escrow_memmove:
memmove:
    mov rcx, rdi
    sub rcx, rsi
    cmp rcx, rdx
    jb .Lmove_backward
memcpy:
    mov rax, rdi
.Lmove_forward:
    copy_forward ret

// The last 32 bytes or fewer are loaded before any is stored, so their direction does not matter.
.Lmove_backward:
    mov rax, rdi
2:  cmp rdx, 32
    jbe .Lmove_forward
    .irp at, 8, 16, 24, 32
    mov rcx, [rsi + rdx - \at]
    mov [rdi + rdx - \at], rcx
    .endr
    sub rdx, 32
    jmp 2b

escrow_memset:
memset:
    mov rax, rdi
    movzx esi, sil
    movabs rcx, 0x0101010101010101
    imul rsi, rcx
    cmp rdx, 8
    jb 5f
    mov [rdi + rdx - 8], rsi
    cmp rdx, 128
    jb 3f
2:  .irp at, 0, 16, 32, 48, 64, 80, 96, 112
    mov [rdi + \at], rsi
    mov [rdi + \at + 8], rsi
    .endr
    add rdi, 128
    sub rdx, 128
    cmp rdx, 128
    jae 2b
3:  sub rdx, 8
    jbe 4f
    mov [rdi], rsi
    add rdi, 8
    jmp 3b
4:  ret
5:  sub rdx, 1
    jb 4b
    mov [rdi + rdx], sil
    jmp 5b

memcmp:
bcmp:
2:  cmp rdx, 8
    jb 3f
    mov rax, [rdi]
    mov rcx, [rsi]
    add rdi, 8
    add rsi, 8
    sub rdx, 8
    cmp rax, rcx
    je 2b
    bswap rax
    bswap rcx
    cmp rax, rcx
    sbb eax, eax
    or eax, 1
    ret
3:  xor eax, eax
4:  sub rdx, 1
    jb 5f
    movzx eax, byte ptr [rdi]
    movzx ecx, byte ptr [rsi]
    add rdi, 1
    add rsi, 1
    sub eax, ecx
    jz 4b
5:  ret

.popsection
