// The only kernel code that touches user memory. Each routine returns a value in rax, and in rdx
// whether it faulted, in which case the value is the address. None uses the stack, so after a page
// fault in any of them the handler just continues at `escrow_user_fault`.

.macro open_user_memory
    cmp byte ptr [rip + {has_smap}], 0
    je 22f
    stac
22:
.endm

.macro user_access_done
    jmp .Luser_done
.endm

.pushsection .text.escrow_user, "ax"
.global escrow_user_copy, escrow_user_string, escrow_user_load, escrow_user_exchange, escrow_user_fault

// rdi: to. rsi: from. rdx: length.
escrow_user_copy:
    open_user_memory
    copy_forward user_access_done

// rdi: to. rsi: from. rdx: limit. Copies up to a NUL and returns its index, or else the limit.
// A word is read only if it lies within the limit and within one page.
escrow_user_string:
    open_user_memory
    xor eax, eax
    movabs r9, 0x0101010101010101
    movabs r10, 0x8080808080808080
2:  lea rcx, [rax + 8]
    cmp rcx, rdx
    ja 3f
    lea ecx, [rsi + rax]
    and ecx, 4095
    cmp ecx, 4088
    ja 3f
    mov rcx, [rsi + rax]
    mov [rdi + rax], rcx
    add rax, 8
    mov r8, rcx
    sub r8, r9
    not rcx
    and rcx, r8
    and rcx, r10                            // its lowest bit is in the first zero byte
    jz 2b
    bsf rcx, rcx
    shr ecx, 3
    lea rax, [rax + rcx - 8]
    jmp .Luser_done
3:  cmp rax, rdx
    je .Luser_done
    movzx ecx, byte ptr [rsi + rax]
    mov [rdi + rax], cl
    test ecx, ecx
    jz .Luser_done
    add rax, 1
    jmp 2b

// rdi: address.
escrow_user_load:
    open_user_memory
    mov eax, [rdi]
    jmp .Luser_done

// rdi: address. esi: expected. edx: new.
escrow_user_exchange:
    open_user_memory
    mov eax, esi
    lock cmpxchg [rdi], edx
.Luser_done:
    xor edx, edx
.Luser_close:
    cmp byte ptr [rip + {has_smap}], 0
    je 2f
    clac
2:  ret

escrow_user_fault:
    mov rax, cr2
    mov edx, 1
    jmp .Luser_close

.popsection
