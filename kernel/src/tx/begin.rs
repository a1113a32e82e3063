//! Beginning a transaction, and beginning it again.
//!
//! A retry puts the thread back at its `xbegin` instruction, outside any transaction. So signals that
//! had to wait are delivered between attempts.

use alloc::sync::{Arc, Weak};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_abi::tx::{Cause, Flags, SYS_XBEGIN};
use escrow_hal::memory;
use escrow_sync::{PAGE_SIZE, SpinLock, WaitQueue};
use escrow_txn::{Abort, Budget, Budgets, Contender, Members, Retry, Turn};
use escrow_vfs::VfsTransaction;

use super::checkpoint::Checkpoint;
use super::membership::{Membership, Role};
use super::{TxGroup, list_as_open};
use crate::process::Caller;
use crate::process::signal::{self};
use crate::{Result, system};

/// A handler that jumps out of an attempt leaves its record behind.
const MAX_REMEMBERED_RETRIES: usize = 8;

static BUDGETS: SpinLock<Budgets> = SpinLock::new(Budgets::new());

pub(super) struct PendingRetry {
    /// The instruction and stack pointers of the `xbegin` that it is for.
    site: (u64, u64),
    retry: Retry,
}

/// A user's transactions may together pin a quarter of memory, and root's seven eighths.
fn budget_of(user: u32) -> Arc<Budget> {
    BUDGETS.lock().of(user, memory::total_pages() * PAGE_SIZE / 8 * if user == 0 { 7 } else { 2 })
}

/// Gives the number of attempts lost so far.
pub fn begin(caller: &mut Caller, flags: Flags) -> Result<u32> {
    if let Some(own) = &mut caller.membership {
        if own.is_cancelled {
            return Err(Errno::ECANCELED);
        }
        own.depth = own.depth.checked_add(1).ok_or(Errno::EOVERFLOW)?;
        return Ok(own.group.transaction().contender.losses);
    }
    let rolls_memory_back = !flags.contains(Flags::NO_USER_ROLLBACK);
    if rolls_memory_back && (caller.process.thread_count() > 1 || caller.process.shares_memory.load(Relaxed))
    {
        return Err(Errno::EINVAL);
    }
    let (durable, root) = (!flags.contains(Flags::NONDURABLE), &caller.fs.root.sb);
    if durable && !root.limits.atomic && !root.is_volatile() && !root.is_read_only() {
        return Err(Errno::EOPNOTSUPP);
    }
    let turn = await_turn(caller)?;
    let checkpoint = rolls_memory_back.then(|| Checkpoint::take(caller)).transpose()?;

    let Contender { party, losses, .. } = turn.contender;
    let inner = system::vfs().domain.begin_in_turn(turn, budget_of(party.user));
    let group = Arc::new(TxGroup {
        vfs_tx: Arc::new(VfsTransaction::new(inner.clone(), durable)),
        flags,
        roster: SpinLock::default(),
        live: SpinLock::default(),
        peers: SpinLock::new(if losses > 0 { caller.history.peers.reached() } else { Default::default() }),
        consumed_input: AtomicBool::new(false),
        is_detaching: AtomicBool::new(false),
        is_settled: AtomicBool::new(false),
        progress: WaitQueue::new(),
    });
    inner.set_members(Arc::downgrade(&group) as Weak<dyn Members>);
    if flags.contains(Flags::LIVE_STDIO) {
        (0..3).filter_map(|fd| caller.file(fd).ok()).try_for_each(|file| group.keep_outside(&file.handle))?;
    }
    group.roster.lock().add(&group, &caller.process, &caller.thread);
    list_as_open(group.clone());
    let mut membership = Membership::new(group, Role::Owner);
    membership.checkpoint = checkpoint;
    caller.membership = Some(membership);
    caller.space.forget_shared_pages();
    Ok(losses)
}

/// On a retry, waits until the same conflict is unlikely.
fn await_turn(caller: &mut Caller) -> Result<Turn> {
    let site = (caller.registers.rip, caller.registers.rsp);
    let Some(index) = caller.history.retries.iter().rposition(|pending| pending.site == site) else {
        return Ok(Turn::first(caller.party()));
    };
    let turn = system::vfs().domain.await_turn(&caller.history.retries[index].retry, caller.party())?;
    caller.history.retries.truncate(index);
    Ok(turn)
}

/// The thread is back at its `xbegin`, which now starts a new attempt or returns an error.
pub(super) fn rewind(caller: &mut Caller, lost: &TxGroup, reason: &Abort, may_retry: bool) {
    let errno = match reason.cause {
        Cause::Unsupported => Errno::ENOTXSUPPORT,
        _ if !may_retry || lost.flags.contains(Flags::NO_AUTO_RETRY) => Errno::ECANCELED,
        _ => return plan_retry(caller, lost),
    };
    caller.registers.rax = u64::from(errno.0).wrapping_neg();
}

fn plan_retry(caller: &mut Caller, lost: &TxGroup) {
    let site = (caller.registers.rip, caller.registers.rsp);
    let retries = &mut caller.history.retries;
    retries.drain(..retries.len().saturating_sub(MAX_REMEMBERED_RETRIES));
    retries.extend(lost.transaction().retry().map(|retry| PendingRetry { site, retry }));
    signal::restart_call(caller, SYS_XBEGIN.into());
}
