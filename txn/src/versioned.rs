//! Stable headers and versioned data.
//!
//! A [`Versioned`] holds the committed data and the annotation: one mark for each transaction that has
//! used it. A mark carries that transaction's shadow, once it has written.
//!
//! What a mark means depends on its holder's status word. The marks of an aborted transaction count for
//! nothing, and the shadows of a committed one are the committed version, so nobody waits for either to
//! tidy up. A reader looks through such a shadow, and anyone who needs more merges it first.

use alloc::vec::Vec;
use core::any::Any;
use core::ops::Deref;

use escrow_sync::{Ref, cond_resched};

use crate::marks::{Mark, Marks};
use crate::platform::{Exclusive, Rank, ReadMostly, Shared};
use crate::{Footprint, Modes, StripeId, Transaction, TxId};

/// Data that transactions can change.
pub trait Payload: Send + Sync + Sized + 'static {
    type Footprint: Footprint;
    /// A transaction's private version: a copy, or the difference from the committed data.
    type Shadow: Send + Sync;

    /// The memory that a new shadow takes.
    const SHADOW_BYTES: usize = size_of::<Self::Shadow>();

    fn shadow(&self) -> Self::Shadow;

    /// Moves a bounded part of `shadow` into the committed data, and says whether that was the last. Until
    /// then the two together show what they showed before. It cannot fail, and must not sleep.
    fn publish(
        &mut self,
        shadow: &mut Self::Shadow,
        footprint: &Self::Footprint,
        others: Shadows<'_, Self>,
    ) -> bool;

    /// An aborted transaction's shadow is about to be dropped.
    fn discard(&mut self) {}
}

/// A payload that is small, and is versioned by copying it whole.
pub trait Value: Clone + Send + Sync + 'static {}

impl<T: Value> Payload for T {
    type Footprint = Modes;
    type Shadow = T;

    fn shadow(&self) -> T {
        self.clone()
    }

    /// The old version goes with the shadow, outside the object's lock.
    fn publish(&mut self, shadow: &mut T, _: &Modes, _: Shadows<'_, T>) -> bool {
        core::mem::swap(self, shadow);
        true
    }
}

/// Something with an identity that outlives any version of its payloads.
pub trait Object: Any + Send + Sync {
    /// What to call it in a report of a conflict.
    fn describe(&self) -> Vec<u8>;
}

impl<O: Object> Object for Ref<O> {
    fn describe(&self) -> Vec<u8> {
        O::describe(self)
    }
}

/// An object has one payload of each type. Uses of different payloads never conflict.
pub trait Has<T: Payload>: Object + Sized {
    /// A prepared transaction may still begin to use it, as long as nobody is in the way.
    const ADMITS_PREPARED: bool = false;

    fn versioned(&self) -> &Versioned<T>;

    /// It must be the same for the object's whole life.
    #[inline]
    fn stripe(&self) -> StripeId {
        StripeId::of(self.versioned())
    }

    /// The transaction that made the object, if its abort also ends the object. There is then no older
    /// version to keep, so that transaction uses the object as a plain call would, and pins nothing.
    #[inline]
    fn creator(&self) -> Option<TxId> {
        None
    }

    /// The memory that a mark on this payload keeps from being reclaimed.
    #[inline]
    fn pinned_bytes(&self, _committed: &T) -> usize {
        0
    }

    /// The committed data has just changed, in place or by a commit. It must not sleep.
    fn changed(_object: &Ref<Self>) {}

    /// An aborted transaction's shadow has just been dropped. It must not sleep.
    fn discarded(_object: &Ref<Self>) {}
}

pub struct Versioned<T: Payload> {
    pub(crate) header: ReadMostly<Header<T>>,
}

pub(crate) struct Header<T: Payload> {
    pub committed: T,
    pub marks: Marks<T>,
}

/// Committed data that no transaction has used. Until this is dropped none can, and nobody can update it.
pub struct Unmarked<'a, T: Payload>(Shared<'a, Header<T>>);

impl<T: Payload> Deref for Unmarked<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0.committed
    }
}

/// Where an update goes.
pub enum Target<'a, T: Payload> {
    /// The caller is in no transaction.
    InPlace { committed: &'a mut T, others: Shadows<'a, T> },
    /// `committed` is writable only for the sake of what it caches.
    Shadow { committed: &'a mut T, shadow: &'a mut T::Shadow },
}

/// Other transactions' shadows of a payload.
pub struct Shadows<'a, T: Payload>(pub(crate) &'a Marks<T>);

impl<T: Payload> Shadows<'_, T> {
    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }

    pub fn iter(&self) -> impl Iterator<Item = &T::Shadow> {
        self.0.iter().filter_map(|mark| mark.shadow.as_deref())
    }
}

impl<T: Payload> Header<T> {
    /// Publishes a part of the shadow of a mark that is off the list, and says whether any is left.
    #[inline]
    fn publish_part(&mut self, mark: &mut Mark<T>) -> bool {
        let Some(shadow) = mark.shadow.as_deref_mut() else { return false };
        mark.is_published = self.committed.publish(shadow, &mark.footprint, Shadows(&self.marks));
        !mark.is_published
    }
}

