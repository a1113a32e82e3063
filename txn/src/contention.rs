//! What happens after a conflict: the loser queues and waits, and a holder that loses is aborted.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_sync::Woken;
use smallvec::SmallVec;

use crate::platform::atomic::Ordering::{Relaxed, SeqCst};
use crate::platform::{WaitQueue, machine};
use crate::stripes::Ticket;
use crate::waiters::{Request, Waiter};
use crate::{Abort, Actor, Allowance, Contender, Domain, Party, State, Transaction, TxId};

/// How often a waiter looks again at the policy, the bound, and whom the holder sleeps on.
pub(crate) const REVIEW_NANOS: u64 = 50_000_000;
/// A call that meets more objects in turn gives up its place at the first.
const MAX_PLACES: usize = 8;

pub struct Conflict {
    pub(crate) request: Request,
    pub(crate) obstacle: Obstacle,
}

pub(crate) enum Obstacle {
    /// At least one.
    Holders(SmallVec<[Arc<Transaction>; 1]>),
    Waiter(Arc<Waiter>),
}

/// A thread that sleeps until a transaction ends.
#[derive(Clone)]
pub struct Wait {
    pub waiter: Party,
    /// The transaction that the waiter is a member of.
    pub member_of: Option<TxId>,
    pub holder: Arc<Transaction>,
    pub subject: Vec<u8>,
}

/// A call that has met a conflict. It keeps its places in the queue until it is dropped.
pub(crate) struct Contention<'a> {
    domain: &'a Domain,
    actor: Actor<'a>,
    ticket: Ticket,
    /// The bound on holding it up is for all holders together.
    since: u64,
    places: SmallVec<[Arc<Waiter>; 1]>,
    /// It has let other waiters go first for as long as it must.
    pub has_yielded_enough: bool,
}

impl Drop for Contention<'_> {
    fn drop(&mut self) {
        self.places.iter().for_each(|place| self.domain.waiters.leave(&self.domain.stripes, place));
    }
}

impl<'a> Contention<'a> {
    pub fn new(domain: &'a Domain, actor: Actor<'a>, ticket: Ticket) -> Self {
        let since = machine::get().now();
        Self { domain, actor, ticket, since, places: SmallVec::new(), has_yielded_enough: false }
    }

    /// Returns once the call is worth another attempt.
    pub fn resolve(&mut self, Conflict { request, obstacle }: Conflict) -> Result<(), Errno> {
        let domain = self.domain;
        domain.counters.conflicts.fetch_add(1, Relaxed);
        let (now, subject) = (machine::get().now(), request.object.describe());
        let wait = |holder: &Arc<Transaction>| Wait {
            waiter: self.actor.party,
            member_of: self.actor.member_of.map(|transaction| transaction.id),
            holder: holder.clone(),
            subject: subject.clone(),
        };
        match obstacle {
            Obstacle::Waiter(ahead) => {
                let wait = wait(&ahead.holder);
                self.take_place(request, &wait);
                domain.while_waiting(&wait, || self.yield_to(&ahead, now))
            }
            Obstacle::Holders(holders) => {
                // Aborting some holders is of no use while another one stays.
                let stays = holders.iter().find(|holder| !self.beats(holder));
                let waits: SmallVec<[_; 1]> =
                    stays.map_or_else(|| holders.iter().map(wait).collect(), |holder| [wait(holder)].into());
                self.take_place(request, &waits[0]);
                waits.iter().try_for_each(|wait| domain.while_waiting(wait, || self.outlast(wait)))
            }
        }
    }

    fn take_place(&mut self, request: Request, wait: &Wait) {
        let (waiters, stripes) = (&self.domain.waiters, &self.domain.stripes);
        if self.places.iter().any(|place| place.request.payload == request.payload) {
            return;
        }
        let place = Arc::new(Waiter {
            request,
            ticket: self.ticket,
            party: wait.waiter,
            member_of: wait.member_of,
            since: self.since,
            holder: wait.holder.clone(),
            has_left: AtomicBool::new(false),
            left: WaitQueue::new(),
        });
        waiters.enter(stripes, place.clone());
        self.places.push(place);
        if self.places.len() > MAX_PLACES {
            waiters.leave(stripes, &self.places.remove(0));
        }
    }

