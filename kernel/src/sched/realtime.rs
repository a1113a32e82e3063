//! One CPU's threads under `SCHED_FIFO` and `SCHED_RR`.
//!
//! The highest priority runs, and equals go in order. Once they have used their part of a period they are *throttled*:
//! until the next they run only if no other thread wants the CPU.

use alloc::collections::VecDeque;

/// How much of each period real-time threads may take from the others, in nanoseconds.
#[derive(Clone, Copy)]
pub struct Bandwidth {
    pub runtime: u64,
    pub period: u64,
}

pub struct RtQueue<T> {
    /// By falling priority.
    waiting: VecDeque<(u8, T)>,
    /// What they have used of the period that began then.
    used: u64,
    period_began: u64,
}

impl<T> RtQueue<T> {
    pub const fn new() -> Self {
        Self { waiting: VecDeque::new(), used: 0, period_began: 0 }
    }

    #[inline]
    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// The highest priority that waits, or zero.
    #[inline]
    pub fn top(&self) -> u8 {
        self.waiting.front().map_or(0, |(priority, _)| *priority)
    }

    /// One that `keeps_its_turn` goes before its equals.
    pub fn enqueue(&mut self, priority: u8, keeps_its_turn: bool, thread: T) {
        let is_ahead = |(other, _): &(u8, T)| *other > priority || *other == priority && !keeps_its_turn;
        self.waiting.insert(self.waiting.partition_point(is_ahead), (priority, thread));
    }

    /// Takes out the first thread that `is_wanted` at its priority.
    pub fn dequeue(&mut self, is_wanted: impl Fn(u8, &T) -> bool) -> Option<T> {
        let place = self.waiting.iter().position(|(priority, thread)| is_wanted(*priority, thread))?;
        self.waiting.remove(place).map(|(_, thread)| thread)
    }

    /// They have run for the `nanos` up to `now`.
    pub fn charge(&mut self, nanos: u64, now: u64, bandwidth: Bandwidth) {
        if now.saturating_sub(self.period_began) >= bandwidth.period {
            (self.used, self.period_began) = (0, now.saturating_sub(nanos));
        }
        self.used += nanos;
    }

    pub fn is_throttled(&self, now: u64, bandwidth: Bandwidth) -> bool {
        self.used >= bandwidth.runtime && now.saturating_sub(self.period_began) < bandwidth.period
    }
}
