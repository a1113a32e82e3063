//! A directory's dentries, each versioned alone.
//!
//! A dentry stands for a name whether or not the name exists, so a failed lookup has something to mark.
//! A dentry that is in memory overrides the disk, and stays there for as long as the two differ. It is found
//! through the dcache, and is held by one of its directory's two lists.

mod instantiate;
mod large_listing;
mod lookup;
mod revalidate;
mod sweep;

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::ControlFlow;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use escrow_fs_api::{Ino, Kind};
use escrow_sync::{Link, Lists, Rank, Ref, SpinLock, Weak, cond_resched};
use escrow_txn::{Has, Object, StripeId, Transaction, Value, Versioned};
pub(crate) use large_listing::{FIRST_HASHED_POSITION, Windows};
pub(crate) use lookup::Bound;
pub(crate) use sweep::Sweep;

use crate::Inode;
use crate::dcache::NameHash;
use crate::inode::{Location, Uses};
use crate::writeback::DirtyTag;

/// The list of the names that exist, or did in some transaction. A dentry keeps its position there, so a
/// listing in progress survives any change.
const NAMED: usize = 0;
/// The list of the others.
const VACANT: usize = 1;
/// Positions 0 and 1 of a listing are `.` and `..`.
const FIRST_POSITION: u64 = 2;
/// A directory is swept for absent names each time it has doubled, from this size on.
const FIRST_SWEEP: usize = 1024;
/// The dentries that a scan looks at between two preemption points.
const STEP: usize = 256;

pub(crate) struct Directory {
    dentries: Lists<Dentry, 2>,
    /// Every stored name has a dentry.
    is_complete: AtomicBool,
    /// Held while a dentry comes or goes. Lookups and listings do without.
    dentry_counts: SpinLock<DentryCounts>,
    /// Where the last listing stopped, which is where the next is likely to start.
    bookmark: SpinLock<Weak<Dentry>>,
    /// The open files that have listed it by rank, and the first rank that none has reached.
    pub listers: Uses,
    listed_up_to: AtomicU64,
}

/// Where a scan of a list has got to.
#[derive(Default)]
pub(crate) struct Cursor {
    rank: u64,
    /// A dentry before that, to save a search.
    hint: Option<Ref<Dentry>>,
}

#[derive(Default)]
struct DentryCounts {
    dentries: usize,
    dentries_after_sweep: usize,
}

pub(crate) struct Dentry {
    pub dir: Weak<Inode>,
    pub name: Arc<[u8]>,
    pub hash: NameHash,
    link: Link,
    pub binding: Versioned<Binding>,
    /// What the name stands for on the disk, or 0.
    pub stored_ino: AtomicU64,
    pub dirty: DirtyTag,
    /// The generation or transaction that has reserved space to store it.
    pub reserved_by: AtomicU64,
}

escrow_sync::linked!(Dentry, link);

#[derive(Clone)]
pub(crate) enum Binding {
    Absent,
    /// The inode has not been read yet.
    Stored(Ino, Kind),
    Inode(Ref<Inode>),
    /// A mount point that the disk does not have.
    Phantom(Ref<Inode>),
}

impl Value for Binding {}

impl Binding {
    /// What a listing shows.
    pub fn visible(&self) -> Option<(Ino, Kind)> {
        match self {
            Self::Absent => None,
            Self::Stored(ino, kind) => Some((*ino, *kind)),
            Self::Inode(inode) | Self::Phantom(inode) => Some((inode.ino, inode.kind)),
        }
    }

    pub fn is(&self, wanted: &Ref<Inode>) -> bool {
        matches!(self, Self::Inode(inode) if Ref::ptr_eq(inode, wanted))
    }

    fn list(&self) -> usize {
        if matches!(self, Self::Absent) { VACANT } else { NAMED }
    }

    /// What the disk should hold.
    pub fn storable(&self) -> Option<(Ino, Kind)> {
        match self {
            Self::Phantom(_) => None,
            other => other.visible(),
        }
    }
}

impl Dentry {
    /// The memory that one takes with a short name, and with its records in the dcache.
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
            reserved_by: AtomicU64::new(u64::MAX),
        }
    }

    /// What a listing in `transaction` shows.
    #[inline]
    pub fn visible_to(&self, transaction: Option<&Transaction>) -> Option<(Ino, Kind)> {
        self.binding.view(transaction, |committed, own| own.unwrap_or(committed).visible())
    }

    pub fn location(&self) -> Location {
        Location { parent: self.dir.clone(), name: self.name.clone() }
    }
}

