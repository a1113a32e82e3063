//! Calls that read and set clocks, sleep, and set the alarm.

use escrow_abi::{Capabilities, Errno};
use escrow_hal::time as hardware;
use escrow_sync::{WaitQueue, Woken};
use linux_raw_sys::general as linux;

use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::signal::ERESTARTNOHAND;
use crate::process::signal::timers;
use crate::process::{Caller, Pid, table};
use crate::sched::timers::Schedule;
use crate::time::clock::{self, NANOS_PER_SECOND, Timespec, Timeval};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Clock {
    Wall,
    SinceBoot,
    /// Zero stands for the caller.
    Process(Pid),
    Thread(Pid),
}

impl Clock {
    pub(super) fn new(id: i32) -> Result<Self> {
        /// The low bits of a negative id, whose others name a thread or a process.
        const IS_THREAD: i32 = 4;
        const IS_DESCRIPTOR: i32 = 3;
        match id as u32 {
            linux::CLOCK_REALTIME | linux::CLOCK_REALTIME_COARSE | linux::CLOCK_TAI => Ok(Self::Wall),
            linux::CLOCK_MONOTONIC
            | linux::CLOCK_MONOTONIC_RAW
            | linux::CLOCK_MONOTONIC_COARSE
            | linux::CLOCK_BOOTTIME => Ok(Self::SinceBoot),
            linux::CLOCK_PROCESS_CPUTIME_ID => Ok(Self::Process(0)),
            linux::CLOCK_THREAD_CPUTIME_ID => Ok(Self::Thread(0)),
            _ if id >= 0 || id & IS_DESCRIPTOR == IS_DESCRIPTOR => Err(Errno::EINVAL),
            _ if id & IS_THREAD != 0 => Ok(Self::Thread(!(id >> 3) as Pid)),
            _ => Ok(Self::Process(!(id >> 3) as Pid)),
        }
    }

    #[inline]
    fn read(self, caller: &Caller) -> Result<u64> {
        match self {
            Self::Wall => Ok(clock::wall().max(0) as u64),
            Self::SinceBoot => Ok(hardware::now()),
            Self::Process(pid) => super::pid::process_named(caller, pid)
                .map(|process| process.cpu_nanos())
                .map_err(|_| Errno::EINVAL),
            Self::Thread(0) => Ok(caller.thread.runner.cpu_nanos()),
            Self::Thread(id) => {
                let sibling = table::thread(id).filter(|(process, _)| process.pid == caller.process.pid);
                sibling.map(|(_, thread)| thread.runner.cpu_nanos()).ok_or(Errno::EINVAL)
            }
        }
    }
}

pub fn clock_gettime(caller: &mut Caller, id: i32, into: Pointer<Timespec>) -> Result<()> {
    caller.write(into, &Timespec::from_nanos(Clock::new(id)?.read(caller)?))
}

pub fn clock_getres(caller: &mut Caller, id: i32, into: Pointer<Timespec>) -> Result<()> {
    Clock::new(id)?.read(caller)?;
    caller.write_unless_null(into, &Timespec::from_nanos(1))
}

pub fn gettimeofday(caller: &mut Caller, into: Pointer<Timeval>, zone: Pointer<[i32; 2]>) -> Result<()> {
    caller.write_unless_null(into, &Timeval::from_nanos(Clock::Wall.read(caller)?))?;
    caller.write_unless_null(zone, &[0; 2])
}

pub fn time(caller: &mut Caller, into: Pointer<u64>) -> Result<u64> {
    let seconds = Clock::Wall.read(caller)? / NANOS_PER_SECOND;
    caller.write_unless_null(into, &seconds).map(|()| seconds)
}

fn set_wall(caller: &Caller, nanos: u64) -> Result<()> {
    // The clock must be able to run on for decades without overflowing.
    if nanos > i64::MAX as u64 - (30 * 365 * 86_400) * NANOS_PER_SECOND {
        return Err(Errno::EINVAL);
    }
    caller.credentials.require(Capabilities::SYS_TIME).map(|()| clock::set_wall(nanos))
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
    let (clock, nanos, is_absolute) =
        (Clock::new(id)?, caller.read(time)?.to_nanos()?, flags & linux::TIMER_ABSTIME != 0);
    let deadline = match clock {
        Clock::Process(_) | Clock::Thread(_) => return Err(Errno::EOPNOTSUPP),
        _ if !is_absolute => caller.deadline_after(nanos),
        Clock::Wall => clock::wall_to_deadline(nanos),
        Clock::SinceBoot => nanos,
    };
    if caller.wait(&WaitQueue::new(), Some(deadline), || None::<()>) == Err(Woken::TimedOut) {
        return Ok(());
    } else if !is_absolute {
        caller.write_unless_null(left, &Timespec::from_nanos(deadline.saturating_sub(hardware::now())))?;
    }
    Err(ERESTARTNOHAND)
}

/// The interval and the nanoseconds left, which are 0 only if it is off.
fn remaining(schedule: Schedule) -> [u64; 2] {
    let left = schedule.rings_at().map(|deadline| deadline.saturating_sub(hardware::now()).max(1000));
    [schedule.interval, left.unwrap_or(0)]
}

/// Zero `nanos` turn it off. Gives what [`remaining`] was.
fn set_itimer(caller: &Caller, nanos: u64, interval: u64) -> Result<[u64; 2]> {
    let deadline = (hardware::now() as i64).saturating_add_unsigned(nanos);
    let schedule =
        if nanos == 0 { Schedule::default() } else { Schedule { deadline: Some(deadline), interval } };
    timers::set_itimer(&caller.process, caller.actor(), schedule).map(remaining)
}

/// It rounds to the nearest second, but never says 0 of an alarm that was set.
pub fn alarm(caller: &mut Caller, seconds: u32) -> Result<u64> {
    let [_, left] = set_itimer(caller, u64::from(seconds) * NANOS_PER_SECOND, 0)?;
    Ok(((left + NANOS_PER_SECOND / 2) / NANOS_PER_SECOND).max((left != 0).into()))
}

pub fn getitimer(caller: &mut Caller, which: u32, into: Pointer<[Timeval; 2]>) -> Result<()> {
    if which != linux::ITIMER_REAL {
        return Err(Errno::EINVAL);
    }
    caller.write(into, &remaining(caller.process.timers.itimer(caller.tx())).map(Timeval::from_nanos))
}

pub fn setitimer(
    caller: &mut Caller,
    which: u32,
    new: Pointer<[Timeval; 2]>,
    old: Pointer<[Timeval; 2]>,
) -> Result<()> {
    let [interval, first] = caller.read_unless_null(new)?.unwrap_or_default();
    if which != linux::ITIMER_REAL {
        return Err(Errno::EINVAL);
    }
    let before = set_itimer(caller, first.to_nanos()?, interval.to_nanos()?)?;
    caller.write_unless_null(old, &before.map(Timeval::from_nanos))
}
