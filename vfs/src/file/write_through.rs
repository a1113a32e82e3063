//! Write-through: making a plain overwrite durable by itself, with no write-back snapshot, where the file system can.
//!
//! The pages stay dirty, so the next snapshot stores them again with the file's times. Until then further
//! writes to them run in parallel, and so do further calls of this.

use alloc::vec::Vec;
use core::ops::Range;

use escrow_sync::{PAGE_SIZE, Page};

use super::{Content, MAX_ATOMIC_IO, pages_of};
use crate::{Inode, Vfs};

impl Content {
    /// The pages, if they are in memory and mean the same in the stored file, which has `stored_size`.
    fn plain_overwrites(&self, indexes: Range<u64>, stored_size: u64) -> Option<Vec<Page>> {
        let has_stored_shape =
            self.size == stored_size && self.truncated_to.is_none() && self.punched.is_none();
        // A transaction's page must reach the disk with the rest of it.
        let page = |index| {
            self.cached.slots.get(&index).filter(|slot| has_stored_shape && !slot.fresh)?.page.clone()
        };
        indexes.map(page).collect()
    }
}

impl Vfs {
    /// Returns once these bytes of a file are durable, with all that it takes to read them back, or have
    /// failed as for [`Vfs::sync_file_system`]. The caller is in no call and holds no lock.
    pub fn sync_data(&self, inode: &Inode, bytes: Range<u64>) {
        let is_short = (1..=(MAX_ATOMIC_IO + PAGE_SIZE) as u64).contains(&(bytes.end - bytes.start));
        if !(is_short && inode.sb.fs.can_write_through() && self.write_through(inode, bytes)) {
            self.sync_file_system(&inode.sb);
        }
    }

    fn write_through(&self, inode: &Inode, bytes: Range<u64>) -> bool {
        let (_no_snapshot, fs) = (inode.sb.writeback.lock.read(), &inode.sb.fs);
        let Ok(stored) = fs.read_inode(inode.ino).map(|stored| stored.attributes) else { return false };
        let indexes = pages_of(&bytes);
        // The file system calls this with the range locked, so of two writers of a page the later has the newer bytes.
        let mut fetch = || {
            let _no_writer = inode.ranges.read(bytes.clone());
            let pages = inode.content.unmarked()?.plain_overwrites(indexes.clone(), stored.size)?;
            let access = inode.access.glance(None);
            // The bytes may depend on what a transaction wrote, or have cost the file its set-id bits.
            let stands_alone = !inode.sb.writeback.has_unstored_commit()
                && (access.mode, access.uid, access.gid) == (stored.mode, stored.uid, stored.gid);
            stands_alone.then_some(pages)
        };
        fs.write_through(inode.ino, indexes.clone(), &mut fetch).is_ok()
    }
}
