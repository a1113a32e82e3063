//! Calls on POSIX timers.

use escrow_abi::Errno;
use linux_raw_sys::general as linux;
use zerocopy::{FromBytes, IntoBytes};

use super::clocks::timer_clock;
use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::clock::{Clock, Schedule};
use crate::process::signal::Signal;
use crate::process::signal::timers::{self, SigEvent};
use crate::process::{Caller, Pid, table};
use crate::time::clock::Timespec;

/// `struct itimerspec`: the interval, and the time of the next expiry.
pub(super) type Times = [Timespec; 2];

/// The start of `struct sigevent`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct RawSigEvent {
    pub(super) value: u64,
    pub(super) signal: u32,
    pub(super) how: u32,
    thread: [Pid; 2],
}

pub(super) fn decode([interval, first]: Times, flags: u32, clock: Clock) -> Result<Schedule> {
    Schedule::new(clock, first.to_nanos()?, flags & linux::TIMER_ABSTIME != 0, interval.to_nanos()?)
}

pub(super) fn encode(mut schedule: Schedule) -> Times {
    schedule.advance();
    [schedule.interval, schedule.left().map_or(0, |left| left.max(1))].map(Timespec::from_nanos)
}

fn decode_sigevent(caller: &Caller, raw: RawSigEvent) -> Result<SigEvent> {
    let sibling = || {
        table::thread(caller.pid_from_user(raw.thread[0]).ok()?)
            .filter(|(process, _)| process.pid == caller.process.pid)
    };
    let (signal, thread) = match raw.how {
        linux::SIGEV_NONE => (None, None),
        linux::SIGEV_SIGNAL | linux::SIGEV_THREAD => (Some(Signal::new(raw.signal)?), None),
        linux::SIGEV_THREAD_ID => (Some(Signal::new(raw.signal)?), Some(sibling().ok_or(Errno::EINVAL)?.1)),
        _ => return Err(Errno::EINVAL),
    };
    Ok(SigEvent { signal, value: Some(raw.value), thread })
}

pub fn timer_create(
    caller: &mut Caller,
    clock: i32,
    how: Pointer<RawSigEvent>,
    into: Pointer<u32>,
) -> Result<()> {
    let plain = Ok(SigEvent { signal: Some(Signal::ALRM), value: None, thread: None });
    let event = caller.read_unless_null(how)?.map_or(plain, |raw| decode_sigevent(caller, raw))?;
    let id = timers::create(caller, timer_clock(caller, clock)?, event)?;
    caller.write(into, &id).inspect_err(|_| _ = caller.process.timers.delete(caller.actor(), id))
}

pub fn timer_settime(
    caller: &mut Caller,
    id: u32,
    flags: u32,
    new: Pointer<Times>,
    old: Pointer<Times>,
) -> Result<()> {
    let clock = caller.process.timers.get(caller.tx(), id)?.clock();
    let new = decode(caller.read_unless_null(new)?.ok_or(Errno::EINVAL)?, flags, clock)?;
    caller.write_unless_null(old, &encode(timers::set(&caller.process, caller.actor(), id, new)?))
}

pub fn timer_gettime(caller: &mut Caller, id: u32, into: Pointer<Times>) -> Result<()> {
    let schedule = caller.process.timers.get(caller.tx(), id)?.schedule();
    caller.write(into, &encode(schedule))
}

pub fn timer_getoverrun(caller: &mut Caller, id: u32) -> Result<u32> {
    Ok(caller.process.timers.get(caller.tx(), id)?.overruns())
}

pub fn timer_delete(caller: &mut Caller, id: u32) -> Result<()> {
    caller.process.timers.delete(caller.actor(), id)
}
