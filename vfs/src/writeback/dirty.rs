//! What a file system has yet to store, and the space and memory that are reserved for that.
//!
//! Changes fall into *generations*. Write-back ends one and stores it as a single change set, while calls
//! go on in the next. An inode or a name is on the dirty list of at most one generation.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::SeqCst};

use escrow_abi::Errno;
use escrow_fs_api::{ChangeCounts, InodeChange, NameChange, PageChange};
use escrow_sync::memory::{self, Reservation};
use escrow_sync::{Mutex, PAGE_SIZE, Rank, Ref, RwLock, SpinLock};
use escrow_txn::{Call, ChunkedVec, Domain, read_seqcount};

use super::Snapshot;
use crate::directory::Dentry;
use crate::{Inode, Result, Superblock};

/// Writers wait for write-back once dirty metadata takes one part in this many of memory.
const DIRTY_SHARE: usize = 16;
/// A file system in memory leaves one part in this many, on top of the reserves, for programs to run in.
const TMPFS_HEADROOM_SHARE: usize = 32;

/// The call must wait for write-back, and start again. No program sees it.
pub(crate) const THROTTLED: Errno = Errno(600);

/// The locks of several file systems are taken by rising id.
pub(crate) struct Writeback {
    /// Held while the file system commits or stages. Write-through calls share it.
    pub lock: RwLock<()>,
    /// Shared by a transaction from its commit until it has tidied up, so that no snapshot has half of it.
    pub commits: RwLock<()>,
    /// The generation that has just ended, while it is being copied.
    pub snapshot: Mutex<Option<Snapshot>>,
    /// It is even, but for the instant in which one generation ends.
    generation: AtomicU64,
    /// The generations below this one are stored, or have failed.
    pub stored: AtomicU64,
    /// A call waits for the generations below this one.
    wanted: AtomicU64,
    /// The generations below this one have every transaction that has committed.
    pub last_commit: AtomicU64,
    pub dirty: SpinLock<Dirty>,
    memory: SpinLock<Reservation>,
    /// Pages that are reserved, which is to say waiting to be stored.
    pub reserved_pages: AtomicU64,
    /// Changes that a commit failed to store. They stay pinned, as the only copy.
    pub stranded: SpinLock<Vec<Snapshot>>,
    pub flush_failed: AtomicBool,
}

/// What has changed in one generation.
#[derive(Default)]
pub(crate) struct Dirty {
    pub generation: u64,
    pub inodes: ChunkedVec<Ref<Inode>>,
    pub dentries: ChunkedVec<Ref<Dentry>>,
    /// Stored files with no name, to be freed when their last handle goes.
    pub orphans: Vec<Ref<Inode>>,
    pub reserved: ChangeCounts,
    /// The memory of the changes that nobody is about to write back.
    pub bytes: usize,
    /// The other file systems that a transaction among the changes has changed.
    pub participants: Vec<Arc<Superblock>>,
}

/// Which generation's dirty list an inode or a name is on. Only two generations exist at once.
#[derive(Default)]
pub(crate) struct DirtyTag(AtomicU8);

impl DirtyTag {
    const CLEAN: u8 = 0;

    #[inline]
    fn of(generation: u64) -> u8 {
        1 + (generation / 2 % 2) as u8
    }

    #[inline]
    pub fn is_clean(&self) -> bool {
        self.0.load(SeqCst) == Self::CLEAN
    }

    pub fn is_in(&self, generation: u64) -> bool {
        self.0.load(SeqCst) == Self::of(generation)
    }

    /// Whether it is in the generation before this one, and not yet in the snapshot of that.
    #[inline]
    pub fn precedes(&self, generation: u64) -> bool {
        self.0.load(SeqCst) == Self::of(generation + 2)
    }

    pub fn clear(&self) {
        self.0.store(Self::CLEAN, SeqCst);
    }
}

impl Default for Writeback {
    fn default() -> Self {
        Self {
            lock: RwLock::new(()).ranked(Rank::Writeback),
            commits: RwLock::new(()).ranked(Rank::Commits),
            snapshot: Mutex::new(None).ranked(Rank::Snapshot),
            generation: AtomicU64::new(0),
            stored: AtomicU64::new(0),
            wanted: AtomicU64::new(0),
            last_commit: AtomicU64::new(0),
            dirty: SpinLock::default(),
            memory: SpinLock::default(),
            reserved_pages: AtomicU64::new(0),
            stranded: SpinLock::default(),
            flush_failed: AtomicBool::new(false),
        }
    }
}

impl Writeback {
    /// Puts an object that has just changed on the dirty list, unless it is on one.
    #[inline]
    pub fn note_dirty(&self, tag: &DirtyTag, list: impl FnOnce(&mut Dirty)) {
        if tag.is_clean() {
            let dirty = &mut *self.dirty.lock();
            if tag.0.compare_exchange(DirtyTag::CLEAN, DirtyTag::of(dirty.generation), SeqCst, SeqCst).is_ok()
            {
                list(dirty);
            }
        }
    }

    #[inline]
    pub fn generation(&self) -> u64 {
        read_seqcount(&self.generation)
    }

