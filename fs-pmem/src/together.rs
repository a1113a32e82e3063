//! Commits over several disks: taking part in one, and in its recovery.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::{ChangeSet, DiskId, Link, Member, Participant, PersistentMemory, Pledge, Result, Usage};
use escrow_sync::{MutexGuard, cond_resched};

use crate::Pmem;
use crate::commit::{Appended, Draft};
use crate::format::Geometry;
use crate::journal::{Journal, State};
use crate::medium::Medium;

/// An ordinary commit, whose journal goes through two more states.
pub struct Joined<'a> {
    fs: &'a Pmem,
    changes: &'a ChangeSet,
    /// `None` once it has finished.
    held: Option<(Draft<'a>, MutexGuard<'a, Journal>)>,
    prepared: Option<Appended>,
}

impl<'a> Joined<'a> {
    pub fn new(fs: &'a Pmem, changes: &'a ChangeSet) -> Result<Self> {
        Ok(Self { fs, changes, held: Some((Draft::new(fs, changes)?, fs.journal.lock())), prepared: None })
    }
}

impl Participant for Joined<'_> {
    fn prepare(&mut self, link: Link) -> Result<()> {
        let (draft, journal) = self.held.as_mut().ok_or(Errno::EINVAL)?;
        // An earlier pledge may still bind, if its commit failed.
        self.fs.require_writable()?;
        journal.put_pledge(&self.fs.medium, link);
        self.prepared = Some(self.fs.append(draft.additions(), Some(journal), cond_resched)?);
        journal.set(&self.fs.medium, State::Prepared);
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        let ((_, journal), prepared) = self.held.as_mut().zip(self.prepared.as_ref()).ok_or(Errno::EINVAL)?;
        journal.set(&self.fs.medium, State::Honoured);
        self.fs.mark(prepared, cond_resched);
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<Vec<Usage>> {
        let (draft, mut journal) = self.held.take().ok_or(Errno::EINVAL)?;
        journal.drop_pledge(&self.fs.medium);
        drop(journal);
        draft.publish();
        self.fs.usages(self.changes)
    }
}

impl Drop for Joined<'_> {
    fn drop(&mut self) {
        if self.held.is_some() {
            self.fs.stop_writing(Errno::EIO);
        }
    }
}

struct Unmounted {
    medium: Medium,
    id: DiskId,
    journal: Journal,
    link: Option<Link>,
}

impl Member for Unmounted {
    fn id(&self) -> DiskId {
        self.id
    }

    fn pledge(&self) -> Option<Pledge> {
        self.link.map(|link| Pledge { link, binding: true })
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn has_own_recovery(&self) -> bool {
        false
    }

    fn has_honoured(&self) -> Result<bool> {
        Ok(self.journal.state == State::Honoured)
    }

    fn honour(&mut self) -> Result<()> {
        self.journal.set(&self.medium, State::Honoured);
        Ok(())
    }

    fn drop_pledge(&mut self) -> Result<()> {
        self.journal.drop_pledge(&self.medium);
        self.link = None;
        Ok(())
    }
}

/// For [`escrow_fs_api::resolve_in_doubt`]. A device that cannot be opened counts as missing: its own mount gives the reason.
pub fn member<'a>(device: Arc<dyn PersistentMemory>) -> Option<Box<dyn Member + 'a>> {
    let (id, medium) = (Geometry::read(&*device).ok()?.id, Medium::new(device));
    let journal = Journal::read(&medium).ok()?;
    Some(Box::new(Unmounted { link: journal.pledge(&medium).ok()?, medium, id, journal }))
}
