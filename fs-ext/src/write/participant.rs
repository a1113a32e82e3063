//! A commit in two phases. It is an ordinary one, with a pledge made before its commit block and dropped after.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;

use escrow_abi::Errno;
use escrow_fs_api::{ChangeSet, Link, Participant, Usage};
use escrow_sync::MutexGuard;

use super::{Draft, Writer};
use crate::Ext;
use crate::disk::Disk;
use crate::error::Result;
use crate::journal::Journal;

pub struct Part<'a> {
    ext: &'a Ext,
    writer: MutexGuard<'a, Writer>,
    changes: &'a ChangeSet,
    prepared: Option<(Draft<'a>, Vec<Usage>)>,
    finished: bool,
}

impl<'a> Part<'a> {
    pub fn new(ext: &'a Ext, writer: MutexGuard<'a, Writer>, changes: &'a ChangeSet) -> Self {
        Self { ext, writer, changes, prepared: None, finished: false }
    }

    fn with_journal(&mut self, step: impl FnOnce(&mut Journal, Disk) -> Result<()>) -> Result<()> {
        step(&mut *self.ext.journal()?, self.ext.view().disk())
    }

    fn write_and_pledge(&mut self, link: Link) -> Result<()> {
        let (mut draft, usage) = self.writer.draft(self.ext, self.changes)?;
        self.writer.make_room(&mut draft)?;
        draft.write_out()?;
        self.prepared = Some((draft, usage));
        self.with_journal(|journal, disk| {
            journal.start(disk)?;
            disk.flush()?;
            journal.make_pledge(disk, link)
        })
    }
}

impl Participant for Part<'_> {
    fn prepare(&mut self, link: Link) -> escrow_fs_api::Result<()> {
        self.write_and_pledge(link).map_err(|fault| self.ext.stop_writing(fault))
    }

    fn commit(&mut self) -> escrow_fs_api::Result<()> {
        self.prepared.as_ref().ok_or(Errno::EINVAL)?;
        self.with_journal(|journal, disk| journal.write_commit(disk).and_then(|()| disk.flush()))
            .map_err(|fault| self.ext.stop_writing(fault))
    }

    fn finish(mut self: Box<Self>) -> escrow_fs_api::Result<Vec<Usage>> {
        let (draft, usage) = mem::take(&mut self.prepared).ok_or(Errno::EINVAL)?;
        self.with_journal(Journal::drop_pledge).map_err(|fault| self.ext.stop_writing(fault))?;
        self.writer.publish(draft);
        self.finished = true;
        Ok(usage)
    }
}

impl Drop for Part<'_> {
    fn drop(&mut self) {
        if !self.finished && self.ext.require_writable().is_ok() {
            self.ext.stop_writing(Errno::EIO.into());
        }
    }
}
