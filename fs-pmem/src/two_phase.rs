//! Taking part in a two-phase commit, and in resolving one that is in doubt.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::{
    ChangeSet, DiskId, Participant, PersistentMemory, PrepareRecord, RecoveryParticipant, Result, RingLink,
    Usage,
};
use escrow_sync::{MutexGuard, cond_resched};

use crate::Pmem;
use crate::commit::{Appended, PendingCommit};
use crate::format::Geometry;
use crate::journal::{Journal, State};
use crate::nvdimm::Nvdimm;

/// An ordinary commit, whose journal goes through two more states.
pub struct PmemParticipant<'a> {
    fs: &'a Pmem,
    changes: &'a ChangeSet,
    /// `None` once it has finished.
    pending: Option<PendingCommit<'a>>,
    /// The journal is locked only once every device has locked its inodes, which keeps the lock order.
    prepared: Option<(Appended, MutexGuard<'a, Journal>)>,
}

impl<'a> PmemParticipant<'a> {
    pub fn new(fs: &'a Pmem, changes: &'a ChangeSet) -> Result<Self> {
        Ok(Self { fs, changes, pending: Some(PendingCommit::new(fs, changes)?), prepared: None })
    }
}

impl Participant for PmemParticipant<'_> {
    fn prepare(&mut self, link: RingLink) -> Result<()> {
        let (pending, mut journal) = (self.pending.as_ref().ok_or(Errno::EINVAL)?, self.fs.journal.lock());
        // An earlier prepare record may still be in force, if its commit failed.
        self.fs.require_writable()?;
        journal.write_prepare_record(&self.fs.nvdimm, link);
        let appended = self.fs.append(pending.additions(), Some(&mut journal), cond_resched)?;
        journal.set(&self.fs.nvdimm, State::Prepared);
        self.prepared = Some((appended, journal));
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        let (prepared, journal) = self.prepared.as_mut().ok_or(Errno::EINVAL)?;
        journal.set(&self.fs.nvdimm, State::CommittedInRing);
        self.fs.mark(prepared, cond_resched);
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<Vec<Usage>> {
        let (_, mut journal) = self.prepared.take().ok_or(Errno::EINVAL)?;
        let pending = self.pending.take().ok_or(Errno::EINVAL)?;
        journal.clear_prepare_record(&self.fs.nvdimm);
        drop(journal);
        pending.publish();
        self.fs.usages(self.changes)
    }
}

impl Drop for PmemParticipant<'_> {
    fn drop(&mut self) {
        if self.pending.is_some() {
            self.fs.stop_writing(Errno::EIO);
        }
    }
}

struct Unmounted {
    nvdimm: Nvdimm,
    id: DiskId,
    journal: Journal,
    link: Option<RingLink>,
}

impl RecoveryParticipant for Unmounted {
    fn id(&self) -> DiskId {
        self.id
    }

    fn prepare_record(&self) -> Option<PrepareRecord> {
        self.link.map(|link| PrepareRecord { link, is_in_force: true })
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn has_own_recovery(&self) -> bool {
        false
    }

    fn has_committed(&self) -> Result<bool> {
        Ok(self.journal.state == State::CommittedInRing)
    }

    fn commit_prepared(&mut self) -> Result<()> {
        self.journal.set(&self.nvdimm, State::CommittedInRing);
        Ok(())
    }

    fn clear_prepare_record(&mut self) -> Result<()> {
        self.journal.clear_prepare_record(&self.nvdimm);
        self.link = None;
        Ok(())
    }
}

/// For [`escrow_fs_api::resolve_in_doubt`]. A device that cannot be opened counts as missing: its own mount gives the
/// reason.
pub fn recovery_participant<'a>(
    device: Arc<dyn PersistentMemory>,
) -> Option<Box<dyn RecoveryParticipant + 'a>> {
    let (id, nvdimm) = (Geometry::read(&*device).ok()?.id, Nvdimm::new(device));
    let journal = Journal::read(&nvdimm).ok()?;
    Some(Box::new(Unmounted { link: journal.prepare_record(&nvdimm).ok()?, nvdimm, id, journal }))
}
