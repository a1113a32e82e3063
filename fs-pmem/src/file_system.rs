//! The interface to the VFS.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_fs_api::{
    Attributes, ChangeCounts, ChangeSet, DiskId, Fetch, FileSystem, Ino, Kind, Limits, Participant, Result,
    Staged, Statistics, StoredInode, Usage, Visit, Xattr,
};
use escrow_sync::{PAGE_SIZE, Page, cond_resched};

use crate::commit::{PIECE, PendingCommit};
use crate::format::entry::{END, Entry, MAX_FILE_SIZE};
use crate::format::{PAGE, ROOT, offset_of};
use crate::index::Index;
use crate::nvdimm::Fence;
use crate::plan::FreshPages;
use crate::two_phase::PmemParticipant;
use crate::{MountError, Pmem, space};

/// For `statfs`: `ESPM`.
const MAGIC: u64 = 0x4553_504d;

impl Pmem {
    pub(crate) fn read<T>(&self, ino: Ino, read: impl FnOnce(&Index, Attributes) -> Result<T>) -> Result<T> {
        let index = self.inodes.get(ino)?.index.read();
        read(&index, index.attributes.ok_or(Errno::ESTALE)?)
    }

    /// For an external page that was sound at mount.
    fn report(&self, damage: MountError) -> Errno {
        self.read_only.store(true, Relaxed);
        ::log::error!("pmem: {damage}; it is now read-only");
        damage.errno()
    }
}

impl FileSystem for Pmem {
    fn root(&self) -> Ino {
        ROOT
    }

    fn limits(&self) -> Limits {
        Limits {
            max_file_size: MAX_FILE_SIZE,
            max_links: u32::MAX,
            unlimited_subdirectories: false,
            max_link_target: PAGE_SIZE - 1,
            max_xattr_bytes: PAGE_SIZE,
            seconds: (i64::MIN, i64::MAX),
            nanoseconds: true,
            atomic: true,
        }
    }

    fn statistics(&self) -> Statistics {
        let (reservations, id) = (self.reservations.lock(), u128::from_le_bytes(self.geometry.id));
        let free_blocks = reservations.free_pages();
        // Each inode takes a page for its log.
        let free_inodes = reservations.free_inodes.min(free_blocks);
        Statistics {
            magic: MAGIC,
            id: (id ^ id >> 64) as u64,
            block_size: PAGE,
            blocks: reservations.pages,
            free_blocks,
            available_blocks: free_blocks,
            inodes: reservations.held.inodes + free_inodes,
            free_inodes,
        }
    }

    fn is_read_only(&self) -> bool {
        self.read_only.load(Relaxed)
    }

    fn read_inode(&self, ino: Ino) -> Result<StoredInode> {
        self.read(ino, |index, attributes| {
            let (Usage { size, sectors }, has_xattrs) = (index.usage(), index.xattrs.is_some());
            let attributes = Attributes { size, ..attributes };
            Ok(StoredInode { attributes, sectors, flags: Default::default(), has_xattrs })
        })
    }

    fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<(Ino, Kind)>> {
        self.read(dir, |index, _| Ok(index.names.get(name).copied()))
    }

    fn list(&self, dir: Ino, visit: Visit<'_>) -> Result<()> {
        let mut last: Option<Arc<[u8]>> = None;
        loop {
            last = self.read(dir, |index, _| {
                let mut visited = index
                    .names_after(last.as_deref())
                    .take_while(|&(name, &(ino, kind))| visit(name, ino, kind).is_continue());
                Ok(visited.nth(PIECE - 1).map(|(name, _)| name.clone()))
            })?;
            if last.is_none() {
                return Ok(());
            }
            cond_resched();
        }
    }

    fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.read(ino, |index, _| match &index.target {
            Some(Entry::ShortLink(target)) => Ok(target.to_vec()),
            Some(Entry::LongLink(external)) => {
                external.read(&*self.nvdimm.device).map_err(|damage| self.report(damage))
            }
            _ => Err(Errno::EINVAL),
        })
    }

    fn read_xattrs(&self, ino: Ino) -> Result<Vec<Xattr>> {
        self.read(ino, |index, _| {
            let xattrs =
                index.xattrs.map_or(Ok(Vec::new()), |external| external.read_xattrs(&*self.nvdimm.device));
            xattrs.map_err(|damage| self.report(damage))
        })
    }

    fn read_pages(&self, ino: Ino, first: u64, pages: &[Page]) -> Result<()> {
        let offset = |page: usize| first.saturating_add(page as u64).saturating_mul(PAGE);
        let _not_replaced = self.inodes.get(ino)?.data.read(offset(0)..offset(pages.len()));
        // The index is not held during the copy, so that writers elsewhere in the file go on.
        let places: Vec<_> =
            self.read(ino, |index, _| Ok((0..pages.len()).map(|page| index.locate(offset(page))).collect()))?;
        for (page, place) in pages.iter().zip(places) {
            place.inspect(|&(offset, len)| self.nvdimm.device.read_page(offset, page, len));
            page.zero(place.map_or(0, |(_, len)| len)..PAGE_SIZE);
        }
        Ok(())
    }

    /// Every write takes a fresh page.
    fn is_allocated(&self, _: Ino, _: u64) -> Result<bool> {
        Ok(false)
    }

    fn hole_or_data_at(&self, ino: Ino, page: u64) -> Result<(bool, u64)> {
        let start = page.saturating_mul(PAGE).min(MAX_FILE_SIZE);
        self.read(ino, |index, _| {
            Ok(match index.data_within(&(start..END)) {
                Some(data) if data.start <= start => (false, data.end.div_ceil(PAGE)),
                Some(data) => (true, data.start / PAGE),
                None => (true, u64::MAX),
            })
        })
    }

    fn can_punch_holes(&self) -> bool {
        true
    }

    fn reserve_ino(&self, _: Ino, _: Kind) -> Result<Ino> {
        self.require_writable()?;
        let ino = self.reservations.lock().take_number()?;
        self.inodes.make(ino).inspect_err(|_| self.release_ino(ino)).map_err(|_| Errno::ENOMEM)?;
        Ok(ino)
    }

    fn release_ino(&self, ino: Ino) {
        self.reservations.lock().give_number(ino);
    }

    fn reserve(&self, counts: ChangeCounts) -> Result<()> {
        self.require_writable()?;
        self.reservations.lock().reserve(counts)
    }

    fn release(&self, counts: ChangeCounts) {
        self.reservations.lock().release(counts);
    }

    fn memory_to_commit(&self, counts: ChangeCounts) -> usize {
        space::memory_to_commit(&counts)
    }

    fn working_memory(&self) -> usize {
        self.reservations.lock().working_memory()
    }

    fn stage(&self, _: Ino, pages: &[Page]) -> Result<Vec<Staged>> {
        self.require_writable()?;
        let (mut fresh, mut staged) = (FreshPages::new(self, pages.len()), Vec::with_capacity(pages.len()));
        let copied = pages
            .iter()
            .inspect(|_| cond_resched())
            .try_for_each(|page| fresh.copy(page, PAGE).map(|page| staged.push(Staged(page.into()))));
        // Another thread may commit them, and its fence would not wait for these flushes.
        self.nvdimm.fence(Fence::Entries);
        copied.inspect_err(|_| staged.iter().for_each(|&staged| self.unstage(staged))).map(|()| staged)
    }

    fn read_staged(&self, Staged(staged): Staged, page: &Page) -> Result<()> {
        self.nvdimm.device.read_page(offset_of(staged as u32), page, PAGE_SIZE);
        Ok(())
    }

    fn unstage(&self, Staged(staged): Staged) {
        self.pools.give(staged as u32..staged as u32 + 1);
    }

    fn commit(&self, changes: &ChangeSet) -> Result<Vec<Usage>> {
        if !changes.is_empty() {
            PendingCommit::new(self, changes)
                .and_then(PendingCommit::commit)
                .map_err(|errno| self.stop_writing(errno))?;
        }
        self.usages(changes)
    }

    fn can_write_through(&self) -> bool {
        true
    }

    fn write_through(&self, ino: Ino, indexes: Range<u64>, fetch: Fetch<'_>) -> Result<()> {
        self.overwrite(ino, indexes, fetch)
    }

    fn disk_id(&self) -> Option<DiskId> {
        Some(self.geometry.id)
    }

    fn begin_two_phase<'a>(&'a self, changes: &'a ChangeSet) -> Result<Box<dyn Participant + 'a>> {
        Ok(Box::new(PmemParticipant::new(self, changes).map_err(|errno| self.stop_writing(errno))?))
    }

    fn unmount(&self) -> Result<()> {
        self.mark_clean();
        // A later write would make the clean-unmount word wrong.
        self.read_only.store(true, Relaxed);
        Ok(())
    }
}
