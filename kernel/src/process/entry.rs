//! A thread's life: run the program, handle its trap, see to whatever else has come up, and again.

use escrow_hal::user::{self, Trap};

use super::{Caller, cpu_timers, exit, ptrace, rseq, signal, traps};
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
        if rseq::is_stale(&caller) {
            rseq::resume(&mut caller);
            continue;
        }
        match sched::big_lock::outside(|| user::run(&mut caller.registers)) {
            Trap::Syscall => syscall::dispatch(&mut caller),
            Trap::Interrupt => interrupt(&mut caller),
            Trap::PageFault { address, error } => traps::page_fault(&mut caller, address, error),
            Trap::Debug(status) => traps::debug(&mut caller, status),
            Trap::Exception { vector, error_code } => traps::exception(&mut caller, vector, error_code),
        }
    }
}

/// An interrupt that comes in the kernel is taken only on the way back, before the program's next instruction. That is
/// the one that faulted, or the one that `syscall` left in `rcx`.
fn interrupt(caller: &mut Caller) {
    let came_in_kernel =
        [caller.registers.rcx, core::mem::take(&mut caller.faulted_at)].contains(&caller.registers.rip);
    caller.sample_resident_size();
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
    } else if !ptrace::attend(caller) && !signal::handle_next(caller) {
        signal::resume_interrupted_call(caller);
        return ptrace::prepare_to_run(caller);
    }
    caller.thread.runner.set_attention(true);
}
