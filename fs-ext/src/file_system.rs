//! The interface to the VFS. Damage found anywhere ends here, as `EUCLEAN` and a read-only file system.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::ControlFlow;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_fs_api::{
    ChangeCounts, ChangeSet, DiskId, Extent, FileFlags, FileSystem, Ino, Kind, Limits, Participant, Result,
    Staged, Statistics, StoredInode, Usage, Visit, Xattr,
};
use escrow_sync::{Page, cond_resched, memory};

use crate::block_view::BlockView;
use crate::error::{self, Fault};
use crate::format::bytes::Fields;
use crate::format::features::Features;
use crate::format::geometry::ROOT;
use crate::format::groups::Resource;
use crate::format::inode::{Inode, SETTABLE};
use crate::format::superblock;
use crate::space::MetadataBounds;
use crate::write::ExtParticipant;
use crate::{Ext, commit_memory, dir, file, xattr};

impl Ext {
    /// Turns read-only for good, and says why the first time.
    pub(crate) fn stop_writing(&self, fault: Fault) -> Errno {
        let first = !self.read_only.swap(true, Relaxed);
        match fault {
            Fault::Damage(what) if first => {
                log::error!("ext: {what}; the file system is now read-only; run e2fsck")
            }
            Fault::Damage(what) => log::debug!("ext: {what}"),
            Fault::Errno(errno) => {
                log::error!("ext: writing failed with {errno}; the file system is now read-only")
            }
        }
        if let Fault::Errno(errno) = fault { errno } else { Errno::EUCLEAN }
    }

    fn report(&self, fault: Fault) -> Errno {
        if let Fault::Errno(errno) = fault { errno } else { self.stop_writing(fault) }
    }

    pub(crate) fn require_writable(&self) -> Result<()> {
        if self.is_read_only() { Err(Errno::EROFS) } else { Ok(()) }
    }

    /// Checks that a file can have this inode number.
    pub(crate) fn number(&self, ino: Ino) -> error::Result<u32> {
        let geometry = &self.volume.geometry;
        let ordinary = |&ino: &u32| ino == ROOT || (geometry.first_inode..=geometry.inodes).contains(&ino);
        Ok(u32::try_from(ino).ok().filter(ordinary).ok_or(Errno::ESTALE)?)
    }

    fn read<T>(&self, ino: Ino, read: impl FnOnce(BlockView, &Inode) -> error::Result<T>) -> Result<T> {
        let (_published, view) = (self.published.read(), self.view());
        let inode = self.number(ino).and_then(|ino| Inode::read(view, ino));
        inode.and_then(|inode| read(view, &inode)).map_err(|fault| self.report(fault))
    }

    /// Reads a directory until `read` breaks, and lets commits in between the calls.
    fn read_in_pieces<T>(
        &self,
        ino: Ino,
        mut read: impl FnMut(BlockView, &Inode, &mut dir::Cursor) -> error::Result<ControlFlow<T>>,
    ) -> Result<T> {
        let (mut cursor, mut generation) = (dir::Cursor::default(), None);
        loop {
            let flow = self.read(ino, |view, dir| match *generation.get_or_insert(dir.generation()) {
                first if first == dir.generation() => read(view, dir, &mut cursor),
                _ => Err(Errno::ESTALE.into()),
            })?;
            match flow {
                ControlFlow::Break(answer) => return Ok(answer),
                ControlFlow::Continue(()) => cond_resched(),
            }
        }
    }
}

impl FileSystem for Ext {
    fn root(&self) -> Ino {
        ROOT.into()
    }

    fn limits(&self) -> Limits {
        self.volume.geometry.limits()
    }

    fn statistics(&self) -> Statistics {
        let (geometry, reservations) = (&self.volume.geometry, self.space.reservations.lock());
        let free_blocks = reservations.free_blocks.saturating_sub(reservations.reserved_blocks());
        Statistics {
            magic: superblock::MAGIC.into(),
            id: geometry.uuid.le64(0) ^ geometry.uuid.le64(8),
            block_size: geometry.block_size as u64,
            blocks: geometry.blocks,
            free_blocks,
            available_blocks: free_blocks.saturating_sub(geometry.root_blocks.max(reservations.slack)),
            inodes: geometry.inodes.into(),
            free_inodes: reservations.free_inodes.saturating_sub(reservations.reserved_inodes),
        }
    }

    fn is_read_only(&self) -> bool {
        self.read_only.load(Relaxed)
    }

