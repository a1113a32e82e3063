//! A thread's policy, niceness, CPU affinity and I/O priority, which are versioned as one value.
//!
//! The scheduler reads its own copies, which follow the version that the thread itself sees.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::AtomicI8;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::cond_resched;
use escrow_txn::{Actor, Observer, Transaction, Var};

use super::table::Task;
use super::{Caller, Process, Resource, Thread};
use crate::sched::cputime::Mode;
use crate::sched::{self, Runner};
use crate::{Result, system};

/// `getpriority` and `RLIMIT_NICE` count down from this, so that they are never negative.
pub const NICE_BIAS: i32 = 20;

/// With the urgency that the thread has inherited from those who wait for its futexes, or [`NOT_INHERITED`].
pub(super) struct Priorities(Var<SchedAttr, Reschedule>, AtomicI8);

const NOT_INHERITED: i8 = i8::MAX;

#[derive(Clone, Copy)]
struct SchedAttr {
    scheduling: Scheduling,
    affinity: u64,
    /// Its class and level, as `ioprio_set` takes them.
    io: u32,
}

/// Numbered as Linux does.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Policy {
    #[default]
    Normal = 0,
    Fifo = 1,
    RoundRobin = 2,
    Batch = 3,
    Idle = 5,
}

#[derive(Clone, Copy, Default)]
pub struct Scheduling {
    pub policy: Policy,
    /// Zero unless the policy is a real-time one.
    pub priority: u8,
    pub nice: i8,
    /// Its children start with no more than the ordinary priority.
    pub resets_on_fork: bool,
}

impl Policy {
    pub const MAX_PRIORITY: u8 = 99;

    pub fn new(number: u32) -> Result<Self> {
        let all = [Self::Normal, Self::Fifo, Self::RoundRobin, Self::Batch, Self::Idle];
        all.into_iter().find(|&policy| policy as u32 == number).ok_or(Errno::EINVAL)
    }

    pub fn is_real_time(self) -> bool {
        matches!(self, Self::Fifo | Self::RoundRobin)
    }
}

impl Scheduling {
    /// See [`Runner::nice`].
    fn urgency(self) -> i8 {
        match self.policy {
            Policy::Fifo | Policy::RoundRobin => sched::LEAST_NICE - self.priority as i8,
            Policy::Normal | Policy::Batch => self.nice,
            Policy::Idle => sched::IDLE_NICE,
        }
    }

    fn for_child(self) -> Self {
        match self.resets_on_fork {
            false => self,
            true if self.policy.is_real_time() => Self::default(),
            true => Self { nice: self.nice.max(0), resets_on_fork: false, ..self },
        }
    }
}

struct Reschedule(Weak<Thread>);

impl<V> Observer<V> for Reschedule {
    fn changed(&self, _: &V) {
        self.0.upgrade().inspect(|thread| thread.reschedule());
    }
}

impl SchedAttr {
    fn apply_to(self, runner: &Arc<Runner>, inherited: i8) {
        let policy = self.scheduling.policy;
        runner.affinity.store(self.affinity, Relaxed);
        runner.is_batch.store(matches!(policy, Policy::Batch | Policy::Idle), Relaxed);
        runner.takes_turns.store(policy == Policy::RoundRobin, Relaxed);
        runner.set_nice(self.scheduling.urgency().min(inherited));
    }
}

impl Priorities {
    pub fn new(
        thread: &Weak<Thread>,
        runner: &Arc<Runner>,
        parent: Option<&Self>,
        tx: Option<&Transaction>,
    ) -> Self {
        let initial = || SchedAttr { scheduling: Scheduling::default(), affinity: sched::all_cpus(), io: 0 };
        let mut inherited = parent.map_or_else(initial, |parent| parent.0.glance(tx));
        inherited.scheduling = inherited.scheduling.for_child();
        inherited.apply_to(runner, NOT_INHERITED);
        Self(
            Var::observed("scheduling attributes", tx.map(|tx| tx.id), inherited, Reschedule(thread.clone())),
            AtomicI8::new(NOT_INHERITED),
        )
    }
}

impl Thread {
    pub fn scheduling(&self, tx: Option<&Transaction>) -> Scheduling {
        self.priorities.0.glance(tx).scheduling
    }

    pub fn affinity(&self, tx: Option<&Transaction>) -> u64 {
        self.priorities.0.glance(tx).affinity
    }

    /// Tells the scheduler of the thread's own version. The lock keeps an older one from landing last.
    pub fn reschedule(&self) {
        let own = self.transaction.lock();
        self.priorities.0.glance(own.as_deref()).apply_to(&self.runner, self.priorities.1.load(Relaxed));
    }

    pub(super) fn has_inherited(&self) -> bool {
        self.priorities.1.load(Relaxed) != NOT_INHERITED
    }

    /// Has it run with at least this urgency, and says whether that is news.
    pub(super) fn inherit(&self, urgency: Option<i8>) -> bool {
        let urgency = urgency.unwrap_or(NOT_INHERITED);
        let is_new = self.priorities.1.swap(urgency, Relaxed) != urgency;
        if is_new {
            self.reschedule();
        }
        is_new
    }
}

/// The lowest value among `tasks`. `ESRCH` if there are none.
fn lowest<T: Copy + Ord>(actor: Actor<'_>, tasks: &[Task], field: fn(SchedAttr) -> T) -> Result<T> {
    let lowest = system::domain().run(actor, |call| {
        tasks.iter().try_fold(None, |lowest: Option<T>, (_, thread)| {
            cond_resched();
            let value = field(thread.priorities.0.get(call)?);
            Ok(Some(lowest.map_or(value, |lowest| lowest.min(value))))
        })
    });
    lowest?.ok_or(Errno::ESRCH)
}

