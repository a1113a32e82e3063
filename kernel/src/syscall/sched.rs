//! Calls on niceness, I/O priority and CPU affinity.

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
