//! Commits.
//!
//! 1. Build a draft, and write its data and fresh metadata home, and the rest of it to the log. Flush.
//! 2. Write the commit block. Flush.
//! 3. Publish: pin the logged blocks in the cache, and release what was freed.
//!
//! The pinned blocks go home at a later checkpoint. Until step 3 readers see none of it, so a failure leaves
//! them with the state before.

mod data;
mod draft;
mod groups;
mod orphans;
mod participant;
mod stretch;
mod tree;

use alloc::vec::Vec;
use core::mem;

pub use draft::Draft;
use escrow_abi::Errno;
use escrow_store::{ChangeSet, Staged, Usage};
use orphans::Orphans;
pub use participant::Part;

use crate::Ext;
use crate::cache::Buffer;
use crate::error::Result;
use crate::format::features::Features;
use crate::format::groups::Resource;
use crate::format::superblock::Superblock;
use crate::journal::Journal;
use crate::view::Role;

/// A commit starts with a checkpoint if this many blocks are pinned.
const MOST_PINNED: usize = 2048;

pub struct Writer {
    /// As last committed.
    superblock: Superblock,
    journal: Option<Journal>,
    orphans: Orphans,
    /// Tickets of the last commit, which can be read until it has returned. Only a later one frees their blocks.
    used_up: Vec<Staged>,
    /// For new inodes. It differs between commits, and so between the lives of one inode number.
    generation: u32,
    /// Whether the superblock on the disk says that it is in use.
    active: bool,
    was_clean: bool,
    /// A commit has failed after it began to write the log, so what the disk holds is unknown.
    broken: bool,
    pub omits_first_flush: bool,
}

impl Writer {
    pub fn new(superblock: Superblock, journal: Option<Journal>) -> Self {
        Self {
            active: superblock.features().contains(Features::NEEDS_RECOVERY),
            was_clean: superblock.is_clean(),
            superblock,
            journal,
            orphans: Orphans::default(),
            used_up: Vec::new(),
            generation: (escrow_sync::machine::get().wall_clock() >> 10) as u32,
            broken: false,
            omits_first_flush: false,
        }
    }

    fn journal(&mut self) -> Result<&mut Journal> {
        Ok(self.journal.as_mut().ok_or(Errno::EOPNOTSUPP)?)
    }

    fn mark(&mut self, ext: &Ext, active: bool) -> Result<()> {
        self.superblock.set_feature(Features::NEEDS_RECOVERY, active && self.journal.is_some());
        self.superblock.set_clean(self.was_clean && (!active || self.journal.is_some()));
        self.superblock.store(ext.view().disk())?;
        self.active = active;
        Ok(())
    }

    fn activate(&mut self, ext: &Ext) -> Result<()> {
        if self.active { Ok(()) } else { self.mark(ext, true) }
    }

    /// Leaves the disk clean.
    pub fn close(&mut self, ext: &Ext) -> Result<()> {
        if self.broken {
            return Err(Errno::EIO.into());
        }
        if !self.active {
            return Ok(());
        }
        self.checkpoint(ext)?;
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
        mem::take(&mut self.used_up).into_iter().for_each(|staged| ext.forget_ticket(staged));
        self.generation = self.generation.wrapping_add(1);
        let mut draft = Draft::new(ext, &self.superblock);
        let usage = tree::apply(&mut draft, &mut self.orphans, self.generation, changes)?;
        Ok((draft, usage))
    }

    fn finish(&mut self, mut draft: Draft) -> Result<()> {
        self.make_room(&mut draft)?;
        self.write_out(&mut draft)?;
        self.make_durable(&draft)?;
        self.publish(draft);
        Ok(())
    }

    fn make_room(&mut self, draft: &mut Draft) -> Result<()> {
        // One more, for the journal's own inode if it is stretched.
        let (ext, blocks) = (draft.ext, draft.logged_bound() + 1);
        let shortfall = |writer: &Self, revokes| {
            writer.journal.as_ref().map_or(0, |journal| journal.shortfall(blocks, revokes))
        };
        let pinned = ext.volume.cache.pinned_count();
        if pinned >= MOST_PINNED || shortfall(self, pinned) > 0 {
            self.checkpoint(ext)?;
        }
        match shortfall(self, 0) {
            0 => Ok(()),
            extra => self.stretch(draft, extra),
        }
    }