impl Object for Dentry {
    fn describe(&self) -> Vec<u8> {
        let mut path = self.dir.upgrade().map(|dir| dir.committed_path()).unwrap_or_default();
        if !path.ends_with(b"/") {
            path.push(b'/');
        }
        path.extend_from_slice(&self.name);
        path
    }
}

impl Has<Binding> for Dentry {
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
            Binding::Absent => 0,
            Binding::Stored(..) => Inode::BYTES,
            Binding::Inode(inode) | Binding::Phantom(inode) => inode.bytes(),
        };
        Self::BYTES + 2 * self.name.len() + of_inode
    }

    fn changed(dentry: &Ref<Self>) {
        if let Some(dir) = dentry.dir.upgrade().filter(|dir| !dir.sb.is_volatile()) {
            dir.sb.writeback.note_dirty(&dentry.dirty, |dirty| dirty.dentries.push(dentry.clone()));
        }
    }
}

impl DentryCounts {
    fn is_crowded(&self) -> bool {
        self.dentries >= FIRST_SWEEP.max(2 * self.dentries_after_sweep)
    }
}

impl Directory {
    /// `is_complete` for a directory with nothing on the disk.
    pub fn new(is_complete: bool) -> Box<Self> {
        Box::new(Self {
            dentries: Lists::default(),
            is_complete: AtomicBool::new(is_complete),
            dentry_counts: SpinLock::default().ranked(Rank::DentryCounts),
            bookmark: SpinLock::default(),
            listers: Uses::default(),
            listed_up_to: AtomicU64::new(0),
        })
    }

    pub fn has_dentries(&self) -> bool {
        let snapshot = self.dentries.read();
        !snapshot.is_empty(NAMED) || !snapshot.is_empty(VACANT)
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete.load(SeqCst)
    }

    /// Shows `visit` the dentries that may exist, from position `start` on. It must not sleep.
    pub fn visit_from(
        &self,
        start: u64,
        mut visit: impl FnMut(u64, &Dentry) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let rank = start.saturating_sub(FIRST_POSITION);
        let mut cursor = Cursor { rank, hint: if rank == 0 { None } else { self.bookmark.lock().upgrade() } };
        let (mut last_taken, mut reached) = (Weak::default(), 0);
        let stopped = self.scan(&mut cursor, |rank, dentry| {
            visit(rank + FIRST_POSITION, dentry)
                .map_continue(|()| (last_taken, reached) = (Ref::downgrade(dentry), rank + 1))
        });
        if stopped.is_break() {
            *self.bookmark.lock() = last_taken;
        }
        if self.listed_up_to.load(SeqCst) < reached {
            self.listed_up_to.fetch_max(reached, SeqCst);
        }
        stopped
    }

    /// Shows `visit`, which must not sleep, the dentries that may exist, with their ranks, until it breaks.
    pub fn scan<B>(
        &self,
        cursor: &mut Cursor,
        mut visit: impl FnMut(u64, &Ref<Dentry>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        while let Some(outcome) = self.step(NAMED, cursor, &mut visit) {
            outcome?;
        }
        ControlFlow::Continue(())
    }

    /// One step of a scan, which leaves `cursor` after the last dentry shown. `None` if it reached the end.
    fn step<B>(
        &self,
        list: usize,
        cursor: &mut Cursor,
        mut visit: impl FnMut(u64, &Ref<Dentry>) -> ControlFlow<B>,
    ) -> Option<ControlFlow<B>> {
        let (hint, mut left) = (cursor.hint.take(), STEP);
        let stopped = self.dentries.read().visit_from(list, cursor.rank, hint.as_ref(), |rank, dentry| {
            let outcome = visit(rank, dentry);
            left -= 1;
            if outcome.is_continue() && left != 0 {
                return ControlFlow::Continue(());
            }
            *cursor = Cursor { rank: rank + 1, hint: Some(dentry.clone()) };
            ControlFlow::Break(outcome)
        });
        stopped.break_value().inspect(|_| cond_resched())
    }
}
