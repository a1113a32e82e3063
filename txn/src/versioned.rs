//! Stable headers and versioned data.
//!
//! A [`Versioned`] holds the committed data and the annotation: one mark for each transaction that has
//! used it. A mark carries that transaction's shadow, once it has written. The marks of an aborted
//! transaction count for nothing, so a winner goes ahead without waiting for the loser to tidy up.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;
use core::ops::Deref;

use escrow_sync::Ref;

use crate::platform::{ReadMostly, Shared};
use crate::{Footprint, Modes, StripeId, Transaction};

/// Data that transactions can change.
pub trait Payload: Send + Sync + Sized + 'static {
    type Footprint: Footprint;
    /// A transaction's private version: a copy, or the difference from the committed data.
    type Shadow: Send + Sync;

    fn shadow(&self) -> Self::Shadow;

    /// Makes `shadow` part of the committed data. It cannot fail, and must not sleep.
    fn publish(&mut self, shadow: Self::Shadow, footprint: &Self::Footprint, others: Shadows<'_, Self>);

    fn discard(&mut self, _shadow: Self::Shadow) {}
}

/// A payload that is small, and is versioned by copying it whole.
pub trait Value: Clone + Send + Sync + 'static {}

impl<T: Value> Payload for T {
    type Footprint = Modes;
    type Shadow = T;

    fn shadow(&self) -> T {
        self.clone()
    }

    fn publish(&mut self, shadow: T, _: &Modes, _: Shadows<'_, T>) {
        *self = shadow;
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
    fn versioned(&self) -> &Versioned<T>;

    /// It must be the same for the object's whole life.
    #[inline]
    fn stripe(&self) -> StripeId {
        StripeId::of(self.versioned())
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
    pub marks: Vec<Mark<T>>,
}

pub(crate) struct Mark<T: Payload> {
    pub holder: Arc<Transaction>,
    pub footprint: T::Footprint,
    pub shadow: Option<Box<T::Shadow>>,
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
pub struct Shadows<'a, T: Payload>(pub(crate) &'a [Mark<T>]);

impl<T: Payload> Shadows<'_, T> {
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|mark| mark.shadow.is_none())
    }

    pub fn iter(&self) -> impl Iterator<Item = &T::Shadow> {
        self.0.iter().filter_map(|mark| mark.shadow.as_deref())
    }
}

impl<T: Payload> Versioned<T> {
    pub fn new(committed: T) -> Self {
        Self { header: ReadMostly::new(Header { committed, marks: Vec::new() }) }
    }

    /// Reaches the committed data outside any call: to fill or trim what it caches, or to read it for a
    /// report or under [`Frozen`](crate::Frozen). It must not change what a call would see.
    #[inline]
    pub fn with_committed<R>(&self, visit: impl FnOnce(&mut T) -> R) -> R {
        visit(&mut self.header.lock().committed)
    }

    /// Like `with_committed`, with the shadow and footprint of `transaction` if it has written.
    #[inline]
    pub fn with_shadow<R>(
        &self,
        transaction: Option<&Transaction>,
        visit: impl FnOnce(&mut T, Option<(&mut T::Shadow, &T::Footprint)>) -> R,
    ) -> R {
        let Header { committed, marks } = &mut *self.header.lock();
        let mark = transaction.and_then(|transaction| marks.iter_mut().find(|mark| mark.is_of(transaction)));
        visit(committed, mark.and_then(|mark| Some((mark.shadow.as_deref_mut()?, &mark.footprint))))
    }

    /// Like `with_shadow`, but only to look, which CPUs can do together.
    #[inline]
    pub fn view<R>(
        &self,
        transaction: Option<&Transaction>,
        visit: impl FnOnce(&T, Option<&T::Shadow>) -> R,
    ) -> R {
        let Header { committed, marks } = &*self.header.read();
        let mark = transaction.and_then(|transaction| marks.iter().find(|mark| mark.is_of(transaction)));
        visit(committed, mark.and_then(|mark| mark.shadow.as_deref()))
    }

    pub fn has_shadow(&self, transaction: &Transaction) -> bool {
        self.view(Some(transaction), |_, shadow| shadow.is_some())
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

    /// Removes the mark of `transaction`, and says whether it had a shadow.
    pub(crate) fn settle(&self, transaction: &Transaction, publish: bool) -> bool {
        let Header { committed, marks } = &mut *self.header.lock();
        let Some(index) = marks.iter().position(|mark| mark.is_of(transaction)) else { return false };
        let mark = marks.swap_remove(index);
        if marks.is_empty() {
            *marks = Vec::new();
        }
        let Some(shadow) = mark.shadow else { return false };
        if publish {
            committed.publish(*shadow, &mark.footprint, Shadows(marks));
        } else {
            committed.discard(*shadow);
        }
        true
    }
}

impl<T: Value> Versioned<T> {
    /// The value as `transaction` sees it, or else as committed. For reports: it may change at once.
    pub fn glance(&self, transaction: Option<&Transaction>) -> T {
        self.view(transaction, |committed, own| own.unwrap_or(committed).clone())
    }
}

impl<T: Payload> Mark<T> {
    #[inline]
    pub fn is_of(&self, transaction: &Transaction) -> bool {
        core::ptr::eq(&*self.holder, transaction)
    }
}
