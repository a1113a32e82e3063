//! Commits.
//!
//! 1. Build a pending commit, and write its data and fresh metadata home, and the rest of it to the log. Flush.
//! 2. Write the commit block. Flush.
//! 3. Publish: point readers to the logged blocks, and release what was freed.
//!
//! The logged blocks go home at a later checkpoint. Until step 3 readers see none of it, so a failure leaves
//! them with the state before.

mod apply;
mod data;
mod groups;
mod journal_growth;
mod orphans;
mod pending_commit;
mod publish;
mod spill;
mod two_phase;

use alloc::vec::Vec;
use core::mem;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_fs_api::{ChangeSet, Staged, Usage};
use escrow_sync::{MutexGuard, cond_resched};
pub use journal_growth::step_blocks;
use orphans::Orphans;
pub use pending_commit::PendingCommit;
pub use spill::EXTENSION_STEP;
pub use two_phase::ExtParticipant;

use crate::Ext;
use crate::error::{Result, ensure};
use crate::format::features::Features;
use crate::format::groups::Resource;
use crate::format::superblock::Superblock;
use crate::journal::Journal;

/// A commit starts with a checkpoint if this many blocks are in the log, and ends with one at twice as many.
const MAX_LOGGED: usize = 2048;

pub struct Writer {
    /// As last committed.
    superblock: Superblock,
    orphans: Orphans,
    /// Tickets of the last commit, which can be read until it has returned. Only a later one frees their blocks.
    used_up: Vec<Staged>,
    /// For new inodes. It differs between commits, and so between the lives of one inode number.
    generation: u32,
    /// Whether the superblock on the disk says that it is in use.
    active: bool,
    was_clean: bool,
    pub omits_first_flush: bool,
}

impl Writer {
    pub fn new(superblock: Superblock) -> Self {
        Self {
            active: superblock.features().contains(Features::NEEDS_RECOVERY),
            was_clean: superblock.is_clean(),
            superblock,
            orphans: Orphans::default(),
            used_up: Vec::new(),
            generation: (escrow_sync::machine::get().wall_clock() >> 10) as u32,
            omits_first_flush: false,
        }
    }

    fn mark(&mut self, ext: &Ext, active: bool) -> Result<()> {
        self.superblock.set_feature(Features::NEEDS_RECOVERY, active && ext.journal.is_some());
        self.superblock.set_clean(self.was_clean && (!active || ext.journal.is_some()));
        self.superblock.store(ext.view().disk())?;
        self.active = active;
        Ok(())
    }

    fn activate(&mut self, ext: &Ext) -> Result<()> {
        if self.active { Ok(()) } else { self.mark(ext, true) }
    }

    /// Leaves the disk clean.
    pub fn close(&mut self, ext: &Ext) -> Result<()> {
        if ext.broken.load(Relaxed) {
            return Err(Errno::EIO.into());
        }
        if !self.active {
            return Ok(());
        }
        ext.checkpoint()?;
        let (blocks, inodes) = PendingCommit::new(ext, &self.superblock).free_counts();
        self.superblock.set_free(blocks, inodes);
        self.mark(ext, false)
    }

    /// Deals with what a crash left over.
    pub fn recover(&mut self, ext: &Ext) -> Result<()> {
        self.shrink_journal(ext)?;
        while self.superblock.first_orphan() != 0
            || self.superblock.features().contains(Features::ORPHAN_PRESENT)
        {
            self.activate(ext)?;
            let mut pending = PendingCommit::new(ext, &self.superblock);
            orphans::clean_up(&mut pending)?;
            self.finish(pending)?;
        }
        self.close(ext)
    }

    pub fn commit(&mut self, ext: &Ext, changes: &ChangeSet) -> Result<Vec<Usage>> {
        let (pending, usage) = self.build(ext, changes)?;
        self.finish(pending)?;
        Ok(usage)
    }

