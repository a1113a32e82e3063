//! The dcache: what each cached name stands for, as committed. Every NUMA node has a replica.
//!
//! Changes to different names commute, so a name's hash chooses its log. All the changes of one call or one
//! small commit are one operation. A replica's references are weak, so one that lags keeps no file alive.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::hash::{BuildHasher, Hasher};

use escrow_sync::{Ref, Replicated, Sequential, Weak};
use escrow_txn::StripeId;
use hashbrown::{DefaultHashBuilder, HashTable};
use smallvec::SmallVec;

use crate::directory::{Binding, Dentry, FIRST_HASHED_POSITION};
use crate::{Inode, Vfs};

const LOGS: usize = 8;
/// A log's names are spread over this many tables, so that none takes long to grow, or much memory at once.
const TABLES: usize = 16;

pub(crate) struct Dcache {
    table: Replicated<Partition>,
    hasher: DefaultHashBuilder,
}

/// A name in a directory.
pub(crate) struct Key<'a> {
    dir: *const Inode,
    name: &'a [u8],
    pub hash: NameHash,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct NameHash(u64);

#[derive(Default)]
struct Partition([HashTable<Record>; TABLES]);

pub(crate) struct Record {
    hash: NameHash,
    /// Its address. A directory's names leave the table before that can be used again.
    dir: usize,
    name: SmallVec<[u8; 24]>,
    pub dentry: Weak<Dentry>,
    pub target: Target,
}

#[derive(Clone)]
pub(crate) enum Target {
    Absent,
    /// Only the dentry knows.
    Unloaded,
    Inode(Weak<Inode>),
}

pub(crate) struct Update {
    hash: NameHash,
    dentry: Weak<Dentry>,
    action: Action,
}

enum Action {
    Add { dir: usize, name: Arc<[u8]>, target: Target },
    Bind(Target),
    Forget,
}

/// What one replica holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplicaSummary {
    pub names: usize,
    pub bytes: usize,
    pub mounts: usize,
    /// Equal for replicas that are.
    pub digest: u64,
}

impl NameHash {
    /// The tables use the lowest bits and the highest.
    #[inline]
    fn log(self) -> usize {
        (self.0 >> 40) as usize % LOGS
    }

    #[inline]
    fn table(self) -> usize {
        (self.0 >> 48) as usize % TABLES
    }

    /// In a listing that goes by hash.
    pub fn position(self) -> u64 {
        FIRST_HASHED_POSITION | self.0 >> 3
    }

    /// The stripe of the name's binding, which a lookup knows before it has found the dentry.
    #[inline]
    pub fn stripe(self) -> StripeId {
        StripeId::of_key(self.0 as usize)
    }
}

impl Target {
    fn of(binding: &Binding) -> Self {
        match binding {
            Binding::Absent => Self::Absent,
            Binding::Stored(..) => Self::Unloaded,
            Binding::Inode(inode) | Binding::Phantom(inode) => Self::Inode(Ref::downgrade(inode)),
        }
    }
}

impl Update {
    fn new(dentry: &Ref<Dentry>, action: Action) -> Self {
        Self { hash: dentry.hash, dentry: Ref::downgrade(dentry), action }
    }

    /// The name must not be in the table.
    pub fn add(dentry: &Ref<Dentry>, binding: &Binding) -> Self {
        let (dir, name) = (dentry.dir.as_ptr().addr(), dentry.name.clone());
        Self::new(dentry, Action::Add { dir, name, target: Target::of(binding) })
    }

    pub fn bind(dentry: &Ref<Dentry>, binding: &Binding) -> Self {
        Self::new(dentry, Action::Bind(Target::of(binding)))
    }

    /// Sends lookups to the dentry.
    pub fn divert(dentry: &Ref<Dentry>) -> Self {
        Self::new(dentry, Action::Bind(Target::Unloaded))
    }

    pub fn forget(dentry: &Ref<Dentry>) -> Self {
        Self::new(dentry, Action::Forget)
    }
}

impl Sequential for Partition {
    type Operation = SmallVec<[Update; 1]>;

