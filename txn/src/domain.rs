//! The objects and transactions that can meet: begin, commit and roll-back.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_sync::OwnLine;

use crate::platform::SpinLock;
use crate::platform::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use crate::stripes::{StripeId, Stripes};
use crate::{Budget, Contender, ContentionManager, Frozen, POLICIES, State, Transaction, Wait};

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
    pub counters: OwnLine<Counters>,
    pub(crate) waits: SpinLock<Vec<Wait>>,
    next_id: OwnLine<AtomicU64>,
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
            counters: OwnLine::default(),
            waits: SpinLock::default(),
            next_id: OwnLine(AtomicU64::new(1)),
            policy: AtomicUsize::new(0),
            hold_bound: AtomicU64::new(DEFAULT_HOLD_BOUND_NANOS),
            #[cfg(feature = "sabotage")]
            ignores_conflicts: false,
        }
    }
}

impl Domain {
    pub fn begin(&self, contender: Contender, budget: Arc<Budget>) -> Arc<Transaction> {
        Arc::new(Transaction::new(self.next_id.fetch_add(1, Relaxed), contender, budget))
    }

    /// Publishes every shadow in one instant, along with whatever `also` does, which must not sleep.
    /// No member may be in a call. `ECANCELED` if the transaction has been aborted.
    pub fn commit(&self, transaction: &Transaction, also: impl FnOnce()) -> Result<(), Errno> {
        let from = |state| transaction.advance(state, State::Committing);
        if !from(State::Active) && !from(State::Prepared) {
            return Err(Errno::ECANCELED);
        }
        let written = transaction.workset.lock().written.clone();
        loop {
            written.for_each(|id| self.stripes.get(id).lock());
            if self.stripes.is_open() {
                break;
            }
            written.for_each(|id| self.stripes.get(id).unlock_unchanged());
            self.stripes.wait_until_open();
        }
        transaction.settle_workset(true);
        also();
        written.for_each(|id| self.stripes.get(id).unlock_changed());
        transaction.advance(State::Committing, State::Committed);
        transaction.ended.wake_all();
        self.counters.commits.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Drops the shadows and marks of an aborted transaction. Call it once; it cannot fail.
    pub fn roll_back(&self, transaction: &Transaction) {
        if let Some(reason) = transaction.abort_reason() {
            transaction.settle_workset(false);
            self.counters.aborts[reason.cause as usize].fetch_add(1, Relaxed);
        }
    }

    /// A stripe for a payload that is often written and seldom shared. It is none that a lookup reads, and
    /// none that another of the first sixteen CPUs gives out.
    #[inline]
    pub fn private_stripe(&self) -> StripeId {
        self.stripes.deal()
    }

    /// Pauses every writer, so that the committed data of many objects can be read as one state.
    /// A call that was under way starts again afterwards.
    pub fn freeze(&self) -> Frozen<'_> {
        self.stripes.freeze()
    }

    /// Runs `change`, which must not sleep, and restarts every call that depends on `data`.
    pub fn invalidate<D, R>(&self, data: &D, change: impl FnOnce() -> R) -> R {
        let stripe = self.stripes.get(StripeId::of(data));
        stripe.lock();
        let result = change();
        stripe.unlock_changed();
        result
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
