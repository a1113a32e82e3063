//! A thread's part in a transaction.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_abi::Errno;
use escrow_abi::tx::{Cause, Flags, Status};
use escrow_sync::Ref;
use escrow_txn::Abort;

use super::Transaction;
use super::begin::{Checkpoint, PendingRetry};
use crate::Result;
use crate::file::{FdTable, OpenFile};
use crate::process::{Caller, Pid, SharedFsContext};

pub struct Membership {
    pub transaction: Arc<Transaction>,
    pub(super) role: Role,
    pub(super) depth: u32,
    /// The transaction has been rolled back, and the thread has yet to call `xend` or `xabort`.
    pub(super) is_cancelled: bool,
    // What an abort gives back to the thread.
    pub(super) checkpoint: Option<Box<Checkpoint>>,
    pub(super) files: Option<Arc<FdTable>>,
    pub(super) fs: Option<Arc<SharedFsContext>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Owner,
    /// It was created inside, so an abort ends it.
    Newborn,
    Joined,
}

/// What a thread remembers of its earlier transactions.
#[derive(Default)]
pub struct History {
    /// With whether the transaction had consumed input.
    pub last_abort: Option<(Abort, bool)>,
    /// Those of the last transaction that rolled back.
    pub peers: super::Peers,
    /// More than one only while a signal handler that runs between attempts has a transaction of its own.
    pub(super) retries: Vec<PendingRetry>,
}

impl Caller {
    pub(super) fn new_membership(&self, transaction: Arc<Transaction>, role: Role) -> Membership {
        Membership {
            transaction,
            role,
            depth: 1,
            is_cancelled: false,
            checkpoint: None,
            files: None,
            fs: None,
        }
    }

    pub fn membership_for_child(&self) -> Option<Membership> {
        self.transaction().map(|transaction| self.new_membership(transaction.clone(), Role::Newborn))
    }

    /// The transaction that the caller's calls go into.
    #[inline]
    pub fn transaction(&self) -> Option<&Arc<Transaction>> {
        self.membership.as_ref().filter(|own| !own.is_cancelled).map(|own| &own.transaction)
    }

    /// Zero outside one.
    #[inline]
    pub fn transaction_id(&self) -> u64 {
        self.transaction().map_or(0, |transaction| transaction.id())
    }

    #[inline]
    pub fn is_cancelled(&self) -> bool {
        self.membership.as_ref().is_some_and(|own| own.is_cancelled)
    }

    /// Whether the caller is in a transaction that has left `file` outside.
    pub fn keeps_outside(&self, file: &OpenFile) -> bool {
        let Some(Membership { transaction, is_cancelled, .. }) = &self.membership else { return false };
        let is_listed = || transaction.live.lock().iter().any(|live| Ref::ptr_eq(live, &file.handle));
        transaction.flags.contains(Flags::LIVE_STDIO) && file.is_terminal()
            || if *is_cancelled { is_listed() } else { transaction.vfs_tx.is_outside(&file.handle) }
    }

    /// Gives the caller a table of descriptors that it shares with nobody.
    pub fn unshare_files(&mut self, charge: Option<crate::mm::quota::Charge>) {
        if Arc::strong_count(&self.files) > 1 {
            let old = self.set_files(self.files.copy(self.tx(), charge));
            if let Some(own) = self.membership.as_mut().filter(|own| own.role != Role::Newborn) {
                own.files.get_or_insert(old);
            }
        }
    }

    /// Gives the caller a root and working directory in place of those that it has shared.
    pub fn unshare_fs(&mut self, new: Arc<SharedFsContext>) {
        let old = self.set_shared_fs(new);
        if let Some(own) = self.membership.as_mut().filter(|own| own.role != Role::Newborn) {
            own.fs.get_or_insert(old);
        }
    }

    /// Whether an abort could undo an `exec`.
    pub fn can_undo_exec(&self) -> bool {
        let has_checkpoint = self.membership.as_ref().is_some_and(|own| own.checkpoint.is_some());
        has_checkpoint || self.tx().is_none_or(|own| self.process.is_created_in(own))
    }

