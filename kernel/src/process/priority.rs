//! A thread's niceness, CPU affinity and I/O priority, which are versioned as one value.
//!
//! The scheduler reads its own copies, which follow the version that the thread itself sees.

use alloc::sync::Weak;
use alloc::vec::Vec;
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

pub(super) struct Priorities(Var<SchedAttr, Reschedule>);

#[derive(Clone, Copy)]
struct SchedAttr {
    nice: i8,
    affinity: u64,
    /// Its class and level, as `ioprio_set` takes them.
    io: u32,
}

struct Reschedule(Weak<Thread>);

impl<V> Observer<V> for Reschedule {
    fn changed(&self, _: &V) {
        self.0.upgrade().inspect(|thread| thread.reschedule());
    }
}

impl SchedAttr {
    fn apply_to(self, runner: &Runner) {
        runner.nice.store(self.nice, Relaxed);
        runner.affinity.store(self.affinity, Relaxed);
    }
}

impl Priorities {
    pub fn new(
        thread: &Weak<Thread>,
        runner: &Runner,
        parent: Option<&Self>,
        tx: Option<&Transaction>,
    ) -> Self {
        let initial = || SchedAttr { nice: 0, affinity: sched::all_cpus(), io: 0 };
        let inherited = parent.map_or_else(initial, |parent| parent.0.glance(tx));
        inherited.apply_to(runner);
        Self(Var::observed(
            "scheduling attributes",
            tx.map(|tx| tx.id),
            inherited,
            Reschedule(thread.clone()),
        ))
    }
}

impl Thread {
    pub fn nice(&self, tx: Option<&Transaction>) -> i8 {
        self.priorities.0.glance(tx).nice
    }

    pub fn affinity(&self, tx: Option<&Transaction>) -> u64 {
        self.priorities.0.glance(tx).affinity
    }

    /// Tells the scheduler of the thread's own version. The lock keeps an older one from landing last.
    pub fn reschedule(&self) {
        let own = self.transaction.lock();
        self.priorities.0.glance(own.as_deref()).apply_to(&self.runner);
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
    lowest(actor, tasks, |own| own.nice)
}

pub fn set_nice(caller: &Caller, tasks: &[Task], nice: i32) -> Result<()> {
    let nice = nice.clamp(-NICE_BIAS, NICE_BIAS - 1);
    set_each(caller, tasks, |process, old| {
        let may_lower = caller.credentials.has(Capabilities::SYS_NICE)
            || (NICE_BIAS - nice) as u64 <= process.limits.soft(caller.tx(), Resource::NICE);
        if nice >= old.nice.into() || may_lower {
            Ok(SchedAttr { nice: nice as i8, ..old })
        } else {
            Err(Errno::EACCES)
        }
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
