//! A file system that lives in the VFS's own caches. All that is left to it is to count.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use escrow_abi::Errno;
use escrow_fs_api::{
    Attributes, ChangeCounts, Device, FileFlags, FileSystem, Ino, Kind, Limits, Result, Statistics,
    StoredInode, Xattr,
};
use escrow_sync::{PAGE_SIZE, Page};
use escrow_txn::Transaction;

use crate::Inode;
use crate::superblock::Resource;

const ROOT: Ino = 1;
const TMPFS_MAGIC: u64 = 0x0102_1994;

/// What an inode and its name are taken to cost.
const INODE_BYTES: u64 = 1536;

/// The bytes that those from [`Tmpfs::in_pool`] hold. Killing a process frees none of it, so it must leave room to work in.
static IN_ALL: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy)]
pub struct TmpfsOptions {
    /// The most that it holds.
    pub pages: u64,
    pub inodes: u64,
    /// Of its root.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
}

impl TmpfsOptions {
    /// With as many inodes as pages, and owned by root.
    pub fn new(pages: u64, mode: u16) -> Self {
        Self { pages, inodes: pages, mode, uid: 0, gid: 0 }
    }
}

pub struct Tmpfs {
    magic: u64,
    options: TmpfsOptions,
    pool: Option<&'static AtomicU64>,
    pages: AtomicU64,
    inodes: AtomicU64,
    next_ino: AtomicU64,
    /// It has been resized, and the superblock enforces the limits.
    has_lifted_limits: AtomicBool,
}

impl Tmpfs {
    pub fn new(pages: u64, root_mode: u16) -> Arc<Self> {
        Self::with_magic(TmpfsOptions::new(pages, root_mode), TMPFS_MAGIC, None)
    }

    /// One that is also limited together with the others that are made this way.
    pub fn in_pool(options: TmpfsOptions) -> Arc<Self> {
        Self::with_magic(options, TMPFS_MAGIC, Some(&IN_ALL))
    }

    /// One that holds only regular files, each of which stands for an object that the kernel attaches to it.
    pub fn of_objects(inodes: u64, root_mode: u16, magic: u64) -> Arc<Self> {
        Self::with_magic(TmpfsOptions { inodes, ..TmpfsOptions::new(0, root_mode) }, magic, Some(&IN_ALL))
    }

    /// Stands in for the store of a synthetic file system.
    pub(crate) fn empty(magic: u64) -> Arc<Self> {
        Self::with_magic(TmpfsOptions::new(0, 0), magic, None)
    }

    fn with_magic(options: TmpfsOptions, magic: u64, pool: Option<&'static AtomicU64>) -> Arc<Self> {
        let (pages, inodes, next_ino) = (AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(ROOT + 1));
        Arc::new(Self { magic, options, pool, pages, inodes, next_ino, has_lifted_limits: false.into() })
    }

    pub(crate) fn lift_limits(&self) {
        self.has_lifted_limits.store(true, SeqCst);
    }

    #[inline]
    pub(crate) fn has_lifted_limits(&self) -> bool {
        self.has_lifted_limits.load(SeqCst)
    }

    /// Pages and inodes.
    pub(crate) fn used(&self) -> (u64, u64) {
        (self.pages.load(Relaxed), self.inodes.load(Relaxed))
    }

    pub(crate) fn statistics_within(&self, pages: u64, inodes: u64) -> Statistics {
        let free_blocks = pages.saturating_sub(self.pages.load(Relaxed));
        Statistics {
            magic: self.magic,
            id: 0,
            block_size: PAGE_SIZE as u64,
            blocks: pages,
            free_blocks,
            available_blocks: free_blocks,
            inodes,
            free_inodes: inodes.saturating_sub(self.inodes.load(Relaxed)),
        }
    }

    fn bytes(&self) -> u64 {
        self.pages.load(Relaxed) * PAGE_SIZE as u64 + self.inodes.load(Relaxed) * INODE_BYTES
    }

    /// Together they leave an eighth of memory, and the kernel's own. One that is nearly empty, as `/run` is, need
    /// not wait for the others.
    fn fits_in_pool(&self, more: u64) -> bool {
        const KERNEL_BYTES: u64 = 8 << 20;
        const NEARLY_EMPTY: u64 = 2 << 20;
        let Some(pool) = self.pool else { return true };
        let limit = (escrow_sync::memory::total() as u64 / 8 * 7).saturating_sub(KERNEL_BYTES);
        pool.load(Relaxed).saturating_add(more) <= limit || self.bytes().saturating_add(more) <= NEARLY_EMPTY
    }

    fn give_back(&self, used: &AtomicU64, count: u64, bytes_each: u64) {
        if count != 0 {
            used.fetch_sub(count, Relaxed);
            self.pool.inspect(|pool| _ = pool.fetch_sub(count * bytes_each, Relaxed));
        }
    }

