//! A map that is versioned entry by entry, such as a table of descriptors.
//!
//! A shadow holds only the entries that its transaction has set or removed, and two parties conflict only
//! when they change the same key. Reading leaves no mark. Each change is one step under the map's own lock,
//! so it needs no stripe, and cannot be part of a larger [`Call`](crate::Call).

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::Ref;

use crate::small_map::SmallMap;
use crate::var::new_header;
use crate::versioned::Header as Versions;
use crate::{
    Actor, Domain, Error, Footprint, Has, Object, Observer, Payload, Shadows, Transaction, TxId, Versioned,
};

/// The entries that a commit merges between two chances of preemption.
const ENTRIES_PER_STEP: usize = 256;

/// How the committed entries are stored.
pub trait Entries: Send + Sync + 'static {
    type Key: Ord + Copy + Send + Sync + 'static;
    type Value: Send + Sync + 'static;

    fn get(&self, key: Self::Key) -> Option<&Self::Value>;
    fn replace(&mut self, key: Self::Key, value: Option<Self::Value>) -> Option<Self::Value>;
    fn iter(&self) -> impl Iterator<Item = (Self::Key, &Self::Value)>;
}

impl<K: Ord + Copy + Send + Sync + 'static, V: Send + Sync + 'static> Entries for BTreeMap<K, V> {
    type Key = K;
    type Value = V;

    fn get(&self, key: K) -> Option<&V> {
        self.get(&key)
    }

    fn replace(&mut self, key: K, value: Option<V>) -> Option<V> {
        match value {
            Some(value) => self.insert(key, value),
            None => self.remove(&key),
        }
    }

    fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.iter().map(|(key, value)| (*key, value))
    }
}

pub struct VarMap<E: Entries, O = ()>(Ref<Header<E, O>>);

struct Header<E: Entries, O> {
    entries: Versioned<Committed<E>>,
    name: &'static str,
    creator: Option<TxId>,
    observer: O,
}

struct Committed<E>(E);

struct Overlay<E: Entries> {
    changed: SmallMap<E::Key, Option<E::Value>>,
    /// What the commit has replaced. It goes with the shadow, outside the lock.
    replaced: Vec<E::Value>,
}

struct Keys<E: Entries>(SmallMap<E::Key, ()>);

impl<E: Entries> Default for Keys<E> {
    fn default() -> Self {
        Self(SmallMap::default())
    }
}

impl<E: Entries> Footprint for Keys<E> {
    type Use = E::Key;

    fn conflicts_with(&self, key: &E::Key) -> bool {
        self.covers(key)
    }

    fn covers(&self, key: &E::Key) -> bool {
        self.0.get(*key).is_some()
    }

    fn add(&mut self, key: E::Key) {
        self.0.insert(key, ());
    }

    /// The key is in two trees, whose nodes are at least half full.
    fn bytes_to_add(&self, _: &E::Key) -> usize {
        2 * size_of::<(E::Key, E::Key, Option<E::Value>)>()
    }
}

impl<E: Entries> Payload for Committed<E> {
    type Footprint = Keys<E>;
    type Shadow = Overlay<E>;

    fn shadow(&self) -> Overlay<E> {
        Overlay { changed: SmallMap::default(), replaced: Vec::new() }
    }

    fn publish(&mut self, shadow: &mut Overlay<E>, _: &Keys<E>, _: Shadows<'_, Self>) -> bool {
        for (key, value) in core::iter::from_fn(|| shadow.changed.pop()).take(ENTRIES_PER_STEP) {
            shadow.replaced.extend(self.0.replace(key, value));
        }
        shadow.changed.is_empty()
    }
}

impl<E: Entries, O: Send + Sync + 'static> Object for Header<E, O> {
    fn describe(&self) -> Vec<u8> {
        self.name.into()
    }
}

impl<E: Entries, O: Observer<VarMap<E, O>>> Has<Committed<E>> for Header<E, O> {
    const ADMITS_PREPARED: bool = true;

    fn versioned(&self) -> &Versioned<Committed<E>> {
        &self.entries
    }

    fn creator(&self) -> Option<TxId> {
        self.creator
    }

    fn changed(object: &Ref<Self>) {
        object.observer.changed(&VarMap(object.clone()));
    }

    fn discarded(object: &Ref<Self>) {
        Self::changed(object);
    }
}

/// The map as one party sees it, under its lock.
pub struct MapView<'a, E: Entries> {
    versions: &'a Versions<Committed<E>>,
    /// The transaction whose changes go into a shadow.
    transaction: Option<&'a Transaction>,
}