    /// Applies the transaction's flags to a call that cannot be rolled back.
    pub fn permit_unsupported(&self, call: &str) -> Result<()> {
        let Some(transaction) = self.transaction() else { return Ok(()) };
        if transaction.flags.contains(Flags::LIVE_DANGEROUSLY) {
            log::warn!(
                "process {}: {call} takes effect outside transaction {}",
                self.process.pid,
                transaction.id()
            );
            return Ok(());
        }
        if !transaction.flags.contains(Flags::ERROR_UNSUPPORTED) {
            let reason = Abort { subject: call.into(), ..Abort::new(Cause::Unsupported, self.process.pid) };
            transaction.vfs_tx.transaction.abort(reason);
        }
        Err(Errno::ENOTXSUPPORT)
    }

    pub fn dies_with_transaction(&self) -> bool {
        self.membership.as_ref().is_some_and(|own| own.role == Role::Newborn && own.transaction.is_aborted())
    }

    pub fn transaction_needs_attention(&self) -> bool {
        self.transaction().is_some_and(|transaction| transaction.is_aborted()) || self.must_pause_for_commit()
    }

    pub fn must_pause_for_commit(&self) -> bool {
        let is_told_to = |own: &Transaction| own.is_detaching.load(SeqCst) && !own.is_aborted();
        self.membership.as_ref().is_some_and(|own| own.role != Role::Owner && is_told_to(&own.transaction))
    }

    pub fn transaction_status(&self) -> Status {
        let Some(Membership { transaction, depth, .. }) = &self.membership else { return Status::default() };
        let inner = &transaction.vfs_tx.transaction;
        Status {
            id: inner.id.raw(),
            flags: transaction.flags.bits(),
            depth: *depth,
            attempt: inner.contender.losses,
            members: transaction.members().len().max(1) as u32,
            cause: inner.abort_reason().map_or(Cause::None, |reason| reason.cause) as u32,
            consumed_input: transaction.consumed_input.load(Relaxed).into(),
        }
    }

    /// `EINVAL` outside a transaction, and `ECANCELED` after its abort.
    pub fn require_transaction(&self) -> Result<&Arc<Transaction>> {
        let own = self.membership.as_ref().ok_or(Errno::EINVAL)?;
        if own.transaction.is_aborted() { Err(Errno::ECANCELED) } else { Ok(&own.transaction) }
    }

    fn require_owned(&self) -> Result<&Arc<Transaction>> {
        let transaction = self.require_transaction()?;
        if self.membership.as_ref().is_some_and(|own| own.role == Role::Owner) {
            Ok(transaction)
        } else {
            Err(Errno::EPERM)
        }
    }

    pub fn invite(&self, pid: Pid) -> Result<()> {
        let transaction = self.require_owned()?;
        crate::process::table::process(pid).ok_or(Errno::ESRCH)?;
        let invited = &mut transaction.roster.lock().invited;
        if !invited.contains(&pid) {
            transaction.vfs_tx.transaction.charge(2 * size_of::<Pid>())?;
            invited.push(pid);
        }
        Ok(())
    }

    pub fn detach_at_end(&self) -> Result<()> {
        self.require_owned()?.roster.lock().detaches = true;
        Ok(())
    }

    pub fn join(&mut self, id: u64) -> Result<()> {
        if self.membership.is_some() {
            return Err(Errno::EBUSY);
        }
        let transaction = super::find(id).ok_or(Errno::ESRCH)?;
        let mut roster = transaction.roster.lock();
        if !roster.invited.contains(&self.process.pid) {
            return Err(Errno::EPERM);
        } else if roster.is_closed || transaction.is_aborted() {
            return Err(Errno::ECANCELED);
        }
        roster.add(&transaction, &self.process, &self.thread);
        drop(roster);
        self.membership = Some(self.new_membership(transaction, Role::Joined));
        self.thread.reschedule();
        self.space.forget_shared_pages();
        // The owner may have begun to detach its members already.
        self.thread.runner.set_attention(true);
        Ok(())
    }
}
