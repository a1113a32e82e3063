//! Who runs next, and on which CPU. It knows no hardware, so the host tests it.
//!
//! As in Linux's CFS, a thread's *virtual runtime* is its CPU time divided by its weight, and each CPU runs the
//! thread that has least. Virtual runtimes compare only within one queue.
//!
//! A thread looks for a CPU with less load once in each slice. Where threads do not divide evenly among CPUs,
//! they take turns at being the odd one.

use alloc::collections::VecDeque;

/// How long a thread runs before the choice is made again.
pub const SLICE_NANOS: u64 = 4_000_000;
/// A thread that has run for less since it woke is likely to sleep soon, so a waker does not preempt it.
const MIN_RUN_NANOS: u64 = 500_000;
/// A sleeper falls at most this far behind, so it runs soon after it wakes but cannot save up.
const SLEEPER_CREDIT: i64 = to_virtual(SLICE_NANOS, weight(0));
/// A woken thread preempts one that is this far ahead of it.
const WAKEUP_GRANULARITY: i64 = SLEEPER_CREDIT / 4;
/// The slices that a thread spends on a CPU with an odd one before it moves. Another node takes more.
const ROTATE_NEAR_SLICES: u8 = 4;
const ROTATE_FAR_SLICES: u8 = 16;

/// Linux's weights: each step of niceness is worth a factor of 1.25. The step past the last is `SCHED_IDLE`.
pub const fn weight(nice: i8) -> u64 {
    const WEIGHTS: [u32; 41] = [
        88761, 71755, 56483, 46273, 36291, 29154, 23254, 18705, 14949, 11916, 9548, 7620, 6100, 4904, 3906,
        3121, 2501, 1991, 1586, 1277, 1024, 820, 655, 526, 423, 335, 272, 215, 172, 137, 110, 87, 70, 56, 45,
        36, 29, 23, 18, 15, 3,
    ];
    WEIGHTS[(nice + 20) as usize] as u64
}

/// At this scale the lightest thread takes over 12 years to overflow.
const fn to_virtual(nanos: u64, weight: u64) -> i64 {
    (nanos * 64).div_ceil(weight) as i64
}

/// Why a thread needs a CPU.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Arrival {
    #[default]
    New,
    Woken,
    Preempted,
    Yielded,
}

/// A thread's account.
#[derive(Clone, Copy, Default)]
pub struct Entity {
    weight: u64,
    /// Its weight, or nothing while it uses less than its share. So a brief waker unbalances no CPU.
    load: u64,
    vruntime: i64,
    arrival: Arrival,
    /// Its CPU time. The next three are points in that.
    runtime: u64,
    woke_at: u64,
    slice_ends: u64,
    next_balance: u64,
    crowded_slices: u8,
    /// It preempts nobody when it wakes.
    pub is_batch: bool,
}

/// Another CPU that a thread may use.
pub struct Candidate {
    pub cpu: usize,
    pub load: u64,
    /// It is on another NUMA node.
    pub is_far: bool,
}

impl Entity {
    /// Comes before it is balanced and queued.
    #[inline]
    pub fn arrive(&mut self, arrival: Arrival, nice: i8) {
        (self.arrival, self.weight, self.load) = (arrival, weight(nice), weight(nice));
        if arrival == Arrival::Woken {
            (self.woke_at, self.slice_ends) = (self.runtime, self.runtime + SLICE_NANOS);
        }
    }

    #[inline]
    pub fn is_due_for_balance(&self) -> bool {
        match self.arrival {
            Arrival::New | Arrival::Woken => self.runtime >= self.next_balance,
            Arrival::Preempted | Arrival::Yielded => self.runtime >= self.slice_ends,
        }
    }

    /// The CPU that it should move to, if any. `load` is that of its own, without it. Among equals the first
    /// candidate wins, so they should start after its own CPU and go round.
    pub fn balance(&mut self, load: u64, others: impl Iterator<Item = Candidate>) -> Option<usize> {
        self.next_balance = self.runtime + SLICE_NANOS;
        let (best, margin) = (others.min_by_key(|other| (other.load, other.is_far))?, self.weight / 4);
        let computes = matches!(self.arrival, Arrival::Preempted | Arrival::Yielded);
        // The move would gain it nothing, but would leave the threads that it shares with better off.
        if computes && load != 0 && best.load.abs_diff(load) <= margin {
            self.crowded_slices += 1;
            let patience = if best.is_far { ROTATE_FAR_SLICES } else { ROTATE_NEAR_SLICES };
            return (self.crowded_slices >= patience).then(|| self.move_to(best));
        }
        (best.load + margin < load).then(|| self.move_to(best))
    }

    fn move_to(&mut self, other: Candidate) -> usize {
        self.crowded_slices = 0;
        other.cpu
    }

    /// Keeps its lead or lag, from a queue with one average virtual runtime to a queue with another.
    pub fn migrate(&mut self, from: i64, to: i64) {
        // Sleepers must still come before a thread that computes.
        let least = if self.arrival == Arrival::Woken { -2 * SLEEPER_CREDIT } else { -SLEEPER_CREDIT / 2 };
        self.vruntime = to + (self.vruntime - from).max(least);
    }

