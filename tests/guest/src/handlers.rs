//! Signal handlers that look at their frames.

use libc::{SA_SIGINFO, sigaction, siginfo_t, ucontext_t};

pub type Handler = extern "C" fn(i32, &siginfo_t, &mut ucontext_t);

pub fn handle(signal: i32, handler: Handler) {
    // SAFETY: an all-zero action is a valid one, and the handler has the signature that `SA_SIGINFO` asks for.
    let outcome = unsafe {
        let action = sigaction { sa_sigaction: handler as usize, sa_flags: SA_SIGINFO, ..std::mem::zeroed() };
        sigaction(signal, &action, std::ptr::null_mut())
    };
    assert_eq!(outcome, 0);
}

/// The word at `index` of a `siginfo_t`. Its fields start at 2.
pub fn word_of(info: &siginfo_t, index: usize) -> u64 {
    // SAFETY: the structure is 128 bytes of integers, which the kernel has filled.
    unsafe { (*std::ptr::from_ref(info).cast::<[u64; 16]>())[index] }
}
