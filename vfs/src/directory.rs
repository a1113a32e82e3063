//! A directory's entries, each versioned alone.
//!
//! An entry stands for a name whether or not the name exists, so a failed lookup has something to mark.
//! An entry that is in the table overrides the disk, and stays there for as long as the two differ.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use escrow_abi::Errno;
use escrow_store::{Ino, Kind};
use escrow_sync::SpinLock;
use escrow_txn::{Call, Error, Has, Object, Result, Transaction, Value, Versioned};
use hashbrown::HashMap;

use crate::inode::Place;
use crate::{Inode, Vfs};

/// Positions 0 and 1 of a listing are `.` and `..`.
const FIRST_POSITION: u64 = 2;
/// A table is swept for absent names each time it has doubled, from this size on.
const FIRST_SWEEP: usize = 1024;

pub(crate) struct Directory {
    pub table: SpinLock<Table>,
}

pub(crate) struct Table {
    by_name: HashMap<Arc<[u8]>, Arc<Entry>>,
    /// An entry keeps its position for life, so a listing in progress survives any change.
    pub by_position: BTreeMap<u64, Arc<Entry>>,
    next_position: u64,
    /// Every stored name is in the table.
    pub complete: bool,
    sweep_at: usize,
}

pub(crate) struct Entry {
    pub dir: Weak<Inode>,
    pub name: Arc<[u8]>,
    pub binding: Versioned<Binding>,
    /// What the name stands for on the disk, or 0.
    pub stored_ino: AtomicU64,
    /// It is on its mount's list of unsaved entries.
    pub unsaved: AtomicBool,
    /// The batch or transaction that has reserved room to store it.
    pub paid_by: AtomicU64,
}

#[derive(Clone)]
pub(crate) enum Binding {
    Absent,
    /// The inode has not been read yet.
    Stored(Ino, Kind),
    Inode(Arc<Inode>),
    Mounted {
        root: Arc<Inode>,
        covered: Box<Binding>,
    },
}

impl Value for Binding {}

impl Binding {
    /// What a listing shows.
    pub fn visible(&self) -> Option<(Ino, Kind)> {
        match self {
            Self::Absent => None,
            Self::Stored(ino, kind) => Some((*ino, *kind)),
            Self::Inode(inode) | Self::Mounted { root: inode, .. } => Some((inode.ino, inode.kind)),
        }
    }

    /// What the disk should hold.
    pub fn storable(&self) -> Option<(Ino, Kind)> {
        match self {
            Self::Mounted { covered, .. } => covered.storable(),
            other => other.visible(),
        }
    }
}

impl Entry {
    pub fn place(&self) -> Place {
        Place { parent: self.dir.clone(), name: self.name.clone() }
    }

    /// As [`Inode::path_for`].
    pub fn path_for(&self, transaction: Option<&Transaction>) -> Vec<u8> {
        let mut path = self.dir.upgrade().map(|dir| dir.path_for(transaction)).unwrap_or_default();
        if !path.ends_with(b"/") {
            path.push(b'/');
        }
        path.extend_from_slice(&self.name);
        path
    }
}

impl Object for Entry {
    fn describe(&self) -> Vec<u8> {
        self.path_for(None)
    }
}

impl Has<Binding> for Entry {
    #[inline]
    fn versioned(&self) -> &Versioned<Binding> {
        &self.binding
    }

    fn changed(entry: &Arc<Self>) {
        if let Some(dir) = entry.dir.upgrade()
            && !dir.mount.is_volatile()
            && !entry.unsaved.swap(true, SeqCst)
        {
            dir.mount.unsaved.lock().entries.push((dir.clone(), entry.clone()));
        }
    }
}

impl Directory {
    /// `complete` for a directory with nothing on the disk.
    pub fn new(complete: bool) -> Box<Self> {
        let table = Table {
            by_name: HashMap::new(),
            by_position: BTreeMap::new(),
            next_position: FIRST_POSITION,
            complete,
            sweep_at: FIRST_SWEEP,
        };
        Box::new(Self { table: SpinLock::new(table) })
    }
}

impl Table {
    fn get_or_insert(&mut self, dir: &Arc<Inode>, name: &[u8], stored: Option<(Ino, Kind)>) -> Arc<Entry> {
        if let Some(entry) = self.by_name.get(name) {
            return entry.clone();
        }
        let entry = Arc::new(Entry {
            dir: Arc::downgrade(dir),
            name: name.into(),
            binding: Versioned::new(stored.map_or(Binding::Absent, |(ino, kind)| Binding::Stored(ino, kind))),
            stored_ino: AtomicU64::new(stored.map_or(0, |(ino, _)| ino)),
            unsaved: AtomicBool::new(false),
            paid_by: AtomicU64::new(u64::MAX),
        });
        self.by_name.insert(entry.name.clone(), entry.clone());
        self.by_position.insert(self.next_position, entry.clone());
        self.next_position += 1;
        entry
    }