    /// Sleeps until `ahead` has had its turn. That one may itself depend on the caller in a way that nothing
    /// shows, so the sleep is bounded. The bound grows with its wait, unless that lets a user delay another.
    fn yield_to(&mut self, ahead: &Waiter, now: u64) -> Result<(), Errno> {
        let Some(own) = self.actor.member_of else { return Ok(()) };
        let its_wait =
            if self.actor.party.trusts(&ahead.party) { self.since.saturating_sub(ahead.since) } else { 0 };
        let deadline = self.since.saturating_add(its_wait.max(self.domain.hold_bound())).max(now);
        let _own_end = own.ended.register();
        let over = || match own.is_aborted() {
            true => Some(Err(Errno::ECANCELED)),
            false => (ahead.has_left.load(SeqCst) || own.holds_up_others()).then_some(Ok(())),
        };
        match ahead.left.wait_interruptible(Some(deadline), over) {
            Ok(outcome) => return outcome,
            Err(Woken::Interrupted) => return Err(Errno::RESTART),
            Err(Woken::TimedOut) => self.has_yielded_enough = true,
        }
        Ok(())
    }

    fn outlast(&self, wait: &Wait) -> Result<(), Errno> {
        let (Self { domain, actor, .. }, holder) = (self, &wait.holder);
        let (bound, user) = (domain.hold_bound(), holder.contender.party.user);
        let allowance = (!actor.party.trusts(&holder.contender.party))
            .then_some(Allowance { user, holds_up_root: actor.party.user == 0 });
        let start = machine::get().now();
        let limit = allowance.map_or(u64::MAX, |allowance| {
            let left = domain.allowances.left(allowance, bound, start);
            start.saturating_add(left).min(self.since.saturating_add(bound))
        });
        let (_own_end, _held_up) = (actor.member_of.map(|own| own.ended.register()), holder.hold_up());
        let mut now = start;
        loop {
            if let Some(cause) = self.verdict(holder, now >= limit, now != start) {
                let backs_off = allowance.filter(|_| cause == Cause::HeldUpOtherUser);
                holder.abort(Abort {
                    subject: wait.subject.clone(),
                    winner: actor.member_of.map(Transaction::as_winner),
                    retry_at: backs_off.map_or(0, |of| domain.allowances.retry_at(of, bound, now - start)),
                    ..Abort::new(cause, actor.party.pid)
                });
            }
            let over = || match actor.member_of {
                Some(own) if own.is_aborted() => Some(Err(Errno::ECANCELED)),
                _ => holder.has_ended().then_some(Ok(())),
            };
            let review = if now < limit { limit.min(now + REVIEW_NANOS) } else { now + REVIEW_NANOS };
            let outcome = holder.ended.wait_interruptible(Some(review), over);
            let before = core::mem::replace(&mut now, machine::get().now());
            allowance.inspect(|&allowance| domain.allowances.spend(allowance, bound, before..now));
            match outcome {
                Ok(outcome) => return outcome,
                Err(Woken::Interrupted) => return Err(Errno::RESTART),
                Err(Woken::TimedOut) => {}
            }
        }
    }

    /// Whether the policy lets the caller abort `holder`.
    fn beats(&self, holder: &Transaction) -> bool {
        if self.actor.party.is_device() {
            return true;
        }
        let as_a_call = Contender { party: self.actor.party, since: self.since, losses: 0 };
        let asker = self.actor.member_of.map_or(as_a_call, |own| own.contender);
        // Or any user could undo another's work at will. The allowance breaks the cycles this allows.
        holder.contender.party.trusts(&asker.party)
            && holder.state() != State::Prepared
            && self.domain.policy().beats(&asker, &holder.contender)
    }

    /// Why the holder must be aborted, if it must.
    fn verdict(&self, holder: &Transaction, is_overdue: bool, has_waited: bool) -> Option<Cause> {
        if is_overdue {
            Some(Cause::HeldUpOtherUser)
        } else if self.beats(holder) {
            Some(Cause::Conflict)
        } else {
            (has_waited && holder.depends_on(&self.actor.party)).then_some(Cause::Deadlock)
        }
    }
}

impl Domain {
    /// Shows `wait` in [`Domain::waits`] for as long as `sleep` takes.
    pub(crate) fn while_waiting<R>(&self, wait: &Wait, sleep: impl FnOnce() -> R) -> R {
        self.waits.lock().push(wait.clone());
        let outcome = sleep();
        let mut waits = self.waits.lock();
        let own = waits.iter().position(|other| other.waiter.thread == wait.waiter.thread);
        let left = own.map(|index| waits.swap_remove(index));
        drop((waits, left));
        outcome
    }
}
