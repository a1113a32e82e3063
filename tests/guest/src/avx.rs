//! A register that only XSAVE keeps. These programs are built without AVX, so nothing else changes it.

use std::arch::asm;

/// Sets the upper half of `ymm15`.
pub fn set_upper(value: u64) {
    // SAFETY: the lower half stays as it is, and `xmm0` is declared.
    unsafe { asm!("vmovq xmm0, {}", "vinserti128 ymm15, ymm15, xmm0, 1", in(reg) value, out("xmm0") _) }
}

pub fn upper() -> u64 {
    let value;
    // SAFETY: it changes only what it declares.
    unsafe { asm!("vextracti128 xmm0, ymm15, 1", "vmovq {}, xmm0", out(reg) value, out("xmm0") _) }
    value
}

/// Makes a call with `value` there, and gives its result and what is there afterwards. The C library's string
/// functions would clear it.
pub fn across_call(value: u64, number: i64, arguments: [u64; 2]) -> (i64, u64) {
    let result;
    set_upper(value);
    // SAFETY: as for any call that a test makes.
    unsafe {
        asm!(
            "syscall",
            inout("rax") number => result, in("rdi") arguments[0], in("rsi") arguments[1], out("rcx") _, out("r11") _,
        )
    }
    (result, upper())
}