impl<'a, E: Entries> MapView<'a, E> {
    /// Its own shadow, and those of commits that have yet to be merged. No two have the same key.
    #[inline]
    fn seen(&self) -> impl Iterator<Item = &'a Overlay<E>> + use<'a, E> {
        let own = self.transaction;
        let marks = self.versions.marks.iter();
        marks
            .filter(move |mark| own.is_some_and(|own| mark.is_of(own)) || mark.is_unpublished())
            .filter_map(|mark| mark.shadow.as_deref())
    }

    /// The shadows of all transactions but aborted ones, which may share keys with the rest.
    #[inline]
    fn all(&self) -> impl Iterator<Item = &'a Overlay<E>> + use<'a, E> {
        let marks = self.versions.marks.iter();
        marks.filter(|mark| !mark.holder.is_aborted()).filter_map(|mark| mark.shadow.as_deref())
    }

    #[inline]
    fn get_through(
        &self,
        mut over: impl Iterator<Item = &'a Overlay<E>>,
        key: E::Key,
    ) -> Option<&'a E::Value> {
        match over.find_map(|overlay| overlay.changed.get(key)) {
            Some(changed) => changed.as_ref(),
            None => self.versions.committed.0.get(key),
        }
    }

    fn iter_through(
        &self,
        over: Vec<&'a Overlay<E>>,
    ) -> impl Iterator<Item = (E::Key, &'a E::Value)> + use<'a, E> {
        let changed = over.clone().into_iter().flat_map(|overlay| overlay.changed.iter());
        let committed = self.versions.committed.0.iter();
        committed
            .filter(move |(key, _)| over.iter().all(|overlay| overlay.changed.get(*key).is_none()))
            .chain(changed.filter_map(|(key, value)| Some((key, value.as_ref()?))))
    }

    #[inline]
    pub fn get(&self, key: E::Key) -> Option<&'a E::Value> {
        if self.is_unmarked() { self.committed().get(key) } else { self.get_through(self.seen(), key) }
    }

    /// In no order, unless the map [is unmarked](Self::is_unmarked).
    pub fn iter(&self) -> impl Iterator<Item = (E::Key, &'a E::Value)> + use<'a, E> {
        self.iter_through(self.seen().collect())
    }

    /// The entry as it would be if every open transaction committed.
    #[inline]
    pub fn get_latest(&self, key: E::Key) -> Option<&'a E::Value> {
        self.get_through(self.all(), key)
    }

    pub fn iter_latest(&self) -> impl Iterator<Item = (E::Key, &'a E::Value)> + use<'a, E> {
        self.iter_through(self.all().collect())
    }

    #[inline]
    pub fn committed(&self) -> &'a E {
        &self.versions.committed.0
    }

    /// No transaction has a shadow, so all parties see the committed entries.
    #[inline]
    pub fn is_unmarked(&self) -> bool {
        self.versions.marks.is_empty()
    }

    /// Whether a change of `key` would conflict with another's transaction.
    #[inline]
    pub fn is_claimed_by_other(&self, key: E::Key) -> bool {
        let is_own = |holder: &Transaction| self.transaction.is_some_and(|own| own.owns(holder.id));
        let mut marks = self.versions.marks.iter();
        marks.any(|mark| mark.footprint.covers(&key) && !is_own(&mark.holder) && !mark.holder.has_ended())
    }

    /// The committed entry that a change of `key` would leave in place for others.
    #[inline]
    pub fn would_hide(&self, key: E::Key) -> Option<&'a E::Value> {
        self.transaction?;
        self.committed().get(key).filter(|_| self.seen().all(|overlay| overlay.changed.get(key).is_none()))
    }
}

impl<E: Entries, O: Observer<Self>> VarMap<E, O> {
    /// Reports of conflicts show `name`. For `creator` see [`Has::creator`].
    pub fn new(name: &'static str, creator: Option<TxId>, entries: E, observer: O) -> Self {
        Self(new_header(Header { entries: Versioned::new(Committed(entries)), name, creator, observer }))
    }

    #[inline]
    pub fn observer(&self) -> &O {
        &self.0.observer
    }

