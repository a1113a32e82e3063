//! What happens after a conflict: the loser waits, and a holder that loses is aborted.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_sync::Woken;

use crate::platform::atomic::Ordering::Relaxed;
use crate::platform::machine;
use crate::{Abort, Actor, Contender, Domain, Object, Party, State, Transaction};

/// How often a waiter looks again at the policy, the bound, and whom the holder sleeps on.
const REVIEW_NANOS: u64 = 50_000_000;

pub struct Conflict {
    pub(crate) holder: Arc<Transaction>,
    pub(crate) object: Box<dyn Object>,
}

/// A thread that sleeps until a transaction ends.
#[derive(Clone)]
pub struct Wait {
    pub waiter: Party,
    /// The transaction that the waiter is a member of.
    pub member_of: Option<u64>,
    pub holder: Arc<Transaction>,
    pub subject: Vec<u8>,
}

impl Domain {
    /// Returns once the holder is out of the way. `since` is when this call first met a conflict: the
    /// bound on holding it up is for all holders together.
    pub(crate) fn resolve(&self, actor: &Actor<'_>, conflict: Conflict, since: u64) -> Result<(), Errno> {
        self.counters.conflicts.fetch_add(1, Relaxed);
        let wait = Wait {
            waiter: actor.party,
            member_of: actor.member_of.map(|transaction| transaction.id),
            holder: conflict.holder,
            subject: conflict.object.describe(),
        };
        self.waits.lock().push(wait.clone());
        let outcome = self.outlast(actor, &wait, since);
        let mut waits = self.waits.lock();
        if let Some(index) = waits.iter().position(|other| other.waiter.thread == actor.party.thread) {
            waits.swap_remove(index);
        }
        outcome
    }

    fn outlast(&self, actor: &Actor<'_>, wait: &Wait, since: u64) -> Result<(), Errno> {
        let holder = &wait.holder;
        let _own_end = actor.member_of.map(|own| own.ended.register());
        let mut has_waited = false;
        loop {
            let now = machine::get().now();
            if let Some(cause) = self.verdict(actor, holder, since, now, has_waited) {
                let winner = actor.member_of.map(Arc::downgrade);
                holder.abort(Abort { cause, pid: actor.party.pid, subject: wait.subject.clone(), winner });
            }
            let bound = since.saturating_add(self.hold_bound());
            let review = if now < bound { bound.min(now + REVIEW_NANOS) } else { now + REVIEW_NANOS };
            let over = || match actor.member_of {
                Some(own) if own.is_aborted() => Some(Err(Errno::ECANCELED)),
                _ => holder.has_ended().then_some(Ok(())),
            };
            match holder.ended.wait_interruptible(Some(review), over) {
                Ok(outcome) => return outcome,
                Err(Woken::Interrupted) => return Err(Errno::RESTART),
                Err(Woken::TimedOut) => has_waited = true,
            }
        }
    }

    /// Why the holder must go, if it must.
    fn verdict(
        &self,
        actor: &Actor<'_>,
        holder: &Transaction,
        since: u64,
        now: u64,
        has_waited: bool,
    ) -> Option<Cause> {
        let asker =
            actor.member_of.map_or(Contender { party: actor.party, since, losses: 0 }, |own| own.contender);
        let same_user = asker.party.user == holder.contender.party.user;
        // Or any user could undo another's work at will. The bound below breaks the cycles this allows.
        let may_abort = (same_user || asker.party.user == 0) && holder.state() != State::Prepared;
        if !same_user && holder.contender.party.user != 0 && now.saturating_sub(since) >= self.hold_bound() {
            Some(Cause::HeldUpOtherUser)
        } else if may_abort && self.policy().beats(&asker, &holder.contender) {
            Some(Cause::Conflict)
        } else if has_waited && holder.members().is_some_and(|members| members.depend_on(&actor.party)) {
            Some(Cause::Deadlock)
        } else {
            None
        }
    }
}
