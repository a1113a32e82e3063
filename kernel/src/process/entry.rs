//! A thread's life: run the program, handle its trap, see to whatever else has come up, and again.

use escrow_abi::Errno;
use escrow_hal::user::{self, Trap};
use linux_raw_sys::general as linux;

use super::{Caller, cpu_timers, exit, signal};
use crate::mm::{FaultError, FaultKind};
use crate::process::signal::{SigInfo, Signal};
use crate::sched::cputime::Mode;
use crate::tx;
use crate::{sched, syscall};

pub fn run(mut caller: Caller) {
    loop {
        while caller.thread.runner.needs_attention() {
            caller.thread.runner.set_attention(false);
            if caller.is_dying() {
                return exit::do_exit(caller);
            }
            attend(&mut caller);
        }
        match sched::big_lock::outside(|| user::run(&mut caller.registers)) {
            Trap::Syscall => syscall::dispatch(&mut caller),
            Trap::Interrupt => interrupt(&mut caller),
            Trap::PageFault { address, write: true, .. } => {
                page_fault(&mut caller, address, FaultKind::Write)
            }
            Trap::PageFault { address, execute: true, .. } => {
                page_fault(&mut caller, address, FaultKind::Execute)
            }
            Trap::PageFault { address, .. } => page_fault(&mut caller, address, FaultKind::Read),
            Trap::Exception { vector, .. } => {
                let info = exception(vector, caller.registers.rip);
                signal::force(&mut caller, info)
            }
        }
    }
}

/// An interrupt that comes in the kernel is taken only on the way back, before the program's next instruction. That is
/// the one that faulted, or the one that `syscall` left in `rcx`.
fn interrupt(caller: &mut Caller) {
    let came_in_kernel =
        [caller.registers.rcx, core::mem::take(&mut caller.faulted_at)].contains(&caller.registers.rip);
    cpu_timers::tick(caller);
    sched::tick(&caller.thread.runner, if came_in_kernel { Mode::System } else { Mode::User });
}

/// Sees to one thing, and asks to be called again unless there was none.
#[cold]
fn attend(caller: &mut Caller) {
    if caller.transaction_needs_attention() {
        tx::attend(caller);
    } else if caller.process.cgroup.is_frozen() {
        super::cgroup::stay_frozen(caller);
    } else if !signal::handle_next(caller) {
        return signal::resume_interrupted_call(caller);
    }
    caller.thread.runner.set_attention(true);
}

fn page_fault(caller: &mut Caller, address: u64, touch: FaultKind) {
    caller.faulted_at = caller.registers.rip;
    caller.thread.runner.faults.count();
    let (signal, code) = match caller.fault(address, touch) {
        // The thread has been killed, or its transaction aborted, or it has a signal to take first.
        Ok(()) | Err(FaultError::OutOfMemory | FaultError::File(Errno::RESTART | Errno::ECANCELED)) => {
            return;
        }
        Err(FaultError::Unmapped) => (Signal::SEGV, linux::SEGV_MAPERR),
        Err(FaultError::Denied) => (Signal::SEGV, linux::SEGV_ACCERR),
        Err(FaultError::File(_)) => (Signal::BUS, linux::BUS_ADRERR),
    };
    log::debug!("process {}: fault at {address:#x} from {:#x}", caller.process.pid, caller.registers.rip);
    signal::force(caller, SigInfo::fault(signal, code, address));
}

fn exception(vector: u8, address: u64) -> SigInfo {
    const DIVIDE: u8 = 0;
    const DEBUG: u8 = 1;
    const BREAKPOINT: u8 = 3;
    const INVALID_OPCODE: u8 = 6;
    const SEGMENT_ABSENT: u8 = 11;
    const STACK_SEGMENT: u8 = 12;
    const X87: u8 = 16;
    const ALIGNMENT: u8 = 17;
    const SIMD: u8 = 19;
    match vector {
        DIVIDE => SigInfo::fault(Signal::FPE, linux::FPE_INTDIV, address),
        X87 | SIMD => SigInfo::fault(Signal::FPE, linux::FPE_FLTUNK, address),
        DEBUG => SigInfo::fault(Signal::TRAP, linux::TRAP_TRACE, address),
        BREAKPOINT => SigInfo::from_kernel(Signal::TRAP),
        INVALID_OPCODE => SigInfo::fault(Signal::ILL, linux::ILL_ILLOPN, address),
        ALIGNMENT => SigInfo::fault(Signal::BUS, linux::BUS_ADRALN, 0),
        SEGMENT_ABSENT | STACK_SEGMENT => SigInfo::from_kernel(Signal::BUS),
        _ => SigInfo::from_kernel(Signal::SEGV),
    }
}
