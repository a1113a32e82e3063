//! A thread's registers as a debugger sees them, through `ptrace` or in a core.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_hal::task::{self, FpuState};
use escrow_hal::user::{Registers, USER_END};
use zerocopy::IntoBytes;

use super::Caller;
use super::signal::{ERESTARTNOHAND, ERESTARTSYS, InterruptedCall};
use crate::Result;

/// In `orig_rax`: the thread is in no call.
pub const NO_CALL: u64 = u64::MAX;
/// In `struct user_regs_struct`.
pub const WORDS: usize = 27;

/// By the type of their note in a core.
#[derive(Clone, Copy)]
pub enum Regset {
    General = 1,
    Floating = 2,
    Extended = 0x202,
}

#[derive(Clone)]
pub struct ThreadState {
    pub registers: Registers,
    /// `orig_rax`
    pub call: u64,
    /// Those of FS and GS.
    pub bases: [u64; 2],
    fpu: FpuState,
}

/// A word of `struct user_regs_struct`.
enum Word<'a> {
    Any(&'a mut u64),
    Address(&'a mut u64),
    /// There is no other code segment to change to.
    Selector(u64),
}

impl Regset {
    pub fn new(note: u64) -> Result<Self> {
        match [Self::General, Self::Floating, Self::Extended].into_iter().find(|&set| set as u64 == note) {
            Some(Self::Extended) if FpuState::features().is_none() => Err(Errno::ENODEV),
            set => set.ok_or(Errno::EINVAL),
        }
    }

    pub fn bytes(self) -> usize {
        match self {
            Self::General => WORDS * size_of::<u64>(),
            Self::Floating => FpuState::LEGACY_LEN,
            Self::Extended => size_of::<FpuState>(),
        }
    }
}

pub fn failure(errno: Errno) -> u64 {
    u64::from(errno.0).wrapping_neg()
}

impl ThreadState {
    /// As on Linux, an interrupted call shows as having failed with the code that says how it restarts.
    pub fn of(caller: &Caller, call: u64) -> Self {
        let (call, rax) =
            caller.interrupted.map_or((call, caller.registers.rax), |cut| (cut.number, failure(cut.how)));
        let (registers, bases) = (Registers { rax, ..caller.registers }, [task::fs_base(), task::gs_base()]);
        Self { registers, call, bases, fpu: FpuState::save() }
    }

    /// A debugger that calls a function cancels an interrupted call, and brings it back afterwards.
    pub fn restore(&self, caller: &mut Caller) {
        let cut = [ERESTARTSYS, Errno::RESTART, ERESTARTNOHAND]
            .into_iter()
            .find(|&how| failure(how) == self.registers.rax);
        caller.interrupted =
            cut.filter(|_| self.call as i32 >= 0).map(|how| InterruptedCall { number: self.call, how });
        if caller.interrupted.is_none() {
            caller.resumed_deadline.set(None);
        }
        caller.registers = self.registers;
        self.fpu.load();
        if self.bases != [task::fs_base(), task::gs_base()] {
            task::set_fs_base(self.bases[0]);
            task::set_gs_base(self.bases[1]);
        }
    }

    fn words(&mut self) -> [Word<'_>; WORDS] {
        use Word::{Address, Any, Selector};
        let Self { registers: all, call, bases: [fs_base, gs_base], .. } = self;
        let Registers { rax, rbx, rcx, rdx, rsi, rdi, rbp, rsp, rip, rflags, .. } = all;
        let high = [&mut all.r15, &mut all.r14, &mut all.r13, &mut all.r12, rbp, rbx];
        let low = [&mut all.r11, &mut all.r10, &mut all.r9, &mut all.r8, rax, rcx, rdx, rsi, rdi, call, rip];
        let rest =
            [Selector(0x33), Any(rflags), Any(rsp), Selector(0x2b), Address(fs_base), Address(gs_base)];
        let mut words = high.into_iter().chain(low).map(Any).chain(rest);
        core::array::from_fn(|_| words.next().unwrap_or(Selector(0)))
    }

    pub fn general(&mut self) -> [u64; WORDS] {
        self.words().map(|word| match word {
            Word::Any(value) | Word::Address(value) => *value,
            Word::Selector(value) => value,
        })
    }

    /// `index` is below [`WORDS`].
    pub fn set_word(&mut self, index: usize, value: u64) -> Result<()> {
        match &mut self.words()[index] {
            Word::Address(_) if value >= USER_END => return Err(Errno::EIO),
            Word::Any(word) | Word::Address(word) => **word = value,
            Word::Selector(only) if *only == value & 0xffff => {}
            Word::Selector(_) => return Err(Errno::EIO),
        }
        Ok(())
    }

    pub fn get(&mut self, set: Regset) -> Vec<u8> {
        let mut bytes = match set {
            Regset::General => self.general().as_bytes().to_vec(),
            _ => self.fpu.as_bytes()[..set.bytes()].to_vec(),
        };
        if let (Regset::Extended, Some(features)) = (set, FpuState::features()) {
            bytes[FpuState::SOFTWARE_BYTES..][..size_of::<u64>()].copy_from_slice(features.as_bytes());
        }
        bytes
    }

    /// `bytes` are no more than the set has. Only the general registers can be set in part.
    pub fn set(&mut self, set: Regset, bytes: &[u8]) -> Result<()> {
        match set {
            Regset::General => {
                let mut words = bytes.as_chunks().0.iter().enumerate();
                words.try_for_each(|(index, &word)| self.set_word(index, u64::from_ne_bytes(word)))
            }
            Regset::Floating if bytes.len() < set.bytes() => Err(Errno::EINVAL),
            Regset::Extended if bytes.len() < set.bytes() => Err(Errno::EFAULT),
            _ => {
                let whole = [bytes, &self.fpu.as_bytes()[bytes.len()..]].concat();
                FpuState::from_bytes(&whole, !0).map(|fpu| self.fpu = fpu).ok_or(Errno::EINVAL)
            }
        }
    }
}
