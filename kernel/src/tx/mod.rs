//! Transactions as threads run them: members, work held for the end, and rolling processes back.
//!
//! Files are versioned by the VFS. What belongs to a member's own process changes in place, and leaves a
//! hook that undoes it. What would leave the transaction is held in a hook until the commit. The owner
//! runs the hooks, once no other member is in a call.

mod begin;
pub mod changes;
mod deadlock;
mod end;
mod member;
mod peers;
pub mod reclaim;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_abi::tx::Flags;
use escrow_sync::{PAGE_SIZE, Ref, SpinLock, WaitQueue, cond_resched};
use escrow_txn::{Members, Party};
use escrow_vfs::{Inode, VfsTransaction};
pub use member::{History, Membership};
pub use peers::Peer;
use peers::Peers;

use crate::Result;
use crate::process::{Pid, Process, Thread};

/// What a hook is taken to cost, on top of what it captures.
const BYTES_PER_HOOK: usize = 48;

static OPEN: SpinLock<BTreeMap<u64, Arc<Transaction>>> = SpinLock::new(BTreeMap::new());

pub struct Transaction {
    pub vfs_tx: Arc<VfsTransaction>,
    pub flags: Flags,
    roster: SpinLock<Roster>,
    hooks: SpinLock<Vec<Hook>>,
    /// The files that stay outside. The scope forgets them in a roll-back, and a cancelled member must not.
    live: SpinLock<Vec<Ref<Inode>>>,
    peers: SpinLock<Peers>,
    consumed_input: AtomicBool,
    /// The owner is committing without waiting for the others to end.
    is_detaching: AtomicBool,
    /// It has committed or rolled back, and its hooks have run.
    is_settled: AtomicBool,
    /// Woken when a member ends or leaves, and when it is settled.
    progress: WaitQueue,
}

/// Told whether the transaction committed.
type Hook = Box<dyn FnOnce(bool) + Send>;

#[derive(Default)]
struct Roster {
    /// The owner is first.
    members: Vec<Member>,
    invited: Vec<Pid>,
    detaches: bool,
    forbids_retry: bool,
    has_children: bool,
    /// Nobody may join any more.
    is_closed: bool,
}

#[derive(Clone)]
pub struct Member {
    pub process: Arc<Process>,
    pub thread: Arc<Thread>,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Working,
    /// It is on its way out, and may still be using the transaction.
    Exiting,
    /// It sleeps until the transaction is settled.
    Waiting,
}

/// In the order in which they began.
pub fn open_transactions() -> Vec<Arc<Transaction>> {
    OPEN.lock().values().cloned().collect()
}

pub fn find(id: u64) -> Option<Arc<Transaction>> {
    OPEN.lock().get(&id).cloned()
}

impl Transaction {
    #[inline]
    pub fn id(&self) -> u64 {
        self.vfs_tx.transaction.id.raw()
    }

    #[inline]
    pub fn is_aborted(&self) -> bool {
        self.vfs_tx.transaction.is_aborted()
    }

    pub fn owner_pid(&self) -> Pid {
        self.vfs_tx.transaction.contender.party.pid
    }

    pub fn pinned_pages(&self) -> usize {
        self.vfs_tx.transaction.size().1 / PAGE_SIZE
    }

    /// Those that have not ended.
    pub fn members(&self) -> Vec<Member> {
        self.roster.lock().members.iter().filter(|member| member.stage == Stage::Working).cloned().collect()
    }

    /// Has `hook` told the outcome. After an abort hooks run last first. `ENOMEM` past the user's budget.
    pub fn at_end(&self, hook: impl FnOnce(bool) + Send + 'static) -> Result<()> {
        self.vfs_tx.transaction.charge(BYTES_PER_HOOK + size_of_val(&hook))?;
        self.at_end_regardless(hook);
        Ok(())
    }

    /// For a change that cannot be refused, and that a program cannot repeat without bound.
    pub fn at_end_regardless(&self, hook: impl FnOnce(bool) + Send + 'static) {
        self.hooks.lock().push(Box::new(hook));
    }

    pub fn keep_outside(&self, inode: &Ref<Inode>) -> Result<()> {
        if !self.vfs_tx.is_outside(inode) {
            self.vfs_tx.keep_outside(inode)?;
            self.live.lock().push(inode.clone());
        }
        Ok(())
    }

    /// A member has taken input from outside that an abort will not put back.
    pub fn note_consumed_input(&self) {
        self.consumed_input.store(true, Relaxed);
    }

    /// Its creator is a working member, so the roster is still open.
    pub fn admit_newborn(&self, process: &Arc<Process>, thread: &Arc<Thread>) {
        let mut roster = self.roster.lock();
        roster.has_children = true;
        roster.add(self, process, thread);
    }

    pub fn remove(&self, thread: &Arc<Thread>) {
        let left: Vec<_> =
            self.roster.lock().members.extract_if(.., |member| Arc::ptr_eq(&member.thread, thread)).collect();
        drop(left);
        self.progress.wake_all();
    }

    fn set_stage(&self, thread: &Arc<Thread>, stage: Stage) {
        let mut roster = self.roster.lock();
        roster
            .members
            .iter_mut()
            .filter(|member| Arc::ptr_eq(&member.thread, thread))
            .for_each(|member| member.stage = stage);
        drop(roster);
        self.progress.wake_all();
    }

    fn interrupt_members(&self) {
        self.roster.lock().members.iter().for_each(|member| member.thread.runner.interrupt());
    }

    fn settle(&self, committed: bool) {
        let hooks = core::mem::take(&mut *self.hooks.lock()).into_iter().inspect(|_| cond_resched());
        if committed {
            hooks.for_each(|hook| hook(true));
        } else {
            hooks.rev().for_each(|hook| hook(false));
        }
        self.vfs_tx.transaction.unpin_all();
        let _dropped_unlocked = OPEN.lock().remove(&self.id());
        self.is_settled.store(true, SeqCst);
        self.progress.wake_all();
    }

    fn wait_until_settled(&self) {
        self.progress.wait(|| self.is_settled.load(SeqCst).then_some(()));
    }
}

impl Roster {
    fn add(&mut self, transaction: &Transaction, process: &Arc<Process>, thread: &Arc<Thread>) {
        thread.set_transaction(Some(transaction.vfs_tx.transaction.clone()));
        self.members.push(Member { process: process.clone(), thread: thread.clone(), stage: Stage::Working });
    }
}

impl Members for Transaction {
    fn aborted(&self) {
        self.interrupt_members();
    }

    fn depend_on(&self, waiter: &Party) -> bool {
        deadlock::depends_on(self, waiter)
    }
}
