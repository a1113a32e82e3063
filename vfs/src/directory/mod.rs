//! A directory's entries, each versioned alone.
//!
//! An entry stands for a name whether or not the name exists, so a failed lookup has something to mark.
//! An entry that is in memory overrides the disk, and stays there for as long as the two differ. It is found
//! through the name table, and is held by one of its directory's two lists.

mod bind;
mod lookup;
mod sweep;

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::ControlFlow;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use escrow_store::{Ino, Kind};
use escrow_sync::{Link, Lists, Ref, SpinLock, Weak};
use escrow_txn::{Has, Object, StripeId, Transaction, Value, Versioned};

use crate::Inode;
use crate::inode::Place;
use crate::names::NameHash;

/// The list of the names that exist, or did in some transaction. An entry keeps its position there, so a
/// listing in progress survives any change.
const NAMED: usize = 0;
/// The list of the others.
const VACANT: usize = 1;
/// Positions 0 and 1 of a listing are `.` and `..`.
const FIRST_POSITION: u64 = 2;
/// A directory is swept for absent names each time it has doubled, from this size on.
const FIRST_SWEEP: usize = 1024;

pub(crate) struct Directory {
    entries: Lists<Entry, 2>,
    /// Every stored name has an entry.
    is_complete: AtomicBool,
    /// Held while an entry comes or goes. Lookups and listings do without.
    census: SpinLock<Census>,
    /// Where the last listing stopped, which is where the next is likely to start.
    bookmark: SpinLock<Weak<Entry>>,
}

#[derive(Default)]
struct Census {
    entries: usize,
    entries_after_sweep: usize,
}

pub(crate) struct Entry {
    pub dir: Weak<Inode>,
    pub name: Arc<[u8]>,
    pub hash: NameHash,
    link: Link,
    pub binding: Versioned<Binding>,
    /// What the name stands for on the disk, or 0.
    pub stored_ino: AtomicU64,
    /// It is on its mount's list of unsaved entries.
    pub unsaved: AtomicBool,
    /// The batch or transaction that has reserved room to store it.
    pub paid_by: AtomicU64,
}

escrow_sync::linked!(Entry, link);

#[derive(Clone)]
pub(crate) enum Binding {
    Absent,
    /// The inode has not been read yet.
    Stored(Ino, Kind),
    Inode(Ref<Inode>),
    Mounted {
        root: Ref<Inode>,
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

    fn list(&self) -> usize {
        if matches!(self, Self::Absent) { VACANT } else { NAMED }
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
    /// For a name as it is on the disk.
    fn new(dir: &Ref<Inode>, name: &[u8], hash: NameHash, binding: Binding) -> Self {
        Self {
            dir: Ref::downgrade(dir),
            name: name.into(),
            hash,
            link: Link::default(),
            stored_ino: AtomicU64::new(binding.storable().map_or(0, |(ino, _)| ino)),
            binding: Versioned::new(binding),
            unsaved: AtomicBool::new(false),
            paid_by: AtomicU64::new(u64::MAX),
        }
    }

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

    #[inline]
    fn stripe(&self) -> StripeId {
        self.hash.stripe()
    }

    fn changed(entry: &Ref<Self>) {
        if let Some(dir) = entry.dir.upgrade()
            && !dir.mount.is_volatile()
            && !entry.unsaved.swap(true, SeqCst)
        {
            dir.mount.unsaved.lock().entries.push((dir.clone(), entry.clone()));
        }
    }
}

impl Census {
    fn is_crowded(&self) -> bool {
        self.entries >= FIRST_SWEEP.max(2 * self.entries_after_sweep)
    }
}

impl Directory {
    /// `is_complete` for a directory with nothing on the disk.
    pub fn new(is_complete: bool) -> Box<Self> {
        Box::new(Self {
            entries: Lists::default(),
            is_complete: AtomicBool::new(is_complete),
            census: SpinLock::default(),
            bookmark: SpinLock::default(),
        })
    }

    pub fn has_entries(&self) -> bool {
        let snapshot = self.entries.read();
        !snapshot.is_empty(NAMED) || !snapshot.is_empty(VACANT)
    }

    /// Shows `visit` the entries that may exist, from position `start` on. It must not sleep.
    pub fn visit_from(
        &self,
        start: u64,
        mut visit: impl FnMut(u64, &Entry) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let first = start.saturating_sub(FIRST_POSITION);
        let bookmark = if first == 0 { None } else { self.bookmark.lock().upgrade() };
        let mut last_taken = Weak::default();
        let stopped = self.entries.read().visit_from(NAMED, first, bookmark.as_ref(), |rank, entry| {
            visit(rank + FIRST_POSITION, entry).map_continue(|()| last_taken = Ref::downgrade(entry))
        });
        if stopped.is_break() {
            *self.bookmark.lock() = last_taken;
        }
        stopped
    }
}