    /// Writes all but the commit block, and flushes nothing.
    fn write_out(&mut self, draft: &mut Draft) -> Result<()> {
        draft.account()?;
        for (&number, changed) in &mut draft.overlay.logged {
            draft::seal(draft.geometry, number, changed)?;
        }
        draft.write_fresh()?;
        self.broken = true;
        let Some(journal) = &mut self.journal else { return Ok(()) };
        // A replay must not write a freed block, which may hold a file's data by then.
        let cache = &draft.ext.volume.cache;
        let revoked = draft.blocks.lost.iter().flat_map(|blocks| cache.pinned(blocks, usize::MAX));
        let revoked: Vec<_> = revoked.map(|(number, _)| number).collect();
        let blocks = draft.overlay.logged.iter().map(|(&number, changed)| (number, &changed.block[..]));
        journal.append(&mut draft.out, blocks, &revoked)?;
        draft.out.submit()
    }

    fn make_durable(&mut self, draft: &Draft) -> Result<()> {
        let disk = draft.ext.view().disk();
        if let Some(journal) = &mut self.journal {
            journal.start(disk)?;
            if !self.omits_first_flush {
                disk.flush()?;
            }
            journal.write_commit(disk)?;
        } else {
            disk.flush()?;
            overwrite_homes(draft)?;
        }
        disk.flush()
    }

    /// The commit is durable by now, so trouble in tidying up does not fail it.
    fn publish(&mut self, mut draft: Draft) {
        self.used_up = mem::take(&mut draft.tickets);
        let ext = draft.ext;
        self.swap_in(draft);
        if let Err(fault) = self.unstretch(ext) {
            ext.stop_writing(fault);
        }
    }

    fn swap_in(&mut self, mut draft: Draft) {
        let (cache, _published) = (&draft.ext.volume.cache, draft.ext.published.write());
        for (number, _) in draft.blocks.lost.iter().flat_map(|blocks| cache.pinned(blocks, usize::MAX)) {
            cache.unpin(number);
        }
        for number in draft.cleared.iter().flatten() {
            cache.insert(number, Buffer::new(draft.zeros()));
        }
        for (number, changed) in mem::take(&mut draft.overlay.logged) {
            cache.pin(number, changed.block);
            if self.journal.is_none() {
                cache.unpin(number);
            }
        }
        self.superblock = draft.superblock.clone();
        self.broken = false;
        draft.release();
    }

    /// Writes the pinned blocks home, and empties the log.
    fn checkpoint(&mut self, ext: &Ext) -> Result<()> {
        let (view, cache) = (ext.view(), &ext.volume.cache);
        let Some(journal) = self.journal.as_mut().filter(|journal| !journal.is_empty()) else {
            return Ok(());
        };
        self.broken = true;
        let (mut batch, pinned) = (view.disk().writes(), cache.pinned(0..u64::MAX, usize::MAX));
        pinned.iter().try_for_each(|(number, block)| batch.push_bytes(view.offset(*number), block))?;
        batch.submit()?;
        view.disk().flush()?;
        journal.clear(view.disk())?;
        self.broken = false;
        pinned.into_iter().for_each(|(number, _)| cache.unpin(number));
        Ok(())
    }
}

/// With no journal, blocks are changed where they are. Their old contents are pinned for readers meanwhile.
fn overwrite_homes(draft: &Draft) -> Result<()> {
    let view = draft.ext.view();
    for (&number, changed) in &draft.overlay.logged {
        let old = match changed.role {
            Role::Plain => Buffer::new(view.data_block(number)?),
            _ => view.unchecked_block(number, 0..0)?,
        };
        let _published = draft.ext.published.write();
        view.volume.cache.pin(number, old);
    }
    let mut batch = view.disk().writes();
    draft
        .overlay
        .logged
        .iter()
        .try_for_each(|(&number, changed)| batch.push_bytes(view.offset(number), &changed.block))?;
    batch.submit()
}

impl Draft<'_> {
    /// Lets others have what a published draft freed.
    fn release(self) {
        let (space, (free_blocks, free_inodes)) = (&self.ext.space, self.free_counts());
        self.blocks.lost.iter().for_each(|blocks| space.release(Resource::Blocks, blocks));
        self.inodes.lost.iter().for_each(|inodes| space.release(Resource::Inodes, inodes));
        let created = self.inodes.gained.count();
        let mut room = space.room.lock();
        (room.free_blocks, room.free_inodes) = (free_blocks, free_inodes);
        room.reserved_inodes = room.reserved_inodes.saturating_sub(created);
        room.seen += self.seen;
    }
}
