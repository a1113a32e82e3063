//! Two-phase commit: an ordinary commit, with a prepare record written before its commit block and cleared after.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;

use escrow_abi::Errno;
use escrow_fs_api::{ChangeSet, Participant, RingLink, Usage};
use escrow_sync::MutexGuard;

use super::{PendingCommit, Writer};
use crate::Ext;
use crate::disk::Disk;
use crate::error::Result;
use crate::journal::Journal;

pub struct ExtParticipant<'a> {
    ext: &'a Ext,
    writer: MutexGuard<'a, Writer>,
    changes: &'a ChangeSet,
    prepared: Option<(PendingCommit<'a>, Vec<Usage>)>,
    finished: bool,
}

impl<'a> ExtParticipant<'a> {
    pub fn new(ext: &'a Ext, writer: MutexGuard<'a, Writer>, changes: &'a ChangeSet) -> Self {
        Self { ext, writer, changes, prepared: None, finished: false }
    }

    fn with_journal(&mut self, step: impl FnOnce(&mut Journal, Disk) -> Result<()>) -> Result<()> {
        step(&mut *self.ext.journal()?, self.ext.view().disk())
    }

    fn write_and_prepare(&mut self, link: RingLink) -> Result<()> {
        let (mut pending, usage) = self.writer.build(self.ext, self.changes)?;
        self.writer.make_log_space(&mut pending)?;
        pending.write_out()?;
        self.prepared = Some((pending, usage));
        self.with_journal(|journal, disk| {
            journal.start(disk)?;
            disk.flush()?;
            journal.write_prepare_record(disk, link)
        })
    }
}

impl Participant for ExtParticipant<'_> {
    fn prepare(&mut self, link: RingLink) -> escrow_fs_api::Result<()> {
        self.write_and_prepare(link).map_err(|fault| self.ext.stop_writing(fault))
    }

    fn commit(&mut self) -> escrow_fs_api::Result<()> {
        self.prepared.as_ref().ok_or(Errno::EINVAL)?;
        self.with_journal(|journal, disk| journal.write_commit(disk).and_then(|()| disk.flush()))
            .map_err(|fault| self.ext.stop_writing(fault))
    }

    fn finish(mut self: Box<Self>) -> escrow_fs_api::Result<Vec<Usage>> {
        let (pending, usage) = mem::take(&mut self.prepared).ok_or(Errno::EINVAL)?;
        self.with_journal(Journal::clear_prepare_record).map_err(|fault| self.ext.stop_writing(fault))?;
        self.writer.publish(pending);
        self.finished = true;
        Ok(usage)
    }
}

impl Drop for ExtParticipant<'_> {
    fn drop(&mut self) {
        if !self.finished && self.ext.require_writable().is_ok() {
            self.ext.stop_writing(Errno::EIO.into());
        }
    }
}
