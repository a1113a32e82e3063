//! A file system over 9P2000.L, for the folders that the host shares. It knows nothing of transactions.
//!
//! The host may change the folder at any time. Each lookup asks it, and the VFS compares the answer with what it has
//! cached. A reply that breaks the protocol gives `EIO`.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod client;
mod commit;
mod nodes;
mod session;

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use escrow_abi::Errno;
use escrow_fs_api::{
    ChangeCounts, ChangeSet, FileSystem, Ino, Kind, Limits, Result, Statistics, StoredInode, Usage, Xattr,
};
use escrow_sync::{Mutex, PAGE_SIZE, Page, SpinLock};

pub use self::client::Transport;
use self::client::{Field, Request};
use self::nodes::NODE_BYTES;
use self::session::Session;

const MAX_LINK_TARGET: usize = PAGE_SIZE - 1;
/// What a commit keeps for each inode and name in it.
const BYTES_FOR_EACH_CHANGE: usize = 256;

/// Lock order: `written`, `session`.
pub struct V9fs<T> {
    session: Mutex<Session<T>>,
    written: Mutex<Written>,
    root: Ino,
    /// As of the last flush.
    statistics: SpinLock<Statistics>,
    reserved_pages: AtomicU64,
    is_read_only: AtomicBool,
}

#[derive(Default)]
struct Written {
    /// What the host may have only in its cache.
    unsynced: BTreeSet<Ino>,
    /// Open files with no name in the guest, which the host still has under a temporary one.
    orphans: BTreeSet<Ino>,
}

impl<T: Transport> V9fs<T> {
    pub fn mount(transport: T, read_only: bool) -> Result<Self> {
        let mut session = Session::attach(transport)?;
        Ok(Self {
            root: session.nodes.root,
            statistics: SpinLock::new(session.statistics()?),
            session: Mutex::new(session),
            written: Mutex::default(),
            reserved_pages: AtomicU64::new(0),
            is_read_only: AtomicBool::new(read_only),
        })
    }

    fn require_writable(&self) -> Result<()> {
        if self.is_read_only() { Err(Errno::EROFS) } else { Ok(()) }
    }
}

impl<T: Transport> FileSystem for V9fs<T> {
    fn root(&self) -> Ino {
        self.root
    }

    fn limits(&self) -> Limits {
        Limits {
            max_file_size: i64::MAX as u64,
            max_links: u32::MAX,
            unlimited_subdirectories: true,
            max_link_target: MAX_LINK_TARGET,
            max_xattr_bytes: 0,
            seconds: (i64::MIN, i64::MAX),
            nanoseconds: true,
            // It is not, but a share on which no durable transaction could write would be of little use.
            atomic: true,
        }
    }

    fn statistics(&self) -> Statistics {
        *self.statistics.lock()
    }

    fn is_read_only(&self) -> bool {
        self.is_read_only.load(Relaxed)
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn read_inode(&self, ino: Ino) -> Result<StoredInode> {
        let mut session = self.session.lock();
        if ino == self.root {
            session.refresh_root()?;
        }
        let node = session.nodes.get_mut(ino)?;
        node.cached = node.latest.attributes;
        Ok(node.latest)
    }

    fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<(Ino, Kind)>> {
        self.session.lock().lookup(dir, name)
    }

    fn list(&self, dir: Ino, visit: escrow_fs_api::Visit<'_>) -> Result<()> {
        let mut session = self.session.lock();
        // One that is still open would list what the host has moved away.
        session.close_opened()?;
        let names = match session.names_in(dir) {
            Err(Errno::ESTALE) => Vec::new(),
            names => names?,
        };
        for name in names {
            if session.lookup(dir, &name)?.is_some_and(|(ino, kind)| visit(&name, ino, kind).is_break()) {
                break;
            }
        }
        Ok(())
    }

    fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.session.lock().with_fid(ino, |session, fid| {
            let target = session.client.rpc(Request::Readlink, &[Field::U32(fid)])?.string()?;
            (target.len() <= MAX_LINK_TARGET).then(|| target.to_vec()).ok_or(Errno::EIO)
        })
    }

    fn read_xattrs(&self, _: Ino) -> Result<Vec<Xattr>> {
        Ok(Vec::new())
    }

