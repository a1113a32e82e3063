//! The frame that a handler finds on its stack, and that `rt_sigreturn` takes off.

use escrow_abi::Errno;
use escrow_hal::task::FpuState;
use escrow_hal::user::Registers;
use linux_raw_sys::general as linux;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{RawSigInfo, SigAction, SigInfo, SignalSet, fpu_frame};
use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

/// A leaf function may use this much below its stack pointer.
const RED_ZONE: u64 = 128;
/// CS, GS, FS and SS.
const SELECTORS: [u16; 4] = [0x33, 0, 0, 0x2b];
/// Trap, direction and resume.
const FLAGS_CLEARED_FOR_HANDLER: u64 = 1 << 8 | 1 << 10 | 1 << 16;

/// `uc_flags`: the frame has the stack segment, and perhaps an XSAVE area.
const HAS_STACK_SEGMENT: u64 = 2 | 4;
const HAS_XSTATE: u64 = 1;
/// With the most that aligning its parts can take: `AT_MINSIGSTKSZ`.
pub const MAX_FRAME_LEN: u64 =
    ((size_of::<Frame>() + fpu_frame::LEN) as u64 + 2 * fpu_frame::ALIGNMENT).next_multiple_of(16);

/// `stack_t`. It is disabled if it is empty.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SignalStack {
    base: u64,
    flags: u32,
    padding: u32,
    size: u64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct UserContext {
    flags_and_link: [u64; 2],
    stack: SignalStack,
    registers: [u64; 18],
    selectors: [u16; 4],
    error_and_trap: [u64; 2],
    old_mask: SignalSet,
    fault_address: u64,
    fpu: u64,
    reserved: [u64; 8],
    mask: SignalSet,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Frame {
    return_address: u64,
    context: UserContext,
    info: RawSigInfo,
}

fn in_frame_order(registers: &mut Registers) -> [&mut u64; 18] {
    let Registers {
        rax,
        rbx,
        rcx,
        rdx,
        rsi,
        rdi,
        rbp,
        rsp,
        r8,
        r9,
        r10,
        r11,
        r12,
        r13,
        r14,
        r15,
        rip,
        rflags,
    } = registers;
    [r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx, rsp, rip, rflags]
}

impl SignalStack {
    fn is_in_use(&self, stack_pointer: u64) -> bool {
        self.flags & linux::SS_AUTODISARM == 0
            && stack_pointer.wrapping_sub(self.base).wrapping_sub(1) < self.size
    }

    /// As a program with this stack pointer is told of it.
    pub fn reported(self, stack_pointer: u64) -> Self {
        let state = match () {
            _ if self.size == 0 => linux::SS_DISABLE,
            _ if self.is_in_use(stack_pointer) => linux::SS_ONSTACK,
            _ => 0,
        };
        Self { flags: self.flags | state, ..self }
    }

    pub fn replace(&mut self, new: Self, stack_pointer: u64) -> Result<()> {
        *self = match new.flags & !linux::SS_AUTODISARM {
            _ if self.is_in_use(stack_pointer) => return Err(Errno::EPERM),
            linux::SS_DISABLE => Self::default(),
            0 | linux::SS_ONSTACK if new.size < linux::MINSIGSTKSZ.into() => return Err(Errno::ENOMEM),
            0 | linux::SS_ONSTACK => Self { flags: new.flags & linux::SS_AUTODISARM, padding: 0, ..new },
            _ => return Err(Errno::EINVAL),
        };
        Ok(())
    }
}

pub(super) fn push_frame(
    caller: &mut Caller,
    info: SigInfo,
    action: &SigAction,
    mask: SignalSet,
) -> Result<()> {
    let (stack, interrupted_at) = (caller.registered.signal_stack, caller.registers.rsp);
    let switches = action.has(linux::SA_ONSTACK) && stack.size != 0 && !stack.is_in_use(interrupted_at);
    let top =
        if switches { stack.base.wrapping_add(stack.size) } else { interrupted_at.wrapping_sub(RED_ZONE) };
    let fpu = top.wrapping_sub(fpu_frame::LEN as u64) & !(fpu_frame::ALIGNMENT - 1);
    // As if a `call` had just left a 16-byte boundary.
    let start = (fpu.wrapping_sub(size_of::<Frame>() as u64) & !15).wrapping_sub(8);
    let overflows = (switches || stack.is_in_use(interrupted_at)) && start < stack.base;
    if overflows || !action.has(linux::SA_RESTORER) {
        return Err(Errno::EFAULT);
    }
    let context = UserContext {
        flags_and_link: [HAS_STACK_SEGMENT | FpuState::features().map_or(0, |_| HAS_XSTATE), 0],
        stack: stack.reported(interrupted_at),
        registers: in_frame_order(&mut caller.registers).map(|register| *register),
        selectors: SELECTORS,
        error_and_trap: [caller.last_trap.error_code, caller.last_trap.vector.into()],
        old_mask: mask,
        fault_address: caller.last_trap.address,
        fpu,
        reserved: [0; 8],
        mask,
    };
    fpu_frame::push(caller, fpu)?;
    caller.write(
        Pointer::new(start),
        &Frame { return_address: action.restorer, context, info: info.to_raw() },
    )?;
    if stack.flags & linux::SS_AUTODISARM != 0 {
        caller.registered.signal_stack = SignalStack::default();
    }
    FpuState::initial().load();
    caller.registers = Registers {
        rip: action.handler,
        rsp: start,
        rdi: info.signal.number().into(),
        rsi: start + core::mem::offset_of!(Frame, info) as u64,
        rdx: start + core::mem::offset_of!(Frame, context) as u64,
        rax: 0,
        rflags: caller.registers.rflags & !FLAGS_CLEARED_FOR_HANDLER,
        ..caller.registers
    };
    Ok(())
}

/// The handler has returned, so the stack pointer is at the context.
pub fn pop_frame(caller: &mut Caller) -> Result<()> {
    let context: UserContext = caller.read(Pointer::new(caller.registers.rsp))?;
    if context.fpu == 0 { FpuState::initial() } else { fpu_frame::pop(caller, context.fpu)? }.load();
    for (register, saved) in in_frame_order(&mut caller.registers).into_iter().zip(context.registers) {
        *register = saved;
    }
    super::set_mask(caller, context.mask);
    // Linux too keeps the present stack if the frame's is refused.
    let _ = caller.registered.signal_stack.replace(context.stack, caller.registers.rsp);
    Ok(())
}
