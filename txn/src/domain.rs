//! The objects and transactions that can meet: begin, commit and roll-back.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_sync::CachePadded;

use crate::allowance::Allowances;
use crate::platform::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use crate::platform::{SpinLock, machine};
use crate::stripes::{StripeId, Stripes, Ticket};
use crate::transaction::Outcome;
use crate::waiters::Waiters;
use crate::{
    Abort, Allowance, Budget, Contender, ContentionManager, POLICIES, State, Transaction, TxId, Wait,
};

const DEFAULT_HOLD_BOUND_NANOS: u64 = 1_000_000_000;

#[derive(Default)]
pub struct Counters {
    pub commits: AtomicU64,
    /// Indexed by [`Cause`].
    pub aborts: [AtomicU64; Cause::ALL.len()],
    pub conflicts: AtomicU64,
}

pub struct Domain {
    pub(crate) stripes: Stripes,
    pub counters: CachePadded<Counters>,
    pub(crate) waits: SpinLock<Vec<Wait>>,
    pub(crate) waiters: Waiters,
    pub(crate) allowances: Allowances,
    next_id: CachePadded<AtomicU64>,
    /// An index into `POLICIES`.
    policy: AtomicUsize,
    hold_bound: AtomicU64,
    /// No use conflicts with any other. It is the control for tests of isolation.
    #[cfg(feature = "sabotage")]
    pub ignores_conflicts: bool,
}

impl Default for Domain {
    fn default() -> Self {
        Self {
            stripes: Stripes::new(),
            counters: CachePadded::default(),
            waits: SpinLock::default(),
            waiters: Waiters::default(),
            allowances: Allowances::default(),
            next_id: CachePadded(AtomicU64::new(1)),
            policy: AtomicUsize::new(0),
            hold_bound: AtomicU64::new(DEFAULT_HOLD_BOUND_NANOS),
            #[cfg(feature = "sabotage")]
            ignores_conflicts: false,
        }
    }
}

/// A transaction whose changes all can see. Dropping this merges its shadows and removes its marks, in
/// pieces between which the thread may be preempted. [`Transaction::release_output`] comes after that.
#[must_use]
pub struct Committed<'a>(&'a Transaction);

impl Drop for Committed<'_> {
    fn drop(&mut self) {
        self.0.settle_workset(true);
    }
}

impl Domain {
    pub fn begin(&self, contender: Contender, budget: Arc<Budget>) -> Arc<Transaction> {
        self.begin_beside(None, contender, budget)
    }

    /// For a member of `outer` that acts outside it. The marks of `outer` do not stop the new transaction.
    #[inline]
    pub fn begin_beside(
        &self,
        outer: Option<&Transaction>,
        contender: Contender,
        budget: Arc<Budget>,
    ) -> Arc<Transaction> {
        let id = TxId::from_raw(self.next_id.fetch_add(1, Relaxed)).expect("ids start at 1, and never wrap");
        Arc::new(Transaction::new(id, outer.map(|outer| outer.id), contender, budget))
    }

    /// Makes every shadow the committed version in one step, whatever their number, along with what `also`
    /// does. No member may be in a call. `ECANCELED` if the transaction has been aborted, which it is here
    /// unless it `is_valid` at that instant. Neither closure may sleep.
    #[inline]
    pub fn commit<'a>(
        &self,
        transaction: &'a Transaction,
        is_valid: impl FnOnce() -> bool,
        also: impl FnOnce(),
    ) -> Result<Committed<'a>, Errno> {
        let written = transaction.workset.lock().written.clone();
        let from = |state| transaction.advance(state, State::Committed);
        let flip = || (is_valid() && (from(State::Active) || from(State::Prepared))).then(also);
        if self.stripes.change(&written, flip).is_none() {
            transaction.abort(Abort::new(Cause::Conflict, 0));
            return Err(Errno::ECANCELED);
        }
        transaction.ended.wake_all();
        self.counters.commits.fetch_add(1, Relaxed);
        Ok(Committed(transaction))
    }

    /// Drops the shadows, marks and held output of an aborted transaction, and puts its input back. Call it
    /// once; it cannot fail.
    pub fn roll_back(&self, transaction: &Transaction) {
        if let Some(reason) = transaction.abort_reason() {
            transaction.settle_workset(false);
            transaction.settle_queues(Outcome::Aborted);
            self.counters.aborts[reason.cause as usize].fetch_add(1, Relaxed);
        }
    }

    /// A stripe for a payload that is often written and seldom shared. It is none that a lookup reads, and
    /// none that another of the first sixteen CPUs gives out.
    #[inline]
    pub fn private_stripe(&self) -> StripeId {
        self.stripes.deal()
    }

    /// Runs `change`, which must not sleep, and restarts every call that depends on `data`.
    pub fn invalidate<D, R>(&self, data: &D, change: impl FnOnce() -> R) -> R {
        self.invalidate_stripe(StripeId::of(data), change)
    }

    pub fn invalidate_stripe<R>(&self, stripe: StripeId, change: impl FnOnce() -> R) -> R {
        self.stripes.change_now(stripe, change)
    }

    /// Sleeps while a call that depends on `data`, and has been restarted too often, makes its attempt. Whoever
    /// invalidates `data` again and again does this first, in no call and with no lock that a call takes.
    pub fn yield_to_starving<D>(&self, data: &D) {
        let stripe = StripeId::of(data);
        if !self.stripes.get(stripe).admits(Ticket::NONE) {
            self.stripes.wait_for_elders(&[stripe].into_iter().collect(), self.stripes.take_ticket());
        }
    }

    /// Returns once each call that has sealed so far has finished writing. It never sleeps.
    pub fn wait_for_writers(&self) {
        self.stripes.wait_for_writers();
    }

    /// The allowances for holding up other users that are not whole, each with the nanoseconds until it is.
    pub fn depleted_allowances(&self) -> Vec<(Allowance, u64)> {
        self.allowances.depleted(machine::get().now())
    }

    pub fn waits(&self) -> Vec<Wait> {
        self.waits.lock().clone()
    }

    pub fn policy(&self) -> &'static dyn ContentionManager {
        POLICIES[self.policy.load(Relaxed)]
    }

    pub fn set_policy(&self, name: &[u8]) -> Result<(), Errno> {
        let index = POLICIES.iter().position(|policy| policy.name().as_bytes() == name);
        self.policy.store(index.ok_or(Errno::EINVAL)?, Relaxed);
        Ok(())
    }

    /// The longest, in nanoseconds, that unprivileged transactions may hold up another user's call.
    pub fn hold_bound(&self) -> u64 {
        self.hold_bound.load(Relaxed)
    }

    pub fn set_hold_bound(&self, nanoseconds: u64) {
        self.hold_bound.store(nanoseconds, Relaxed);
    }
}
