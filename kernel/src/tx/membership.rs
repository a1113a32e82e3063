//! A thread's part in a transaction.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_abi::Errno;
use escrow_abi::tx::{Cause, Flags, Status};
use escrow_sync::Ref;
use escrow_txn::{Abort, TxId};
use escrow_vfs::Inode;

use super::TxGroup;
use super::begin::PendingRetry;
use super::checkpoint::Checkpoint;
use crate::Result;
use crate::file::FdTable;
use crate::mm::quota::Charge;
use crate::process::{Caller, Pid, SharedFsContext, table};

pub struct Membership {
    pub group: Arc<TxGroup>,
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

impl Membership {
    pub(super) fn new(group: Arc<TxGroup>, role: Role) -> Self {
        Self { group, role, depth: 1, is_cancelled: false, checkpoint: None, files: None, fs: None }
    }

    #[inline]
    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled
    }

    #[inline]
    pub fn keeps_outside(&self, inode: &Ref<Inode>) -> bool {
        match self.is_cancelled {
            true => self.group.live.lock().iter().any(|live| Ref::ptr_eq(live, inode)),
            false => self.group.vfs_tx.is_outside(inode),
        }
    }

    /// It was created inside a transaction that has been aborted.
    #[inline]
    pub fn is_dying(&self) -> bool {
        self.role == Role::Newborn && self.group.is_aborted()
    }

    /// The thread must come to [`attend`](super::attend) before it runs its program again.
    #[inline]
    pub fn needs_attention(&self) -> bool {
        !self.is_cancelled && self.group.is_aborted() || self.must_pause_for_commit()
    }

    #[inline]
    pub fn must_pause_for_commit(&self) -> bool {
        self.role != Role::Owner && self.group.is_detaching.load(SeqCst) && !self.group.is_aborted()
    }
}

pub fn membership_for_child(caller: &Caller) -> Option<Membership> {
    caller.tx_group().map(|group| Membership::new(group.clone(), Role::Newborn))
}

/// Gives the caller a table of descriptors that it shares with nobody.
pub fn unshare_files(caller: &mut Caller, charge: Option<Charge>) {
    if Arc::strong_count(&caller.files) > 1 {
        let old = caller.set_files(caller.files.copy(caller.tx(), charge));
        if let Some(own) = caller.membership.as_mut().filter(|own| own.role != Role::Newborn) {
            own.files.get_or_insert(old);
        }
    }
}

/// Gives the caller a root and working directory in place of those that it has shared.
pub fn unshare_fs(caller: &mut Caller, new: Arc<SharedFsContext>) {
    let old = caller.set_shared_fs(new);
    if let Some(own) = caller.membership.as_mut().filter(|own| own.role != Role::Newborn) {
        own.fs.get_or_insert(old);
    }
}

/// Whether an abort could undo an `exec`.
pub fn can_undo_exec(caller: &Caller) -> bool {
    let has_checkpoint = caller.membership.as_ref().is_some_and(|own| own.checkpoint.is_some());
    has_checkpoint || caller.tx().is_none_or(|own| caller.process.is_created_in(own))
}

/// Applies the transaction's flags to a call that cannot be rolled back.
pub fn permit_unsupported(caller: &Caller, call: &str) -> Result<()> {
    let Some(group) = caller.tx_group() else { return Ok(()) };
    if group.flags.contains(Flags::LIVE_DANGEROUSLY) {
        log::warn!(
            "process {}: {call} takes effect outside transaction {}",
            caller.process.pid,
            group.transaction().id
        );
        return Ok(());
    }
    if !group.flags.contains(Flags::ERROR_UNSUPPORTED) {
        let reason = Abort { subject: call.into(), ..Abort::new(Cause::Unsupported, caller.process.pid) };
        group.transaction().abort(reason);
    }
    Err(Errno::ENOTXSUPPORT)
}

pub fn status(caller: &Caller) -> Status {
    let Some(Membership { group, depth, .. }) = &caller.membership else { return Status::default() };
    let inner = group.transaction();
    Status {
        id: inner.id.raw(),
        flags: group.flags.bits(),
        depth: *depth,
        attempt: inner.contender.losses,
        members: group.members().len().max(1) as u32,
        cause: inner.abort_reason().map_or(Cause::None, |reason| reason.cause) as u32,
        consumed_input: group.consumed_input.load(Relaxed).into(),
    }
}

/// `EINVAL` outside a transaction, and `ECANCELED` after its abort.
pub fn require_transaction(caller: &Caller) -> Result<&Arc<TxGroup>> {
    let own = caller.membership.as_ref().ok_or(Errno::EINVAL)?;
    if own.group.is_aborted() { Err(Errno::ECANCELED) } else { Ok(&own.group) }
}

fn require_owned(caller: &Caller) -> Result<&Arc<TxGroup>> {
    let group = require_transaction(caller)?;
    if caller.membership.as_ref().is_some_and(|own| own.role == Role::Owner) {
        Ok(group)
    } else {
        Err(Errno::EPERM)
    }
}

pub fn invite(caller: &Caller, pid: Pid) -> Result<()> {
    let group = require_owned(caller)?;
    table::process(pid).ok_or(Errno::ESRCH)?;
    let invited = &mut group.roster.lock().invited;
    if !invited.contains(&pid) {
        group.transaction().charge(2 * size_of::<Pid>())?;
        invited.push(pid);
    }
    Ok(())
}

pub fn detach_at_end(caller: &Caller) -> Result<()> {
    require_owned(caller)?.roster.lock().detaches = true;
    Ok(())
}

pub fn join(caller: &mut Caller, id: u64) -> Result<()> {
    if caller.membership.is_some() {
        return Err(Errno::EBUSY);
    }
    let group = TxId::from_raw(id).and_then(super::find).ok_or(Errno::ESRCH)?;
    let mut roster = group.roster.lock();
    if !roster.invited.contains(&caller.process.pid) {
        return Err(Errno::EPERM);
    } else if roster.is_closed || group.is_aborted() {
        return Err(Errno::ECANCELED);
    }
    roster.add(&group, &caller.process, &caller.thread);
    drop(roster);
    caller.membership = Some(Membership::new(group, Role::Joined));
    caller.thread.reschedule();
    caller.space.forget_shared_pages();
    // The owner may have begun to detach its members already.
    caller.thread.runner.set_attention(true);
    Ok(())
}
