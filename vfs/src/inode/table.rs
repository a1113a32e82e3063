//! A file system's stored inodes that are in memory, so that all names of one file lead to one header.
//!
//! It is split by inode number, so that no lock is held for long and no table grows large.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use escrow_fs_api::Ino;
use escrow_sync::{Ref, SpinLock, Weak};
use hashbrown::{HashMap, HashSet};

use crate::Inode;

pub(crate) struct InodeTable {
    shards: Box<[SpinLock<Shard>]>,
    /// The shard that the next scan starts with.
    hand: AtomicUsize,
}

#[derive(Default)]
struct Shard {
    inodes: HashMap<Ino, Weak<Inode>>,
    /// Those that may have clean pages in memory.
    with_pages: HashSet<Ino>,
    /// Counts the inodes that have left.
    departures: u64,
}

/// That an inode was not in memory, and when.
pub(crate) struct Absent(u64);

impl InodeTable {
    pub fn new(shards: usize) -> Self {
        Self { shards: (0..shards).map(|_| SpinLock::default()).collect(), hand: AtomicUsize::new(0) }
    }

    fn shard(&self, ino: Ino) -> &SpinLock<Shard> {
        &self.shards[ino as usize % self.shards.len()]
    }

    pub fn get(&self, ino: Ino) -> Result<Ref<Inode>, Absent> {
        let shard = self.shard(ino).lock();
        shard.inodes.get(&ino).and_then(Weak::upgrade).ok_or(Absent(shard.departures))
    }

    /// Gives the inode to use in place of one that has just been read, which is that one unless another was
    /// first. `None` if it could have been loaded, changed, stored and dropped since it was absent.
    pub fn insert(
        &self,
        inode: &Ref<Inode>,
        since: Absent,
        is_fresh: impl FnOnce() -> bool,
    ) -> Option<Ref<Inode>> {
        let mut shard = self.shard(inode.ino).lock();
        shard.inodes.get(&inode.ino).and_then(Weak::upgrade).or_else(|| {
            (shard.departures == since.0 && is_fresh()).then(|| {
                shard.inodes.insert(inode.ino, Ref::downgrade(inode));
                inode.clone()
            })
        })
    }

    /// For an inode that is being stored for the first time.
    pub fn remember(&self, inode: &Ref<Inode>) {
        self.shard(inode.ino).lock().inodes.insert(inode.ino, Ref::downgrade(inode));
    }

    pub fn forget(&self, inode: &Inode) {
        let Shard { inodes, with_pages, departures } = &mut *self.shard(inode.ino).lock();
        if inodes.get(&inode.ino).is_some_and(|known| core::ptr::eq(known.as_ptr(), inode)) {
            inodes.remove(&inode.ino);
            with_pages.remove(&inode.ino);
            *departures += 1;
            if inodes.capacity() > 4 * inodes.len().max(16) {
                inodes.shrink_to(2 * inodes.len());
                with_pages.shrink_to(2 * with_pages.len());
            }
        }
    }

    pub fn set_has_pages(&self, inode: &Inode, has_pages: bool) {
        let Shard { inodes, with_pages, .. } = &mut *self.shard(inode.ino).lock();
        if inodes.get(&inode.ino).is_some_and(|known| core::ptr::eq(known.as_ptr(), inode)) {
            if has_pages {
                with_pages.insert(inode.ino)
            } else {
                with_pages.remove(&inode.ino)
            };
        }
    }

    /// Each inode that may have clean pages, from where the last scan stopped. The caller holds no lock.
    pub fn with_pages(&self) -> impl Iterator<Item = Ref<Inode>> {
        self.scan(|Shard { inodes, with_pages, .. }| {
            with_pages.iter().filter_map(|ino| inodes.get(ino).cloned()).collect()
        })
    }

    pub fn all(&self) -> impl Iterator<Item = Ref<Inode>> {
        self.scan(|shard| shard.inodes.values().cloned().collect())
    }

    fn scan(&self, choose: fn(&Shard) -> Vec<Weak<Inode>>) -> impl Iterator<Item = Ref<Inode>> {
        let first = self.hand.load(Relaxed);
        let chosen = move |step| {
            let index = (first + step) % self.shards.len();
            self.hand.store(index, Relaxed);
            choose(&self.shards[index].lock())
        };
        (1..=self.shards.len()).flat_map(chosen).filter_map(|inode| {
            escrow_sync::cond_resched();
            inode.upgrade()
        })
    }
}
