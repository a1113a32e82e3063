//! The right to trace a thread, or to reach into its memory.

use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_hal::time;
use escrow_vfs::Context;

use super::is_foreign;
use crate::mm::AddressSpace;
use crate::mm::remote::Remote;
use crate::process::{Caller, Credentials, Ids, Process, Resource, Thread};
use crate::{Result, sched};

const EXEC_POLL_NANOS: u64 = 1_000_000;

/// While it exists, nobody attaches to the process or is given its memory.
pub struct Execing(Arc<Process>);

impl Execing {
    pub fn new(process: &Arc<Process>) -> Self {
        *process.tracing.is_execing.lock() = true;
        Self(process.clone())
    }
}

impl Drop for Execing {
    fn drop(&mut self) {
        *self.0.tracing.is_execing.lock() = false;
    }
}

/// Runs `grant`, under a spin lock, if the caller may look inside `thread`: Linux's `ptrace_may_access`. `id` picks
/// which of the caller's ids count. `EPERM` also if the thread is in a transaction that the caller is not in.
pub fn with_access<T>(
    caller: &Caller,
    (process, thread): (&Process, &Thread),
    id: fn(&Ids) -> u32,
    grant: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let (own, tx) = (&caller.credentials, caller.tx());
    let is_execing = process.tracing.is_execing.lock();
    if *is_execing {
        drop(is_execing);
        sched::sleep_until(time::now() + EXEC_POLL_NANOS);
        return Err(Errno::RESTART);
    }
    let allows = |theirs: &Credentials| {
        let ids = [id(&own.user), id(&own.group)];
        own.may_trace(ids, own.capabilities.permitted, theirs, process.attributes.glance(tx).is_dumpable)
    };
    let is_inside = thread.transaction().is_none_or(|theirs| !is_foreign(&theirs, tx));
    let may = process.pid == caller.process.pid || is_inside && thread.permits(tx, allows);
    if may { grant() } else { Err(Errno::EPERM) }
}

/// Runs `copy` on `space`, which the caller has the right to reach. `EPERM` if the memory may hold what another
/// transaction has not committed, and `ESRCH` if it is no longer the process's. After an error, what `copy` has
/// read must not be used.
pub fn memory_of<T>(
    caller: &Caller,
    process: &Process,
    space: &Arc<AddressSpace>,
    is_forced: bool,
    copy: impl FnOnce(&Remote<'_>) -> Result<T>,
) -> Result<T> {
    // In this order, since an abort takes the memory back, or ends the process, before the thread leaves.
    let check = || {
        let is_outside = |thread: &Arc<Thread>| {
            thread.transaction().is_some_and(|theirs| is_foreign(&theirs, caller.tx()))
        };
        if process.pid != caller.process.pid && process.with_threads(|threads| threads.iter().any(is_outside))
        {
            return Err(Errno::EPERM);
        }
        let is_held = || process.threads().iter().any(|thread| thread.is_stopped_by_tracer());
        let is_present = process.space().is_some_and(|now| Arc::ptr_eq(&now, space));
        if is_present && (process.exit_status().is_none() || is_held()) { Ok(()) } else { Err(Errno::ESRCH) }
    };
    check()?;
    let is_member = caller.tx().is_some_and(|tx| process.is_member_of(tx));
    let context = Context { vfs_tx: caller.context().vfs_tx.filter(|_| is_member), ..caller.context() };
    let stack_limit = process.limits.soft(caller.tx(), Resource::STACK);
    let outcome = copy(&Remote { current: caller, space: space.clone(), context, stack_limit, is_forced });
    check().and(outcome)
}
