//! A disk's part in the recovery of commits over several. [`escrow_fs_api::resolve_in_doubt`] decides.

use alloc::boxed::Box;
use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, DiskId, Member, Result};

use crate::disk::Disk;
use crate::error::{Fault, MountError};
use crate::journal::{Journal, Pledge};
use crate::mount::open_unreplayed;

struct Unmounted<'a> {
    disk: Disk<'a>,
    id: DiskId,
    journal: Option<Journal>,
}

impl Unmounted<'_> {
    fn pledged(&self) -> Option<(&Journal, Pledge)> {
        self.journal.as_ref().and_then(|journal| Some((journal, journal.pledge()?)))
    }
}

fn report(fault: Fault) -> Errno {
    let error = MountError::from(fault);
    log::error!("ext: {error}");
    error.errno()
}

impl Member for Unmounted<'_> {
    fn id(&self) -> DiskId {
        self.id
    }

    fn pledge(&self) -> Option<escrow_fs_api::Pledge> {
        self.pledged().map(|(_, Pledge { link, binding, .. })| escrow_fs_api::Pledge { link, binding })
    }

    fn is_read_only(&self) -> bool {
        self.disk.device.is_read_only()
    }

    fn has_own_recovery(&self) -> bool {
        true
    }

    fn has_honoured(&self) -> Result<bool> {
        let (journal, pledge) = self.pledged().ok_or(Errno::EINVAL)?;
        journal.has_honoured(self.disk, pledge).map_err(report)
    }

    fn honour(&mut self) -> Result<()> {
        let (journal, pledge) = self.pledged().ok_or(Errno::EINVAL)?;
        journal.honour(self.disk, pledge).map_err(report)
    }

    fn drop_pledge(&mut self) -> Result<()> {
        self.journal.as_mut().ok_or(Errno::EINVAL)?.drop_pledge(self.disk).map_err(report)
    }
}

/// For [`escrow_fs_api::resolve_in_doubt`]. A disk that cannot be opened counts as missing: its own mount gives the reason.
pub fn member(device: &dyn BlockDevice) -> Option<Box<dyn Member + '_>> {
    let (_, superblock, journal) = open_unreplayed(device).ok()?;
    Some(Box::new(Unmounted { disk: Disk { device }, id: superblock.uuid(), journal }))
}

/// [`escrow_fs_api::resolve_in_doubt`], where all the disks hold ext. [`crate::Ext::mount`] refuses one that it leaves in doubt.
pub fn settle(devices: &[Arc<dyn BlockDevice>]) -> core::result::Result<(), MountError> {
    Ok(escrow_fs_api::resolve_in_doubt(devices.iter().filter_map(|device| member(&**device)))?)
}
