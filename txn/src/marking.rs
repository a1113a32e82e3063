//! Detecting conflicts: a call checks an object's marks and its queue, and then leaves its own mark.

use alloc::boxed::Box;
use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_sync::Ref;

use crate::call::Use;
use crate::contention::Obstacle;
use crate::marks::Mark;
use crate::platform::atomic::Ordering::SeqCst;
use crate::versioned::Header;
use crate::waiters::Request;
use crate::{Call, Conflict, Error, Footprint, Has, Payload, Result, StripeId, Transaction};

/// The heap gives out blocks in multiples of this.
const GRAIN: usize = 16;

impl Call<'_> {
    /// Widens the transaction's mark to the chosen use, and then shows `visit` its version.
    #[inline]
    pub(crate) fn mark<const CLAIMS: bool, T: Payload, O: Has<T>, R>(
        &self,
        object: &Ref<O>,
        header: &mut Header<T>,
        stripe: StripeId,
        transaction: &Arc<Transaction>,
        choose: impl FnOnce(&T, Option<&T::Shadow>) -> Use<T>,
        visit: impl FnOnce(&mut T, Option<&T::Shadow>) -> R,
    ) -> Result<R> {
        let own = header.marks.of(transaction);
        let wanted = choose(&header.committed, own.and_then(|own| own.shadow.as_deref()));
        let own = match own.filter(|own| own.footprint.covers(&wanted)) {
            Some(own) => own,
            None => {
                self.admit(object, header, stripe, transaction, &wanted, CLAIMS)?;
                let own = header.marks.get_or_add(transaction);
                own.footprint.add(wanted);
                own.is_claimed |= CLAIMS;
                // A plain writer that has checked the marks already sees this at its seal, or else has sealed
                // first, which this call sees when it checks its own reads.
                self.domain.stripes.get(stripe).marks.fetch_add(1, SeqCst);
                own
            }
        };
        Ok(visit(&mut header.committed, own.shadow.as_deref()))
    }

    /// Checks that nobody is in the way of a wider mark, and charges for it.
    fn admit<T: Payload, O: Has<T>>(
        &self,
        object: &Ref<O>,
        header: &Header<T>,
        stripe: StripeId,
        transaction: &Transaction,
        wanted: &Use<T>,
        claims: bool,
    ) -> Result<()> {
        // One that is prepared must not get as far as aborting a holder, or waiting for anybody.
        let is_prepared = match transaction.require_active() {
            Err(Errno::EBUSY) if O::ADMITS_PREPARED => true,
            outcome => outcome.map(|()| false)?,
        };
        self.check_marks(object, header, wanted)
            .map_err(|conflict| if is_prepared { Errno::EBUSY.into() } else { conflict })?;
        let own = header.marks.of(transaction);
        if self.domain.stripes.get(stripe).queued.load(SeqCst) != 0 && !is_prepared {
            self.check_queue(object, transaction, own.map(|own| &own.footprint), wanted)?;
        }
        let of_mark = match own {
            Some(own) => own.footprint.bytes_to_add(wanted),
            None => size_of::<Mark<T>>().next_multiple_of(GRAIN) + object.pinned_bytes(&header.committed),
        };
        let needs_shadow = claims && !own.is_some_and(|own| own.is_claimed);
        let of_shadow = if needs_shadow { T::SHADOW_BYTES.next_multiple_of(GRAIN) } else { 0 };
        Ok(transaction.enlist::<T, O>(own.is_none().then_some(object), of_mark + of_shadow)?)
    }

    #[inline]
    pub(crate) fn check_marks<T: Payload, O: Has<T>>(
        &self,
        object: &Ref<O>,
        header: &Header<T>,
        wanted: &Use<T>,
    ) -> Result<()> {
        #[cfg(feature = "sabotage")]
        if self.domain.ignores_conflicts {
            return Ok(());
        }
        let is_own = |mark: &Mark<T>| self.actor.member_of.is_some_and(|own| own.passes(&mark.holder));
        // If a holder has committed since the header was locked, the stripe shows that.
        let in_the_way = |mark: &&Mark<T>| {
            mark.footprint.conflicts_with(wanted) && !is_own(mark) && !mark.holder.has_ended()
        };
        let mut holders = header.marks.iter().filter(in_the_way).map(|mark| mark.holder.clone());
        match holders.next() {
            Some(first) => {
                Err(conflict(object, wanted, Obstacle::Holders([first].into_iter().chain(holders).collect())))
            }
            None => Ok(()),
        }
    }

    #[cold]
    fn check_queue<T: Payload, O: Has<T>>(
        &self,
        object: &Ref<O>,
        transaction: &Transaction,
        held: Option<&T::Footprint>,
        wanted: &Use<T>,
    ) -> Result<()> {
        if self.jumps_queue || transaction.holds_up_others() {
            return Ok(());
        }
        let ahead =
            self.domain.waiters.last_ahead(address_of(object), (transaction, self.ticket), held, wanted);
        ahead.map_or(Ok(()), |waiter| Err(conflict(object, wanted, Obstacle::Waiter(waiter))))
    }
}

fn address_of<T: Payload, O: Has<T>>(object: &Ref<O>) -> usize {
    core::ptr::from_ref(object.versioned()).addr()
}

#[cold]
fn conflict<T: Payload, O: Has<T>>(object: &Ref<O>, wanted: &Use<T>, obstacle: Obstacle) -> Error {
    let request = Request {
        object: Box::new(object.clone()),
        payload: address_of(object),
        stripe: object.stripe(),
        wanted: Box::new(wanted.clone()),
    };
    Error::Conflict(Box::new(Conflict { request, obstacle }))
}