    fn cached_bytes(&self) -> u64 {
        self.volume.cache.len() as u64 * self.volume.geometry.block_size as u64
    }

    fn drop_cache(&self) {
        self.volume.cache.clear();
    }

    fn read_inode(&self, ino: Ino) -> Result<StoredInode> {
        self.read(ino, |view, inode| {
            let bounds = MetadataBounds::of(view.geometry, inode);
            if bounds != MetadataBounds::default() {
                self.space.reservations.lock().bounds += bounds;
            }
            Ok(inode.describe(view.geometry))
        })
    }

    fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<(Ino, Kind)>> {
        self.read_in_pieces(dir, |view, dir, cursor| dir::lookup(view, dir, name, cursor))
    }

    fn list(&self, dir: Ino, visit: Visit<'_>) -> Result<()> {
        self.read_in_pieces(dir, |view, dir, cursor| dir::list(view, dir, cursor, visit))
    }

    fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.read(ino, file::read_link)
    }

    fn read_xattrs(&self, ino: Ino) -> Result<Vec<Xattr>> {
        self.read(ino, xattr::read)
    }

    fn read_pages(&self, ino: Ino, first: u64, pages: &[Page]) -> Result<()> {
        self.read(ino, |view, inode| file::read_pages(view, inode, first, pages))
    }

    fn is_allocated(&self, ino: Ino, page: u64) -> Result<bool> {
        self.read(ino, |view, inode| file::is_allocated(view, inode, page))
    }

    fn hole_or_data_at(&self, ino: Ino, page: u64) -> Result<(bool, u64)> {
        self.read(ino, |view, inode| file::hole_or_data_at(view, inode, page))
    }

    fn can_punch_holes(&self) -> bool {
        true
    }

    fn can_preallocate(&self) -> bool {
        self.volume.geometry.has(Features::EXTENT)
    }

    fn extent_at(&self, ino: Ino, offset: u64) -> Result<Extent> {
        self.read(ino, |view, inode| file::extent_at(view, inode, offset))
    }

    fn file_flags(&self) -> FileFlags {
        SETTABLE
    }

    fn reserve_ino(&self, parent: Ino, _: Kind) -> Result<Ino> {
        self.require_writable()?;
        self.take_inode(parent as u32).map_err(|fault| self.report(fault))
    }

    fn release_ino(&self, ino: Ino) {
        self.release_inode(ino);
    }

    fn reserve(&self, counts: ChangeCounts) -> Result<()> {
        self.require_writable()?;
        self.space.reservations.lock().reserve(counts)
    }

    fn release(&self, counts: ChangeCounts) {
        self.space.reservations.lock().release(counts);
    }

    fn memory_to_commit(&self, counts: ChangeCounts) -> usize {
        commit_memory::memory_to_commit(&self.volume.geometry, &counts)
    }

    fn working_memory(&self) -> usize {
        commit_memory::working_memory(&self.volume.geometry)
    }

    fn stage(&self, ino: Ino, pages: &[Page]) -> Result<Vec<Staged>> {
        self.require_writable()?;
        self.stage_pages(ino, pages).map_err(|fault| self.report(fault))
    }

    fn read_staged(&self, staged: Staged, page: &Page) -> Result<()> {
        self.read_staged_page(staged, page).map_err(|fault| self.report(fault))
    }

    fn unstage(&self, staged: Staged) {
        let blocks = self.staged_blocks(staged);
        self.forget_ticket(staged);
        blocks.into_iter().flatten().for_each(|block| self.space.release(Resource::Blocks, block..block + 1));
    }

    fn commit(&self, changes: &ChangeSet) -> Result<Vec<Usage>> {
        if changes.is_empty() {
            return Ok(Vec::new());
        }
        let mut writer = self.writer.lock();
        self.require_writable()?;
        writer.commit(self, changes).map_err(|fault| self.stop_writing(fault))
    }

    fn disk_id(&self) -> Option<DiskId> {
        self.limits().atomic.then_some(self.volume.geometry.uuid)
    }

    fn begin_two_phase<'a>(&'a self, changes: &'a ChangeSet) -> Result<Box<dyn Participant + 'a>> {
        let writer = self.writer.lock();
        self.require_writable()?;
        Ok(Box::new(ExtParticipant::new(self, writer, changes)))
    }

    fn unmount(&self) -> Result<()> {
        memory::with_reserve(|| self.writer.lock().close(self)).map_err(|fault| self.stop_writing(fault))
    }
}
