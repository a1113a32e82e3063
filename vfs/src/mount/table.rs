//! The mount table: which mount covers a mount point, as committed. Every NUMA node has a replica.
//!
//! A walk outside a transaction reads only that. A transaction that changes a mount point takes it out of the table,
//! which sends walks to the parent's children until one of them puts it back. So a commit has no work here.

use alloc::vec::Vec;
use core::hash::BuildHasher;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use escrow_abi::Errno;
use escrow_sync::{Ref, Replicated, Sequential, SpinLock, Weak, cond_resched, memory};
use escrow_txn::{Call, RangeUse, Result};
use hashbrown::HashMap;

use super::children::{ChildChanges, Children, only};
use super::{Mount, Mountpoint, tree_stripe};
use crate::Inode;
use crate::directory::Dentry;

/// The machine may have one mount for each so many bytes of memory, in all namespaces and transactions together.
const MEMORY_PER_MOUNT: usize = 256 << 10;
/// What a mount takes, with its share of a call that changes it.
pub(super) const MOUNT_BYTES: usize = 2 << 10;

#[derive(Default)]
pub(crate) struct MountTable {
    replicas: Replicated<Replica>,
    last_id: AtomicU64,
    pub(super) count: AtomicUsize,
    /// Mounts whose parent has gone. It is `Some` while someone is dropping them.
    orphans: SpinLock<Option<Vec<Ref<Mount>>>>,
}

/// The parent's id, and the key of the mount point.
type Key = (u64, u64);
pub(super) type Updates = Vec<(Key, Option<Weak<Mount>>)>;

#[derive(Default)]
struct Replica(HashMap<Key, Weak<Mount>>);

impl Sequential for Replica {
    type Operation = Updates;

    fn apply(&mut self, updates: &Updates) {
        for (key, child) in updates {
            match child {
                Some(child) => self.0.insert(*key, child.clone()),
                None => self.0.remove(key),
            };
        }
    }
}

impl MountTable {
    /// Counts a new mount, and gives its id.
    pub(super) fn admit(&self) -> crate::Result<u64> {
        memory::require(MOUNT_BYTES).map_err(|_| Errno::ENOMEM)?;
        let within = |count| (count < memory::total() / MEMORY_PER_MOUNT).then_some(count + 1);
        self.count.fetch_update(Relaxed, Relaxed, within).map_err(|_| Errno::ENOSPC)?;
        Ok(self.last_id.fetch_add(1, Relaxed) + 1)
    }

    /// Whether user namespaces have had their share.
    pub(super) fn is_half_full(&self) -> bool {
        self.count.load(Relaxed) >= memory::total() / MEMORY_PER_MOUNT / 2
    }

    /// Forgets a mount that is going. Its tree may be deeper than any stack, so only the outermost call drops any.
    pub(super) fn release(&self, id: u64, weight: usize, children: Children) {
        self.count.fetch_sub(weight, Relaxed);
        if children.0.is_empty() {
            return;
        }
        self.update(children.0.keys().map(|&key| ((id, key), None)).collect());
        let mut orphans = self.orphans.lock();
        let is_outermost = orphans.is_none();
        orphans.get_or_insert_default().extend(children.0.into_values());
        if !is_outermost {
            return;
        }
        while let Some(orphan) = orphans.as_mut().and_then(Vec::pop) {
            drop(orphans);
            Ref::retire(&orphan);
            drop(orphan);
            cond_resched();
            orphans = self.orphans.lock();
        }
        *orphans = None;
    }

    pub(super) fn update(&self, updates: Updates) {
        if !updates.is_empty() {
            self.replicas.write(0, updates);
        }
    }

    /// The mount that covers an inode of `parent`, found by the name `dentry`.
    #[inline]
    pub fn lookup(
        &self,
        call: &mut Call<'_>,
        parent: &Ref<Mount>,
        inode: &Ref<Inode>,
        dentry: Option<&Ref<Dentry>>,
    ) -> Result<Option<Ref<Mount>>> {
        if !parent.has_namespace() {
            return Ok(None);
        }
        let key = Mountpoint::key_of(inode, dentry);
        let get = |children: &Children, shadow: Option<&ChildChanges>| children.get(shadow, key);
        if call.transaction().is_some() {
            // Reading `/proc` conflicts with nothing.
            return match parent.sb.is_synthetic() {
                true => Ok(call.peek(parent, get)),
                false => call.view(parent, |_, _| RangeUse::Read(only(key)), get),
            };
        }
        call.depend_on_stripe(tree_stripe());
        let listed = self.replicas.read(0, |replica| replica.0.get(&(parent.id, key))?.upgrade());
        Ok(listed.or_else(|| call.peek(parent, get).inspect(|_| self.restore(parent, key))))
    }

    #[cold]
    fn restore(&self, parent: &Mount, key: u64) {
        // Under the parent's lock, so that it precedes in the log any later change.
        if let Some(children) = parent.children.unmarked() {
            self.update([((parent.id, key), children.0.get(&key).map(Ref::downgrade))].into());
        }
    }

    /// The entries of one node's replica, and a digest that is equal for replicas that are.
    pub fn summary(&self, node: usize, hasher: &impl BuildHasher) -> (usize, u64) {
        self.replicas.read_on(node, 0, |Replica(entries)| {
            let hashes = entries.iter().map(|(key, child)| hasher.hash_one((key, child.as_ptr())));
            (entries.len(), hashes.fold(0, |digest, hash| digest ^ hash))
        })
    }
}
