//! An ext disk's part in resolving in-doubt two-phase commits. [`escrow_fs_api::resolve_in_doubt`] decides.

use alloc::boxed::Box;
use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, DiskId, RecoveryParticipant, Result};

use crate::disk::Disk;
use crate::error::{Fault, MountError};
use crate::journal::{Journal, PrepareRecord};
use crate::mount::open_unreplayed;

struct Unmounted<'a> {
    disk: Disk<'a>,
    id: DiskId,
    journal: Option<Journal>,
}

impl Unmounted<'_> {
    fn prepared(&self) -> Option<(&Journal, PrepareRecord)> {
        self.journal.as_ref().and_then(|journal| Some((journal, journal.prepare_record()?)))
    }
}

fn report(fault: Fault) -> Errno {
    let error = MountError::from(fault);
    log::error!("ext: {error}");
    error.errno()
}

impl RecoveryParticipant for Unmounted<'_> {
    fn id(&self) -> DiskId {
        self.id
    }

    fn prepare_record(&self) -> Option<escrow_fs_api::PrepareRecord> {
        self.prepared().map(|(_, PrepareRecord { link, is_in_force, .. })| escrow_fs_api::PrepareRecord {
            link,
            is_in_force,
        })
    }

    fn is_read_only(&self) -> bool {
        self.disk.device.is_read_only()
    }

    fn has_own_recovery(&self) -> bool {
        true
    }

    fn has_committed(&self) -> Result<bool> {
        let (journal, record) = self.prepared().ok_or(Errno::EINVAL)?;
        journal.has_committed(self.disk, record).map_err(report)
    }

    fn commit_prepared(&mut self) -> Result<()> {
        let (journal, record) = self.prepared().ok_or(Errno::EINVAL)?;
        journal.commit_prepared(self.disk, record).map_err(report)
    }

    fn clear_prepare_record(&mut self) -> Result<()> {
        self.journal.as_mut().ok_or(Errno::EINVAL)?.clear_prepare_record(self.disk).map_err(report)
    }
}

/// For [`escrow_fs_api::resolve_in_doubt`]. A disk that cannot be opened counts as missing: its own mount gives the
/// reason.
pub fn recovery_participant(device: &dyn BlockDevice) -> Option<Box<dyn RecoveryParticipant + '_>> {
    let (_, superblock, journal) = open_unreplayed(device).ok()?;
    Some(Box::new(Unmounted { disk: Disk { device }, id: superblock.uuid(), journal }))
}

/// [`escrow_fs_api::resolve_in_doubt`], where all the disks hold ext. [`crate::Ext::mount`] refuses one that it
/// leaves in doubt.
pub fn resolve_in_doubt(devices: &[Arc<dyn BlockDevice>]) -> core::result::Result<(), MountError> {
    Ok(escrow_fs_api::resolve_in_doubt(devices.iter().filter_map(|device| recovery_participant(&**device)))?)
}
