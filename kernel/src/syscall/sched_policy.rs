//! Calls on the scheduling policy.

use escrow_abi::Errno;
use linux_raw_sys::general as linux;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::pid::{process_named, thread_named};
use crate::mm::PAGE;
use crate::mm::uaccess::Pointer;
use crate::process::priority::{self, Policy, Scheduling};
use crate::process::table::Task;
use crate::process::{Caller, Pid};
use crate::sched::class::RR_SLICE_MILLIS;
use crate::time::clock::Timespec;
use crate::{Result, sched};

/// The first version of [`SchedAttr`] ends before the clamps.
const LEAST_SIZE: usize = 48;

/// `struct sched_attr`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SchedAttr {
    size: u32,
    policy: u32,
    flags: u64,
    nice: i32,
    priority: u32,
    for_deadlines: [u64; 3],
    clamps: [u32; 2],
}

/// A zombie still has its policy.
fn task(caller: &Caller, id: i32) -> Result<Task> {
    let id = Pid::try_from(id).map_err(|_| Errno::EINVAL)?;
    thread_named(caller, id)
        .or_else(|_| process_named(caller, id).map(|process| (process.clone(), process.leader())))
}

fn get(caller: &Caller, id: i32) -> Result<Scheduling> {
    priority::scheduling(caller.actor(), task(caller, id)?)
}

fn require_given<T>(pointer: Pointer<T>) -> Result<Pointer<T>> {
    if pointer.is_null() { Err(Errno::EINVAL) } else { Ok(pointer) }
}

/// One that is out of range stays so.
fn narrow(priority: u32) -> u8 {
    priority.try_into().unwrap_or(u8::MAX)
}

pub fn sched_getscheduler(caller: &mut Caller, id: i32) -> Result<u32> {
    get(caller, id)
        .map(|own| own.policy as u32 | if own.resets_on_fork { linux::SCHED_RESET_ON_FORK } else { 0 })
}

pub fn sched_getparam(caller: &mut Caller, id: i32, into: Pointer<u32>) -> Result<()> {
    caller.write(require_given(into)?, &get(caller, id)?.priority.into())
}

pub fn sched_get_priority_min(_: &mut Caller, policy: u32) -> Result<u32> {
    if policy == linux::SCHED_DEADLINE { Ok(0) } else { Ok(Policy::new(policy)?.is_real_time().into()) }
}

pub fn sched_get_priority_max(caller: &mut Caller, policy: u32) -> Result<u32> {
    sched_get_priority_min(caller, policy).map(|is_real_time| is_real_time * u32::from(Policy::MAX_PRIORITY))
}

pub fn sched_setscheduler(caller: &mut Caller, id: i32, policy: u32, priority: Pointer<u32>) -> Result<()> {
    let (priority, task) = (narrow(caller.read(require_given(priority)?)?), task(caller, id)?);
    let resets_on_fork = policy & linux::SCHED_RESET_ON_FORK != 0;
    let policy = Policy::new(policy & !linux::SCHED_RESET_ON_FORK)?;
    priority::set_scheduling(caller, task, |old| Scheduling { policy, priority, resets_on_fork, ..old })
}

pub fn sched_setparam(caller: &mut Caller, id: i32, priority: Pointer<u32>) -> Result<()> {
    let priority = narrow(caller.read(require_given(priority)?)?);
    priority::set_scheduling(caller, task(caller, id)?, |old| Scheduling { priority, ..old })
}

pub fn sched_rr_get_interval(caller: &mut Caller, id: i32, into: Pointer<Timespec>) -> Result<()> {
    let nanos = match get(caller, id)?.policy {
        Policy::Fifo => 0,
        Policy::RoundRobin => RR_SLICE_MILLIS.get(caller.tx()) * 1_000_000,
        _ => sched::SLICE_NANOS,
    };
    caller.write(into, &Timespec::from_nanos(nanos))
}

pub fn sched_getattr(caller: &mut Caller, id: i32, into: Pointer<u32>, room: u32, flags: u32) -> Result<()> {
    if flags != 0 || !(LEAST_SIZE as u64..=PAGE).contains(&room.into()) {
        return Err(Errno::EINVAL);
    }
    let (into, own, size) =
        (require_given(into)?, get(caller, id)?, size_of::<SchedAttr>().min(room as usize));
    let answer = SchedAttr {
        size: size as u32,
        policy: own.policy as u32,
        flags: own.resets_on_fork.into(),
        nice: if own.policy.is_real_time() { 0 } else { own.nice.into() },
        priority: own.priority.into(),
        ..SchedAttr::new_zeroed()
    };
    caller.write_bytes(into.0, &answer.as_bytes()[..size])
}

/// It starts with its size. A longer one must have zeros where it is unknown.
fn read_attributes(caller: &Caller, from: Pointer<u32>) -> Result<SchedAttr> {
    let size = Some(caller.read(from)? as usize).filter(|&size| size != 0).unwrap_or(LEAST_SIZE);
    if (LEAST_SIZE..=PAGE as usize).contains(&size) {
        let mut bytes: alloc::vec::Vec<u8> = caller.read_array(Pointer::new(from.0), size)?;
        bytes.resize(size.max(size_of::<SchedAttr>()), 0);
        if let Ok((known, rest)) = SchedAttr::read_from_prefix(&bytes)
            && rest.iter().all(|&byte| byte == 0)
        {
            return Ok(known);
        }
    }
    caller.write(from, &(size_of::<SchedAttr>() as u32)).and(Err(Errno::E2BIG))
}

pub fn sched_setattr(caller: &mut Caller, id: i32, from: Pointer<u32>, flags: u32) -> Result<()> {
    super::require_only(flags, 0)?;
    let (new, task) = (read_attributes(caller, require_given(from)?)?, task(caller, id)?);
    let has = |flag: u32| new.flags & u64::from(flag) != 0;
    if new.flags & !u64::from(linux::SCHED_FLAG_ALL) != 0 {
        return Err(Errno::EINVAL);
    } else if has(linux::SCHED_FLAG_UTIL_CLAMP) {
        return Err(Errno::EOPNOTSUPP);
    }
    let policy = (!has(linux::SCHED_FLAG_KEEP_POLICY)).then(|| Policy::new(new.policy)).transpose()?;
    priority::set_scheduling(caller, task, |mut own| {
        if let Some(policy) = policy {
            (own.policy, own.resets_on_fork) = (policy, has(linux::SCHED_FLAG_RESET_ON_FORK));
        }
        if !has(linux::SCHED_FLAG_KEEP_PARAMS) {
            let takes_niceness = matches!(own.policy, Policy::Normal | Policy::Batch);
            own.nice = if takes_niceness { priority::clamp_nice(new.nice) } else { own.nice };
            own.priority = narrow(new.priority);
        }
        own
    })
}
