//! Seccomp filters for tests.

use libc::*;

use crate::sys::Errno;
use crate::{sys, try_sys};

pub const ALLOW: sock_filter = step(BPF_RET, 0, SECCOMP_RET_ALLOW);

/// A test skips `if_not` instructions where it fails.
pub const fn step(code: u32, if_not: u8, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: if_not, k }
}

/// Gives `answer` where the word at `offset` of the call's description is `value`.
pub const fn on_word(offset: u32, value: u32, answer: u32) -> [sock_filter; 4] {
    [step(BPF_LD | BPF_ABS, 0, offset), step(BPF_JMP | BPF_JEQ, 1, value), step(BPF_RET, 0, answer), ALLOW]
}

pub fn install(program: &[sock_filter], flags: u64) -> Result<usize, Errno> {
    try_sys!(
        SYS_seccomp,
        SECCOMP_SET_MODE_FILTER,
        flags,
        &[program.len(), program.as_ptr().expose_provenance()]
    )
}

/// Has the call `number` get `answer` from now on.
pub fn answer(number: i64, answer: u32) {
    install(&on_word(0, number as u32, answer), 0).unwrap();
}

pub const fn fail_with(errno: i32) -> u32 {
    SECCOMP_RET_ERRNO | errno as u32
}

pub fn forbid_new_privileges() {
    sys!(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
}

pub fn has_no_new_privileges() -> bool {
    sys!(SYS_prctl, PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) == 1
}