    pub fn take_entries(&mut self) -> impl Iterator<Item = Arc<Entry>> + use<> {
        self.by_name.clear();
        core::mem::take(&mut self.by_position).into_values()
    }

    /// Drops the entries that nothing else holds and whose binding `expendable` accepts. Unsaved entries
    /// and marked ones are held. The caller is inside [`Vfs::evict`].
    pub fn sweep(&mut self, mut expendable: impl FnMut(&mut Binding) -> bool) {
        const HELD_BY_THE_TABLE: usize = 2;
        let Self { by_name, by_position, complete, .. } = self;
        by_position.retain(|_, entry| {
            let goes = Arc::strong_count(entry) == HELD_BY_THE_TABLE
                && entry.binding.with_committed(&mut expendable);
            if goes {
                *complete &= entry.stored_ino.load(SeqCst) == 0;
                by_name.remove(&entry.name);
            }
            !goes
        });
        by_name.shrink_to(by_name.len() * 2);
        self.sweep_at = FIRST_SWEEP.max(self.by_name.len() * 2);
    }
}

impl Vfs {
    /// Runs `drop_cached`, and restarts the calls under way.
    pub(crate) fn evict(&self, drop_cached: impl FnOnce()) {
        self.domain.invalidate(&self.evictions, || {
            self.evictions.fetch_add(1, SeqCst);
            drop_cached();
        });
    }

    /// The entry for `name`, which is neither `.` nor `..`.
    #[inline]
    pub(crate) fn entry(&self, dir: &Arc<Inode>, directory: &Directory, name: &[u8]) -> Result<Arc<Entry>> {
        let cached = directory.table.lock().by_name.get(name).cloned();
        cached.map_or_else(|| self.load_entry(dir, directory, name), Ok)
    }

    fn load_entry(&self, dir: &Arc<Inode>, directory: &Directory, name: &[u8]) -> Result<Arc<Entry>> {
        let evictions = self.evictions.load(SeqCst);
        let (complete, crowded) = {
            let table = directory.table.lock();
            (table.complete, table.by_name.len() >= table.sweep_at)
        };
        if crowded {
            self.evict(|| directory.table.lock().sweep(|binding| matches!(binding, Binding::Absent)));
            return Err(Error::Stale);
        }
        let stored = if complete { None } else { dir.mount.store.lookup(dir.ino, name)? };
        let mut table = directory.table.lock();
        // The name could have been loaded, changed, stored and evicted since the disk answered.
        if self.evictions.load(SeqCst) != evictions {
            return Err(Error::Stale);
        }
        Ok(table.get_or_insert(dir, name, stored))
    }

    /// Brings every stored name into the table.
    pub(crate) fn load_entries(&self, dir: &Arc<Inode>, directory: &Directory) -> Result<()> {
        let evictions = self.evictions.load(SeqCst);
        if directory.table.lock().complete {
            return Ok(());
        }
        let mut stored = Vec::new();
        dir.mount
            .store
            .list(dir.ino, &mut |name, ino, kind| stored.push((Box::<[u8]>::from(name), ino, kind)))?;
        let mut table = directory.table.lock();
        if self.evictions.load(SeqCst) != evictions {
            return Err(Error::Stale);
        }
        for (name, ino, kind) in stored {
            table.get_or_insert(dir, &name, Some((ino, kind)));
        }
        table.complete = true;
        Ok(())
    }

    /// Reads a name: the inode that it stands for, and whether that is the root of a mount.
    #[inline]
    pub(crate) fn bound(
        &self,
        call: &mut Call<'_>,
        dir: &Arc<Inode>,
        entry: &Arc<Entry>,
    ) -> Result<(Option<Arc<Inode>>, bool)> {
        match call.get(entry)? {
            Binding::Absent => Ok((None, false)),
            Binding::Inode(inode) => Ok((Some(inode), false)),
            Binding::Mounted { root, .. } => Ok((Some(root), true)),
            Binding::Stored(ino, kind) => Ok((Some(self.load_bound(call, dir, entry, ino, kind)?), false)),
        }
    }

    fn load_bound(
        &self,
        call: &Call<'_>,
        dir: &Arc<Inode>,
        entry: &Entry,
        ino: Ino,
        kind: Kind,
    ) -> Result<Arc<Inode>> {
        let inode = self.load_inode(call, &dir.mount, ino, entry.place())?;
        let is_here = |place: &mut Place| {
            // Someone may have held it while it and its parent were evicted.
            if place.parent.strong_count() == 0 && place.name == entry.name {
                place.parent = entry.dir.clone();
            }
            place.parent.ptr_eq(&entry.dir) && place.name == entry.name
        };
        // A directory with two names would put a cycle in the tree.
        if inode.kind != kind || inode.is_directory() && !inode.place.with_committed(is_here) {
            return Err(Errno::EUCLEAN.into());
        }
        entry.binding.with_committed(|binding| {
            if matches!(binding, Binding::Stored(stored, _) if *stored == ino) {
                *binding = Binding::Inode(inode.clone());
            }
        });
        Ok(inode)
    }
}
