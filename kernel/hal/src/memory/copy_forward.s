// Copies rdx bytes from rsi to rdi, lowest first, then runs `finish`. The ranges may overlap if rdi is
// the lower. It keeps rax and uses no stack. Emulators run plain moves far faster than `rep movsb`.
.ifndef .Lcopy_forward_defined
.set .Lcopy_forward_defined, 1
.macro copy_forward finish
    cmp rdx, 8
    jb 6f
    cmp rdx, 128
    jb 3f
2:  .irp at, 0, 16, 32, 48, 64, 80, 96, 112
    mov rcx, [rsi + \at]
    mov r8, [rsi + \at + 8]
    mov [rdi + \at], rcx
    mov [rdi + \at + 8], r8
    .endr
    add rsi, 128
    add rdi, 128
    sub rdx, 128
    cmp rdx, 128
    jae 2b
    cmp rdx, 8
    jb 6f
3:  cmp rdx, 32
    jbe 5f
4:  .irp at, 0, 8, 16, 24
    mov rcx, [rsi + \at]
    mov [rdi + \at], rcx
    .endr
    add rsi, 32
    add rdi, 32
    sub rdx, 32
    cmp rdx, 32
    ja 4b
    cmp rdx, 8
    jb 6f
    // From here on, each case loads from both ends before it stores.
5:  mov rcx, [rsi]
    cmp rdx, 16
    ja 9f
    mov r8, [rsi + rdx - 8]
    mov [rdi], rcx
    mov [rdi + rdx - 8], r8
    \finish
9:  mov r9, [rsi + 8]
    mov r10, [rsi + rdx - 16]
    mov r8, [rsi + rdx - 8]
    mov [rdi], rcx
    mov [rdi + 8], r9
    mov [rdi + rdx - 16], r10
    mov [rdi + rdx - 8], r8
    \finish
6:  cmp edx, 4
    jb 7f
    mov ecx, [rsi]
    mov r8d, [rsi + rdx - 4]
    mov [rdi], ecx
    mov [rdi + rdx - 4], r8d
    \finish
7:  test edx, edx
    jz 8f
    mov r9d, edx
    shr r9d, 1
    movzx ecx, byte ptr [rsi]
    movzx r10d, byte ptr [rsi + r9]
    movzx r8d, byte ptr [rsi + rdx - 1]
    mov [rdi], cl
    mov [rdi + r9], r10b
    mov [rdi + rdx - 1], r8b
8:  \finish
.endm
.endif
