//! A tracer's side of `ptrace`.

use libc::*;

use crate::sys::Errno;
use crate::{fork, sys, try_sys};

/// The status of a stop at a call, with `PTRACE_O_TRACESYSGOOD`.
pub const AT_CALL: i32 = stopped(SIGTRAP | 0x80);

pub const fn stopped(signal: i32) -> i32 {
    signal << 8 | 0x7f
}

pub const fn event(number: i32) -> i32 {
    stopped(SIGTRAP | number << 8)
}

pub fn stop_self() {
    sys!(SYS_tkill, sys!(SYS_gettid), SIGSTOP);
}

#[derive(Clone, Copy)]
pub struct Tracee(pub i32);

impl Tracee {
    /// A child that is stopped before `body`.
    pub fn start(options: i32, body: impl FnOnce()) -> Self {
        let child = fork(|| {
            sys!(SYS_ptrace, PTRACE_TRACEME, 0, 0, 0);
            stop_self();
            body();
        });
        let tracee = Self(child.pid);
        assert_eq!(tracee.wait(), stopped(SIGSTOP));
        tracee.request(PTRACE_SETOPTIONS, 0, (options | PTRACE_O_TRACESYSGOOD) as usize).unwrap();
        tracee
    }

    pub fn request(self, request: u32, address: usize, data: usize) -> Result<usize, Errno> {
        try_sys!(SYS_ptrace, request, self.0, address, data)
    }

    /// For a request that writes a `T` of plain integers.
    pub fn get<T>(self, request: u32, address: usize) -> Result<T, Errno> {
        // SAFETY: any bytes make such a `T`.
        let mut value: T = unsafe { std::mem::zeroed() };
        self.request(request, address, (&raw mut value).expose_provenance()).map(|_| value)
    }

    pub fn wait(self) -> i32 {
        let mut status = 0;
        assert_eq!(sys!(SYS_wait4, self.0, &raw mut status, __WALL, 0), self.0 as usize);
        status
    }

    /// Lets it go on, and gives its next status.
    #[track_caller]
    pub fn resume(self, request: u32, signal: i32) -> i32 {
        self.request(request, 0, signal as usize).unwrap();
        self.wait()
    }

    pub fn registers(self) -> user_regs_struct {
        self.get(PTRACE_GETREGS, 0).unwrap()
    }

    pub fn change_registers(self, change: impl FnOnce(&mut user_regs_struct)) {
        let mut registers = self.registers();
        change(&mut registers);
        self.request(PTRACE_SETREGS, 0, (&raw const registers).expose_provenance()).unwrap();
    }

    /// Lets it run to the start of the call `number`.
    pub fn run_to(self, number: i64) {
        while self.registers().orig_rax != number as u64 {
            assert_eq!(self.resume(PTRACE_SYSCALL, 0), AT_CALL);
        }
    }

    /// `process_vm_readv` or `process_vm_writev` of one word. Gives the word afterwards.
    pub fn transfer(self, call: i64, address: usize, mut word: u64) -> Result<u64, Errno> {
        try_sys!(call, self.0, &[(&raw mut word).expose_provenance(), 8], 1, &[address, 8], 1, 0)
            .map(|_| word)
    }
}
