//! The signal that each of a program's faults and traps brings on.

use escrow_abi::Errno;
use escrow_hal::task::FpuState;
use escrow_hal::user::{DebugStatus, PageFaultError};
use linux_raw_sys::general as linux;

use super::signal::{self, SigInfo, Signal};
use super::{Caller, ptrace};
use crate::mm::{FaultError, FaultKind};

const DIVIDE: u8 = 0;
const DEBUG: u8 = 1;
const BREAKPOINT: u8 = 3;
const INVALID_OPCODE: u8 = 6;
const SEGMENT_ABSENT: u8 = 11;
const STACK_SEGMENT: u8 = 12;
const PAGE_FAULT: u8 = 14;
const X87: u8 = 16;
const ALIGNMENT: u8 = 17;
const SIMD: u8 = 19;

/// The last trap that brought on a signal. Every signal frame tells of it.
#[derive(Clone, Copy, Default)]
pub struct LastTrap {
    pub vector: u8,
    pub error_code: u64,
    /// That of the last such page fault.
    pub address: u64,
}

#[inline]
pub(super) fn page_fault(caller: &mut Caller, address: u64, error: PageFaultError) {
    caller.faulted_at = caller.registers.rip;
    caller.thread.runner.faults.count();
    let kind = match () {
        _ if error.contains(PageFaultError::CAUSED_BY_WRITE) => FaultKind::Write,
        _ if error.contains(PageFaultError::INSTRUCTION_FETCH) => FaultKind::Execute,
        _ => FaultKind::Read,
    };
    let (signal, code) = match caller.fault(address, kind) {
        // The thread has been killed, or its transaction aborted, or it has a signal to take first.
        Ok(()) | Err(FaultError::OutOfMemory | FaultError::File(Errno::RESTART | Errno::ECANCELED)) => {
            return;
        }
        Err(FaultError::Unmapped) => (Signal::SEGV, linux::SEGV_MAPERR),
        Err(FaultError::Denied) => (Signal::SEGV, linux::SEGV_ACCERR),
        Err(FaultError::File(_)) => (Signal::BUS, linux::BUS_ADRERR),
    };
    log::debug!("process {}: fault at {address:#x} from {:#x}", caller.process.pid, caller.registers.rip);
    caller.last_trap = LastTrap { vector: PAGE_FAULT, error_code: error.bits(), address };
    signal::force(caller, SigInfo::fault(signal, code, address));
}

#[cold]
pub(super) fn debug(caller: &mut Caller, status: DebugStatus) {
    let code = match () {
        _ if status.is_single_step() => linux::TRAP_TRACE,
        _ if status.is_breakpoint() => linux::TRAP_HWBKPT,
        // It was the instruction `int1`.
        _ => linux::TRAP_BRKPT,
    };
    if ptrace::debug_trap(caller, status) {
        raise(caller, DEBUG, 0, SigInfo::fault(Signal::TRAP, code, caller.registers.rip));
    }
}

#[cold]
pub(super) fn exception(caller: &mut Caller, vector: u8, error_code: u64) {
    let address = caller.registers.rip;
    let info = match vector {
        DIVIDE => SigInfo::fault(Signal::FPE, linux::FPE_INTDIV, address),
        X87 => SigInfo::fault(Signal::FPE, floating_point_code(FpuState::save().x87_exceptions()), address),
        SIMD => SigInfo::fault(Signal::FPE, floating_point_code(FpuState::save().simd_exceptions()), address),
        BREAKPOINT => SigInfo::from_kernel(Signal::TRAP),
        INVALID_OPCODE => SigInfo::fault(Signal::ILL, linux::ILL_ILLOPN, address),
        ALIGNMENT => SigInfo::fault(Signal::BUS, linux::BUS_ADRALN, 0),
        SEGMENT_ABSENT | STACK_SEGMENT => SigInfo::from_kernel(Signal::BUS),
        _ => SigInfo::from_kernel(Signal::SEGV),
    };
    raise(caller, vector, error_code, info);
}

fn raise(caller: &mut Caller, vector: u8, error_code: u64, info: SigInfo) {
    (caller.last_trap.vector, caller.last_trap.error_code) = (vector, error_code);
    signal::force(caller, info);
}

/// For the most serious of `exceptions`. A denormal operand counts as an underflow.
fn floating_point_code(exceptions: u32) -> u32 {
    let codes = [
        (0x01, linux::FPE_FLTINV),
        (0x04, linux::FPE_FLTDIV),
        (0x08, linux::FPE_FLTOVF),
        (0x12, linux::FPE_FLTUND),
        (0x20, linux::FPE_FLTRES),
    ];
    codes.into_iter().find(|&(flags, _)| exceptions & flags != 0).map_or(linux::FPE_FLTUNK, |(_, code)| code)
}
