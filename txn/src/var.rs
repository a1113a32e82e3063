//! One versioned value with a header of its own: a limit, a set of flags, a name.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{Ref, WaitQueue};

use crate::{Actor, Call, Domain, Has, Object, Result, Sealed, Transaction, TxId, Value, Versioned};

/// Keeps something else in step with a [`Var`] or a [`VarMap`](crate::VarMap): a timer, a cache, sleepers.
pub trait Observer<V>: Send + Sync + 'static {
    /// A transaction that wrote to `versioned` has committed or rolled back, or a `Var` was set in place.
    /// It must not sleep.
    fn changed(&self, versioned: &V);
}

impl<V> Observer<V> for () {
    fn changed(&self, _: &V) {}
}

/// Wakes whoever sleeps on the value.
impl<V> Observer<V> for Arc<WaitQueue> {
    fn changed(&self, _: &V) {
        self.wake_all();
    }
}

/// A clone is another reference to the same value.
pub struct Var<T: Clone + Send + Sync + 'static, O = ()>(Ref<Header<T, O>>);

struct Header<T: Clone + Send + Sync + 'static, O> {
    value: Versioned<Whole<T>>,
    name: &'static str,
    creator: Option<TxId>,
    observer: O,
}

/// Its count is never cached, so the value goes with the last reference, and not at some later review.
pub(crate) fn new_header<H: Send + Sync + 'static>(header: H) -> Ref<H> {
    let header = Ref::new(header);
    Ref::retire(&header);
    header
}

#[derive(Clone)]
struct Whole<T>(T);

impl<T: Clone + Send + Sync + 'static> Value for Whole<T> {}

impl<T: Clone + Send + Sync + 'static, O: Send + Sync + 'static> Object for Header<T, O> {
    fn describe(&self) -> Vec<u8> {
        self.name.into()
    }
}

impl<T: Clone + Send + Sync + 'static, O: Observer<Var<T, O>>> Has<Whole<T>> for Header<T, O> {
    const ADMITS_PREPARED: bool = true;

    fn versioned(&self) -> &Versioned<Whole<T>> {
        &self.value
    }

    fn creator(&self) -> Option<TxId> {
        self.creator
    }

    fn changed(object: &Ref<Self>) {
        object.observer.changed(&Var(object.clone()));
    }

    fn discarded(object: &Ref<Self>) {
        Self::changed(object);
    }
}

impl<T: Clone + Send + Sync + 'static, O> Clone for Var<T, O> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Clone + Send + Sync + 'static> Var<T> {
    /// Reports of conflicts show `name`. For `creator` see [`Has::creator`].
    pub fn new(name: &'static str, creator: Option<TxId>, value: T) -> Self {
        Self::observed(name, creator, value, ())
    }
}

impl<T: Clone + Send + Sync + 'static, O: Observer<Self>> Var<T, O> {
    pub fn observed(name: &'static str, creator: Option<TxId>, value: T, observer: O) -> Self {
        Self(new_header(Header { value: Versioned::new(Whole(value)), name, creator, observer }))
    }

    #[inline]
    pub fn observer(&self) -> &O {
        &self.0.observer
    }

    /// Shows the version that `transaction` sees, or else the committed one. It leaves no mark, so the value
    /// may change at once. `visit` runs under a spin lock.
    #[inline]
    pub fn peek<R>(&self, transaction: Option<&Transaction>, visit: impl FnOnce(&T) -> R) -> R {
        self.0.value.view(transaction, |committed, own| visit(&own.unwrap_or(committed).0))
    }

    /// A copy of what `peek` shows.
    #[inline]
    pub fn glance(&self, transaction: Option<&Transaction>) -> T {
        self.peek(transaction, T::clone)
    }

    /// Whether any transaction has read or set it, and has yet to tidy up.
    pub fn is_marked(&self) -> bool {
        self.0.value.is_marked()
    }

    /// Reads it as a call of its own.
    pub fn read(&self, domain: &Domain, actor: Actor<'_>) -> core::result::Result<T, Errno> {
        domain.run(actor, |call| self.get(call))
    }

    /// Changes it as a call of its own. `change` gets a copy, may run again, and changes nothing if it fails.
    pub fn update<R>(
        &self,
        domain: &Domain,
        actor: Actor<'_>,
        mut change: impl FnMut(&mut T) -> core::result::Result<R, Errno>,
    ) -> core::result::Result<R, Errno> {
        let (outcome, _old_dropped_unsealed) = domain.run(actor, |call| {
            let old = self.get_for_update(call)?;
            let mut new = old.clone();
            let outcome = change(&mut new)?;
            self.set(&call.seal()?, new);
            Ok((outcome, old))
        })?;
        Ok(outcome)
    }

    pub fn get(&self, call: &mut Call<'_>) -> Result<T> {
        Ok(call.get::<Whole<T>, _>(&self.0)?.0)
    }

    pub fn get_for_update(&self, call: &mut Call<'_>) -> Result<T> {
        Ok(call.get_for_update::<Whole<T>, _>(&self.0)?.0)
    }

    /// The call must have used `get_for_update`.
    pub fn set(&self, sealed: &Sealed<'_, '_>, value: T) {
        sealed.set(&self.0, Whole(value));
    }
}
