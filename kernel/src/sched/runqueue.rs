//! Each CPU's run queue, and moving threads between them. No CPU holds two queues' locks.
//!
//! A waker queues a thread and then looks for an idle CPU. A CPU declares itself idle and then looks
//! in every queue. In that order no thread waits while a CPU that could run it sleeps.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, fence};

use escrow_hal::{cpu, numa, time};
use escrow_sync::SpinLock;

use super::class::{self, Classes};
use super::cputime::Samples;
use super::fair::{Arrival, Candidate, Entity};
use super::kicks::Kicks;
use super::{LEAST_NICE, Runner, big_lock, timers};

#[repr(align(128))]
pub struct Cpu {
    queue: SpinLock<Classes>,
    /// Copies of the queue's, for a look that takes no lock.
    waiting: AtomicUsize,
    load: AtomicU64,
    pub running: SpinLock<Option<Arc<Runner>>>,
    pub turn_began: AtomicU64,
    /// The length of the turns that have ended.
    pub busy_nanos: AtomicU64,
    pub samples: Samples,
    pub(super) kicks: Kicks,
    /// The address of the last [`Runner`] with an address space that it ran.
    pub(super) last_program: AtomicUsize,
    /// It was idle, and has been given a thread that no other is to steal while it wakes.
    is_expected: AtomicBool,
}

static CPUS: [Cpu; cpu::MAX_CPUS] = [const {
    Cpu {
        queue: SpinLock::new(Classes::new()),
        waiting: AtomicUsize::new(0),
        load: AtomicU64::new(0),
        running: SpinLock::new(None),
        turn_began: AtomicU64::new(0),
        busy_nanos: AtomicU64::new(0),
        samples: Samples::new(),
        kicks: Kicks::new(),
        last_program: AtomicUsize::new(0),
        is_expected: AtomicBool::new(false),
    }
}; cpu::MAX_CPUS];

pub(super) static IDLE: AtomicU64 = AtomicU64::new(0);

#[inline]
pub fn here() -> &'static Cpu {
    of(cpu::id())
}

#[inline]
pub fn of(cpu: usize) -> &'static Cpu {
    &CPUS[cpu]
}

impl Cpu {
    pub(super) fn waiting(&self) -> usize {
        self.waiting.load(SeqCst)
    }

    /// The threads that it is running, or that wait for it.
    pub fn runnable(&self) -> usize {
        self.waiting.load(Relaxed) + usize::from(self.running.lock().is_some())
    }

    #[inline]
    pub fn with_queue<R>(&self, change: impl FnOnce(&mut Classes) -> R) -> R {
        let mut queue = self.queue.lock();
        let outcome = change(&mut queue);
        self.waiting.store(queue.waiting(), Relaxed);
        self.load.store(queue.load(), Relaxed);
        outcome
    }
}

/// Queues a thread, whose `entity` is as its last CPU left it.
pub fn add(runner: Arc<Runner>, mut entity: Entity, arrival: Arrival) {
    let (allowed, last) = (runner.affinity.load(Relaxed), runner.last_cpu());
    let nice = runner.nice.load(Relaxed);
    entity.arrive(arrival, nice.max(LEAST_NICE));
    entity.is_batch = runner.is_batch.load(Relaxed);
    let mut home = last;
    if allowed & 1 << last == 0 {
        home = candidates(last, allowed).min_by_key(|it| (it.load, it.is_far)).map_or(last, |it| it.cpu);
    } else if nice < LEAST_NICE {
        // It leaves only a CPU that has real-time work, for the one with the least.
        let own = of(last).load.load(Relaxed) & !class::FAIR_LOAD;
        home = candidates(last, allowed)
            .filter(|it| it.load < own)
            .min_by_key(|it| it.load)
            .map_or(last, |it| it.cpu);
    } else if entity.is_due_for_balance() && IDLE.load(Relaxed) & allowed == 0 {
        home = entity.balance(of(last).load.load(Relaxed), candidates(last, allowed)).unwrap_or(last);
    }
    if here().kicks.are_deferred()
        && let Some(idle) = idle_home(&runner, allowed)
    {
        of(idle).is_expected.store(true, Relaxed);
        home = idle;
    }
    if home != last {
        migrate(&mut entity, last, home);
    }
    let preempts = of(home).with_queue(|queue| queue.enqueue(entity, arrival, runner));

    fence(SeqCst);
    let idle = IDLE.load(SeqCst) & allowed;
    if idle != 0 {
        // An idle CPU that gets here is in an interrupt handler, and about to look for work anyway.
        let own = Some(cpu::id()).filter(|_| numa::here() == numa::of_cpu(home));
        let preferred = own.into_iter().chain([home]).find(|&cpu| idle & 1 << cpu != 0);
        let near = idle & numa::cpus_of(numa::of_cpu(home));
        let chosen = preferred.unwrap_or(if near != 0 { near } else { idle }.trailing_zeros() as usize);
        here().kicks.rouse(chosen);
    } else if preempts {
        // If that is this CPU, the interrupt comes as it goes back to its program.
        cpu::kick(home);
    }
}