    fn apply(&mut self, updates: &Self::Operation) {
        let hash_of = |record: &Record| record.hash.0;
        for &Update { hash, ref dentry, ref action } in updates {
            let table = &mut self.0[hash.table()];
            let is_its = |record: &Record| record.dentry.ptr_eq(dentry);
            match action {
                &Action::Add { dir, ref name, ref target } => {
                    let (name, dentry, target) = (SmallVec::from_slice(name), dentry.clone(), target.clone());
                    table.insert_unique(hash.0, Record { hash, dir, name, dentry, target }, hash_of);
                }
                Action::Bind(target) => {
                    if let Some(record) = table.find_mut(hash.0, is_its) {
                        record.target = target.clone();
                    }
                }
                Action::Forget => {
                    _ = table.find_entry(hash.0, is_its).map(|found| found.remove().0);
                    if table.capacity() > 4 * table.len().max(16) {
                        table.shrink_to(2 * table.len(), hash_of);
                    }
                }
            }
        }
    }
}

impl Default for Dcache {
    fn default() -> Self {
        Self { table: Replicated::with_logs(LOGS), hasher: DefaultHashBuilder::default() }
    }
}

impl Dcache {
    #[inline]
    pub fn key<'a>(&self, dir: &Inode, name: &'a [u8]) -> Key<'a> {
        let (dir, mut hasher) = (core::ptr::from_ref(dir), self.hasher.build_hasher());
        hasher.write_usize(dir.addr());
        hasher.write(name);
        Key { dir, name, hash: NameHash(hasher.finish()) }
    }

    /// `look` must drop no reference, since the last one to a directory comes back here.
    #[inline]
    pub fn find<R>(&self, key: &Key<'_>, look: impl FnOnce(&Record) -> R) -> Option<R> {
        let is_wanted = |record: &Record| record.dir == key.dir.addr() && *record.name == *key.name;
        self.table.read(key.hash.log(), |partition| {
            partition.0[key.hash.table()].find(key.hash.0, is_wanted).map(look)
        })
    }

    #[inline]
    pub fn update(&self, update: Update) {
        self.table.write(update.hash.log(), SmallVec::from_buf([update]));
    }

    /// No replica shows some of them without the rest.
    pub fn update_atomically(&self, updates: impl IntoIterator<Item = Update>) {
        let mut parts = SmallVec::<[(usize, SmallVec<[Update; 1]>); 2]>::new();
        for update in updates {
            let log = update.hash.log();
            match parts.binary_search_by_key(&log, |(log, _)| *log) {
                Ok(index) => parts[index].1.push(update),
                Err(index) => parts.insert(index, (log, SmallVec::from_buf([update]))),
            }
        }
        self.table.write_across(parts);
    }

    pub fn catch_up_everywhere(&self) {
        self.table.catch_up_everywhere();
    }

    fn summary(&self, node: usize) -> ReplicaSummary {
        let mut summary = ReplicaSummary::default();
        for log in 0..LOGS {
            self.table.read_on(node, log, |Partition(tables)| {
                summary.names += tables.iter().map(HashTable::len).sum::<usize>();
                summary.bytes += tables.iter().map(HashTable::allocation_size).sum::<usize>();
                for Record { dir, name, dentry, target, .. } in tables.iter().flatten() {
                    let target = match target {
                        Target::Absent => (0, false),
                        Target::Unloaded => (0, true),
                        Target::Inode(inode) => (inode.as_ptr().addr(), false),
                    };
                    summary.bytes += if name.spilled() { name.capacity() } else { 0 };
                    summary.digest ^= self.hasher.hash_one((dir, &**name, dentry.as_ptr(), target));
                }
            });
        }
        summary
    }
}

impl Vfs {
    /// Each node's replicas of the dcache and the mount table, brought up to date.
    pub fn replicas(&self) -> Vec<ReplicaSummary> {
        let of_node = |node| {
            let (mounts, digest) = self.mount_table.summary(node, &self.dcache.hasher);
            let names = self.dcache.summary(node);
            ReplicaSummary { mounts, digest: names.digest ^ digest, ..names }
        };
        (0..self.dcache.table.nodes()).map(of_node).collect()
    }
}
