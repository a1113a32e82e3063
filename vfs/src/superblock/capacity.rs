//! The size of a tmpfs, once a remount has changed it.
//!
//! From then on each party has the limits of the version that it sees, so the superblock enforces them, and not the
//! file system. What is in use is the same for all, as free space is on a disk.

use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_fs_api::Statistics;
use escrow_txn::Transaction;

use crate::{Result, Superblock, Tmpfs};

#[derive(Clone)]
pub struct Capacity {
    pub pages: u64,
    pub inodes: u64,
    /// All options of the type, as `/proc/mounts` shows them with this size.
    pub data: Arc<str>,
}

pub(crate) enum Resource {
    Pages,
    Inodes,
}

impl Capacity {
    fn holds(&self, tmpfs: &Tmpfs) -> bool {
        let (pages, inodes) = tmpfs.used();
        pages <= self.pages && inodes <= self.inodes
    }
}

impl Superblock {
    /// `EINVAL` unless it is a tmpfs that `capacity` would hold.
    pub(crate) fn prepare_to_resize(&self, capacity: &Capacity) -> Result<()> {
        self.tmpfs.as_ref().filter(|tmpfs| capacity.holds(tmpfs)).ok_or(Errno::EINVAL)?.lift_limits();
        Ok(())
    }

    /// `ENOSPC` if what the caller has just reserved is too much.
    #[inline]
    pub(crate) fn require_capacity(&self, view: Option<&Transaction>, of: Resource) -> Result<()> {
        let Some(tmpfs) = self.tmpfs.as_ref().filter(|tmpfs| tmpfs.has_lifted_limits()) else {
            return Ok(());
        };
        let ((pages, inodes), most) = (tmpfs.used(), self.statistics_for(view));
        let fits = match of {
            Resource::Pages => pages <= most.blocks,
            Resource::Inodes => inodes <= most.inodes,
        };
        if fits { Ok(()) } else { Err(Errno::ENOSPC) }
    }

    /// With the size that `view` sees.
    pub fn statistics_for(&self, view: Option<&Transaction>) -> Statistics {
        match self
            .tmpfs
            .as_ref()
            .zip(self.resized.peek(view, |it| it.as_ref().map(|it| (it.pages, it.inodes))))
        {
            Some((tmpfs, (pages, inodes))) => tmpfs.statistics_within(pages, inodes),
            None => self.statistics(),
        }
    }

    /// The options of its own type, as `view` sees them.
    pub(crate) fn data(&self, view: Option<&Transaction>) -> Arc<str> {
        self.resized.glance(view).map_or_else(|| self.options.data.as_str().into(), |capacity| capacity.data)
    }
}
