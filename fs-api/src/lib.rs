//! What the VFS asks of a file system, and what a file system asks of a disk.
//!
//! A file system knows nothing of transactions. It answers reads from its last committed state,
//! reserves space, and applies one [`ChangeSet`] at a time, atomically. The VFS caches every answer,
//! checks permissions, and keeps whatever has changed in memory until a commit has stored it.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod block;
mod change_set;
mod file_flags;
mod in_doubt;
mod inode;
mod pmem;
mod reservation;
mod sort;
mod two_phase;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::{ControlFlow, Range};

pub use block::{BlockDevice, SECTOR_SIZE, Transfer};
pub use change_set::{ChangeSet, InodeChange, NameChange, PageChange, PageData, Staged, Usage};
use escrow_abi::Errno;
use escrow_sync::Page;
pub use file_flags::FileFlags;
pub use in_doubt::{PrepareRecord, RecoveryParticipant, Unresolved, resolve_in_doubt};
pub use inode::{Attributes, Device, Extent, Ino, Kind, StoredInode, Timestamp, Xattr};
pub use pmem::{CACHE_LINE, PersistentMemory};
pub use reservation::{ChangeCounts, Limits, Statistics};
pub use sort::sorted;
pub use two_phase::{DiskId, Participant, RingLink, commit_two_phase};

/// `EIO` means that the disk failed, `EUCLEAN` that what it holds is damaged.
pub type Result<T> = core::result::Result<T, Errno>;

/// Gives the pages for [`FileSystem::write_through`], or `None` to call it off. It must not sleep.
pub type Fetch<'a> = &'a mut dyn FnMut() -> Option<Vec<Page>>;

/// Takes a directory's entries from [`FileSystem::list`], until it breaks.
pub type Visit<'a> = &'a mut dyn FnMut(&[u8], Ino, Kind) -> ControlFlow<()>;

/// A mounted file system.
///
/// Methods may be called from many threads at once, and may sleep unless they say otherwise. Only one
/// `commit` runs at a time. A read that overlaps it sees each name and each page as before or as after, and
/// gets `ESTALE`, with no damage reported, for an inode that has been freed. A read that lacks memory gets `ENOMEM`,
/// and does no harm. The defaults are those of a file system that is never written.
pub trait FileSystem: Send + Sync {
    fn root(&self) -> Ino;

    fn limits(&self) -> Limits;

    /// Never sleeps. What is reserved counts as used.
    fn statistics(&self) -> Statistics;

    /// Never sleeps. It turns true for good after a failed commit, or when damage is found.
    fn is_read_only(&self) -> bool;

    /// Whether it is another machine's, which may change it at any time. Then `lookup` and `list` give the present
    /// state, and `read_inode` that of the last lookup. It cannot `stage`, and its commits need a `flush`.
    fn is_remote(&self) -> bool {
        false
    }

    /// Makes the commits of a remote file system durable.
    fn flush(&self) -> Result<()> {
        Ok(())
    }

    /// The memory that its copies of the disk's metadata take. Never sleeps.
    fn cached_bytes(&self) -> u64 {
        0
    }

    /// Drops the cached metadata that it can read again.
    fn drop_cache(&self) {}

    fn read_inode(&self, ino: Ino) -> Result<StoredInode>;

    /// `name` is never `.` or `..`.
    fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<(Ino, Kind)>>;