/// An idle CPU for any thread but the program that last ran on this one. The thread's last comes first.
fn idle_home(runner: &Arc<Runner>, allowed: u64) -> Option<usize> {
    if here().last_program.load(Relaxed) == Arc::as_ptr(runner).addr() {
        return None;
    }
    let last = runner.last_cpu();
    let idle = IDLE.load(Relaxed) & allowed & numa::cpus_of(numa::of_cpu(last));
    (last..cpu::count()).chain(0..last).find(|&cpu| idle & 1 << cpu != 0 && of(cpu).waiting() == 0)
}

/// The other CPUs in `allowed`, round from the one after `own`.
fn candidates(own: usize, allowed: u64) -> impl Iterator<Item = Candidate> {
    let near = numa::cpus_of(numa::of_cpu(own));
    let others = (own + 1..cpu::count()).chain(0..own).filter(move |cpu| allowed & 1 << cpu != 0);
    others.map(move |cpu| Candidate { cpu, load: of(cpu).load.load(Relaxed), is_far: near & 1 << cpu == 0 })
}

fn migrate(entity: &mut Entity, from: usize, to: usize) {
    let [from, to] = [from, to].map(|cpu| of(cpu).queue.lock().average_vruntime());
    entity.migrate(from, to);
}

/// Takes from other CPUs the real-time threads that wait there, and would come first here.
#[cold]
fn pull_rt(now: u64) {
    let own = cpu::id();
    for Candidate { cpu, .. } in candidates(own, u64::MAX).filter(|it| of(it.cpu).waiting.load(Relaxed) != 0)
    {
        let bar = here().queue.lock().bar(now);
        let found = of(cpu).with_queue(|queue| queue.dequeue_rt(bar, |runner| runner.may_run_on(own)));
        if let Some((mut entity, runner)) = found {
            migrate(&mut entity, cpu, own);
            here().with_queue(|queue| queue.enqueue(entity, Arrival::Preempted, runner));
        }
    }
}

/// Has a thread whose real-time priority has changed take its new place, if it runs or waits to.
pub fn requeue(runner: &Arc<Runner>) {
    let (now, is_it) = (time::now(), |other: &Arc<Runner>| Arc::ptr_eq(other, runner));
    let take = |cpu| Some((cpu, of(cpu).with_queue(|queue| queue.dequeue(now, is_it))?));
    match (0..cpu::count()).find_map(take) {
        Some((cpu, (mut entity, runner))) => {
            migrate(&mut entity, cpu, runner.last_cpu());
            add(runner, entity, Arrival::Yielded);
        }
        None if runner.is_running.load(SeqCst) => cpu::kick(runner.last_cpu()),
        None => {}
    }
}

/// Starts the next thread for this CPU, and gives the time of its first tick. If there is none, it halts
/// until an interrupt and gives `None`.
pub fn take_or_idle(now: u64) -> Option<(u64, Arc<Runner>)> {
    // A thread whose affinity changed in the queue still leaves it by its own CPU.
    let take_own = || {
        here().with_queue(|queue| {
            queue.dequeue(now, |_| true).map(|(entity, it)| (queue.start(entity, &it, now), it))
        })
    };
    let has_waiting = |cpu: usize| of(cpu).waiting.load(SeqCst) != 0;
    let own = cpu::id();
    if class::any_rt_waits() {
        pull_rt(now);
    }
    here().is_expected.store(false, Relaxed);
    if let Some(found) = has_waiting(own).then(take_own).flatten() {
        return Some(found);
    }
    let steal = |Candidate { cpu, .. }| {
        let take = || of(cpu).with_queue(|queue| queue.dequeue(now, |runner| runner.may_run_on(own)));
        let will_take_it = || {
            of(cpu).is_expected.load(Relaxed) && of(cpu).waiting() == 1 && of(cpu).running.lock().is_none()
        };
        let (mut entity, runner) = (has_waiting(cpu) && !will_take_it()).then(take)??;
        migrate(&mut entity, cpu, own);
        Some((here().with_queue(|queue| queue.start(entity, &runner, now)), runner))
    };
    IDLE.fetch_or(1 << own, SeqCst);
    // A thread's memory is mostly on the node where it has been running.
    let near = numa::cpus_of(numa::here());
    let found = (has_waiting(own).then(take_own).flatten())
        .or_else(|| candidates(own, near).find_map(steal))
        .or_else(|| candidates(own, !near).find_map(steal));
    if found.is_none() {
        here().kicks.send_owed();
        timers::ring_by(u64::MAX, time::now());
        big_lock::outside(cpu::idle);
    }
    IDLE.fetch_and(!(1 << own), SeqCst);
    found
}
