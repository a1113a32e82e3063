//! The mounts that sit on one mount, by the keys of their mount points.
//!
//! A transaction marks single keys, as it does bytes of a file, and its shadow holds only those that it changed.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_sync::Ref;
use escrow_txn::{ByteRanges, Payload, Shadows};

use super::Mount;

pub(super) const ALL_KEYS: Range<u64> = 0..u64::MAX;
/// Those that a commit merges between two chances of preemption.
const KEYS_PER_STEP: usize = 256;

#[derive(Default)]
pub(crate) struct Children(pub(super) BTreeMap<u64, Ref<Mount>>);

#[derive(Default)]
pub(crate) struct ChildChanges {
    pub(super) changed: BTreeMap<u64, Option<Ref<Mount>>>,
    /// What the commit has unmounted. It goes with the shadow, outside the lock.
    replaced: Vec<Ref<Mount>>,
}

#[inline]
pub(super) fn only(key: u64) -> Range<u64> {
    key..key.saturating_add(1)
}

impl Children {
    pub(super) fn get(&self, shadow: Option<&ChildChanges>, key: u64) -> Option<Ref<Mount>> {
        match shadow.and_then(|shadow| shadow.changed.get(&key)) {
            Some(changed) => changed.clone(),
            None => self.0.get(&key).cloned(),
        }
    }

    pub(super) fn with(&self, shadow: Option<&ChildChanges>) -> Self {
        let mut merged = Self(self.0.clone());
        for (&key, child) in shadow.iter().flat_map(|shadow| &shadow.changed) {
            merged.set(key, child.clone());
        }
        merged
    }

    pub(super) fn set(&mut self, key: u64, child: Option<Ref<Mount>>) -> Option<Ref<Mount>> {
        match child {
            Some(child) => self.0.insert(key, child),
            None => self.0.remove(&key),
        }
    }

    pub(super) fn oldest_first(self) -> Vec<Ref<Mount>> {
        let mut mounts: Vec<_> = self.0.into_values().collect();
        mounts.sort_unstable_by_key(|mount| mount.id);
        mounts
    }
}

impl Payload for Children {
    type Footprint = ByteRanges;
    type Shadow = ChildChanges;

    fn shadow(&self) -> ChildChanges {
        ChildChanges::default()
    }

    fn publish(&mut self, shadow: &mut ChildChanges, _: &ByteRanges, _: Shadows<'_, Self>) -> bool {
        for (key, child) in core::iter::from_fn(|| shadow.changed.pop_first()).take(KEYS_PER_STEP) {
            shadow.replaced.extend(self.set(key, child));
        }
        shadow.changed.is_empty()
    }
}
