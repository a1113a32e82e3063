//! Handing out blocks and inode numbers.
//!
//! Blocks come from a rotor that moves through the disk, so that all that one commit writes is adjacent and
//! takes few requests. A file that has blocks is continued where it ends, if it can be.

mod bitmap;
mod number_set;
mod pool;
mod reservations;
mod run_set;
pub mod staging;

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use escrow_abi::Errno;
use escrow_sync::{SpinLock, cond_resched, memory};
pub use number_set::NumberSet;
pub use pool::by_group;
use pool::{Pause, Pool, Search};
pub use reservations::{MetadataBounds, Reservations};
pub use run_set::RunSet;

use crate::Ext;
use crate::block_view::BlockView;
use crate::error::Result;
use crate::format::groups::{Descriptor, Resource};

/// A longer request is content with a free run of this many blocks.
const GOOD_RUN: u64 = 256;
/// The most blocks left free after a growing file, for it to continue in.
const HEADROOM: u64 = 2048;

pub struct Space {
    blocks: SpinLock<Pool>,
    inodes: SpinLock<Pool>,
    rotor: AtomicU64,
    pub reservations: SpinLock<Reservations>,
    staging: SpinLock<staging::Staging>,
}

impl Space {
    /// Verifies every group descriptor. The superblock's free counts are stale after a crash of Linux.
    pub fn read(view: BlockView, journal_capacity: Option<u64>) -> Result<Self> {
        let geometry = view.geometry;
        let resources = [Resource::Blocks, Resource::Inodes];
        let pool = |resource: Resource| {
            Pool::new(resource.first(geometry), resource.per_group(geometry), geometry.groups as usize)
        };
        let mut pools = [pool(resources[0])?, pool(resources[1])?];
        let mut free = [0; 2];
        for group in 0..geometry.groups {
            cond_resched();
            let descriptor = Descriptor::read(view, group)?;
            descriptor.verify(geometry)?;
            for ((resource, pool), free) in resources.iter().zip(&mut pools).zip(&mut free) {
                pool.add_group(descriptor.get(resource.free()));
                *free += u64::from(descriptor.get(resource.free()));
            }
        }
        let [blocks, inodes] = pools.map(SpinLock::new);
        let reservations = SpinLock::new(Reservations::new(
            geometry,
            free[0] * geometry.blocks_per_cluster,
            free[1],
            journal_capacity,
        ));
        Ok(Self { blocks, inodes, rotor: AtomicU64::new(0), reservations, staging: SpinLock::default() })
    }

    fn pool(&self, resource: Resource) -> &SpinLock<Pool> {
        if resource == Resource::Blocks { &self.blocks } else { &self.inodes }
    }

    /// While readers are kept out for a commit, and before [`Self::mark_committed`].
    pub fn note_commit(&self) {
        self.blocks.lock().commits += 1;
        self.inodes.lock().commits += 1;
    }

    /// Enters what the last commit has begun and ceased to use.
    pub fn mark_committed(&self, resource: Resource, gained: &NumberSet, lost: &NumberSet) {
        gained.iter().for_each(|numbers| self.pool(resource).lock().mark_committed(numbers));
        lost.iter().for_each(|numbers| self.pool(resource).lock().free(numbers));
    }

    /// Gives back numbers that were handed out.
    pub fn release(&self, resource: Resource, numbers: Range<u64>) {
        self.pool(resource).lock().release(numbers);
    }
}

/// Where a file would like its next blocks.
#[derive(Clone, Copy, Default)]
pub struct Goal {
    /// Zero for anywhere.
    pub block: u64,
    /// If the file is being appended to, how many blocks it has.
    pub grown: u64,
}

impl Ext {
    fn search(
        &self,
        resource: Resource,
        search: impl Fn(&mut Pool, &mut usize) -> Search,
    ) -> Result<Option<Range<u64>>> {
        let (pool, mut step) = (self.space.pool(resource), 0);
        loop {
            let outcome = search(&mut pool.lock(), &mut step);
            match outcome {
                Ok(found) => return Ok(found),
                Err(Pause::Breather) => cond_resched(),
                Err(Pause::Unloaded(group)) => self.load(resource, group)?,
            }
        }
    }

    fn load(&self, resource: Resource, group: u32) -> Result<()> {
        // Blocks are taken only by write-back, which has its reserve.
        if resource == Resource::Inodes {
            memory::require(self.volume.geometry.block_size)?;
        }
        // No commit may be published between reading the bitmap and loading it.
        let _published = self.published.read();
        let descriptor = Descriptor::read(self.view(), group)?;
        let bitmap = descriptor.bitmap(self.view(), resource)?;
        self.space.pool(resource).lock().load(group, &bitmap, descriptor.get(resource.free()))
    }

    /// Takes between one and `want` adjacent blocks, in memory.
    pub(crate) fn take_blocks(&self, goal: Goal, want: u64) -> Result<Range<u64>> {
        let rotor = &self.space.rotor;
        if goal.block != 0
            && let Some(blocks) = self.search(Resource::Blocks, |pool, _| pool.take_at(goal.block, want))?
        {
            return Ok(blocks);
        }
        let from = rotor.load(Relaxed);
        for least in [GOOD_RUN, GOOD_RUN / 16, 1].map(|least| least.min(want)) {
            if let Some(blocks) =
                self.search(Resource::Blocks, |pool, step| pool.take_after(from, least, want, step))?
            {
                rotor.store(blocks.end + goal.grown.min(HEADROOM), Relaxed);
                return Ok(blocks);
            }
        }
        Err(Errno::ENOSPC.into())
    }

    /// Takes the first free inode of the parent's group or a later one, which keeps the tables dense.
    pub(crate) fn take_inode(&self, parent: u32) -> Result<u64> {
        let from =
            parent.saturating_sub(1) - parent.saturating_sub(1) % self.volume.geometry.inodes_per_group + 1;
        let taken = self
            .search(Resource::Inodes, |pool, step| pool.take_after(from.into(), 1, 1, step))?
            .ok_or(Errno::ENOSPC)?;
        self.space.reservations.lock().reserved_inodes += 1;
        Ok(taken.start)
    }

    pub(crate) fn release_inode(&self, ino: u64) {
        self.space.release(Resource::Inodes, ino..ino + 1);
        self.space.reservations.lock().reserved_inodes -= 1;
    }
}