    fn build<'a>(&mut self, ext: &'a Ext, changes: &ChangeSet) -> Result<(PendingCommit<'a>, Vec<Usage>)> {
        self.activate(ext)?;
        for staged in mem::take(&mut self.used_up) {
            cond_resched();
            ext.forget_ticket(staged);
        }
        self.generation = self.generation.wrapping_add(1);
        let mut pending = PendingCommit::new(ext, &self.superblock);
        let usage = apply::change_set(&mut pending, &mut self.orphans, self.generation, changes)?;
        Ok((pending, usage))
    }

    fn finish(&mut self, mut pending: PendingCommit) -> Result<()> {
        self.make_log_space(&mut pending)?;
        pending.write_out()?;
        let (ext, disk) = (pending.ext, pending.ext.view().disk());
        if let Ok(mut journal) = ext.journal() {
            journal.start(disk)?;
            if !self.omits_first_flush {
                disk.flush()?;
            }
            journal.write_commit(disk)?;
        } else if pending.has_spilled {
            return self.finish_from_extension(pending);
        } else {
            disk.flush()?;
            pending.overwrite_homes()?;
        }
        disk.flush()?;
        self.publish(pending);
        Ok(())
    }

    /// With no journal, the old blocks of a large commit have nowhere to wait. So readers move on first, to the
    /// extension.
    fn finish_from_extension(&mut self, mut pending: PendingCommit) -> Result<()> {
        let (ext, extension) = (pending.ext, pending.overlay.spilled.runs.clone());
        ext.view().disk().flush()?;
        pending.make_visible();
        ext.checkpoint()?;
        for run in extension.iter() {
            cond_resched();
            ext.space.release(Resource::Blocks, run.blocks());
        }
        self.used_up = mem::take(&mut pending.tickets);
        self.take_over(pending);
        Ok(())
    }

    fn make_log_space(&mut self, pending: &mut PendingCommit) -> Result<()> {
        pending.drop_freed();
        let ext = pending.ext;
        if ext.journal.is_none() {
            return Ok(());
        }
        // One more, for the journal's own inode if it grows.
        let (blocks, revokes) = (pending.logged_bound() + 1, pending.spilled_then_freed().count());
        let logged = ext.volume.logged.lock().len();
        if logged >= MAX_LOGGED || ext.journal()?.shortfall(blocks, revokes + logged) > 0 {
            ext.checkpoint()?;
        }
        let extra = ext.journal()?.shortfall(blocks, revokes);
        if extra == 0 { Ok(()) } else { self.grow_journal(pending, extra) }
    }

    /// The commit is durable by now, so trouble in tidying up does not fail it.
    fn publish(&mut self, mut pending: PendingCommit) {
        let ext = pending.ext;
        self.used_up = mem::take(&mut pending.tickets);
        pending.make_visible();
        self.take_over(pending);
        // The map of a large commit may take memory only while that commit's reservation lasts.
        let is_large = ext.volume.logged.lock().len() >= 2 * MAX_LOGGED;
        let checkpoint = if is_large { ext.checkpoint() } else { Ok(()) };
        if let Err(fault) = checkpoint.and_then(|()| self.shrink_journal(ext)) {
            ext.stop_writing(fault);
        }
    }

    /// Carries on from a pending commit that readers see.
    fn take_over(&mut self, pending: PendingCommit) {
        self.superblock = pending.superblock.clone();
        pending.ext.broken.store(false, Relaxed);
        pending.release();
    }
}

impl Ext {
    fn journal(&self) -> Result<MutexGuard<'_, Journal>> {
        Ok(self.journal.as_ref().ok_or(Errno::EOPNOTSUPP)?.lock())
    }
}

impl PendingCommit<'_> {
    /// Writes all but the commit block, and flushes none of it.
    fn write_out(&mut self) -> Result<()> {
        self.account()?;
        self.drop_freed();
        self.write_fresh()?;
        ensure(self.overlay.fresh.is_empty(), "a new block has no place for its checksum")?;
        self.ext.broken.store(true, Relaxed);
        if self.ext.journal.is_none() {
            let mut logged = self.overlay.logged.iter_mut();
            return logged
                .try_for_each(|(&number, changed)| spill::set_checksum(self.geometry, number, changed));
        }
        let append = self.write_logged()?;
        self.revoked = self.to_revoke();
        let mut out = mem::replace(&mut self.out, self.ext.view().disk().writes());
        let revoked = self.revoked.iter().copied().chain(self.spilled_then_freed());
        self.ext.journal()?.end(&mut out, append, &self.overlay.spilled, revoked)?;
        out.submit()
    }
}
