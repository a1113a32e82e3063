//! Ending a transaction: commit, abort, and a member's exit.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_txn::Abort;

use super::begin::rewind;
use super::membership::{Membership, Role};
use super::{Stage, TxGroup};
use crate::process::{Caller, table};
use crate::{Result, system};

/// `xend`. It gives the new `rax`, since a lost transaction may put the thread back at its `xbegin`.
pub fn end(caller: &mut Caller) -> Result<u64> {
    let own = caller.membership.as_mut().ok_or(Errno::EINVAL)?;
    let group = own.group.clone();
    if own.depth > 1 {
        own.depth -= 1;
        return if group.is_aborted() { Err(Errno::ECANCELED) } else { Ok(0) };
    }
    let outcome = match own.role {
        _ if group.is_aborted() => Err(Errno::ECANCELED),
        Role::Owner => commit(caller, &group),
        Role::Newborn | Role::Joined => await_commit(caller, &group),
    };
    if !group.is_aborted() {
        if group.is_settled.load(SeqCst) {
            leave(caller);
        }
        return outcome.map(|()| 0);
    }
    if outcome == Err(Errno::EIO) {
        // A retry would meet the same disk, so the thread hears of it where it is.
        caller.membership.iter_mut().for_each(|own| own.checkpoint = None);
    }
    leave_aborted(caller, Err(if outcome == Err(Errno::EIO) { Errno::EIO } else { Errno::ECANCELED }))
}

/// `xabort`. It gives the new `rax`.
pub fn abort(caller: &mut Caller, may_retry: bool) -> Result<u64> {
    let own = caller.membership.as_ref().ok_or(Errno::EINVAL)?;
    // Set apart from the abort, so that it stands even if a conflict gets there first.
    own.group.roster.lock().forbids_retry |= !may_retry;
    own.group.transaction().abort(Abort::new(Cause::Requested, caller.process.pid));
    leave_aborted(caller, Ok(0))
}

fn leave_aborted(caller: &mut Caller, in_place: Result<u64>) -> Result<u64> {
    if caller.membership.as_ref().is_some_and(Membership::is_dying) {
        return in_place;
    }
    if !caller.is_cancelled() {
        roll_back(caller);
    }
    if caller.membership.is_none() {
        return Ok(caller.registers.rax);
    }
    leave(caller);
    in_place
}

fn commit(caller: &mut Caller, group: &TxGroup) -> Result<()> {
    if group.roster.lock().detaches {
        group.is_detaching.store(true, SeqCst);
        group.interrupt_members();
    }
    let all_have_ended = || {
        let mut roster = group.roster.lock();
        roster.is_closed = roster.members[1..].iter().all(|member| member.stage == Stage::Waiting);
        roster.is_closed.then_some(())
    };
    caller.wait(&group.progress, None, all_have_ended).map_err(|_| Errno::RESTART)?;
    let outcome = system::vfs().commit(&group.vfs_tx);
    if !group.is_aborted() {
        group.transaction().release_output(outcome.is_ok());
        group.settle();
    }
    outcome
}

/// `RESTART` if the thread is killed first.
fn await_commit(caller: &Caller, group: &TxGroup) -> Result<()> {
    group.set_stage(&caller.thread, Stage::Waiting);
    let is_over = || group.is_settled.load(SeqCst) || group.is_aborted() || caller.is_dying();
    group.progress.wait(|| is_over().then_some(()));
    if group.is_settled.load(SeqCst) { Ok(()) } else { Err(Errno::RESTART) }
}

/// The owner is detaching its members: this one waits for the commit, and goes on outside.
pub fn pause_for_commit(caller: &mut Caller) {
    if let Some(group) = caller.tx_group().cloned()
        && await_commit(caller, &group).is_ok()
        && !group.is_aborted()
    {
        leave(caller);
    }
}

pub fn attend(caller: &mut Caller) {
    if caller.must_pause_for_commit() {
        pause_for_commit(caller);
    } else if !caller.membership.as_ref().is_some_and(Membership::is_dying) {
        roll_back(caller);
    }
}

fn leave(caller: &mut Caller) {
    caller.membership = None;
    caller.thread.set_transaction(None);
    caller.space.forget_shared_pages();
    if caller.process.signals.any_pending() {
        caller.thread.runner.set_attention(true);
    }
}

/// For the owner, or a member that joined. It ends up back at its `xbegin`, or else cancelled.
fn roll_back(caller: &mut Caller) {
    let Some(own) = &mut caller.membership else { return };
    own.is_cancelled = true;
    let (group, role) = (own.group.clone(), own.role);
    let (checkpoint, files, fs) = (own.checkpoint.take(), own.files.take(), own.fs.take());
    if role == Role::Owner {
        group.roll_back();
    } else {
        group.remove(&caller.thread);
        group.wait_until_settled();
    }
    caller.refresh_credentials();
    caller.refresh_namespaces();
    if let Some(files) = files {
        caller.set_files(files);
    }
    if let Some(fs) = fs {
        caller.set_shared_fs(fs);
    }
    // Once the thread has left, outsiders may read its memory.
    let restored = checkpoint.map(|checkpoint| checkpoint.restore(caller));
    caller.thread.set_transaction(None);

    let Some(reason) = group.transaction().abort_reason() else { return };
    caller.history.last_abort = Some((reason.clone(), group.consumed_input.load(Relaxed)));
    caller.history.peers = group.peers();
    match restored {
        Some(()) => {
            leave(caller);
            let may_retry = !group.roster.lock().forbids_retry;
            rewind(caller, &group, &reason, may_retry);
        }
        None => {
            caller.space.unmap_files_of(group.transaction());
            caller.space.forget_shared_pages();
        }
    }
    caller.thread.runner.set_attention(true);
}

/// The thread is exiting. Gives the transaction that it must still be removed from, once it has.
pub fn exit_member(caller: &mut Caller) -> Option<Arc<TxGroup>> {
    let own = caller.membership.as_mut().filter(|own| !own.is_cancelled)?;
    let group = own.group.clone();
    if own.role != Role::Owner {
        group.set_stage(&caller.thread, Stage::Exiting);
        return Some(group);
    }
    own.checkpoint = None;
    group.transaction().abort(Abort::new(Cause::OwnerDied, caller.process.pid));
    roll_back(caller);
    None
}

impl TxGroup {
    /// The owner's part in an abort.
    fn roll_back(&self) {
        let has_children = self.progress.wait(|| {
            let mut roster = self.roster.lock();
            roster.is_closed = true;
            (roster.members.len() == 1).then_some(roster.has_children)
        });
        system::vfs().roll_back(&self.vfs_tx);
        if has_children {
            table::release_created_in(self.transaction());
        }
        self.settle();
    }
}
