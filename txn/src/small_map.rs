//! A map that needs no allocation for its first entry. Most transactions change one entry of a table, if any.

use alloc::collections::BTreeMap;

pub(crate) struct SmallMap<K, V> {
    /// With none, `rest` is empty too.
    first: Option<(K, V)>,
    rest: BTreeMap<K, V>,
}

impl<K, V> Default for SmallMap<K, V> {
    fn default() -> Self {
        Self { first: None, rest: BTreeMap::new() }
    }
}

impl<K: Ord + Copy, V> SmallMap<K, V> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    #[inline]
    pub fn get(&self, key: K) -> Option<&V> {
        let (first, value) = self.first.as_ref()?;
        if *first == key { Some(value) } else { self.rest.get(&key) }
    }

    #[inline]
    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        let (first, value) = self.first.as_mut()?;
        if *first == key { Some(value) } else { self.rest.get_mut(&key) }
    }

    #[inline]
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        match self.first {
            Some((first, _)) if first != key => self.rest.insert(key, value),
            _ => Some(self.first.replace((key, value))?.1),
        }
    }

    /// Removes any one entry.
    #[inline]
    pub fn pop(&mut self) -> Option<(K, V)> {
        if self.rest.is_empty() { self.first.take() } else { self.rest.pop_first() }
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.first.iter().map(|(key, value)| (key, value)).chain(&self.rest).map(|(key, value)| (*key, value))
    }
}