impl<T: Payload> Versioned<T> {
    pub fn new(committed: T) -> Self {
        Self { header: ReadMostly::new(Header { committed, marks: Marks::new() }).ranked(Rank::Payload) }
    }

    /// Locks the header, with every committed shadow merged.
    #[inline]
    pub(crate) fn lock(&self) -> Exclusive<'_, Header<T>> {
        let mut header = self.header.lock();
        while header.marks.iter().any(Mark::is_unpublished) {
            header = self.help_publish(header);
        }
        header
    }

    /// Committed shadows that meet on one payload do not conflict, so their order does not matter.
    #[cold]
    fn help_publish<'a>(&'a self, mut header: Exclusive<'a, Header<T>>) -> Exclusive<'a, Header<T>> {
        let Some(mut mark) = header.marks.remove(Mark::is_unpublished) else { return header };
        let spent = if header.publish_part(&mut mark) { None } else { mark.shadow.take() };
        header.marks.push(mark);
        drop((header, spent));
        cond_resched();
        self.header.lock()
    }

    /// Reaches the committed data outside any call: to fill or trim what it caches, or to read it for a
    /// report or for write-back. It must not change what a call would see.
    #[inline]
    pub fn with_committed<R>(&self, visit: impl FnOnce(&mut T) -> R) -> R {
        visit(&mut self.lock().committed)
    }

    /// Like `with_committed`, with the shadow and footprint of `transaction` if it has written.
    #[inline]
    pub fn with_shadow<R>(
        &self,
        transaction: Option<&Transaction>,
        visit: impl FnOnce(&mut T, Option<(&mut T::Shadow, &T::Footprint)>) -> R,
    ) -> R {
        let Header { committed, marks } = &mut *self.lock();
        let mark = transaction.and_then(|transaction| marks.of_mut(transaction));
        visit(committed, mark.and_then(|mark| Some((mark.shadow.as_deref_mut()?, &mark.footprint))))
    }

    /// Lets a reader fill what the data and each shadow cache. Unlike `with_committed` it merges nothing.
    pub fn fill_caches(&self, of_data: impl FnOnce(&mut T), of_shadow: impl FnMut(&mut T::Shadow)) {
        let Header { committed, marks } = &mut *self.header.lock();
        of_data(committed);
        marks.for_each_shadow(of_shadow);
    }

    /// Shows the version that `transaction` sees, or else the committed one, as data and a shadow over it.
    /// CPUs can do that together.
    #[inline]
    pub fn view<R>(
        &self,
        transaction: Option<&Transaction>,
        visit: impl FnOnce(&T, Option<&T::Shadow>) -> R,
    ) -> R {
        let is_seen =
            |mark: &&Mark<T>| transaction.is_some_and(|own| mark.is_of(own)) || mark.is_unpublished();
        loop {
            let header = self.header.read();
            let mut shadows = header.marks.iter().filter(is_seen).filter_map(|mark| mark.shadow.as_deref());
            if let (shadow, None) = (shadows.next(), shadows.next()) {
                return visit(&header.committed, shadow);
            }
            drop(shadows);
            drop(header);
            drop(self.help_publish(self.header.lock()));
        }
    }

    pub fn has_shadow(&self, transaction: &Transaction) -> bool {
        self.header.read().marks.of(transaction).is_some_and(|mark| mark.shadow.is_some())
    }

    /// Its holder must not sleep, or wait for a stripe.
    #[inline]
    pub fn unmarked(&self) -> Option<Unmarked<'_, T>> {
        Some(self.header.read()).filter(|header| header.marks.is_empty()).map(Unmarked)
    }

    /// Whether any transaction has this in its workset.
    pub fn is_marked(&self) -> bool {
        self.unmarked().is_none()
    }

    /// Whether one that has not ended has.
    pub fn is_in_use(&self) -> bool {
        self.header.read().marks.iter().any(|mark| !mark.holder.has_ended())
    }

    /// Removes the mark of a transaction that has ended, and says whether it had written.
    pub(crate) fn settle(&self, transaction: &Transaction, publish: bool) -> bool {
        loop {
            let mut header = self.header.lock();
            let Some(mut mark) = header.marks.remove(|mark| mark.is_of(transaction)) else { return false };
            if publish && header.publish_part(&mut mark) {
                header.marks.push(mark);
                drop(header);
                cond_resched();
                continue;
            }
            if !publish && mark.shadow.is_some() {
                header.committed.discard();
            }
            drop(header);
            return mark.is_published || mark.shadow.is_some();
        }
    }
}

impl<T: Value> Versioned<T> {
    /// The value as `transaction` sees it, or else as committed. For reports: it may change at once.
    pub fn glance(&self, transaction: Option<&Transaction>) -> T {
        self.view(transaction, |committed, own| own.unwrap_or(committed).clone())
    }
}
