//! The group that a process is in, and its part in that group's counts.
//!
//! The counts are never adjusted by hand. Whatever may have changed them calls [`update`], which compares what the
//! process has been counted as with what it is now. So a commit and an abort need no code of their own.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicUsize};

use escrow_abi::Errno;
use escrow_sync::{Once, SpinLock};
use escrow_txn::{Actor, Observer, Transaction, Var};

use super::{Cgroup, CgroupNamespace, freezer, processes_where, root};
use crate::process::{Caller, Process};
use crate::{Result, sched, system};

#[derive(Default)]
pub struct Member {
    /// A process that has never left the root has none, and so pays one branch.
    cgroup: Once<Var<Arc<Cgroup>, Account>>,
    pub(super) is_frozen: AtomicBool,
    pub(super) frozen_threads: AtomicUsize,
    /// It has been killed for its group's sake, and so must a child that it is still making.
    pub(super) is_doomed: AtomicBool,
}

/// Where `CLONE_INTO_CGROUP` puts a child.
pub struct Placement {
    pub to: Arc<Cgroup>,
    /// It is [`attach`], with the file system's check of the caller's rights.
    pub migrate: fn(&Caller, &Arc<Process>, &Arc<Cgroup>) -> Result<()>,
}

pub(super) struct Account {
    process: Weak<Process>,
    pub counted: SpinLock<Counted>,
}

pub(super) struct Counted {
    /// The group that the process sees itself in, which has its tasks and its CPU time.
    pub own: Arc<Cgroup>,
    pub tasks: u64,
    cpu_nanos: [u64; 2],
    /// The group that it populates for everybody else, while it lives.
    committed: Option<Arc<Cgroup>>,
    is_awake: bool,
}

impl<V> Observer<V> for Account {
    fn changed(&self, _: &V) {
        self.process.upgrade().inspect(|process| update(process));
    }
}

impl Member {
    /// The group that it is in, for a party in `tx`. That of a zombie may have been removed.
    pub fn recorded(&self, tx: Option<&Transaction>) -> Arc<Cgroup> {
        self.cgroup.get().map_or_else(|| root().clone(), |cgroup| cgroup.glance(tx))
    }

    /// The nearest to that which is still there. A child that is forked as its parent moves can be left behind.
    pub fn get(&self, tx: Option<&Transaction>) -> Arc<Cgroup> {
        let recorded = self.recorded(tx);
        recorded.ancestors().find(|cgroup| cgroup.is_online(tx)).unwrap_or(root()).clone()
    }

    #[inline]
    pub fn is_frozen(&self) -> bool {
        self.is_frozen.load(SeqCst)
    }

    #[inline]
    pub(super) fn account(&self) -> Option<&Account> {
        self.cgroup.get().map(Var::observer)
    }
}

/// The process's versioned group. Not even the transaction that forked it changes that in place, since others would
/// then see where it has gone.
fn versioned<'a>(process: &'a Arc<Process>, first: &Arc<Cgroup>) -> &'a Var<Arc<Cgroup>, Account> {
    process.cgroup.cgroup.call_once(|| {
        let counted =
            Counted { own: first.clone(), tasks: 0, cpu_nanos: [0; 2], committed: None, is_awake: true };
        let account = Account { process: Arc::downgrade(process), counted: SpinLock::new(counted) };
        Var::observed("control group of a process", None, first.clone(), account)
    })
}

/// Puts a new process in its group. It has yet to be listed.
#[inline]
pub fn place_child(parent: &Caller, child: &Caller, placement: Option<&Placement>) -> Result<()> {
    inherit(parent.actor(), &parent.process, &child.process)?;
    let Some(Placement { to, migrate }) = placement else { return Ok(()) };
    migrate(parent, &child.process, to)?;
    let [old, new] = [parent, child].map(|caller| caller.namespaces.get::<CgroupNamespace>());
    if !core::ptr::eq(old, new) {
        *new.root.lock() = to.clone();
    }
    Ok(())
}

/// Others find the child in its parent's committed group, and `actor` in the one that it sees.
#[inline]
fn inherit(actor: Actor<'_>, parent: &Process, child: &Arc<Process>) -> Result<()> {
    let Some(inherited) = parent.cgroup.cgroup.get() else { return Ok(()) };
    let committed = inherited.glance(None);
    let cgroup = versioned(child, &committed);
    match actor.tx().map(|tx| inherited.glance(Some(tx))).filter(|own| own.id != committed.id) {
        Some(own) => cgroup.update(system::domain(), actor, |cgroup| {
            *cgroup = own.clone();
            Ok(())
        }),
        None => Ok(()),
    }
}

