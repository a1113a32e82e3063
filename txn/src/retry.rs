//! When an aborted transaction tries again.
//!
//! The losers of one winner queue behind it, and retry one at a time, oldest first. Whoever loses to one of
//! those joins the same queue. So however many contend for an object, each loses about once.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_sync::Woken;

use crate::contention::REVIEW_NANOS;
use crate::platform::{SpinLock, WaitQueue, machine};
use crate::{Abort, Budget, Contender, Domain, Party, Transaction, TxId, Wait};

/// After losing to a call outside any transaction, it leaves that call this long for each attempt lost.
const BACK_OFF_NANOS: u64 = 1_000_000;
const MAX_BACK_OFF_NANOS: u64 = 100_000_000;

/// The transaction that aborted another.
#[derive(Clone)]
pub struct Winner {
    id: TxId,
    losers: Arc<RetryQueue>,
}

pub(crate) struct RetryQueue(SpinLock<Losers>);

/// The age of a loser, and its thread.
type QueueKey = (u64, u32);

struct Losers {
    /// The attempt whose turn it is.
    running: Weak<Transaction>,
    /// Each is woken when it becomes the first.
    waiting: BTreeMap<QueueKey, Arc<WaitQueue>>,
}

/// What the next attempt inherits from a lost one.
#[derive(Clone)]
pub struct Retry {
    since: u64,
    losses: u32,
    not_before: u64,
    reason: Abort,
}

/// The right to begin the next attempt. Dropping it passes the turn on.
pub struct Turn {
    pub contender: Contender,
    queue: Option<Arc<RetryQueue>>,
}

impl Transaction {
    pub(crate) fn as_winner(self: &Arc<Self>) -> Winner {
        let first =
            || RetryQueue(SpinLock::new(Losers { running: Arc::downgrade(self), waiting: BTreeMap::new() }));
        Winner { id: self.id, losers: self.losers.lock().get_or_insert_with(|| Arc::new(first())).clone() }
    }

    /// `None` unless it has been aborted.
    pub fn retry(&self) -> Option<Retry> {
        let (reason, losses) =
            (self.abort_reason()?, self.contender.losses.saturating_add(1).min(i32::MAX as u32));
        let lost_to_a_call = reason.cause != Cause::Requested && reason.winner.is_none();
        let back_off =
            if lost_to_a_call { (BACK_OFF_NANOS * u64::from(losses)).min(MAX_BACK_OFF_NANOS) } else { 0 };
        let not_before = reason.retry_at.max(machine::get().now() + back_off);
        Some(Retry { since: self.contender.since, losses, not_before, reason })
    }
}

impl Turn {
    /// For a first attempt.
    #[inline]
    pub fn first(party: Party) -> Self {
        Self { contender: Contender { party, since: machine::get().now(), losses: 0 }, queue: None }
    }

    fn place(&self) -> QueueKey {
        (self.contender.since, self.contender.party.thread)
    }
}

impl Drop for Turn {
    #[inline]
    fn drop(&mut self) {
        if let Some(queue) = &self.queue {
            let waiting = &mut queue.0.lock().waiting;
            waiting.remove(&self.place());
            waiting.first_key_value().inspect(|(_, first)| first.wake_all());
        }
    }
}

impl Domain {
    /// Sleeps until the same conflict is unlikely. `Errno::RESTART` if a signal comes first.
    pub fn await_turn(&self, retry: &Retry, party: Party) -> Result<Turn, Errno> {
        let woken = Arc::new(WaitQueue::new());
        if woken.wait_interruptible(Some(retry.not_before), || None::<()>) == Err(Woken::Interrupted) {
            return Err(Errno::RESTART);
        }
        let mut turn =
            Turn { contender: Contender { party, since: retry.since, losses: retry.losses }, queue: None };
        let Some(Winner { id: winner, losers }) = &retry.reason.winner else { return Ok(turn) };
        losers.0.lock().waiting.insert(turn.place(), woken.clone());
        turn.queue = Some(losers.clone());

        let look = || {
            let losers = losers.0.lock();
            let is_first = losers.waiting.keys().next() == Some(&turn.place());
            (losers.running.upgrade().filter(|running| !running.has_ended()), is_first)
        };
        // The attempt that it last saw running, and since when.
        let mut seen = (None, 0);
        loop {
            let (now, (running, is_first)) = (machine::get().now(), look());
            let sleep = |queue: &WaitQueue, is_over: &dyn Fn() -> bool| match queue
                .wait_interruptible(Some(now + REVIEW_NANOS), || is_over().then_some(()))
            {
                Err(Woken::Interrupted) => Err(Errno::RESTART),
                _ => Ok(()),
            };
            let Some(holder) = running else {
                if is_first {
                    return Ok(turn);
                }
                sleep(&woken, &|| look().1)?;
                continue;
            };
            seen = if seen.0 == Some(holder.id) { seen } else { (Some(holder.id), now) };
            // Another loser may want nothing of this one's, and the conflict bounds the wait for another user.
            let patience = match party.trusts(&holder.contender.party) {
                true if holder.id == *winner || !is_first => u64::MAX,
                true => self.hold_bound(),
                false => REVIEW_NANOS,
            };
            if now - seen.1 >= patience || now - seen.1 >= REVIEW_NANOS && holder.depends_on(&party) {
                return Ok(turn);
            }
            let wait = Wait { waiter: party, member_of: None, holder, subject: retry.reason.subject.clone() };
            self.while_waiting(&wait, || match is_first {
                true => sleep(&wait.holder.ended, &|| wait.holder.has_ended()),
                false => sleep(&woken, &|| look().1),
            })?;
        }
    }

    #[inline]
    pub fn begin_in_turn(&self, turn: Turn, budget: Arc<Budget>) -> Arc<Transaction> {
        let transaction = self.begin(turn.contender, budget);
        if let Some(queue) = &turn.queue {
            queue.0.lock().running = Arc::downgrade(&transaction);
            *transaction.losers.lock() = Some(queue.clone());
        }
        transaction
    }
}