    fn read_pages(&self, ino: Ino, first: u64, pages: &[Page]) -> Result<()> {
        let (mut session, len, mut done) = (self.session.lock(), pages.len() * PAGE_SIZE, 0);
        while done < len {
            let mut data =
                session.read(Request::Read, ino, first * PAGE_SIZE as u64 + done as u64, len - done)?;
            if data.is_empty() {
                break;
            }
            while let (Some(page), false) = (pages.get(done / PAGE_SIZE), data.is_empty()) {
                let (part, rest) = data.split_at(data.len().min(PAGE_SIZE - done % PAGE_SIZE));
                page.write(done % PAGE_SIZE, part);
                (data, done) = (rest, done + part.len());
            }
        }
        for (index, page) in pages.iter().enumerate().skip(done / PAGE_SIZE) {
            page.zero(done.saturating_sub(index * PAGE_SIZE)..PAGE_SIZE);
        }
        Ok(())
    }

    fn is_allocated(&self, _: Ino, _: u64) -> Result<bool> {
        Ok(true)
    }

    /// A device of the host's would lead out of the folder.
    fn reserve_ino(&self, _: Ino, kind: Kind) -> Result<Ino> {
        self.require_writable()?;
        match kind {
            Kind::CharDevice | Kind::BlockDevice => Err(Errno::EPERM),
            _ => Ok(self.session.lock().nodes.new_number()),
        }
    }

    fn release_ino(&self, _: Ino) {}

    /// The host promises nothing, so this goes by the room that it last reported.
    fn reserve(&self, counts: ChangeCounts) -> Result<()> {
        self.require_writable()?;
        let Statistics { blocks, available_blocks, block_size, .. } = self.statistics();
        let room = available_blocks.saturating_mul(block_size) / PAGE_SIZE as u64;
        let fits = |pages: &u64| counts.pages == 0 || blocks == 0 || *pages <= room;
        let grown = self
            .reserved_pages
            .fetch_update(Relaxed, Relaxed, |old| old.checked_add(counts.pages).filter(fits));
        grown.map(drop).map_err(|_| Errno::ENOSPC)
    }

    fn release(&self, counts: ChangeCounts) {
        self.reserved_pages.fetch_sub(counts.pages, Relaxed);
    }

    fn memory_to_commit(&self, counts: ChangeCounts) -> usize {
        let changes = counts.changed_inodes + counts.new_inodes + counts.changed_names + counts.new_names;
        counts.new_inodes as usize * NODE_BYTES + changes as usize * BYTES_FOR_EACH_CHANGE
    }

    /// The bytes of a write, and the request that holds them.
    fn working_memory(&self) -> usize {
        4 * commit::WRITE_BYTES
    }

    fn commit(&self, changes: &ChangeSet) -> Result<Vec<Usage>> {
        self.require_writable()?;
        let Written { unsynced, orphans } = &mut *self.written.lock();
        for change in &changes.inodes {
            if change.attributes.links == 0 {
                orphans.insert(change.ino)
            } else {
                orphans.remove(&change.ino)
            };
        }
        changes.freed.iter().for_each(|ino| _ = orphans.remove(ino));
        self.session.lock().commit(changes, unsynced).inspect_err(|_| self.is_read_only.store(true, Relaxed))
    }

    fn flush(&self) -> Result<()> {
        let mut written = self.written.lock();
        while let Some(ino) = written.unsynced.pop_first() {
            match self.session.lock().fsync(ino) {
                // It is gone, the host's user may not open it, or it is of a kind that cannot be synced.
                Ok(()) | Err(Errno::ESTALE | Errno::ENOENT | Errno::EACCES | Errno::EINVAL) => {}
                Err(errno) => {
                    self.is_read_only.store(true, Relaxed);
                    return Err(errno);
                }
            }
        }
        if let Some(Ok(statistics)) = (!self.is_read_only()).then(|| self.session.lock().statistics()) {
            *self.statistics.lock() = statistics;
        }
        Ok(())
    }

    fn unmount(&self) -> Result<()> {
        let orphans = core::mem::take(&mut self.written.lock().orphans);
        self.session.lock().remove_orphans(orphans)
    }
}
