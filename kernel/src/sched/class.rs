//! The choice between one CPU's [real-time](super::realtime) threads and its [fair](super::fair) ones.
//!
//! A real-time thread keeps its fair account, untouched, for when its policy changes.

use alloc::sync::Arc;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::Runner;
use super::fair::{Arrival, Entity, RunQueue, SLICE_NANOS};
use super::realtime::{Bandwidth, RtQueue};
use crate::system::Sysctl;

pub static RT_PERIOD_MICROS: Sysctl = Sysctl::new(1_000_000, 1..=i32::MAX as u64);
/// The highest value stands for no limit.
pub static RT_RUNTIME_MICROS: Sysctl = Sysctl::new(950_000, 0..=u64::MAX);
pub static RR_SLICE_MILLIS: Sysctl = Sysctl::new(100, 1..=i32::MAX as u64);

/// The bits of a CPU's load that its fair threads make up.
pub const FAIR_LOAD: u64 = (1 << 40) - 1;

/// The real-time threads that wait, on all CPUs.
static RT_WAITING: AtomicUsize = AtomicUsize::new(0);

type Queued = (Entity, Arc<Runner>);

pub struct Classes {
    fair: RunQueue<Arc<Runner>>,
    realtime: RtQueue<Queued>,
    running_rt: Option<RunningRt>,
}

struct RunningRt {
    thread: Queued,
    priority: u8,
    charged_until: u64,
}

fn bandwidth() -> Bandwidth {
    let [runtime, period] =
        [&RT_RUNTIME_MICROS, &RT_PERIOD_MICROS].map(|it| it.get(None).saturating_mul(1000));
    Bandwidth { runtime, period }
}

#[inline]
pub fn any_rt_waits() -> bool {
    RT_WAITING.load(Relaxed) != 0
}

fn has_used_its_slice(runner: &Runner) -> bool {
    runner.takes_turns.load(Relaxed) && runner.rr_nanos.load(Relaxed) >= RR_SLICE_MILLIS.get(None) * 1_000_000
}

impl Classes {
    pub const fn new() -> Self {
        Self { fair: RunQueue::new(), realtime: RtQueue::new(), running_rt: None }
    }

    #[inline]
    pub fn waiting(&self) -> usize {
        self.fair.waiting() + self.realtime.waiting()
    }

    /// The highest real-time priority here, or zero.
    #[inline]
    fn top(&self) -> u8 {
        self.realtime.top().max(self.running_rt.as_ref().map_or(0, |running| running.priority))
    }

    /// A step of real-time priority outweighs any fair load, so every thread looks for the CPU with the lowest.
    #[inline]
    pub fn load(&self) -> u64 {
        self.fair.load() + u64::from(self.top()) * (FAIR_LOAD + 1)
    }

    pub fn average_vruntime(&self) -> i64 {
        self.fair.average_vruntime()
    }

    fn is_throttled(&self, now: u64) -> bool {
        self.realtime.is_throttled(now, bandwidth())
    }

    /// A real-time thread from elsewhere would run here at once if its priority were over this.
    pub fn bar(&self, now: u64) -> u8 {
        if self.is_throttled(now) { u8::MAX } else { self.top() }
    }

    /// Says whether the CPU should have a [`tick`](Self::tick) at once.
    #[inline]
    pub fn enqueue(&mut self, entity: Entity, arrival: Arrival, runner: Arc<Runner>) -> bool {
        match runner.rt_priority() {
            0 => self.fair.enqueue(entity, runner),
            priority => self.enqueue_rt(priority, arrival, (entity, runner)),
        }
    }

    #[cold]
    fn enqueue_rt(&mut self, priority: u8, arrival: Arrival, (entity, runner): Queued) -> bool {
        let (preempts, is_spent) = (priority > self.top(), has_used_its_slice(&runner));
        if is_spent {
            runner.rr_nanos.store(0, Relaxed);
        }
        if arrival == Arrival::Woken {
            runner.rt_nanos_awake.store(0, Relaxed);
        }
        self.realtime.enqueue(priority, arrival == Arrival::Preempted && !is_spent, (entity, runner));
        RT_WAITING.fetch_add(1, Relaxed);
        preempts
    }

    /// Takes out the most deserving thread that `is_wanted`.
    #[inline]
    pub fn dequeue(&mut self, now: u64, is_wanted: impl Fn(&Arc<Runner>) -> bool) -> Option<Queued> {
        if self.realtime.waiting() == 0 {
            return self.fair.dequeue(is_wanted);
        }
        let first = self.is_throttled(now).then(|| self.fair.dequeue(&is_wanted)).flatten();
        first.or_else(|| self.dequeue_rt(0, &is_wanted)).or_else(|| self.fair.dequeue(&is_wanted))
    }

    /// The same among those whose priority is over `bar`.
    pub fn dequeue_rt(&mut self, bar: u8, is_wanted: impl Fn(&Arc<Runner>) -> bool) -> Option<Queued> {
        let found = self.realtime.dequeue(|priority, (_, runner)| priority > bar && is_wanted(runner));
        found.inspect(|_| _ = RT_WAITING.fetch_sub(1, Relaxed))
    }

    /// Makes the thread the running one, and gives the time of its next tick.
    #[inline]
    pub fn start(&mut self, entity: Entity, runner: &Arc<Runner>, now: u64) -> u64 {
        match runner.rt_priority() {
            0 => self.fair.start(entity, now),
            priority => {
                self.running_rt =
                    Some(RunningRt { thread: (entity, runner.clone()), priority, charged_until: now });
                now + SLICE_NANOS
            }
        }
    }

    /// Gives the time of the next tick, or `None` if the running thread must give way.
    pub fn tick(&mut self, now: u64, runner: &Runner) -> Option<u64> {
        let (nice, next) = (runner.nice.load(Relaxed), self.realtime.top());
        let priority = super::rt_priority_of(nice);
        self.charge_rt(now);
        let Some(running) = &mut self.running_rt else {
            let gives_way = priority != 0 || next != 0 && !self.is_throttled(now);
            return if gives_way { None } else { self.fair.tick(now, nice) };
        };
        running.priority = priority;
        let is_spent = has_used_its_slice(runner);
        if priority == 0
            || next > priority
            || next == priority && is_spent
            || self.fair.waiting() != 0 && self.is_throttled(now)
        {
            return None;
        } else if is_spent {
            runner.rr_nanos.store(0, Relaxed);
        }
        Some(now + SLICE_NANOS)
    }

    /// Takes out the running thread.
    #[inline]
    pub fn stop(&mut self, now: u64) -> Option<Entity> {
        if self.running_rt.is_none() {
            return self.fair.stop(now);
        }
        self.charge_rt(now);
        self.running_rt.take().map(|running| running.thread.0)
    }

    fn charge_rt(&mut self, now: u64) {
        let Some(RunningRt { thread: (_, runner), charged_until, .. }) = &mut self.running_rt else { return };
        let nanos = now.saturating_sub(core::mem::replace(charged_until, now));
        [&runner.rr_nanos, &runner.rt_nanos_awake]
            .iter()
            .for_each(|count| _ = count.fetch_add(nanos, Relaxed));
        self.realtime.charge(nanos, now, bandwidth());
    }
}