/// Changes, at one instant, each task that allows it. It gives the first refusal.
fn set_each(
    caller: &Caller,
    tasks: &[Task],
    change: impl Fn(&Process, SchedAttr) -> Result<SchedAttr>,
) -> Result<()> {
    let (outcome, changed) = system::domain().run(caller.actor(), |call| {
        let (mut outcome, mut changed) = (tasks.first().map(drop).ok_or(Errno::ESRCH), Vec::new());
        for (process, thread) in tasks {
            cond_resched();
            let new = match thread.permits(caller.tx(), |theirs| caller.credentials.may_schedule(theirs)) {
                true => change(process, thread.priorities.0.get_for_update(call)?),
                false => Err(Errno::EPERM),
            };
            outcome = outcome.and(new.map(|new| changed.push((thread, new))));
        }
        let sealed = call.seal()?;
        changed.iter().for_each(|&(thread, new)| thread.priorities.0.set(&sealed, new));
        Ok((outcome, changed))
    })?;
    // A new shadow tells no observer.
    changed.iter().for_each(|(thread, _)| thread.reschedule());
    outcome
}

pub fn nice(actor: Actor<'_>, tasks: &[Task]) -> Result<i8> {
    lowest(actor, tasks, |own| own.scheduling.nice)
}

/// Whether the caller may give a thread of `process` this niceness, though that is below its own.
fn may_lower_to(caller: &Caller, process: &Process, nice: i8) -> bool {
    caller.credentials.has(Capabilities::SYS_NICE)
        || (NICE_BIAS - i32::from(nice)) as u64 <= process.limits.soft(caller.tx(), Resource::NICE)
}

pub fn clamp_nice(nice: i32) -> i8 {
    nice.clamp(-NICE_BIAS, NICE_BIAS - 1) as i8
}

pub fn set_nice(caller: &Caller, tasks: &[Task], nice: i32) -> Result<()> {
    let nice = clamp_nice(nice);
    set_each(caller, tasks, |process, old| {
        if nice >= old.scheduling.nice || may_lower_to(caller, process, nice) {
            Ok(SchedAttr { scheduling: Scheduling { nice, ..old.scheduling }, ..old })
        } else {
            Err(Errno::EACCES)
        }
    })
}

pub fn scheduling(actor: Actor<'_>, (_, thread): Task) -> Result<Scheduling> {
    thread.priorities.0.read(system::domain(), actor).map(|own| own.scheduling)
}

/// Sets what `change` makes of the old values, if those fit together and the caller has the right.
pub fn set_scheduling(caller: &Caller, task: Task, change: impl Fn(Scheduling) -> Scheduling) -> Result<()> {
    let checked = |old| {
        let new: Scheduling = change(old);
        let fits = new.priority <= Policy::MAX_PRIORITY && new.policy.is_real_time() == (new.priority != 0);
        if fits { Ok(new) } else { Err(Errno::EINVAL) }
    };
    checked(task.1.scheduling(caller.tx()))?;
    set_each(caller, &[task], |process, attributes| {
        let (old, new) = (attributes.scheduling, checked(attributes.scheduling)?);
        let most = process.limits.soft(caller.tx(), Resource::RTPRIO);
        let gains_niceness = new.nice < old.nice || old.policy == Policy::Idle && new.policy != Policy::Idle;
        let gains = gains_niceness && !may_lower_to(caller, process, new.nice)
            || new.policy.is_real_time() && new.policy != old.policy && most == 0
            || u64::from(new.priority) > most.max(old.priority.into())
            || old.resets_on_fork && !new.resets_on_fork;
        gains.then(|| caller.credentials.require(Capabilities::SYS_NICE)).transpose()?;
        Ok(SchedAttr { scheduling: new, ..attributes })
    })
}

pub fn io_priority(actor: Actor<'_>, tasks: &[Task]) -> Result<u32> {
    lowest(actor, tasks, |own| own.io)
}

pub fn set_io_priority(caller: &Caller, tasks: &[Task], priority: u32) -> Result<()> {
    const REAL_TIME: u32 = 1;
    const IDLE: u32 = 3;
    let own = &caller.credentials;
    match (priority >> 13, priority & 0x1fff) {
        (REAL_TIME, _) if !own.has(Capabilities::SYS_NICE) && !own.has(Capabilities::SYS_ADMIN) => {
            Err(Errno::EPERM)
        }
        (0, 0) | (REAL_TIME..=IDLE, _) => {
            set_each(caller, tasks, |_, old| Ok(SchedAttr { io: priority, ..old }))
        }
        _ => Err(Errno::EINVAL),
    }
}

pub fn affinity(actor: Actor<'_>, task: Task) -> Result<u64> {
    lowest(actor, &[task], |own| own.affinity)
}

pub fn set_affinity(caller: &Caller, task: Task, wanted: u64) -> Result<()> {
    let affinity = Some(wanted & sched::all_cpus()).filter(|&cpus| cpus != 0).ok_or(Errno::EINVAL);
    set_each(caller, &[task], |_, old| Ok(SchedAttr { affinity: affinity?, ..old }))?;
    sched::tick(&caller.thread.runner, Mode::System);
    Ok(())
}
