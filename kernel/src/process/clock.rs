//! The clocks that programs can name, and wake-ups on any of them.

use core::task::Waker;

use escrow_abi::Errno;
use escrow_hal::time;
use escrow_sync::{PreemptGuard, WaitQueue, Woken};

use super::Caller;
use super::cpu_timers::{CpuClock, CpuTimer};
use crate::Result;
use crate::sched::timers::{self, Timer};
use crate::sched::wall_timers::{self, WallTimer};
use crate::time::clock;

#[derive(Clone, Default)]
pub enum Clock {
    /// The machine never suspends, so this is also the time since boot.
    #[default]
    Monotonic,
    Realtime,
    Tai,
    Cpu(CpuClock),
}

/// Dropping it cancels the wake-up.
pub enum WakeUp {
    Monotonic { _timer: Timer },
    Wall { _timer: WallTimer },
    Cpu { _timer: Option<CpuTimer> },
}

/// When a timer next expires, if it is on, and how often it repeats.
#[derive(Clone, Default)]
pub struct Schedule {
    pub clock: Clock,
    pub deadline: Option<u64>,
    pub interval: u64,
}

impl Clock {
    /// `None` for the CPU time of what is gone.
    #[inline]
    pub fn now(&self) -> Option<u64> {
        match self {
            Self::Monotonic => Some(time::now()),
            Self::Realtime | Self::Tai => Some(clock::time_of_day(matches!(self, Self::Tai))),
            Self::Cpu(clock) => clock.now(),
        }
    }

    /// The clock that measures a length of time on this one, which setting the time of day does not change.
    pub fn for_lengths(self) -> Self {
        if matches!(self, Self::Cpu(_)) { self } else { Self::Monotonic }
    }

    /// `waker` runs with no lock held, and must not sleep. It may run again if the time of day is set.
    pub fn at(&self, deadline: u64, waker: Waker) -> WakeUp {
        let _stays_on_cpu = PreemptGuard::new();
        match self {
            Self::Monotonic => WakeUp::Monotonic { _timer: timers::at(deadline, waker) },
            Self::Realtime | Self::Tai => {
                WakeUp::Wall { _timer: wall_timers::at(matches!(self, Self::Tai), deadline, waker) }
            }
            // Its owner may not run again.
            Self::Cpu(_) if self.has_reached(deadline) => Self::Monotonic.at(0, waker),
            Self::Cpu(clock) => WakeUp::Cpu { _timer: clock.at(deadline, waker) },
        }
    }

    fn has_reached(&self, deadline: u64) -> bool {
        self.now().is_some_and(|now| now >= deadline)
    }

    /// As [`Caller::wait`], with a deadline on this clock.
    pub fn wait<T>(
        &self,
        caller: &Caller,
        queue: &WaitQueue,
        deadline: u64,
        mut ready: impl FnMut() -> Option<T>,
    ) -> core::result::Result<T, Woken> {
        if let Self::Monotonic = self {
            return caller.wait(queue, Some(deadline), ready);
        }
        let _wake_up = self.at(deadline, caller.thread.runner.clone().into());
        let ended = || ready().map(Ok).or_else(|| self.has_reached(deadline).then_some(Err(Woken::TimedOut)));
        caller.wait(queue, None, ended)?
    }
}

impl Schedule {
    /// `first` is a time on `clock` or a length from now, and zero turns the timer off.
    pub fn new(clock: Clock, first: u64, is_absolute: bool, interval: u64) -> Result<Self> {
        let clock = if is_absolute { clock } else { clock.for_lengths() };
        let now = clock.now().ok_or(Errno::ESRCH)?;
        let deadline = (first != 0).then(|| first.saturating_add(if is_absolute { 0 } else { now }));
        Ok(Self { clock, deadline, interval })
    }

    pub fn is_due(&self) -> bool {
        self.deadline.is_some_and(|deadline| self.clock.has_reached(deadline))
    }

    /// The nanoseconds until the deadline, if it is on.
    pub fn left(&self) -> Option<u64> {
        Some(self.deadline?.saturating_sub(self.clock.now()?))
    }

    /// Moves the deadline past the present, and counts the expiries on the way.
    pub fn advance(&mut self) -> u64 {
        let Some((due, now)) = self.deadline.zip(self.clock.now()).filter(|(due, now)| due <= now) else {
            return 0;
        };
        let next = |into_period| now.saturating_add(self.interval - into_period);
        self.deadline = (now - due).checked_rem(self.interval).map(next);
        (now - due).checked_div(self.interval).unwrap_or(0) + 1
    }
}
