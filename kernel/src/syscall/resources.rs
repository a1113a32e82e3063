//! Calls on limits, CPU time and scheduling.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::{Capabilities, Errno};
use escrow_hal::{cpu, numa, time};
use linux_raw_sys::general as linux;
use zerocopy::{Immutable, IntoBytes};

use super::processes::process_named;
use crate::mm::user::Pointer;
use crate::process::{Caller, Limit, Pid, Process, Resource, Thread, table};
use crate::time::clock::{NANOS_PER_TICK, Timeval};
use crate::{Result, sched};

/// `getpriority` and `RLIMIT_NICE` count down from this, so that they are never negative.
const NICE_BIAS: i32 = 20;

/// `struct rusage`
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct Usage {
    user_time: Timeval,
    uncounted: [u64; 16],
}

impl Usage {
    pub(super) fn new(nanos: u64) -> Self {
        Self { user_time: Timeval::from_nanos(nanos), uncounted: [0; 16] }
    }
}

pub fn getrlimit(caller: &mut Caller, resource: u32, into: Pointer<Limit>) -> Result<()> {
    caller.write(into, &caller.process.limits.get(Resource::new(resource)?))
}

pub fn setrlimit(caller: &mut Caller, resource: u32, new: Pointer<Limit>) -> Result<()> {
    set_limit(caller, &caller.process, Resource::new(resource)?, caller.read(new)?)
}

pub fn prlimit64(
    caller: &mut Caller,
    pid: Pid,
    resource: u32,
    new: Pointer<Limit>,
    old: Pointer<Limit>,
) -> Result<()> {
    let (process, resource) = (process_named(caller, pid)?, Resource::new(resource)?);
    if process.pid != caller.process.pid && !caller.credentials.has(Capabilities::SYS_RESOURCE) {
        let (own, theirs) = (&caller.credentials, process.leader().credentials());
        if !theirs.user.are_all(own.user.real) || !theirs.group.are_all(own.group.real) {
            return Err(Errno::EPERM);
        }
    }
    let before = process.limits.get(resource);
    caller.read_unless_null(new)?.map(|new| set_limit(caller, &process, resource, new)).transpose()?;
    caller.write_unless_null(old, &before)
}

fn set_limit(caller: &Caller, process: &Arc<Process>, resource: Resource, new: Limit) -> Result<()> {
    let (changed, old) = (process.clone(), process.limits.get(resource));
    if new.current > new.maximum {
        return Err(Errno::EINVAL);
    } else if resource == Resource::DESCRIPTORS && new.maximum > Limit::MOST_DESCRIPTORS {
        return Err(Errno::EPERM);
    } else if new.maximum > old.maximum {
        caller.credentials.require(Capabilities::SYS_RESOURCE)?;
    }
    caller.on_abort(process.born_in, move || changed.limits.set(resource, old))?;
    process.limits.set(resource, new);
    Ok(())
}

pub fn getrusage(caller: &mut Caller, whose: i32, into: Pointer<Usage>) -> Result<()> {
    let nanos = match whose {
        linux::RUSAGE_CHILDREN => caller.process.children_cpu_nanos(),
        _ if whose as u32 == linux::RUSAGE_SELF => caller.process.cpu_nanos(),
        _ if whose as u32 == linux::RUSAGE_THREAD => caller.thread.runner.cpu_nanos(),
        _ => return Err(Errno::EINVAL),
    };
    caller.write(into, &Usage::new(nanos))
}

pub fn times(caller: &mut Caller, into: Pointer<[u64; 4]>) -> Result<u64> {
    let nanos = [caller.process.cpu_nanos(), 0, caller.process.children_cpu_nanos(), 0];
    caller
        .write_unless_null(into, &nanos.map(|nanos| nanos / NANOS_PER_TICK))
        .map(|()| time::now() / NANOS_PER_TICK)
}

type Found = (Arc<Process>, Arc<Thread>);

/// Zero stands for the caller.
pub(super) fn thread_named(caller: &Caller, id: Pid) -> Result<Found> {
    if id == 0 {
        Ok((caller.process.clone(), caller.thread.clone()))
    } else {
        table::thread(id).ok_or(Errno::ESRCH)
    }
}

fn threads_named(caller: &Caller, kind: u32, id: u32) -> Result<Vec<Found>> {
    let or_own = |own| if id == 0 { own } else { id };
    let all = || {
        table::processes()
            .into_iter()
            .flat_map(|process| process.threads().into_iter().map(move |thread| (process.clone(), thread)))
    };
    let found: Vec<_> = match kind {
        linux::PRIO_PROCESS => [thread_named(caller, id)?].into(),
        linux::PRIO_PGRP => {
            all().filter(|(process, _)| process.group() == or_own(caller.process.group())).collect()
        }
        linux::PRIO_USER => all()
            .filter(|(_, thread)| thread.credentials().user.real == or_own(caller.credentials.user.real))
            .collect(),
        _ => return Err(Errno::EINVAL),
    };
    if found.is_empty() { Err(Errno::ESRCH) } else { Ok(found) }
}

