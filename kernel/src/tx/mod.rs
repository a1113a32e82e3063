//! Transactions as threads run them: who the members are, and the calls that begin and end one.
//!
//! `txn` commits or rolls back the versioned objects and the queues. What is left for this folder is the
//! threads: their checkpoints, and making sure that no other member is in a call when the owner ends it.

mod begin;
pub mod changes;
mod checkpoint;
mod deadlock;
mod end;
mod membership;
mod peers;
pub mod reclaim;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

pub use begin::begin;
pub use end::{abort, attend, end, exit_member, pause_for_commit};
use escrow_abi::tx::Flags;
use escrow_sync::{PAGE_SIZE, Ref, SpinLock, WaitQueue};
use escrow_txn::{Members, Party, Transaction, TxId};
use escrow_vfs::{Inode, VfsTransaction};
pub use membership::{
    History, Membership, can_undo_exec, detach_at_end, invite, join, membership_for_child,
    permit_unsupported, require_transaction, status, unshare_files, unshare_fs,
};
pub use peers::Peer;
use peers::Peers;
use smallvec::SmallVec;

use crate::Result;
use crate::process::{Pid, Process, Thread};

/// In order of their ids.
static OPEN: SpinLock<Vec<(TxId, Arc<TxGroup>)>> = SpinLock::new(Vec::new());

/// The threads of one transaction, and what they share.
pub struct TxGroup {
    pub vfs_tx: Arc<VfsTransaction>,
    pub flags: Flags,
    roster: SpinLock<Roster>,
    /// The files that stay outside. The VFS forgets them in a roll-back, and a cancelled member must not.
    live: SpinLock<Vec<Ref<Inode>>>,
    peers: SpinLock<Peers>,
    consumed_input: AtomicBool,
    /// The owner is committing without waiting for the others to end.
    is_detaching: AtomicBool,
    /// It has committed or rolled back, and its held output has left or gone.
    is_settled: AtomicBool,
    /// Woken when a member ends or leaves, and when it is settled.
    progress: WaitQueue,
}

#[derive(Default)]
struct Roster {
    /// The owner is first.
    members: SmallVec<[Member; 1]>,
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
pub fn open_transactions() -> Vec<Arc<TxGroup>> {
    OPEN.lock().iter().map(|(_, group)| group.clone()).collect()
}

pub fn find(id: TxId) -> Option<Arc<TxGroup>> {
    let open = OPEN.lock();
    Some(open[open.binary_search_by_key(&id, |entry| entry.0).ok()?].1.clone())
}

fn list_as_open(group: Arc<TxGroup>) {
    let (id, mut open) = (group.transaction().id, OPEN.lock());
    let index = open.partition_point(|entry| entry.0 < id);
    open.insert(index, (id, group));
}

fn unlist(id: TxId) -> Option<Arc<TxGroup>> {
    let mut open = OPEN.lock();
    let index = open.binary_search_by_key(&id, |entry| entry.0).ok()?;
    Some(open.remove(index).1)
}

impl TxGroup {
    #[inline]
    pub fn transaction(&self) -> &Transaction {
        &self.vfs_tx.transaction
    }

    #[inline]
    pub fn is_aborted(&self) -> bool {
        self.transaction().is_aborted()
    }

    pub fn owner_pid(&self) -> Pid {
        self.transaction().contender.party.pid
    }

    pub fn pinned_pages(&self) -> usize {
        self.transaction().size().1 / PAGE_SIZE
    }

    /// Those that have not ended.
    pub fn members(&self) -> Vec<Member> {
        self.roster.lock().members.iter().filter(|member| member.stage == Stage::Working).cloned().collect()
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
        let mut roster = self.roster.lock();
        let index = roster.members.iter().position(|member| Arc::ptr_eq(&member.thread, thread));
        let left = index.map(|index| roster.members.remove(index));
        drop((roster, left));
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

    fn settle(&self) {
        self.transaction().unpin_all();
        unlist(self.transaction().id);
        self.is_settled.store(true, SeqCst);
        self.progress.wake_all();
    }

    fn wait_until_settled(&self) {
        self.progress.wait(|| self.is_settled.load(SeqCst).then_some(()));
    }
}

impl Roster {
    fn add(&mut self, group: &TxGroup, process: &Arc<Process>, thread: &Arc<Thread>) {
        thread.set_transaction(Some(group.vfs_tx.transaction.clone()));
        self.members.push(Member { process: process.clone(), thread: thread.clone(), stage: Stage::Working });
    }
}

impl Members for TxGroup {
    fn aborted(&self) {
        self.interrupt_members();
    }

    fn depend_on(&self, waiter: &Party) -> bool {
        deadlock::depends_on(self, waiter)
    }
}
