//! Beginning a transaction, and beginning it again.
//!
//! A retry puts the thread back at its `xbegin` instruction, outside any transaction. So signals that
//! had to wait are delivered between attempts.

use alloc::boxed::Box;
use alloc::sync::{Arc, Weak};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_abi::tx::{Cause, Flags, SYS_XBEGIN};
use escrow_hal::memory;
use escrow_hal::task::{self, FpuState};
use escrow_hal::user::Registers;
use escrow_sync::{PAGE_SIZE, SpinLock, WaitQueue};
use escrow_txn::{Abort, Budget, Budgets, Contender, Members, Retry, Turn};
use escrow_vfs::VfsTransaction;

use super::member::Role;
use super::{OPEN, Transaction};
use crate::mm::AddressSpace;
use crate::process::signal::{self, SignalSet};
use crate::process::{Caller, Registered};
use crate::{Result, system};

/// A handler that jumps out of an attempt leaves its record behind.
const MAX_REMEMBERED_RETRIES: usize = 8;

static BUDGETS: SpinLock<Budgets> = SpinLock::new(Budgets::new());

/// A thread and its memory as they were at `xbegin`.
pub(super) struct Checkpoint {
    space: Arc<AddressSpace>,
    registers: Registers,
    fpu: FpuState,
    segment_bases: (u64, u64),
    mask: SignalSet,
    registered: Registered,
}

pub(super) struct PendingRetry {
    /// The instruction and stack pointers of the `xbegin` that it is for.
    site: (u64, u64),
    retry: Retry,
}

/// A user's transactions may together pin a quarter of memory, and root's seven eighths.
fn budget_of(user: u32) -> Arc<Budget> {
    BUDGETS.lock().of(user, memory::total_pages() * PAGE_SIZE / 8 * if user == 0 { 7 } else { 2 })
}

impl Caller {
    /// Gives the number of attempts lost so far.
    pub fn begin(&mut self, flags: Flags) -> Result<u32> {
        if let Some(own) = &mut self.membership {
            if own.is_cancelled {
                return Err(Errno::ECANCELED);
            }
            own.depth = own.depth.checked_add(1).ok_or(Errno::EOVERFLOW)?;
            return Ok(own.transaction.vfs_tx.transaction.contender.losses);
        }
        let rolls_memory_back = !flags.contains(Flags::NO_USER_ROLLBACK);
        if rolls_memory_back && (self.process.thread_count() > 1 || self.process.shares_memory.load(Relaxed))
        {
            return Err(Errno::EINVAL);
        }
        let (durable, root) = (!flags.contains(Flags::NONDURABLE), &self.fs.root.sb);
        if durable && !root.limits.atomic && !root.is_volatile() && !root.is_read_only() {
            return Err(Errno::EOPNOTSUPP);
        }
        let turn = self.await_turn()?;
        let checkpoint = rolls_memory_back.then(|| self.checkpoint()).transpose()?;

        let Contender { party, losses, .. } = turn.contender;
        let inner = system::vfs().domain.begin_in_turn(turn, budget_of(party.user));
        let transaction = Arc::new(Transaction {
            vfs_tx: Arc::new(VfsTransaction::new(inner.clone(), durable)),
            flags,
            roster: SpinLock::default(),
            hooks: SpinLock::default(),
            live: SpinLock::default(),
            peers: SpinLock::new(if losses > 0 { self.history.peers.reached() } else { Default::default() }),
            consumed_input: AtomicBool::new(false),
            is_detaching: AtomicBool::new(false),
            is_settled: AtomicBool::new(false),
            progress: WaitQueue::new(),
        });
        inner.set_members(Arc::downgrade(&transaction) as Weak<dyn Members>);
        if flags.contains(Flags::LIVE_STDIO) {
            (0..3)
                .filter_map(|fd| self.file(fd).ok())
                .try_for_each(|file| transaction.keep_outside(&file.handle))?;
        }
        transaction.roster.lock().add(&transaction, &self.process, &self.thread);
        OPEN.lock().insert(inner.id.raw(), transaction.clone());
        let mut membership = self.new_membership(transaction, Role::Owner);
        membership.checkpoint = checkpoint;
        self.membership = Some(membership);
        self.space.forget_shared_pages();
        Ok(losses)
    }

    /// On a retry, waits until the same conflict is unlikely.
    fn await_turn(&mut self) -> Result<Turn> {
        let site = (self.registers.rip, self.registers.rsp);
        let Some(index) = self.history.retries.iter().rposition(|pending| pending.site == site) else {
            return Ok(Turn::first(self.party()));
        };
        let turn = system::vfs().domain.await_turn(&self.history.retries[index].retry, self.party())?;
        self.history.retries.truncate(index);
        Ok(turn)
    }

    fn checkpoint(&self) -> Result<Box<Checkpoint>> {
        Ok(Box::new(Checkpoint {
            space: self.space.checkpoint(self.process.pid)?,
            registers: self.registers,
            fpu: FpuState::save(),
            segment_bases: (task::fs_base(), task::gs_base()),
            mask: self.thread.mask(),
            registered: self.registered,
        }))
    }

    /// Puts the thread back at its `xbegin`, which then starts a new attempt or returns an error.
    pub(super) fn rewind(
        &mut self,
        checkpoint: Checkpoint,
        lost: &Transaction,
        reason: &Abort,
        may_retry: bool,
    ) {
        self.set_space(checkpoint.space);
        self.process.shares_memory.store(false, Relaxed);
        (self.registers, self.registered) = (checkpoint.registers, checkpoint.registered);
        (self.interrupted, self.mask_to_restore) = (None, None);
        self.resumed_deadline.set(None);
        checkpoint.fpu.load();
        task::set_fs_base(checkpoint.segment_bases.0);
        task::set_gs_base(checkpoint.segment_bases.1);
        signal::set_mask(self, checkpoint.mask);

        let errno = match reason.cause {
            Cause::Unsupported => Errno::ENOTXSUPPORT,
            _ if !may_retry || lost.flags.contains(Flags::NO_AUTO_RETRY) => Errno::ECANCELED,
            _ => return self.plan_retry(lost),
        };
        self.registers.rax = u64::from(errno.0).wrapping_neg();
    }

    fn plan_retry(&mut self, lost: &Transaction) {
        let site = (self.registers.rip, self.registers.rsp);
        let retries = &mut self.history.retries;
        retries.drain(..retries.len().saturating_sub(MAX_REMEMBERED_RETRIES));
        retries.extend(lost.vfs_tx.transaction.retry().map(|retry| PendingRetry { site, retry }));
        signal::restart_call(self, SYS_XBEGIN.into());
    }
}
