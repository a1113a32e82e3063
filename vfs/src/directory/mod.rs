//! A directory's entries, each versioned alone.
//!
//! An entry stands for a name whether or not the name exists, so a failed lookup has something to mark.
//! An entry that is in memory overrides the disk, and stays there for as long as the two differ. It is found
//! through the name table, and is held by one of its directory's two lists.

mod bind;
mod lookup;
mod sweep;
mod window;

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::ControlFlow;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use escrow_store::{Ino, Kind};
use escrow_sync::{Link, Lists, Ref, SpinLock, Weak, cond_resched};
use escrow_txn::{Has, Object, StripeId, Transaction, Value, Versioned};
pub(crate) use sweep::Sweep;
pub(crate) use window::{FIRST_HASHED_POSITION, Windows};

use crate::Inode;
use crate::inode::{Place, Uses};
use crate::names::NameHash;
use crate::writeback::DirtyTag;

/// The list of the names that exist, or did in some transaction. An entry keeps its position there, so a
/// listing in progress survives any change.
const NAMED: usize = 0;
/// The list of the others.
const VACANT: usize = 1;
/// Positions 0 and 1 of a listing are `.` and `..`.
const FIRST_POSITION: u64 = 2;
/// A directory is swept for absent names each time it has doubled, from this size on.
const FIRST_SWEEP: usize = 1024;
/// The entries that a scan looks at between two preemption points.
const STEP: usize = 256;

pub(crate) struct Directory {
    entries: Lists<Entry, 2>,
    /// Every stored name has an entry.
    is_complete: AtomicBool,
    /// Held while an entry comes or goes. Lookups and listings do without.
    census: SpinLock<Census>,
    /// Where the last listing stopped, which is where the next is likely to start.
    bookmark: SpinLock<Weak<Entry>>,
    /// The open files that have listed it by rank, and the first rank that none has reached.
    pub listers: Uses,
    listed_up_to: AtomicU64,
}

/// Where a scan of a list has got to.
#[derive(Default)]
pub(crate) struct Cursor {
    rank: u64,
    /// An entry before that, to save a search.
    hint: Option<Ref<Entry>>,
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
    pub dirty: DirtyTag,
    /// The generation or transaction that has reserved room to store it.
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
    /// The memory that one takes with a short name, and with its records in the name table.
    pub const BYTES: usize = size_of::<Self>() + 176;

    /// For a name as it is on the disk.
    fn new(dir: &Ref<Inode>, name: &[u8], hash: NameHash, binding: Binding) -> Self {
        Self {
            dir: Ref::downgrade(dir),
            name: name.into(),
            hash,
            link: Link::default(),
            stored_ino: AtomicU64::new(binding.storable().map_or(0, |(ino, _)| ino)),
            binding: Versioned::new(binding),
            dirty: DirtyTag::default(),
            paid_by: AtomicU64::new(u64::MAX),
        }
    }

    /// What a listing in `transaction` shows.
    #[inline]
    pub fn visible_to(&self, transaction: Option<&Transaction>) -> Option<(Ino, Kind)> {
        self.binding.view(transaction, |committed, own| own.unwrap_or(committed).visible())
    }

    pub fn place(&self) -> Place {
        Place { parent: self.dir.clone(), name: self.name.clone() }
    }
}

impl Object for Entry {
    fn describe(&self) -> Vec<u8> {
        let mut path = self.dir.upgrade().map(|dir| dir.committed_path()).unwrap_or_default();
        if !path.ends_with(b"/") {
            path.push(b'/');
        }
        path.extend_from_slice(&self.name);
        path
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

    #[inline]
    fn pinned_bytes(&self, binding: &Binding) -> usize {
        let of_inode = match binding {
            Binding::Absent | Binding::Mounted { .. } => 0,
            Binding::Stored(..) => Inode::BYTES,
            Binding::Inode(inode) => inode.bytes(),
        };
        Self::BYTES + 2 * self.name.len() + of_inode
    }

    fn changed(entry: &Ref<Self>) {
        if let Some(dir) = entry.dir.upgrade().filter(|dir| !dir.mount.is_volatile()) {
            dir.mount.writeback.note_dirty(&entry.dirty, |dirty| dirty.entries.push(entry.clone()));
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
            listers: Uses::default(),
            listed_up_to: AtomicU64::new(0),
        })
    }

    pub fn has_entries(&self) -> bool {
        let snapshot = self.entries.read();
        !snapshot.is_empty(NAMED) || !snapshot.is_empty(VACANT)
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete.load(SeqCst)
    }

    /// Shows `visit` the entries that may exist, from position `start` on. It must not sleep.
    pub fn visit_from(
        &self,
        start: u64,
        mut visit: impl FnMut(u64, &Entry) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let rank = start.saturating_sub(FIRST_POSITION);
        let mut cursor = Cursor { rank, hint: if rank == 0 { None } else { self.bookmark.lock().upgrade() } };
        let (mut last_taken, mut reached) = (Weak::default(), 0);
        let stopped = self.scan(&mut cursor, |rank, entry| {
            visit(rank + FIRST_POSITION, entry)
                .map_continue(|()| (last_taken, reached) = (Ref::downgrade(entry), rank + 1))
        });
        if stopped.is_break() {
            *self.bookmark.lock() = last_taken;
        }
        if self.listed_up_to.load(SeqCst) < reached {
            self.listed_up_to.fetch_max(reached, SeqCst);
        }
        stopped
    }

    /// Shows `visit`, which must not sleep, the entries that may exist, with their ranks, until it breaks.
    pub fn scan<B>(
        &self,
        cursor: &mut Cursor,
        mut visit: impl FnMut(u64, &Ref<Entry>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        while let Some(outcome) = self.step(NAMED, cursor, &mut visit) {
            outcome?;
        }
        ControlFlow::Continue(())
    }

    /// One step of a scan, which leaves `cursor` after the last entry shown. `None` if it reached the end.
    fn step<B>(
        &self,
        list: usize,
        cursor: &mut Cursor,
        mut visit: impl FnMut(u64, &Ref<Entry>) -> ControlFlow<B>,
    ) -> Option<ControlFlow<B>> {
        let (hint, mut left) = (cursor.hint.take(), STEP);
        let stopped = self.entries.read().visit_from(list, cursor.rank, hint.as_ref(), |rank, entry| {
            let outcome = visit(rank, entry);
            left -= 1;
            if outcome.is_continue() && left != 0 {
                return ControlFlow::Continue(());
            }
            *cursor = Cursor { rank: rank + 1, hint: Some(entry.clone()) };
            ControlFlow::Break(outcome)
        });
        stopped.break_value().inspect(|_| cond_resched())
    }
}
