//! A chain of seccomp filters, and its verdict on a call.

use alloc::sync::Arc;
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use escrow_abi::Errno;
use escrow_bpf::{Alu, Input, Instruction, Op, Program, Source, Width};
use escrow_hal::user::Registers;
use zerocopy::{Immutable, IntoBytes};

use super::uapi;
use crate::Result;
use crate::mm::quota::Charge;
use crate::process::Caller;

/// A chain may have this many instructions, where each filter but the newest counts for a few more.
const MAX_CHAIN_INSTRUCTIONS: usize = 32768;
const INSTRUCTIONS_PER_FILTER: usize = 4;
/// A filter must not fill the log.
const MAX_LOGGED: u32 = 64;

/// The newest filter of a chain. Threads share what they have inherited.
pub struct Filter {
    program: Program,
    older: Option<Arc<Self>>,
    /// Its maker could gain no privileges, so no thread under it may.
    pub(super) no_new_privileges: bool,
    /// `SECCOMP_FILTER_FLAG_LOG`
    pub(super) logs: bool,
    logged: AtomicU32,
    /// A bit for each call that the whole chain is known to allow without a look at its arguments.
    always_allowed: [AtomicU64; 8],
    _charge: Charge,
}

/// `struct seccomp_data`
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Data {
    number: u32,
    arch: u32,
    instruction_pointer: u64,
    arguments: [u64; 6],
}

/// With whether a filter has looked past the number and the architecture.
struct Examined(Data, Cell<bool>);

impl Input for Examined {
    fn length(&self) -> u32 {
        size_of::<Data>() as u32
    }

    fn load(&self, offset: i32, _: Width) -> Option<u32> {
        self.1.update(|has| has || offset as usize >= core::mem::offset_of!(Data, instruction_pointer));
        Some(u32::from_ne_bytes(*self.0.as_bytes().get(offset as usize..)?.first_chunk()?))
    }
}

fn suits_seccomp(op: Op, constant: u32) -> bool {
    match op {
        Op::Load(_, Source::Absolute(Width::Word)) => {
            constant.is_multiple_of(4) && (constant as usize) < size_of::<Data>()
        }
        Op::Load(_, Source::Absolute(_) | Source::Indexed(_) | Source::HeaderLength)
        | Op::Alu(Alu::Mod, _) => false,
        _ => true,
    }
}

impl Filter {
    pub fn new(caller: &Caller, instructions: &[Instruction], logs: bool) -> Result<Self> {
        let program = Program::new(instructions, suits_seccomp).ok_or(Errno::EINVAL)?;
        Ok(Self {
            _charge: caller.charge(size_of::<Self>() + program.bytes(), Errno::ENOMEM)?,
            program,
            older: None,
            no_new_privileges: caller.credentials.no_new_privileges,
            logs,
            logged: AtomicU32::new(0),
            always_allowed: Default::default(),
        })
    }

    /// `ENOMEM` if the chain would be too long.
    pub(super) fn after(mut self, older: Option<&Arc<Self>>) -> Result<Arc<Self>> {
        self.no_new_privileges |= older.is_some_and(|older| older.no_new_privileges);
        self.older = older.cloned();
        let counted: usize =
            self.chain().map(|filter| filter.program.instructions().len() + INSTRUCTIONS_PER_FILTER).sum();
        if counted - INSTRUCTIONS_PER_FILTER > MAX_CHAIN_INSTRUCTIONS {
            Err(Errno::ENOMEM)
        } else {
            Ok(Arc::new(self))
        }
    }

    /// Newest first.
    pub(super) fn chain(&self) -> impl Iterator<Item = &Self> {
        core::iter::successors(Some(self), |filter| filter.older.as_deref())
    }

    /// The strictest answer, from the newest filter that gives it. `None` if they all allow the call.
    pub(super) fn judge(&self, registers: &Registers) -> Option<(u32, &Self)> {
        let number = registers.rax as u32;
        let (known, bit) = (self.always_allowed.get(number as usize / 64), 1 << (number % 64));
        if known.is_some_and(|known| known.load(Relaxed) & bit != 0) {
            return None;
        }
        let (arch, arguments) = (uapi::AUDIT_ARCH_X86_64, registers.arguments());
        let call =
            Examined(Data { number, arch, instruction_pointer: registers.rip, arguments }, Cell::new(false));
        let rank = |answer: u32| (answer & uapi::SECCOMP_RET_ACTION_FULL) as i32;
        let answers = self.chain().map(|filter| (filter.program.run(&call), filter));
        let strictest = answers
            .filter(|&(answer, _)| rank(answer) < rank(uapi::SECCOMP_RET_ALLOW))
            .min_by_key(|&(answer, _)| rank(answer));
        if let Some(known) = known.filter(|_| strictest.is_none() && !call.1.get()) {
            known.fetch_or(bit, Relaxed);
        }
        strictest
    }

    pub(super) fn may_log(&self) -> bool {
        self.logged.load(Relaxed) < MAX_LOGGED && self.logged.fetch_add(1, Relaxed) < MAX_LOGGED
    }
}

/// A chain can be thousands long, which is too deep for recursion.
impl Drop for Filter {
    fn drop(&mut self) {
        while let Some(mut older) = self.older.take().and_then(Arc::into_inner) {
            self.older = older.older.take();
        }
    }
}