    /// Visits every entry but `.` and `..`, once each, until `visit` breaks. `visit` does not call the file system, and
    /// does not sleep. Commits go on during a long listing, and a name that they change may show in any of its
    /// states, once for each. The other names are not affected.
    fn list(&self, dir: Ino, visit: Visit<'_>) -> Result<()>;

    fn read_link(&self, ino: Ino) -> Result<Vec<u8>>;

    fn read_xattrs(&self, ino: Ino) -> Result<Vec<Xattr>>;

    /// Fills all of `pages` from page `first` on. Holes and bytes past the end read as zeros.
    fn read_pages(&self, ino: Ino, first: u64, pages: &[Page]) -> Result<()>;

    /// Whether writing this page in place would take no new block. Asked only when space is short.
    fn is_allocated(&self, ino: Ino, page: u64) -> Result<bool>;

    /// Whether this page of a file is a hole throughout, and a later page up to which all are alike.
    /// To call a hole data is never wrong.
    fn hole_or_data_at(&self, _ino: Ino, _page: u64) -> Result<(bool, u64)> {
        Ok((false, u64::MAX))
    }

    /// Whether `commit` heeds [`ChangeSet::holes`]. The VFS reserves one of `split_extents` for each. Never sleeps.
    fn can_punch_holes(&self) -> bool {
        false
    }

    /// Whether `commit` heeds [`ChangeSet::unwritten`], for new files and those with [`FileFlags::EXTENTS`]. Never sleeps.
    fn can_preallocate(&self) -> bool {
        false
    }

    /// Where a file's bytes are from `offset` on, past its end too. Needed if it `can_preallocate`.
    fn extent_at(&self, _ino: Ino, _offset: u64) -> Result<Extent> {
        Err(Errno::EOPNOTSUPP)
    }

    /// The flags that it lets programs change, and stores. Never sleeps.
    fn file_flags(&self) -> FileFlags {
        FileFlags::empty()
    }

    /// Takes an inode number in memory only, for a child of `parent`, which may itself be only reserved.
    /// It stays taken until a commit creates the inode, or until `release_ino`.
    fn reserve_ino(&self, parent: Ino, kind: Kind) -> Result<Ino>;

    /// Never sleeps.
    fn release_ino(&self, ino: Ino);

    /// Reserves the blocks and journal space for `counts`, on top of all that is already reserved: any
    /// commit of changes within the total will not lack space. `ENOSPC` otherwise. Never sleeps, and is
    /// on the path of every call that changes anything. Removing names and updating inodes
    /// is granted on a full disk.
    fn reserve(&self, counts: ChangeCounts) -> Result<()>;

    /// Ends a reservation, after the commit that used it or because the change was dropped. Never sleeps.
    fn release(&self, counts: ChangeCounts);

    /// The most bytes that `commit` takes for `counts`, on top of [`FileSystem::working_memory`] and of the
    /// change set itself. That covers `stage` for its pages too. It is additive in `counts`. Never sleeps.
    fn memory_to_commit(&self, _counts: ChangeCounts) -> usize {
        0
    }

    /// The bytes that `commit` and `stage` work in, however much they store. Never sleeps.
    fn working_memory(&self) -> usize {
        0
    }

    /// Writes consecutive pages of a file to fresh blocks, ahead of their commit, to free their memory.
    /// The blocks are taken in memory only. The pages' reservation stays in force, and covers them.
    fn stage(&self, _ino: Ino, _pages: &[Page]) -> Result<Vec<Staged>> {
        Err(Errno::EROFS)
    }

    /// It may overlap the commit that uses the ticket up. Until that commit returns, the bytes within the file's
    /// committed size are right, unless `write_through` has replaced the page. A ticket that is no longer good
    /// gives any bytes or `ESTALE`, and does no harm.
    fn read_staged(&self, _staged: Staged, _page: &Page) -> Result<()> {
        Err(Errno::EROFS)
    }

    /// Gives back a staged page that no commit will use. Never sleeps.
    fn unstage(&self, _staged: Staged) {}

    /// Stores `changes` so that a crash leaves all of them or none, and returns once they are durable.
    /// Only pages marked `in_place` may reach the disk on their own. The result has one item for each
    /// of `changes.inodes`.
    fn commit(&self, _changes: &ChangeSet) -> Result<Vec<Usage>> {
        Err(Errno::EROFS)
    }

    /// Whether `write_through` works. Never sleeps.
    fn can_write_through(&self) -> bool {
        false
    }

    /// Durably replaces pages that start within a stored file, and changes nothing else. A crash leaves all
    /// or none. It needs no reservation, and many threads may be in it at once, also beside a `commit`. Writes
    /// of one page take effect in the order of their calls of `fetch`. After an error nothing has changed.
    fn write_through(&self, _ino: Ino, _indexes: Range<u64>, _fetch: Fetch<'_>) -> Result<()> {
        Err(Errno::EOPNOTSUPP)
    }

    /// Names the file system, if it can take part in a two-phase commit. See [`commit_two_phase`].
    fn disk_id(&self) -> Option<DiskId> {
        None
    }

    /// Begins a two-phase commit. Only for a file system that has a `disk_id`.
    fn begin_two_phase<'a>(&'a self, _changes: &'a ChangeSet) -> Result<Box<dyn Participant + 'a>> {
        Err(Errno::EOPNOTSUPP)
    }

    /// Leaves the disk clean, with nothing to replay. A file system that never committed has written nothing.
    fn unmount(&self) -> Result<()> {
        Ok(())
    }
}