    #[inline]
    fn preempts(&self, running: &Self) -> bool {
        self.arrival == Arrival::Woken
            && !self.is_batch
            && running.runtime - running.woke_at >= MIN_RUN_NANOS
            && self.vruntime + WAKEUP_GRANULARITY < running.vruntime
    }
}

/// The threads of one CPU.
pub struct RunQueue<T> {
    /// By virtual runtime, and then by arrival.
    waiting: VecDeque<(Entity, T)>,
    running: Option<Entity>,
    /// The running thread has been charged up to this time.
    charged_until: u64,
    /// It follows the least virtual runtime here, and never goes back.
    min_vruntime: i64,
    waiting_load: u64,
}

impl<T> RunQueue<T> {
    pub const fn new() -> Self {
        Self { waiting: VecDeque::new(), running: None, charged_until: 0, min_vruntime: 0, waiting_load: 0 }
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// That of the threads that run or wait here.
    pub fn load(&self) -> u64 {
        self.waiting_load + self.running.as_ref().map_or(0, |running| running.load)
    }

    /// What each thread here would have, if the CPU could be shared without turns.
    pub fn average_vruntime(&self) -> i64 {
        let all = self.waiting.iter().map(|(entity, _)| entity).chain(&self.running);
        let leads = all.map(|it| i128::from(it.vruntime - self.min_vruntime) * i128::from(it.load));
        self.min_vruntime + leads.sum::<i128>().checked_div(self.load().into()).unwrap_or(0) as i64
    }

    /// Says whether the CPU should have a [`tick`](Self::tick) at once.
    #[inline]
    pub fn enqueue(&mut self, mut entity: Entity, thread: T) -> bool {
        let (own, least) = (entity.vruntime, self.min_vruntime);
        entity.vruntime = match entity.arrival {
            // Not ahead of its likely parent, so forking gains nothing.
            Arrival::New => self.running.as_ref().map_or(least, |running| running.vruntime.max(least)),
            Arrival::Woken if own <= least - SLEEPER_CREDIT / 2 => {
                entity.load = 0;
                own.max(least - SLEEPER_CREDIT)
            }
            Arrival::Woken if own <= least => own,
            // A debt of more than a slice comes from a stall that was not its choice.
            Arrival::Woken => own.min(least + to_virtual(SLICE_NANOS, entity.weight)),
            Arrival::Preempted => own,
            Arrival::Yielded => self.waiting.front().map_or(own, |(first, _)| own.max(first.vruntime)),
        };
        self.waiting_load += entity.load;
        let mut place = self.waiting.len();
        if self.waiting.back().is_none_or(|(last, _)| last.vruntime <= entity.vruntime) {
            self.waiting.push_back((entity, thread));
        } else {
            place = self.waiting.partition_point(|(other, _)| other.vruntime <= entity.vruntime);
            self.waiting.insert(place, (entity, thread));
        }
        place == 0 && self.running.as_ref().is_some_and(|running| entity.preempts(running))
    }

    /// Takes out the most deserving thread that `is_wanted`.
    #[inline]
    pub fn dequeue(&mut self, is_wanted: impl Fn(&T) -> bool) -> Option<(Entity, T)> {
        let (entity, thread) = match self.waiting.iter().position(|(_, thread)| is_wanted(thread))? {
            0 => self.waiting.pop_front(),
            place => self.waiting.remove(place),
        }?;
        self.waiting_load -= entity.load;
        Some((entity, thread))
    }

    /// Makes `entity` the running one, and gives the time of its next tick.
    #[inline]
    pub fn start(&mut self, mut entity: Entity, now: u64) -> u64 {
        if entity.runtime >= entity.slice_ends {
            entity.slice_ends = entity.runtime + SLICE_NANOS;
        }
        self.advance_min_vruntime(entity.vruntime);
        (self.running, self.charged_until) = (Some(entity), now);
        now + (entity.slice_ends - entity.runtime)
    }

    /// Gives the time of the next tick, or `None` if the running thread must give way.
    pub fn tick(&mut self, now: u64, nice: i8) -> Option<u64> {
        self.charge(now);
        let running = Entity { weight: weight(nice), load: weight(nice), ..self.running? };
        let gives_way =
            |(first, _): &(Entity, T)| running.runtime >= running.slice_ends || first.preempts(&running);
        (!self.waiting.front().is_some_and(gives_way)).then(|| self.start(running, now))
    }

    /// Takes out the running thread.
    #[inline]
    pub fn stop(&mut self, now: u64) -> Option<Entity> {
        self.charge(now);
        self.running.take()
    }

    #[inline]
    fn charge(&mut self, now: u64) {
        let Some(running) = &mut self.running else { return };
        let nanos = now.saturating_sub(core::mem::replace(&mut self.charged_until, now));
        running.runtime += nanos;
        running.vruntime += to_virtual(nanos, running.weight);
        let vruntime = running.vruntime;
        self.advance_min_vruntime(vruntime);
    }

    #[inline]
    fn advance_min_vruntime(&mut self, running: i64) {
        let first = self.waiting.front().map_or(i64::MAX, |(first, _)| first.vruntime);
        self.min_vruntime = self.min_vruntime.max(running.min(first));
    }
}
