//! Calls on niceness, I/O priority, CPU affinity and the scheduling policy.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_hal::{cpu, numa};
use linux_raw_sys::general as linux;
use zerocopy::IntoBytes;

use super::pid::thread_named;
use crate::mm::uaccess::Pointer;
use crate::process::priority::{self, NICE_BIAS};
use crate::process::table::{self, Task};
use crate::process::{Caller, Pid};
use crate::time::clock::Timespec;
use crate::{Result, sched};

fn threads_named(caller: &Caller, kind: u32, id: u32) -> Result<Vec<Task>> {
    let tx = caller.tx();
    let all = || {
        table::processes()
            .into_iter()
            .filter(|process| caller.pid_to_user(process.pid) != 0)
            .flat_map(|process| process.threads().into_iter().map(move |thread| (process.clone(), thread)))
    };
    match kind {
        linux::PRIO_PROCESS => Ok([thread_named(caller, id)?].into()),
        linux::PRIO_PGRP => {
            let group = if id == 0 { caller.process.group(tx) } else { caller.pid_from_user(id)? };
            Ok(all().filter(|(process, _)| process.group(tx) == group).collect())
        }
        linux::PRIO_USER => {
            let user = if id == 0 {
                caller.credentials.user.real
            } else {
                caller.uid_from_user(id).map_err(|_| Errno::ESRCH)?
            };
            Ok(all().filter(|(_, thread)| thread.credentials(tx).user.real == user).collect())
        }
        _ => Err(Errno::EINVAL),
    }
}

pub fn getpriority(caller: &mut Caller, kind: u32, id: u32) -> Result<i32> {
    priority::nice(caller.actor(), &threads_named(caller, kind, id)?).map(|nice| NICE_BIAS - i32::from(nice))
}

pub fn setpriority(caller: &mut Caller, kind: u32, id: u32, nice: i32) -> Result<()> {
    priority::set_nice(caller, &threads_named(caller, kind, id)?, nice)
}

/// `kind` counts from 1, where that of `getpriority` counts from 0.
pub fn ioprio_get(caller: &mut Caller, kind: u32, id: u32) -> Result<u32> {
    priority::io_priority(caller.actor(), &threads_named(caller, kind.wrapping_sub(1), id)?)
}

pub fn ioprio_set(caller: &mut Caller, kind: u32, id: u32, new: u32) -> Result<()> {
    priority::set_io_priority(caller, &threads_named(caller, kind.wrapping_sub(1), id)?, new)
}

pub fn sched_yield(caller: &mut Caller) -> Result<()> {
    sched::yield_now(&caller.thread.runner);
    Ok(())
}

pub fn sched_getaffinity(caller: &mut Caller, id: Pid, len: u32, into: Pointer<u64>) -> Result<usize> {
    if len == 0 || !len.is_multiple_of(8) {
        return Err(Errno::EINVAL);
    }
    caller
        .write(into, &priority::affinity(caller.actor(), thread_named(caller, id)?)?)
        .map(|()| size_of::<u64>())
}

pub fn sched_setaffinity(caller: &mut Caller, id: Pid, len: u32, set: u64) -> Result<()> {
    let mut wanted = 0u64;
    caller.read_bytes(set, &mut wanted.as_mut_bytes()[..(len as usize).min(8)])?;
    priority::set_affinity(caller, thread_named(caller, id)?, wanted)
}

pub fn getcpu(caller: &mut Caller, into: Pointer<u32>, node: Pointer<u32>) -> Result<()> {
    let own = cpu::id();
    caller.write_unless_null(into, &(own as u32))?;
    caller.write_unless_null(node, &(numa::of_cpu(own) as u32))
}

/// Every thread is under the ordinary policy, which has the one priority 0.
pub fn sched_getscheduler(caller: &mut Caller, id: Pid) -> Result<u32> {
    thread_named(caller, id).map(|_| linux::SCHED_NORMAL)
}

pub fn sched_getparam(caller: &mut Caller, id: Pid, into: Pointer<u32>) -> Result<()> {
    thread_named(caller, id).and_then(|_| caller.write(into, &0))
}

pub fn sched_get_priority_min(_: &mut Caller, policy: u32) -> Result<u32> {
    match policy {
        linux::SCHED_NORMAL | linux::SCHED_BATCH | linux::SCHED_IDLE => Ok(0),
        linux::SCHED_FIFO | linux::SCHED_RR => Ok(1),
        _ => Err(Errno::EINVAL),
    }
}

pub fn sched_get_priority_max(caller: &mut Caller, policy: u32) -> Result<u32> {
    sched_get_priority_min(caller, policy).map(|is_real_time| is_real_time * 99)
}

/// Asking for the ordinary policy succeeds, and asking for any other is refused.
pub fn sched_setscheduler(caller: &mut Caller, id: i32, policy: u32, priority: Pointer<u32>) -> Result<()> {
    let priority = caller.read_unless_null(priority)?.filter(|_| id >= 0).ok_or(Errno::EINVAL)?;
    let (_, thread) = thread_named(caller, id as Pid)?;
    if !(sched_get_priority_min(caller, policy)?..=sched_get_priority_max(caller, policy)?)
        .contains(&priority)
    {
        return Err(Errno::EINVAL);
    }
    if policy == linux::SCHED_NORMAL
        && thread.permits(caller.tx(), |theirs| caller.credentials.may_schedule(theirs))
    {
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
    caller.write(into, &Timespec::from_nanos(sched::SLICE_NANOS))
}
