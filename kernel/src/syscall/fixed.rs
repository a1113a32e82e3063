//! Calls on what has only one possible setting here: the scheduling policy and the personality.
//!
//! Asking for that setting succeeds, and asking for any other is refused.

use escrow_abi::Errno;
use linux_raw_sys::general as linux;

use super::resources::{sched_get_priority_max, sched_get_priority_min, thread_named};
use crate::Result;
use crate::mm::user::Pointer;
use crate::process::{Caller, Pid};
use crate::time::clock::Timespec;

const PERSONALITY_QUERY: u32 = u32::MAX;

pub fn sched_setscheduler(caller: &mut Caller, id: i32, policy: u32, priority: Pointer<u32>) -> Result<()> {
    let priority = caller.read_unless_null(priority)?.filter(|_| id >= 0).ok_or(Errno::EINVAL)?;
    let theirs = thread_named(caller, id as Pid)?.1.credentials();
    if !(sched_get_priority_min(caller, policy)?..=sched_get_priority_max(caller, policy)?)
        .contains(&priority)
    {
        return Err(Errno::EINVAL);
    }
    if policy == linux::SCHED_NORMAL && caller.credentials.may_schedule(&theirs) {
        Ok(())
    } else {
        Err(Errno::EPERM)
    }
}

pub fn sched_setparam(caller: &mut Caller, id: i32, priority: Pointer<u32>) -> Result<()> {
    sched_setscheduler(caller, id, linux::SCHED_NORMAL, priority)
}

pub fn sched_rr_get_interval(caller: &mut Caller, id: i32, into: Pointer<Timespec>) -> Result<()> {
    thread_named(caller, id.try_into().map_err(|_| Errno::EINVAL)?)?;
    caller.write(into, &Timespec::from_nanos(crate::sched::SLICE_NANOS))
}

pub fn personality(_: &mut Caller, wanted: u32) -> Result<u32> {
    if [0, PERSONALITY_QUERY].contains(&wanted) { Ok(0) } else { Err(Errno::EINVAL) }
}
