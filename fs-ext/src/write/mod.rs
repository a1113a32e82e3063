//! Commits.
//!
//! 1. Build a draft, and write its data and fresh metadata home, and the rest of it to the log. Flush.
//! 2. Write the commit block. Flush.
//! 3. Publish: point readers to the logged blocks, and release what was freed.
//!
//! The logged blocks go home at a later checkpoint. Until step 3 readers see none of it, so a failure leaves
//! them with the state before.

mod data;
mod draft;
mod groups;
mod orphans;
mod participant;
mod publish;
mod spill;
mod stretch;
mod tree;

use alloc::vec::Vec;
use core::mem;
use core::sync::atomic::Ordering::Relaxed;

pub use draft::Draft;
use escrow_abi::Errno;
use escrow_fs_api::{ChangeSet, Staged, Usage};
use escrow_sync::{MutexGuard, cond_resched};
use orphans::Orphans;
pub use participant::Part;
pub use spill::ANNEX_STEP;
pub use stretch::step_blocks;

use crate::Ext;
use crate::error::{Result, ensure};
use crate::format::features::Features;
use crate::format::groups::Resource;
use crate::format::superblock::Superblock;
use crate::journal::Journal;

/// A commit starts with a checkpoint if this many blocks are in the log, and ends with one at twice as many.
const MOST_LOGGED: usize = 2048;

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
        let (blocks, inodes) = Draft::new(ext, &self.superblock).free_counts();
        self.superblock.set_free(blocks, inodes);
        self.mark(ext, false)
    }

    /// Deals with what a crash left over.
    pub fn recover(&mut self, ext: &Ext) -> Result<()> {
        self.unstretch(ext)?;
        while self.superblock.first_orphan() != 0
            || self.superblock.features().contains(Features::ORPHAN_PRESENT)
        {
            self.activate(ext)?;
            let mut draft = Draft::new(ext, &self.superblock);
            orphans::clean_up(&mut draft)?;
            self.finish(draft)?;
        }
        self.close(ext)
    }

    pub fn commit(&mut self, ext: &Ext, changes: &ChangeSet) -> Result<Vec<Usage>> {
        let (draft, usage) = self.draft(ext, changes)?;
        self.finish(draft)?;
        Ok(usage)
    }

    fn draft<'a>(&mut self, ext: &'a Ext, changes: &ChangeSet) -> Result<(Draft<'a>, Vec<Usage>)> {
        self.activate(ext)?;
        for staged in mem::take(&mut self.used_up) {
            cond_resched();
            ext.forget_ticket(staged);
        }
        self.generation = self.generation.wrapping_add(1);
        let mut draft = Draft::new(ext, &self.superblock);
        let usage = tree::apply(&mut draft, &mut self.orphans, self.generation, changes)?;
        Ok((draft, usage))
    }

    fn finish(&mut self, mut draft: Draft) -> Result<()> {
        self.make_room(&mut draft)?;
        draft.write_out()?;
        let (ext, disk) = (draft.ext, draft.ext.view().disk());
        if let Ok(mut journal) = ext.journal() {
            journal.start(disk)?;
            if !self.omits_first_flush {
                disk.flush()?;
            }
            journal.write_commit(disk)?;
        } else if draft.has_spilled {
            return self.finish_from_annex(draft);
        } else {
            disk.flush()?;
            draft.overwrite_homes()?;
        }
        disk.flush()?;
        self.publish(draft);
        Ok(())
    }

    /// With no journal, the old blocks of a large commit have nowhere to wait. So readers move on first, to the annex.
    fn finish_from_annex(&mut self, mut draft: Draft) -> Result<()> {
        let (ext, annex) = (draft.ext, draft.overlay.spilled.runs.clone());
        ext.view().disk().flush()?;
        draft.show();
        ext.checkpoint()?;
        for run in annex.iter() {
            cond_resched();
            ext.space.release(Resource::Blocks, run.blocks());
        }
        self.used_up = mem::take(&mut draft.tickets);
        self.take_over(draft);
        Ok(())
    }

    fn make_room(&mut self, draft: &mut Draft) -> Result<()> {
        draft.drop_freed();
        let ext = draft.ext;
        if ext.journal.is_none() {
            return Ok(());
        }
        // One more, for the journal's own inode if it is stretched.
        let (blocks, revokes) = (draft.logged_bound() + 1, draft.spilled_in_vain().count());
        let logged = ext.volume.logged.lock().len();
        if logged >= MOST_LOGGED || ext.journal()?.shortfall(blocks, revokes + logged) > 0 {
            ext.checkpoint()?;
        }
        let extra = ext.journal()?.shortfall(blocks, revokes);
        if extra == 0 { Ok(()) } else { self.stretch(draft, extra) }
    }

    /// The commit is durable by now, so trouble in tidying up does not fail it.
    fn publish(&mut self, mut draft: Draft) {
        let ext = draft.ext;
        self.used_up = mem::take(&mut draft.tickets);
        draft.show();
        self.take_over(draft);
        // The map of a large commit may take memory only while that commit's reservation lasts.
        let is_large = ext.volume.logged.lock().len() >= 2 * MOST_LOGGED;
        let checkpoint = if is_large { ext.checkpoint() } else { Ok(()) };
        if let Err(fault) = checkpoint.and_then(|()| self.unstretch(ext)) {
            ext.stop_writing(fault);
        }
    }

    /// Carries on from a draft that readers see.
    fn take_over(&mut self, draft: Draft) {
        self.superblock = draft.superblock.clone();
        draft.ext.broken.store(false, Relaxed);
        draft.release();
    }
}

impl Ext {
    fn journal(&self) -> Result<MutexGuard<'_, Journal>> {
        Ok(self.journal.as_ref().ok_or(Errno::EOPNOTSUPP)?.lock())
    }
}

impl Draft<'_> {
    /// Writes all but the commit block, and flushes none of it.
    fn write_out(&mut self) -> Result<()> {
        self.account()?;
        self.drop_freed();
        self.write_fresh()?;
        ensure(self.overlay.fresh.is_empty(), "a new block has no place for its checksum")?;
        self.ext.broken.store(true, Relaxed);
        if self.ext.journal.is_none() {
            let mut logged = self.overlay.logged.iter_mut();
            return logged.try_for_each(|(&number, changed)| spill::seal(self.geometry, number, changed));
        }
        let append = self.write_logged()?;
        self.revoked = self.to_revoke();
        let mut out = mem::replace(&mut self.out, self.ext.view().disk().writes());
        let revoked = self.revoked.iter().copied().chain(self.spilled_in_vain());
        self.ext.journal()?.end(&mut out, append, &self.overlay.spilled, revoked)?;
        out.submit()
    }
}