    fn take(&self, used: &AtomicU64, most: u64, count: u64, bytes_each: u64) -> Result<()> {
        if count == 0 {
            return Ok(());
        } else if !self.fits_in_pool(count.saturating_mul(bytes_each)) {
            return Err(Errno::ENOSPC);
        }
        let within =
            |used: u64| used.checked_add(count).filter(|&total| total <= most || self.has_lifted_limits());
        used.fetch_update(Relaxed, Relaxed, within).map_err(|_| Errno::ENOSPC)?;
        self.pool.inspect(|pool| _ = pool.fetch_add(count * bytes_each, Relaxed));
        Ok(())
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        self.pool.inspect(|pool| _ = pool.fetch_sub(self.bytes(), Relaxed));
    }
}

/// As on Linux, each name but the first of a file in memory counts as an inode, since it takes memory too.
impl Inode {
    pub(crate) fn hold_extra_names(&self, count: u32, view: Option<&Transaction>) -> Result<()> {
        while self.sb.is_volatile() && self.extra_names.load(Relaxed) < count {
            self.sb.admit_growth()?;
            self.sb.fs.reserve_ino(self.ino, self.kind)?;
            self.sb
                .require_capacity(view, Resource::Inodes)
                .inspect_err(|_| self.sb.fs.release_ino(self.ino))?;
            self.extra_names.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn release_extra_names(&self, kept: u32) {
        if self.extra_names.load(Relaxed) > kept {
            (kept..self.extra_names.fetch_min(kept, Relaxed)).for_each(|_| self.sb.fs.release_ino(self.ino));
        }
    }
}

/// A new inode, as it is before its first link.
pub(crate) fn blank_inode(kind: Kind, mode: u16, uid: u32, gid: u32, device: Device) -> StoredInode {
    let now = crate::context::now();
    let attributes = Attributes {
        kind,
        mode,
        uid,
        gid,
        links: 0,
        size: 0,
        device,
        accessed: now,
        modified: now,
        changed: now,
        born: now,
    };
    StoredInode { attributes, sectors: 0, flags: Default::default(), has_xattrs: false }
}

/// The store holds an empty root and never changes, so whatever needs more than that fails.
impl FileSystem for Tmpfs {
    fn root(&self) -> Ino {
        ROOT
    }

    fn limits(&self) -> Limits {
        Limits {
            max_file_size: i64::MAX as u64,
            max_links: u32::MAX,
            unlimited_subdirectories: true,
            max_link_target: PAGE_SIZE - 1,
            max_xattr_bytes: PAGE_SIZE,
            seconds: (i64::MIN, i64::MAX),
            nanoseconds: true,
            atomic: true,
        }
    }

    fn statistics(&self) -> Statistics {
        self.statistics_within(self.options.pages, self.options.inodes)
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn read_inode(&self, _: Ino) -> Result<StoredInode> {
        let TmpfsOptions { mode, uid, gid, .. } = self.options;
        let mut root = blank_inode(Kind::Directory, mode, uid, gid, Device::default());
        root.attributes.links = 2;
        Ok(root)
    }

    fn lookup(&self, _: Ino, _: &[u8]) -> Result<Option<(Ino, Kind)>> {
        Ok(None)
    }

    fn list(&self, _: Ino, _: escrow_fs_api::Visit<'_>) -> Result<()> {
        Ok(())
    }

    fn read_link(&self, _: Ino) -> Result<Vec<u8>> {
        Err(Errno::EINVAL)
    }

    fn read_xattrs(&self, _: Ino) -> Result<Vec<Xattr>> {
        Ok(Vec::new())
    }

    fn read_pages(&self, _: Ino, _: u64, _: &[Page]) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn is_allocated(&self, _: Ino, _: u64) -> Result<bool> {
        Ok(false)
    }

    fn can_punch_holes(&self) -> bool {
        true
    }

    fn file_flags(&self) -> FileFlags {
        if self.magic == TMPFS_MAGIC { FileFlags::GENERIC } else { FileFlags::empty() }
    }

    fn reserve_ino(&self, _: Ino, _: Kind) -> Result<Ino> {
        self.take(&self.inodes, self.options.inodes, 1, INODE_BYTES)?;
        Ok(self.next_ino.fetch_add(1, Relaxed))
    }

    fn release_ino(&self, _: Ino) {
        self.give_back(&self.inodes, 1, INODE_BYTES);
    }

    fn reserve(&self, counts: ChangeCounts) -> Result<()> {
        self.take(&self.pages, self.options.pages, counts.pages, PAGE_SIZE as u64)
    }

    fn release(&self, counts: ChangeCounts) {
        self.give_back(&self.pages, counts.pages, PAGE_SIZE as u64);
    }
}
