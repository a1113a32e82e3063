//! Calls on POSIX timers.

use escrow_abi::Errno;
use escrow_hal::time;
use linux_raw_sys::general as linux;
use zerocopy::{FromBytes, IntoBytes};

use super::clocks::Clock;
use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::signal::Signal;
use crate::process::signal::timers::{self, SigEvent};
use crate::process::{Caller, Pid, table};
use crate::sched::timers::Schedule;
use crate::time::clock::{self, Timespec};

/// `struct itimerspec`: the interval, and the time of the next expiry.
pub(super) type Times = [Timespec; 2];

/// The start of `struct sigevent`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct RawSigEvent {
    value: u64,
    signal: u32,
    how: u32,
    thread: [Pid; 2],
}

/// `on_cpu_time` is the error for a clock that counts that.
pub(super) fn follows_wall(clock: i32, on_cpu_time: Errno) -> Result<bool> {
    match Clock::new(clock)? {
        Clock::Process(_) | Clock::Thread(_) => Err(on_cpu_time),
        clock => Ok(clock == Clock::Wall),
    }
}

pub(super) fn decode([interval, first]: Times, flags: u32, follows_wall: bool) -> Result<Schedule> {
    let deadline = match first.to_nanos()? as i64 {
        0 => None,
        nanos if flags & linux::TIMER_ABSTIME == 0 => Some(nanos.saturating_add_unsigned(time::now())),
        nanos => Some(if follows_wall { nanos.saturating_sub(clock::wall_at_boot()) } else { nanos }),
    };
    Ok(Schedule { deadline, interval: interval.to_nanos()? })
}

pub(super) fn encode(mut schedule: Schedule) -> Times {
    let now = time::now();
    schedule.advance(now);
    [schedule.interval, schedule.rings_at().map_or(0, |deadline| deadline - now)].map(Timespec::from_nanos)
}

fn decode_sigevent(caller: &Caller, raw: RawSigEvent) -> Result<SigEvent> {
    let sibling = || table::thread(raw.thread[0]).filter(|(process, _)| process.pid == caller.process.pid);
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
    let id = timers::create(caller, follows_wall(clock, Errno::EOPNOTSUPP)?, event)?;
    caller.write(into, &id).inspect_err(|_| _ = caller.process.timers.delete(caller.actor(), id))
}

pub fn timer_settime(
    caller: &mut Caller,
    id: u32,
    flags: u32,
    new: Pointer<Times>,
    old: Pointer<Times>,
) -> Result<()> {
    let follows_wall = caller.process.timers.get(caller.tx(), id)?.follows_wall();
    let new = decode(caller.read_unless_null(new)?.ok_or(Errno::EINVAL)?, flags, follows_wall)?;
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
