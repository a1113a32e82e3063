//! `cgroup.freeze`. A thread of a frozen group stops on its way back to its program.

use alloc::sync::{Arc, Weak};
use core::sync::atomic::Ordering::SeqCst;

use escrow_sync::WaitQueue;
use escrow_txn::{Actor, Observer, Transaction, Var};

use super::{Cgroup, update};
use crate::process::{Awaits, Caller, Process};
use crate::{Result, system};

pub(super) struct Freeze(Var<bool, Refreeze>);

struct Refreeze(Weak<Cgroup>);

impl Freeze {
    pub fn new(cgroup: &Weak<Cgroup>) -> Self {
        Self(Var::observed("freezer of a control group", None, false, Refreeze(cgroup.clone())))
    }
}

impl<V> Observer<V> for Refreeze {
    fn changed(&self, _: &V) {
        self.0.upgrade().inspect(|cgroup| cgroup.refreeze());
    }
}

impl Cgroup {
    /// Its own setting.
    pub fn freeze(&self, tx: Option<&Transaction>) -> bool {
        self.freeze.0.glance(tx)
    }

    pub fn set_freeze(self: &Arc<Self>, actor: Actor<'_>, wanted: bool) -> Result<()> {
        self.freeze.0.update(system::domain(), actor, |freeze| {
            *freeze = wanted;
            Ok(())
        })?;
        // A new shadow tells no observer.
        actor.tx().inspect(|_| self.refreeze());
        Ok(())
    }

    /// Whether it or a group above has the setting.
    pub(super) fn is_freezing(self: &Arc<Self>, tx: Option<&Transaction>) -> bool {
        self.counted().any(|cgroup| cgroup.freeze(tx))
    }

    /// Whether that has taken effect.
    pub fn is_frozen(self: &Arc<Self>, tx: Option<&Transaction>) -> bool {
        self.is_freezing(tx) && self.processes(tx).iter().all(|process| is_at_rest(process))
    }

    fn refreeze(self: &Arc<Self>) {
        self.running().iter().for_each(|process| update(process));
        self.descendants(None).iter().chain([self]).for_each(Self::report_state);
    }
}

/// A thread that is stopped, or waits in `vfork`, cannot reach its program without being frozen first.
pub(super) fn is_at_rest(process: &Process) -> bool {
    let running = process.with_threads(|threads| {
        threads
            .iter()
            .filter(|thread| !matches!(*thread.awaits.lock(), Awaits::Process(pid) if pid != process.pid))
            .count()
    });
    process.signals.is_stopped() || process.cgroup.frozen_threads.load(SeqCst) >= running
}

/// Sleeps until the caller's group is thawed, or the caller must exit or roll back.
pub fn stay_frozen(caller: &Caller) {
    let member = &caller.process.cgroup;
    member.frozen_threads.fetch_add(1, SeqCst);
    update(&caller.process);
    let may_go_on = || !member.is_frozen() || caller.is_dying() || caller.transaction_needs_attention();
    // Each of the three interrupts the thread.
    WaitQueue::new().wait(|| may_go_on().then_some(()));
    member.frozen_threads.fetch_sub(1, SeqCst);
}
