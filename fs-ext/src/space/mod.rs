//! Handing out blocks and inode numbers.
//!
//! Blocks come from a rotor that moves through the disk, so that all that one commit writes is adjacent and
//! takes few requests. A file that has blocks is continued where it ends, if it can be.

mod pool;
mod room;
mod runs;
pub mod staging;

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use escrow_abi::Errno;
use escrow_sync::SpinLock;
pub use pool::by_group;
use pool::{Pool, Search, Unloaded};
pub use room::{Room, Seen};
pub use runs::Runs;

use crate::Ext;
use crate::error::Result;
use crate::format::groups::{Descriptor, Resource};
use crate::view::View;

/// A longer request is content with a free run of this many blocks.
const GOOD_RUN: u64 = 256;
/// The most blocks left free after a growing file, for it to continue in.
const HEADROOM: u64 = 2048;

pub struct Space {
    blocks: SpinLock<Pool>,
    inodes: SpinLock<Pool>,
    rotor: AtomicU64,
    pub room: SpinLock<Room>,
    staging: SpinLock<staging::Staging>,
}

impl Space {
    /// Verifies every group descriptor. The superblock's free counts are stale after a crash of Linux.
    pub fn read(view: View, journal_capacity: Option<u64>) -> Result<Self> {
        let geometry = view.geometry;
        let resources = [Resource::Blocks, Resource::Inodes];
        let mut pools =
            resources.map(|resource| Pool::new(resource.first(geometry), resource.per_group(geometry)));
        let mut free = [0; 2];
        for group in 0..geometry.groups {
            let descriptor = Descriptor::read(view, group)?;
            descriptor.verify(geometry)?;
            for ((resource, pool), free) in resources.iter().zip(&mut pools).zip(&mut free) {
                pool.add_group(descriptor.get(resource.free()));
                *free += u64::from(descriptor.get(resource.free()));
            }
        }
        let [blocks, inodes] = pools.map(SpinLock::new);
        let room = SpinLock::new(Room::new(
            geometry,
            free[0] * geometry.blocks_per_cluster,
            free[1],
            journal_capacity,
        ));
        Ok(Self { blocks, inodes, rotor: AtomicU64::new(0), room, staging: SpinLock::default() })
    }

    fn pool(&self, resource: Resource) -> &SpinLock<Pool> {
        if resource == Resource::Blocks { &self.blocks } else { &self.inodes }
    }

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
    fn search(&self, resource: Resource, search: impl Fn(&mut Pool) -> Search) -> Result<Option<Range<u64>>> {
        let pool = self.space.pool(resource);
        loop {
            let outcome = search(&mut pool.lock());
            let Err(Unloaded(group)) = outcome else { return Ok(outcome.unwrap_or_default()) };
            // No commit may be published between reading the bitmap and loading it.
            let _published = self.published.read();
            let bitmap = Descriptor::read(self.view(), group)?.bitmap(self.view(), resource)?;
            pool.lock().load(group, &bitmap)?;
        }
    }

    /// Takes between one and `want` adjacent blocks, in memory.
    pub(crate) fn take_blocks(&self, goal: Goal, want: u64) -> Result<Range<u64>> {
        let rotor = &self.space.rotor;
        if goal.block != 0
            && let Some(blocks) = self.search(Resource::Blocks, |pool| pool.take_at(goal.block, want))?
        {
            return Ok(blocks);
        }
        for least in [GOOD_RUN, GOOD_RUN / 16, 1].map(|least| least.min(want)) {
            if let Some(blocks) =
                self.search(Resource::Blocks, |pool| pool.take_after(rotor.load(Relaxed), least, want))?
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
        let taken =
            self.search(Resource::Inodes, |pool| pool.take_after(from.into(), 1, 1))?.ok_or(Errno::ENOSPC)?;
        self.space.room.lock().reserved_inodes += 1;
        Ok(taken.start)
    }

    pub(crate) fn release_inode(&self, ino: u64) {
        self.space.release(Resource::Inodes, ino..ino + 1);
        self.space.room.lock().reserved_inodes -= 1;
    }
}
