//! Calls that read and set clocks, sleep, and set the alarm.

use escrow_abi::{Capabilities, Errno};
use escrow_hal::time as hardware;
use escrow_sync::{WaitQueue, Woken};
use linux_raw_sys::general as linux;

use super::pid::{process_named, thread_named};
use crate::mm::uaccess::Pointer;
use crate::process::clock::{Clock, Schedule};
use crate::process::cpu_timers::CpuClock;
use crate::process::signal::ERESTARTNOHAND;
use crate::process::signal::timers::{self, Itimer};
use crate::process::{Caller, Pid};
use crate::sched::timekeeping;
use crate::time::clock::{self, NANOS_PER_SECOND, Timespec, Timeval};
use crate::time::ntp::Timex;
use crate::{Result, tx};

/// A negative id has the number of a process or a thread above three bits that say what is counted.
fn cpu_clock(caller: &Caller, id: i32) -> Option<CpuClock> {
    const IS_THREAD: i32 = 4;
    let (owner, is_virtual) =
        (!(id >> 3) as Pid, [Some(false), Some(true), Some(false), None][id as usize & 3]?);
    if id & IS_THREAD == 0 {
        return Some(CpuClock::new(&process_named(caller, owner).ok()?, None, is_virtual));
    }
    let (process, thread) = thread_named(caller, owner).ok()?;
    (process.pid == caller.process.pid).then(|| CpuClock::new(&process, Some(&thread), is_virtual))
}

/// `EOPNOTSUPP` for the raw clock, which can only be read.
#[inline]
fn clock_named(caller: &Caller, id: i32) -> Result<Clock> {
    let own = |thread| Ok(Clock::Cpu(CpuClock::new(&caller.process, thread, false)));
    match id as u32 {
        linux::CLOCK_REALTIME | linux::CLOCK_REALTIME_COARSE | linux::CLOCK_REALTIME_ALARM => {
            Ok(Clock::Realtime)
        }
        linux::CLOCK_MONOTONIC
        | linux::CLOCK_MONOTONIC_COARSE
        | linux::CLOCK_BOOTTIME
        | linux::CLOCK_BOOTTIME_ALARM => Ok(Clock::Monotonic),
        linux::CLOCK_TAI => Ok(Clock::Tai),
        linux::CLOCK_MONOTONIC_RAW => Err(Errno::EOPNOTSUPP),
        linux::CLOCK_PROCESS_CPUTIME_ID => own(None),
        linux::CLOCK_THREAD_CPUTIME_ID => own(Some(&caller.thread)),
        _ if id >= 0 => Err(Errno::EINVAL),
        _ => cpu_clock(caller, id).map(Clock::Cpu).ok_or(Errno::EINVAL),
    }
}

/// A clock to set a timer on.
pub(super) fn timer_clock(caller: &Caller, id: i32) -> Result<Clock> {
    if let linux::CLOCK_REALTIME_ALARM | linux::CLOCK_BOOTTIME_ALARM = id as u32 {
        caller.credentials.require(Capabilities::WAKE_ALARM)?;
    }
    clock_named(caller, id)
}

#[inline]
fn read(caller: &Caller, id: i32) -> Result<u64> {
    match id as u32 {
        linux::CLOCK_MONOTONIC_RAW => Ok(hardware::raw()),
        _ => clock_named(caller, id)?.now().ok_or(Errno::EINVAL),
    }
}

pub fn clock_gettime(caller: &mut Caller, id: i32, into: Pointer<Timespec>) -> Result<()> {
    caller.write(into, &Timespec::from_nanos(read(caller, id)?))
}

pub fn clock_getres(caller: &mut Caller, id: i32, into: Pointer<Timespec>) -> Result<()> {
    read(caller, id)?;
    caller.write_unless_null(into, &Timespec::from_nanos(1))
}

pub fn gettimeofday(caller: &mut Caller, into: Pointer<Timeval>, zone: Pointer<[i32; 2]>) -> Result<()> {
    caller.write_unless_null(into, &Timeval::from_nanos(clock::time_of_day(false)))?;
    caller.write_unless_null(zone, &[0; 2])
}

pub fn time(caller: &mut Caller, into: Pointer<u64>) -> Result<u64> {
    let seconds = clock::time_of_day(false) / NANOS_PER_SECOND;
    caller.write_unless_null(into, &seconds).map(|()| seconds)
}

fn set_wall(caller: &Caller, nanos: u64) -> Result<()> {
    timekeeping::require_settable(nanos)?;
    caller.credentials.require(Capabilities::SYS_TIME).and_then(|()| timekeeping::set(nanos))
}

pub fn adjtimex(caller: &mut Caller, pointer: Pointer<Timex>) -> Result<u32> {
    let request = caller.read(pointer)?;
    if request.changes_the_clock() {
        caller.credentials.require(Capabilities::SYS_TIME)?;
        request.validate()?;
        tx::permit_unsupported(caller, "adjtimex")?;
    }
    let (answer, state) = timekeeping::adjust(&request)?;
    caller.write(pointer, &answer).map(|()| state)
}