pub fn getpriority(caller: &mut Caller, kind: u32, id: u32) -> Result<i32> {
    let lowest =
        threads_named(caller, kind, id)?.iter().map(|(_, thread)| thread.runner.nice.load(Relaxed)).min();
    Ok(NICE_BIAS - i32::from(lowest.unwrap_or(0)))
}

pub fn setpriority(caller: &mut Caller, kind: u32, id: u32, nice: i32) -> Result<()> {
    let (own, nice) = (&caller.credentials, nice.clamp(-NICE_BIAS, NICE_BIAS - 1));
    let set = |(process, thread): Found| {
        let (runner, old) = (thread.runner.clone(), thread.runner.nice.load(Relaxed));
        let may_raise = own.has(Capabilities::SYS_NICE)
            || (NICE_BIAS - nice) as u64 <= process.limits.current(Resource::NICENESS);
        if !own.may_schedule(&thread.credentials()) {
            return Err(Errno::EPERM);
        } else if nice < old.into() && !may_raise {
            return Err(Errno::EACCES);
        }
        caller.on_abort(process.born_in, move || runner.nice.store(old, Relaxed))?;
        thread.runner.nice.store(nice as i8, Relaxed);
        Ok(())
    };
    threads_named(caller, kind, id)?.into_iter().map(set).fold(Ok(()), Result::and)
}

/// `kind` counts from 1, where that of `getpriority` counts from 0.
pub fn ioprio_get(caller: &mut Caller, kind: u32, id: u32) -> Result<u32> {
    let threads = threads_named(caller, kind.wrapping_sub(1), id)?;
    threads.iter().map(|(_, thread)| thread.disk_priority.load(Relaxed)).min().ok_or(Errno::ESRCH)
}

pub fn ioprio_set(caller: &mut Caller, kind: u32, id: u32, priority: u32) -> Result<()> {
    const REAL_TIME: u32 = 1;
    const IDLE: u32 = 3;
    let own = &caller.credentials;
    match (priority >> 13, priority & 0x1fff) {
        (REAL_TIME, _) if !own.has(Capabilities::SYS_NICE) && !own.has(Capabilities::SYS_ADMIN) => {
            return Err(Errno::EPERM);
        }
        (0, 0) | (REAL_TIME..=IDLE, _) => {}
        _ => return Err(Errno::EINVAL),
    }
    threads_named(caller, kind.wrapping_sub(1), id)?.into_iter().try_for_each(|(process, thread)| {
        if !own.may_schedule(&thread.credentials()) {
            return Err(Errno::EPERM);
        }
        let (changed, old) = (thread.clone(), thread.disk_priority.load(Relaxed));
        caller.on_abort(process.born_in, move || changed.disk_priority.store(old, Relaxed))?;
        thread.disk_priority.store(priority, Relaxed);
        Ok(())
    })
}

pub fn sched_yield(caller: &mut Caller) -> Result<()> {
    sched::yield_now(&caller.thread.runner);
    Ok(())
}

pub fn sched_getaffinity(caller: &mut Caller, id: Pid, len: u32, into: Pointer<u64>) -> Result<usize> {
    if len == 0 || !len.is_multiple_of(8) {
        return Err(Errno::EINVAL);
    }
    caller.write(into, &thread_named(caller, id)?.1.runner.affinity.load(Relaxed)).map(|()| size_of::<u64>())
}

pub fn sched_setaffinity(caller: &mut Caller, id: Pid, len: u32, set: u64) -> Result<()> {
    let mut wanted = 0u64;
    caller.read_bytes(set, &mut wanted.as_mut_bytes()[..(len as usize).min(8)])?;
    let ((process, thread), cpus) = (thread_named(caller, id)?, wanted & sched::all_cpus());
    if !caller.credentials.may_schedule(&thread.credentials()) {
        return Err(Errno::EPERM);
    } else if cpus == 0 {
        return Err(Errno::EINVAL);
    }
    let (runner, old) = (thread.runner.clone(), thread.runner.affinity.load(Relaxed));
    caller.on_abort(process.born_in, move || runner.affinity.store(old, Relaxed))?;
    thread.runner.affinity.store(cpus, Relaxed);
    sched::tick(&caller.thread.runner);
    Ok(())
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
