//! Ending a transaction: commit, abort, and a member's exit.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_txn::Abort;

use super::member::Role;
use super::{Stage, Transaction};
use crate::process::{Caller, table};
use crate::{Result, system};

impl Caller {
    /// `xend`. It gives the new `rax`, since a lost transaction may put the thread back at its `xbegin`.
    pub fn end(&mut self) -> Result<u64> {
        let own = self.membership.as_mut().ok_or(Errno::EINVAL)?;
        let transaction = own.transaction.clone();
        if own.depth > 1 {
            own.depth -= 1;
            return if transaction.is_aborted() { Err(Errno::ECANCELED) } else { Ok(0) };
        }
        let outcome = match own.role {
            _ if transaction.is_aborted() => Err(Errno::ECANCELED),
            Role::Owner => self.commit(&transaction),
            Role::Newborn | Role::Joined => self.await_commit(&transaction),
        };
        if !transaction.is_aborted() {
            if transaction.is_settled.load(SeqCst) {
                self.leave();
            }
            return outcome.map(|()| 0);
        }
        if outcome == Err(Errno::EIO) {
            // A retry would meet the same disk, so the thread hears of it where it is.
            self.membership.iter_mut().for_each(|own| own.checkpoint = None);
        }
        self.leave_aborted(Err(if outcome == Err(Errno::EIO) { Errno::EIO } else { Errno::ECANCELED }))
    }

    /// `xabort`. It gives the new `rax`.
    pub fn abort(&mut self, may_retry: bool) -> Result<u64> {
        let own = self.membership.as_ref().ok_or(Errno::EINVAL)?;
        // Set apart from the abort, so that it stands even if a conflict gets there first.
        own.transaction.roster.lock().forbids_retry |= !may_retry;
        own.transaction.vfs_tx.transaction.abort(Abort::new(Cause::Requested, self.process.pid));
        self.leave_aborted(Ok(0))
    }

    fn leave_aborted(&mut self, in_place: Result<u64>) -> Result<u64> {
        if self.dies_with_transaction() {
            return in_place;
        }
        if !self.is_cancelled() {
            self.roll_back();
        }
        if self.membership.is_none() {
            return Ok(self.registers.rax);
        }
        self.leave();
        in_place
    }

    fn commit(&mut self, transaction: &Transaction) -> Result<()> {
        if transaction.roster.lock().detaches {
            transaction.is_detaching.store(true, SeqCst);
            transaction.interrupt_members();
        }
        let all_have_ended = || {
            let mut roster = transaction.roster.lock();
            roster.is_closed = roster.members[1..].iter().all(|member| member.stage == Stage::Waiting);
            roster.is_closed.then_some(())
        };
        self.wait(&transaction.progress, None, all_have_ended).map_err(|_| Errno::RESTART)?;
        let outcome = system::vfs().commit(&transaction.vfs_tx);
        if !transaction.is_aborted() {
            transaction.vfs_tx.transaction.release_output(outcome.is_ok());
            transaction.settle(true);
        }
        outcome
    }

    /// `RESTART` if the thread is killed first.
    fn await_commit(&self, transaction: &Transaction) -> Result<()> {
        transaction.set_stage(&self.thread, Stage::Waiting);
        let is_over = || transaction.is_settled.load(SeqCst) || transaction.is_aborted() || self.is_dying();
        transaction.progress.wait(|| is_over().then_some(()));
        if transaction.is_settled.load(SeqCst) { Ok(()) } else { Err(Errno::RESTART) }
    }

    /// The owner is detaching its members: this one waits for the commit, and goes on outside.
    pub fn pause_for_commit(&mut self) {
        if let Some(transaction) = self.transaction().cloned()
            && self.await_commit(&transaction).is_ok()
            && !transaction.is_aborted()
        {
            self.leave();
        }
    }

    pub fn attend_transaction(&mut self) {
        if self.must_pause_for_commit() {
            self.pause_for_commit();
        } else if !self.dies_with_transaction() {
            self.roll_back();
        }
    }

    fn leave(&mut self) {
        self.membership = None;
        self.thread.set_transaction(None);
        self.space.forget_shared_pages();
        if self.process.signals.any_pending() {
            self.thread.runner.set_attention(true);
        }
    }

    /// For the owner, or a member that joined. It ends up back at its `xbegin`, or else cancelled.
    fn roll_back(&mut self) {
        let Some(own) = &mut self.membership else { return };
        own.is_cancelled = true;
        let (transaction, role) = (own.transaction.clone(), own.role);
        let (checkpoint, files, fs) = (own.checkpoint.take(), own.files.take(), own.fs.take());
        if role == Role::Owner {
            transaction.undo();
        } else {
            transaction.remove(&self.thread);
            transaction.wait_until_settled();
        }
        self.refresh_credentials();
        if let Some(files) = files {
            self.set_files(files);
        }
        if let Some(fs) = fs {
            self.set_shared_fs(fs);
        }
        self.thread.set_transaction(None);

        let Some(reason) = transaction.vfs_tx.transaction.abort_reason() else { return };
        self.history.last_abort = Some((reason.clone(), transaction.consumed_input.load(Relaxed)));
        self.history.peers = transaction.peers();
        match checkpoint {
            Some(checkpoint) => {
                self.leave();
                let may_retry = !transaction.roster.lock().forbids_retry;
                self.rewind(*checkpoint, &transaction, &reason, may_retry);
            }
            None => {
                self.space.unmap_files_of(&transaction.vfs_tx.transaction);
                self.space.forget_shared_pages();
            }
        }
        self.thread.runner.set_attention(true);
    }

    /// The thread is exiting. Gives the transaction that it must still be removed from, once it has.
    pub fn end_membership(&mut self) -> Option<Arc<Transaction>> {
        let own = self.membership.as_mut().filter(|own| !own.is_cancelled)?;
        let transaction = own.transaction.clone();
        if own.role != Role::Owner {
            transaction.set_stage(&self.thread, Stage::Exiting);
            return Some(transaction);
        }
        own.checkpoint = None;
        transaction.vfs_tx.transaction.abort(Abort::new(Cause::OwnerDied, self.process.pid));
        self.roll_back();
        None
    }
}

impl Transaction {
    /// The owner's part in an abort.
    fn undo(&self) {
        let has_children = self.progress.wait(|| {
            let mut roster = self.roster.lock();
            roster.is_closed = true;
            (roster.members.len() == 1).then_some(roster.has_children)
        });
        system::vfs().roll_back(&self.vfs_tx);
        if has_children {
            table::release_created_in(&self.vfs_tx.transaction);
        }
        self.settle(false);
    }
}