pub fn clock_adjtime(caller: &mut Caller, id: i32, pointer: Pointer<Timex>) -> Result<u32> {
    match id as u32 {
        linux::CLOCK_REALTIME => adjtimex(caller, pointer),
        _ => read(caller, id).and(Err(Errno::EOPNOTSUPP)),
    }
}

pub fn clock_settime(caller: &mut Caller, id: u32, new: Pointer<Timespec>) -> Result<()> {
    if id == linux::CLOCK_REALTIME {
        set_wall(caller, caller.read(new)?.to_nanos()?)
    } else {
        Err(Errno::EINVAL)
    }
}

/// The kernel's time zone is always UTC.
pub fn settimeofday(caller: &mut Caller, new: Pointer<Timeval>, zone: Pointer<[i32; 2]>) -> Result<()> {
    match (caller.read_unless_null(new)?, caller.read_unless_null(zone)?) {
        (_, Some(zone)) if zone != [0; 2] => Err(Errno::EINVAL),
        (Some(new), _) => set_wall(caller, new.to_nanos()?),
        (None, _) => caller.credentials.require(Capabilities::SYS_TIME),
    }
}

pub fn nanosleep(caller: &mut Caller, length: Pointer<Timespec>, left: Pointer<Timespec>) -> Result<()> {
    clock_nanosleep(caller, linux::CLOCK_MONOTONIC as i32, 0, length, left)
}

pub fn clock_nanosleep(
    caller: &mut Caller,
    id: i32,
    flags: u32,
    time: Pointer<Timespec>,
    left: Pointer<Timespec>,
) -> Result<()> {
    let (clock, is_absolute) = (timer_clock(caller, id)?, flags & linux::TIMER_ABSTIME != 0);
    if matches!(&clock, Clock::Cpu(clock) if clock.is_of(&caller.thread)) {
        return Err(if id < 0 { Errno::EINVAL } else { Errno::EOPNOTSUPP });
    }
    let (nanos, clock) =
        (caller.read(time)?.to_nanos()?, if is_absolute { clock } else { clock.for_lengths() });
    let now = || clock.now().unwrap_or(0);
    let after_length = || caller.resumed_deadline.take().unwrap_or_else(|| now().saturating_add(nanos));
    let deadline = if is_absolute { nanos } else { after_length() };
    if clock.wait(caller, &WaitQueue::new(), deadline, || None::<()>) == Err(Woken::TimedOut) {
        return Ok(());
    } else if !is_absolute {
        caller.resumed_deadline.set(Some(deadline));
        caller.write_unless_null(left, &Timespec::from_nanos(deadline.saturating_sub(now())))?;
    }
    Err(ERESTARTNOHAND)
}

/// The interval and the nanoseconds left, which are 0 only if it is off.
fn remaining(schedule: Schedule) -> [u64; 2] {
    [schedule.interval, schedule.left().map_or(0, |left| left.max(1000))]
}

fn itimer(which: u32) -> Result<Itimer> {
    [Itimer::Real, Itimer::Virtual, Itimer::Profile].get(which as usize).copied().ok_or(Errno::EINVAL)
}

/// Zero `nanos` turn it off. Gives what [`remaining`] was.
fn set_itimer(caller: &Caller, which: Itimer, nanos: u64, interval: u64) -> Result<[u64; 2]> {
    let schedule = match which {
        Itimer::Real if nanos == 0 => Schedule::default(),
        Itimer::Real => Schedule::new(Clock::Monotonic, nanos, false, interval)?,
        _ => {
            let clock = CpuClock::new(&caller.process, None, matches!(which, Itimer::Virtual));
            Schedule::new(Clock::Cpu(clock), nanos, false, interval)?
        }
    };
    timers::set_itimer(&caller.process, caller.actor(), which, schedule).map(remaining)
}

/// It rounds to the nearest second, but never says 0 of an alarm that was set.
pub fn alarm(caller: &mut Caller, seconds: u32) -> Result<u64> {
    let [_, left] = set_itimer(caller, Itimer::Real, u64::from(seconds) * NANOS_PER_SECOND, 0)?;
    Ok(((left + NANOS_PER_SECOND / 2) / NANOS_PER_SECOND).max((left != 0).into()))
}

pub fn getitimer(caller: &mut Caller, which: u32, into: Pointer<[Timeval; 2]>) -> Result<()> {
    caller.write(
        into,
        &remaining(caller.process.timers.itimer(caller.tx(), itimer(which)?)).map(Timeval::from_nanos),
    )
}

pub fn setitimer(
    caller: &mut Caller,
    which: u32,
    new: Pointer<[Timeval; 2]>,
    old: Pointer<[Timeval; 2]>,
) -> Result<()> {
    let [interval, first] = caller.read_unless_null(new)?.unwrap_or_default();
    let before = set_itimer(caller, itimer(which)?, first.to_nanos()?, interval.to_nanos()?)?;
    caller.write_unless_null(old, &before.map(Timeval::from_nanos))
}
