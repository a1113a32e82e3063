//! The calls that wait for an object, oldest first.
//!
//! A transaction that wants a new mark goes behind an older waiter that the mark would block, so a stream of
//! readers cannot keep a writer out. A plain call leaves no mark, and so goes behind nobody.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;
use core::sync::atomic::AtomicBool;

use crate::platform::atomic::Ordering::SeqCst;
use crate::platform::{SpinLock, WaitQueue};
use crate::stripes::{Stripes, Ticket};
use crate::{Footprint, Object, Party, StripeId, Transaction, TxId};

/// What a call wants of one payload.
pub(crate) struct Request {
    pub object: Box<dyn Object>,
    /// The address of the payload, which `object` keeps alive.
    pub payload: usize,
    pub stripe: StripeId,
    /// Of the type that the payload's footprint takes.
    pub wanted: Box<dyn Any + Send + Sync>,
}

pub(crate) struct Waiter {
    pub request: Request,
    pub ticket: Ticket,
    pub party: Party,
    pub member_of: Option<TxId>,
    /// When its call first had to wait.
    pub since: u64,
    /// The transaction that it first waited for.
    pub holder: Arc<Transaction>,
    pub has_left: AtomicBool,
    pub left: WaitQueue,
}

#[derive(Default)]
pub(crate) struct Waiters(SpinLock<Vec<Arc<Waiter>>>);

impl Waiters {
    pub fn enter(&self, stripes: &Stripes, waiter: Arc<Waiter>) {
        stripes.get(waiter.request.stripe).queued.fetch_add(1, SeqCst);
        let mut waiters = self.0.lock();
        let place = waiters.partition_point(|other| other.ticket > waiter.ticket);
        waiters.insert(place, waiter);
    }

    pub fn leave(&self, stripes: &Stripes, waiter: &Arc<Waiter>) {
        self.0.lock().retain(|other| !Arc::ptr_eq(other, waiter));
        stripes.get(waiter.request.stripe).queued.fetch_sub(1, SeqCst);
        waiter.has_left.store(true, SeqCst);
        waiter.left.wake_all();
    }

    /// The youngest waiter that `asker` must let go first, so that each waiter wakes only the next.
    /// One that `held` blocks already gains nothing by that.
    pub fn last_ahead<F: Footprint>(
        &self,
        payload: usize,
        (asker, ticket): (&Transaction, Ticket),
        held: Option<&F>,
        wanted: &F::Use,
    ) -> Option<Arc<Waiter>> {
        let mut asked = F::default();
        asked.add(wanted.clone());
        let waiters = self.0.lock();
        let older = waiters.iter().take_while(|waiter| waiter.ticket > ticket);
        let others = older.filter(|waiter| {
            waiter.request.payload == payload && !waiter.member_of.is_some_and(|id| asker.owns(id))
        });
        let mut last = None;
        for (waiter, theirs) in
            others.filter_map(|waiter| Some((waiter, waiter.request.wanted.downcast_ref()?)))
        {
            if held.is_some_and(|held| held.conflicts_with(theirs)) {
                return None;
            }
            last = if asked.conflicts_with(theirs) { Some(waiter) } else { last };
        }
        last.cloned()
    }
}