/// Moves a process, if `may_leave` allows that for the group that it is in.
pub fn attach(
    actor: Actor<'_>,
    process: &Arc<Process>,
    to: &Arc<Cgroup>,
    may_leave: impl Fn(&Arc<Cgroup>) -> Result<()>,
) -> Result<()> {
    let cgroup = versioned(process, root());
    let mut is_done = false;
    while !is_done {
        let from = cgroup.glance(actor.tx());
        may_leave(&from)?;
        is_done = system::domain().run(actor, |call| {
            let node = (!to.is_root()).then(|| to.claim(call)).transpose()?;
            // A group that hands down controllers has no processes of its own.
            if node.as_ref().is_some_and(|node| !node.subtree_control.is_empty()) {
                return Err(Errno::EBUSY.into());
            } else if cgroup.get_for_update(call)?.id != from.id {
                return Ok(false);
            }
            cgroup.set(&call.seal()?, to.clone());
            Ok(true)
        })?;
    }
    // A new shadow tells no observer.
    update(process);
    Ok(())
}

/// Brings the counts, the events and the freezer up to date with `process`. It does not sleep.
#[inline]
pub fn update(process: &Process) {
    if let Some(cgroup) = process.cgroup.cgroup.get() {
        recount(process, cgroup);
    }
}

fn recount(process: &Process, cgroup: &Var<Arc<Cgroup>, Account>) {
    let mut counted = cgroup.observer().counted.lock();
    let (tx, threads) = (process.transaction(), process.thread_count() as u64);
    let (usage, [user, system]) = (process.usage(), counted.cpu_nanos);
    // A zombie counts as one task, where it ended.
    let own = if threads == 0 { counted.own.clone() } else { cgroup.glance(tx.as_deref()) };
    let is_frozen = own.is_freezing(tx.as_deref());
    let new = Counted {
        own,
        tasks: if threads == 0 { counted.tasks.min(1) } else { threads },
        cpu_nanos: [usage.user.max(user), usage.system.max(system)],
        committed: (threads != 0).then(|| cgroup.glance(None)),
        is_awake: !(is_frozen && freezer::is_at_rest(process)),
    };
    for cgroup in counted.own.counted() {
        cgroup.cpu_nanos[0].fetch_add(new.cpu_nanos[0] - user, Relaxed);
        cgroup.cpu_nanos[1].fetch_add(new.cpu_nanos[1] - system, Relaxed);
    }
    if new.own.id != counted.own.id || new.tasks != counted.tasks {
        counted.own.remove_tasks(counted.tasks);
        new.own.add_tasks(new.tasks);
    }
    // In this order, a group above both never looks empty.
    for cgroup in new.committed.iter().flat_map(Cgroup::counted) {
        cgroup.processes.fetch_add(1, SeqCst);
        cgroup.awake.fetch_add(new.is_awake.into(), SeqCst);
    }
    for cgroup in counted.committed.iter().flat_map(Cgroup::counted) {
        cgroup.processes.fetch_sub(1, SeqCst);
        cgroup.awake.fetch_sub(counted.is_awake.into(), SeqCst);
    }
    let must_wake = process.cgroup.is_frozen.swap(is_frozen, SeqCst) != is_frozen;
    let now_in = [Some(new.own.clone()), new.committed.clone()];
    let old = core::mem::replace(&mut *counted, new);
    drop(counted);

    if must_wake {
        process.interrupt_threads();
    }
    let mut last = None;
    for cgroup in now_in.into_iter().chain([Some(old.own), old.committed]).flatten() {
        if last.replace(cgroup.id) != Some(cgroup.id) {
            cgroup.report_state();
        }
    }
}

/// The process has been reaped, or was never started.
#[inline]
pub fn release(process: &Process) {
    if let Some(account) = process.cgroup.account() {
        let counted = &mut *account.counted.lock();
        counted.own.remove_tasks(core::mem::take(&mut counted.tasks));
    }
}

impl Cgroup {
    /// The user and system time that processes have run for while they were here or below.
    pub fn cpu_nanos(&self) -> [u64; 2] {
        if self.is_root() {
            let each_cpu = (0..escrow_hal::cpu::count()).map(sched::busy_nanos);
            return each_cpu.fold([0; 2], |sum, more| [sum[0] + more[0], sum[1] + more[1]]);
        }
        self.running().iter().for_each(|process| update(process));
        self.cpu_nanos.each_ref().map(|nanos| nanos.load(Relaxed))
    }

    /// The processes that see themselves here or below.
    pub(super) fn running(&self) -> Vec<Arc<Process>> {
        processes_where(|process| self.contains(&process.cgroup.recorded(process.transaction().as_deref())))
    }
}
