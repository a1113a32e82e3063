//! Giving memory back. The caller is in no call and holds no lock.

use alloc::vec;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use escrow_abi::Errno;
use escrow_sync::{Ref, epoch, machine, memory};

use crate::directory::{Cursor, Sweep};
use crate::{Inode, Result, Vfs};

/// The eighths of memory that each reclaim in turn asks for. Others may take what one has freed, and a call that
/// has failed has let go of all that it had, which may be megabytes.
const RECLAIMS: [usize; 3] = [0, 1, 2];

/// A pass over the names is due after one that may be evictable for each so many bytes of memory.
const BYTES_FOR_EACH_NEWS: usize = 512 << 10;
/// It is due in any case after this many times as long as the last took, since a closed file is no news.
const IDLE_PASSES: u64 = 20;

/// When the next pass over the names is worth making.
#[derive(Default)]
pub(crate) struct Shrinker {
    /// The names and inodes that have been loaded, stored or let go by a transaction since the last.
    news: AtomicUsize,
    next_pass: AtomicU64,
}

impl Shrinker {
    /// It stops counting once a pass is due, so that CPUs seldom write to the line.
    #[inline]
    pub fn note_evictable(&self, count: usize) {
        if self.news.load(Relaxed) < memory::total() / BYTES_FOR_EACH_NEWS {
            self.news.fetch_add(count, Relaxed);
        }
    }
}

/// Runs `work` again, after a reclaim, while it fails for want of memory.
#[inline]
pub(crate) fn with_reclaim<R>(work: impl FnMut() -> Result<R>) -> Result<R> {
    with_reclaim_if(true, work)
}

#[inline]
pub(crate) fn with_reclaim_if<R>(may_reclaim: bool, mut work: impl FnMut() -> Result<R>) -> Result<R> {
    let mut reclaims = 0..RECLAIMS.len();
    loop {
        match work() {
            Err(Errno::ENOMEM) if may_reclaim => {
                let eighths = RECLAIMS[reclaims.next().ok_or(Errno::ENOMEM)?];
                machine::get().reclaim(memory::total() / 8 * eighths)
            }
            outcome => return outcome,
        }
    }
}

impl Vfs {
    /// Drops up to about `wanted` cached pages that a disk also has. Those not used since the last pass go first.
    pub fn evict_pages(&self, wanted: usize) -> usize {
        let (disks, mut freed) = (self.disks(), 0);
        for inode in disks.iter().chain(&disks).flat_map(|sb| sb.inodes.with_pages()) {
            freed += inode.evict_pages(wanted - freed);
            if freed >= wanted {
                break;
            }
        }
        freed
    }

    /// Pages of committed file data in memory that a disk has, or soon will.
    pub fn cached_pages(&self) -> usize {
        self.disks().iter().flat_map(|sb| sb.inodes.all()).map(|inode| inode.pages_in_memory()).sum()
    }

    /// Bytes in the file systems' own caches of metadata.
    pub fn cached_metadata(&self) -> u64 {
        self.disks().iter().map(|sb| sb.fs.cached_bytes()).sum()
    }

    /// As [`Vfs::evict_names`], unless too little has happened since the last pass to pay for another. A pass looks
    /// at every name, and a large transaction may pin nearly all of them.
    pub fn shrink_names(&self) {
        let Shrinker { news, next_pass } = &self.shrinker;
        if news.load(Relaxed) >= memory::total() / BYTES_FOR_EACH_NEWS
            || machine::get().now() >= next_pass.load(Relaxed)
        {
            return self.evict_names();
        }
        self.windows.clear();
        self.disks().iter().for_each(|sb| sb.fs.drop_cache());
    }

    /// Drops the names and inodes that nothing uses and that can be found again.
    pub fn evict_names(&self) {
        let start = machine::get().now();
        self.shrinker.news.store(0, Relaxed);
        self.windows.clear();
        for root in self.superblocks.roots() {
            root.sb.fs.drop_cache();
            self.evict_below(root);
        }
        epoch::flush();
        self.dcache.catch_up_everywhere();
        self.shrinker.next_pass.store(start + (machine::get().now() - start) * IDLE_PASSES, Relaxed);
    }

    /// Leaves first, and with no recursion, since a tree may be deeper than any stack.
    fn evict_below(&self, root: Ref<Inode>) {
        let sweep = if root.sb.is_volatile() { Sweep::Absent } else { Sweep::Unused };
        let mut path = vec![(root, Cursor::default())];
        while let Some((dir, cursor)) = path.last_mut() {
            match dir.directory().and_then(|directory| directory.next_subdirectory(cursor)) {
                Some(child) => path.push((child, Cursor::default())),
                None => {
                    let dir = path.pop().map(|(dir, _)| dir);
                    dir.as_ref()
                        .and_then(|dir| dir.directory())
                        .inspect(|directory| self.sweep(directory, sweep));
                }
            }
        }
    }
}