    /// `transaction`, if its changes go into a shadow.
    #[inline]
    pub fn shadowed_in<'a>(&self, transaction: Option<&'a Transaction>) -> Option<&'a Transaction> {
        transaction.filter(|own| !self.0.creator.is_some_and(|creator| own.owns(creator)))
    }

    /// Shows the map as `transaction` sees it, or else as committed. `visit` runs under a spin lock.
    #[inline]
    pub fn peek<R>(&self, transaction: Option<&Transaction>, visit: impl FnOnce(&MapView<'_, E>) -> R) -> R {
        visit(&MapView {
            versions: &self.0.entries.header.read(),
            transaction: self.shadowed_in(transaction),
        })
    }

    /// Shows one entry as `peek` would. It asks for the transaction only if the map has a shadow.
    #[inline(always)]
    pub fn peek_at<'t, R>(
        &self,
        transaction: impl FnOnce() -> Option<&'t Transaction>,
        key: E::Key,
        visit: impl FnOnce(&E::Value) -> R,
    ) -> Option<R> {
        let versions = self.0.entries.header.read();
        match versions.marks.is_empty() {
            true => versions.committed.0.get(key),
            false => MapView { versions: &versions, transaction: transaction() }.get(key),
        }
        .map(visit)
    }

    /// Sets or removes the entry that `choose` names, once no other transaction has claimed it. Both closures
    /// run under a spin lock, and `make` only once, with nothing changed since `choose` last ran.
    ///
    /// Gives the key, and the old value unless others still see that.
    #[inline]
    pub fn update(
        &self,
        domain: &Domain,
        actor: Actor<'_>,
        mut choose: impl FnMut(&MapView<'_, E>) -> Result<E::Key, Errno>,
        make: impl FnOnce(&MapView<'_, E>, E::Key) -> Option<E::Value>,
    ) -> Result<(E::Key, Option<E::Value>), Errno> {
        let transaction = self.shadowed_in(actor.transaction().map(|own| &**own));
        let mut versions = self.0.entries.header.lock();
        if transaction.is_none() && versions.marks.is_empty() {
            let view = MapView { versions: &versions, transaction };
            let key = choose(&view)?;
            let value = make(&view, key);
            return Ok((key, versions.committed.0.replace(key, value)));
        }
        // An entry that is already in its shadow is nobody else's concern.
        if let Some(own) = transaction.filter(|own| !own.is_aborted())
            && let Some(overlay) = versions.marks.of(own).and_then(|mark| mark.shadow.as_deref())
            && let view = (MapView { versions: &versions, transaction })
            && let Ok(key) = choose(&view)
            && overlay.changed.get(key).is_some()
        {
            let value = make(&view, key);
            let overlay = versions.marks.of_mut(own).and_then(|mark| mark.shadow.as_deref_mut());
            return Ok((key, overlay.and_then(|overlay| overlay.changed.insert(key, value).flatten())));
        }
        drop(versions);
        self.update_among_marks(domain, actor, choose, make)
    }

    #[inline(never)]
    fn update_among_marks(
        &self,
        domain: &Domain,
        actor: Actor<'_>,
        mut choose: impl FnMut(&MapView<'_, E>) -> Result<E::Key, Errno>,
        make: impl FnOnce(&MapView<'_, E>, E::Key) -> Option<E::Value>,
    ) -> Result<(E::Key, Option<E::Value>), Errno> {
        let (object, mut make) = (&self.0, Some(make));
        domain.run(actor, |call| {
            let (shadowed_in, versions) = (call.transaction_for(&**object), &mut *object.entries.lock());
            let transaction = shadowed_in.map(|own| &**own);
            let key = choose(&MapView { versions, transaction })?;
            match shadowed_in {
                Some(own) => {
                    call.mark::<true, _, _, _>(object, versions, object.stripe(), own, |_, _| key, |_, _| ())?
                }
                None => call.check_marks(object, versions, &key)?,
            }
            // A holder of the key may have committed since the lock was taken.
            if versions.marks.iter().any(|mark| mark.is_unpublished()) {
                return Err(Error::Stale);
            }
            let value = make.take().and_then(|make| make(&MapView { versions, transaction }, key));
            let Some(mark) = transaction.and_then(|own| versions.marks.of_mut(own)) else {
                return Ok((key, versions.committed.0.replace(key, value)));
            };
            let overlay = mark.shadow.get_or_insert_with(|| versions.committed.shadow().into());
            Ok((key, overlay.changed.insert(key, value).flatten()))
        })
    }

    /// Applies `change` to the entry in every version, under a spin lock and with no conflict. It is for what
    /// no roll-back can undo, such as the end of the thing that the entry refers to.
    pub fn change_all_versions(&self, key: E::Key, mut change: impl FnMut(&mut Option<E::Value>)) {
        let Versions { committed, marks } = &mut *self.0.entries.header.lock();
        let mut value = committed.0.replace(key, None);
        change(&mut value);
        if value.is_some() {
            committed.0.replace(key, value);
        }
        marks.for_each_shadow(|overlay| overlay.changed.get_mut(key).into_iter().for_each(&mut change));
    }

    /// Empties every version, and gives the committed entries and the shadows' values. The map's owner calls
    /// it as it goes, since worksets can keep the header for much longer.
    pub fn take_all(&self) -> (E, Vec<E::Value>)
    where
        E: Default,
    {
        let Versions { committed, marks } = &mut *self.0.entries.header.lock();
        let mut shadowed = Vec::new();
        marks.for_each_shadow(|overlay| {
            shadowed.extend(core::iter::from_fn(|| overlay.changed.pop()).filter_map(|(_, value)| value))
        });
        (core::mem::take(&mut committed.0), shadowed)
    }
}