    /// The generation that the changes of `call` go into. It starts again if that ends before it seals.
    #[inline]
    pub fn generation_for(&self, call: &mut Call<'_>) -> u64 {
        call.depend_on(&self.generation);
        self.generation()
    }

    /// Comes before `end_generation`, and before the snapshot's lock, which such a call may need.
    pub(super) fn yield_to_starving(&self, domain: &Domain) {
        domain.yield_to_starving(&self.generation);
    }

    /// Ends the generation between two calls. The caller holds all three locks.
    pub(super) fn end_generation(&self, domain: &Domain) -> Dirty {
        let (ended, _atomic) = domain.invalidate(&self.generation, || {
            (self.generation.fetch_add(1, SeqCst), escrow_sync::PreemptGuard::new())
        });
        domain.wait_for_writers();
        let dirty =
            core::mem::replace(&mut *self.dirty.lock(), Dirty { generation: ended + 2, ..Dirty::default() });
        self.generation.store(ended + 2, SeqCst);
        dirty
    }

    pub(super) fn has_dirty(&self) -> bool {
        let dirty = self.dirty.lock();
        !dirty.inodes.is_empty()
            || !dirty.dentries.is_empty()
            || dirty.reserved != ChangeCounts::default()
            || dirty.orphans.iter().any(|orphan| !orphan.handles.exist())
    }

    /// Whether nothing has been on its way to the disk since `stored` had this value.
    pub fn is_idle_since(&self, stored: u64) -> bool {
        self.generation.load(SeqCst) == stored
    }

    pub fn has_unstored_commit(&self) -> bool {
        self.last_commit.load(SeqCst) > self.stored.load(SeqCst)
    }

    /// Asks for write-back, which the call that fails with `errno` then does.
    #[cold]
    pub fn want(&self, errno: Errno) -> Errno {
        if matches!(errno, Errno::ENOSPC | THROTTLED) {
            self.wanted.fetch_max(self.generation() + 2, SeqCst);
        }
        errno
    }

    pub(super) fn is_wanted(&self) -> bool {
        self.wanted.load(SeqCst) > self.stored.load(SeqCst)
    }

    pub(super) fn withdraw_want(&self) {
        self.wanted.fetch_min(self.stored.load(SeqCst), SeqCst);
    }

    #[inline]
    pub fn is_over_limit(&self) -> bool {
        self.dirty.lock().bytes > memory::total() / DIRTY_SHARE
    }
}

/// What a snapshot takes for `counts`, with the dirty lists.
#[inline]
fn snapshot_bytes(counts: &ChangeCounts) -> usize {
    const POINTER: usize = size_of::<usize>();
    (counts.changed_inodes + counts.new_inodes) as usize * (size_of::<InodeChange>() + 4 * POINTER)
        + (counts.changed_names + counts.new_names) as usize * (size_of::<NameChange>() + POINTER)
        + (counts.pages + counts.split_extents) as usize * (size_of::<PageChange>() + 3 * POINTER)
}

/// What cannot be reclaimed until `counts` is stored.
#[inline]
pub(crate) fn dirty_bytes(counts: &ChangeCounts) -> usize {
    (counts.changed_inodes + counts.new_inodes) as usize * Inode::BYTES
        + (counts.changed_names + counts.new_names) as usize * Dentry::BYTES
        + counts.new_name_bytes as usize * 2
        + counts.external_blocks as usize * PAGE_SIZE
}

impl Superblock {
    /// The memory that storing `counts` will take.
    #[inline]
    pub(crate) fn memory_to_store(&self, counts: ChangeCounts) -> usize {
        if self.is_volatile() { 0 } else { snapshot_bytes(&counts) + self.fs.memory_to_commit(counts) }
    }

    /// Sets aside the space on the disk, and the memory, that storing `counts` will take.
    #[inline]
    pub(crate) fn reserve(&self, counts: ChangeCounts) -> Result<()> {
        if self.is_volatile() {
            return self.admit_growth().and_then(|()| self.fs.reserve(counts));
        }
        let bytes = self.memory_to_store(counts);
        memory::require(bytes).map_err(|_| Errno::ENOMEM)?;
        self.fs.reserve(counts).map_err(|errno| self.writeback.want(errno))?;
        self.writeback.memory.lock().grow(bytes);
        Ok(())
    }

    /// For a file system in memory, none of which can be reclaimed.
    #[inline]
    pub(crate) fn admit_growth(&self) -> Result<()> {
        memory::require(memory::total() / TMPFS_HEADROOM_SHARE).map_err(|_| Errno::ENOMEM)
    }

    #[inline]
    pub(crate) fn release(&self, counts: ChangeCounts) {
        self.fs.release(counts);
        if !self.is_volatile() {
            self.writeback.memory.lock().shrink(self.memory_to_store(counts));
        }
    }

    /// A snapshot has taken its memory, which must not count as reserved too.
    pub(super) fn release_for_snapshot(&self, counts: ChangeCounts) {
        self.writeback.memory.lock().shrink(snapshot_bytes(&counts));
    }

    /// The rest of what [`Superblock::release_for_snapshot`] began.
    pub(super) fn release_after_commit(&self, counts: ChangeCounts) {
        self.fs.release(counts);
        self.writeback.memory.lock().shrink(self.fs.memory_to_commit(counts));
    }
}
