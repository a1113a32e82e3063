//! A thread's niceness, CPU affinity and I/O priority.
//!
//! The scheduler reads its own copies, which follow the version that the thread itself sees.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::cond_resched;
use escrow_txn::{Actor, Observer, Transaction, Var};

use super::table::Task;
use super::{Caller, Process, Resource, Thread};
use crate::sched::{self, Runner};
use crate::{Result, system};

/// `getpriority` and `RLIMIT_NICE` count down from this, so that they are never negative.
pub const NICE_BIAS: i32 = 20;

pub(super) struct Priorities {
    nice: Setting<i8>,
    affinity: Setting<u64>,
    /// Its class and level, as `ioprio_set` takes them.
    io: Setting<u32>,
}

type Setting<T> = Var<T, Reschedule>;

struct Reschedule(Weak<Thread>);

impl<V> Observer<V> for Reschedule {
    fn changed(&self, _: &V) {
        self.0.upgrade().inspect(|thread| thread.reschedule());
    }
}

impl Priorities {
    pub fn new(
        thread: &Weak<Thread>,
        runner: &Runner,
        parent: Option<&Self>,
        tx: Option<&Transaction>,
    ) -> Self {
        let (nice, affinity, io) = parent.map_or((0, sched::all_cpus(), 0), |parent| {
            (parent.nice.glance(tx), parent.affinity.glance(tx), parent.io.glance(tx))
        });
        runner.nice.store(nice, Relaxed);
        runner.affinity.store(affinity, Relaxed);
        let (creator, observer) = (tx.map(|tx| tx.id), || Reschedule(thread.clone()));
        Self {
            nice: Var::observed("niceness", creator, nice, observer()),
            affinity: Var::observed("CPU affinity", creator, affinity, observer()),
            io: Var::observed("I/O priority", creator, io, observer()),
        }
    }
}

impl Thread {
    pub fn nice(&self, tx: Option<&Transaction>) -> i8 {
        self.priorities.nice.glance(tx)
    }

    pub fn affinity(&self, tx: Option<&Transaction>) -> u64 {
        self.priorities.affinity.glance(tx)
    }

    /// Tells the scheduler of the thread's own versions. The lock keeps an older pair from landing last.
    pub fn reschedule(&self) {
        let own = self.transaction.lock();
        self.runner.nice.store(self.nice(own.as_deref()), Relaxed);
        self.runner.affinity.store(self.affinity(own.as_deref()), Relaxed);
    }
}

type Field<T> = fn(&Priorities) -> &Setting<T>;

/// The lowest value among `tasks`. `ESRCH` if there are none.
fn lowest<T: Copy + Ord + Send + Sync>(actor: Actor<'_>, tasks: &[Task], field: Field<T>) -> Result<T> {
    let lowest = system::domain().run(actor, |call| {
        tasks.iter().try_fold(None, |lowest: Option<T>, (_, thread)| {
            cond_resched();
            let value = field(&thread.priorities).get(call)?;
            Ok(Some(lowest.map_or(value, |lowest| lowest.min(value))))
        })
    });
    lowest?.ok_or(Errno::ESRCH)
}

/// Sets the value, at one instant, for each task that allows it. It gives the first refusal.
fn set_each<T: Copy + Send + Sync>(
    caller: &Caller,
    tasks: &[Task],
    field: Field<T>,
    new: T,
    check_old: impl Fn(&Process, T) -> Result<()>,
) -> Result<()> {
    let (outcome, changed) = system::domain().run(caller.actor(), |call| {
        let (mut outcome, mut changed) =
            (tasks.first().map(drop).ok_or(Errno::ESRCH), Vec::<&Arc<Thread>>::new());
        for (process, thread) in tasks {
            cond_resched();
            let verdict = match thread.permits(caller.tx(), |theirs| caller.credentials.may_schedule(theirs))
            {
                true => check_old(process, field(&thread.priorities).get_for_update(call)?),
                false => Err(Errno::EPERM),
            };
            changed.extend(verdict.map(|()| thread));
            outcome = outcome.and(verdict);
        }
        let sealed = call.seal()?;
        changed.iter().for_each(|thread| field(&thread.priorities).set(&sealed, new));
        Ok((outcome, changed))
    })?;
    // A new shadow tells no observer.
    changed.iter().for_each(|thread| thread.reschedule());
    outcome
}

pub fn nice(actor: Actor<'_>, tasks: &[Task]) -> Result<i8> {
    lowest(actor, tasks, |own| &own.nice)
}

pub fn set_nice(caller: &Caller, tasks: &[Task], nice: i32) -> Result<()> {
    let nice = nice.clamp(-NICE_BIAS, NICE_BIAS - 1);
    set_each(
        caller,
        tasks,
        |own| &own.nice,
        nice as i8,
        |process, old| {
            let may_lower = caller.credentials.has(Capabilities::SYS_NICE)
                || (NICE_BIAS - nice) as u64 <= process.limits.soft(caller.tx(), Resource::NICE);
            if nice >= old.into() || may_lower { Ok(()) } else { Err(Errno::EACCES) }
        },
    )
}

pub fn io_priority(actor: Actor<'_>, tasks: &[Task]) -> Result<u32> {
    lowest(actor, tasks, |own| &own.io)
}

pub fn set_io_priority(caller: &Caller, tasks: &[Task], priority: u32) -> Result<()> {
    const REAL_TIME: u32 = 1;
    const IDLE: u32 = 3;
    let own = &caller.credentials;
    match (priority >> 13, priority & 0x1fff) {
        (REAL_TIME, _) if !own.has(Capabilities::SYS_NICE) && !own.has(Capabilities::SYS_ADMIN) => {
            Err(Errno::EPERM)
        }
        (0, 0) | (REAL_TIME..=IDLE, _) => set_each(caller, tasks, |own| &own.io, priority, |_, _| Ok(())),
        _ => Err(Errno::EINVAL),
    }
}

pub fn affinity(actor: Actor<'_>, task: Task) -> Result<u64> {
    lowest(actor, &[task], |own| &own.affinity)
}

pub fn set_affinity(caller: &Caller, task: Task, wanted: u64) -> Result<()> {
    let cpus = wanted & sched::all_cpus();
    let has_a_cpu = |_: &Process, _| if cpus == 0 { Err(Errno::EINVAL) } else { Ok(()) };
    set_each(caller, &[task], |own| &own.affinity, cpus, has_a_cpu)?;
    sched::tick(&caller.thread.runner);
    Ok(())
}
