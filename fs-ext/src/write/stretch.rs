//! Transactions that outgrow the journal.
//!
//! The journal is a file, so it borrows free blocks for them, and gives them back afterwards. Each step is
//! a transaction, and the log never uses more of the file than is durably at home, so Linux and e2fsck see a
//! sound journal at every moment. If they recover the disk, the journal stays long until Escrow next
//! mounts it.
//!
//! Linux reads the journal's inode before it replays and goes on using what it read, so no replay may change
//! that inode. A step therefore moves the journal's superblock to a fresh block, and only that copy points
//! to the step's transaction. Writing the sector that holds the inode is what commits it.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_store::SECTOR_SIZE;
use escrow_sync::Page;

use super::{Draft, Writer};
use crate::Ext;
use crate::error::{Fault, Result};
use crate::format::features::Features;
use crate::format::groups::Resource;
use crate::format::inode::{self, BODY, Inode};
use crate::journal::Journal;
use crate::map::{self, Run};
use crate::space::Goal;

/// How many groups one step may touch, so that it fits the smallest journal.
const GROUPS_PER_STEP: usize = 48;

fn len(runs: &[Run]) -> u64 {
    runs.last().map_or(0, |run| run.end())
}

impl Writer {
    /// Lengthens the empty log for `pending`, and brings that draft up to date with the change.
    pub(super) fn stretch(&mut self, pending: &mut Draft, extra: u64) -> Result<()> {
        let (ext, disk, journal) = (pending.ext, pending.ext.view().disk(), self.journal()?);
        let (usual, ino) = (journal.usual_len(), journal.ino);
        journal.set_len(disk, usual, Some(usual))?;
        while len(&self.journal()?.runs) < usual + extra {
            self.step_towards(ext, usual + extra)?;
        }
        let mut inode = Inode::read_named(ext.view(), ino)?;
        pending.superblock.back_up_journal(&inode.raw[BODY], inode.size());
        pending.store(&mut inode)?;
        self.journal()?.set_len(disk, usual + extra, Some(usual))
    }

    /// Gives back what the journal has borrowed, if anything.
    pub fn unstretch(&mut self, ext: &Ext) -> Result<()> {
        let Some(journal) = self.journal.as_ref().filter(|journal| journal.is_stretched()) else {
            return Ok(());
        };
        let (usual, disk) = (journal.usual_len(), ext.view().disk());
        self.activate(ext)?;
        self.checkpoint(ext)?;
        self.journal()?.set_len(disk, usual, Some(usual))?;
        while len(&self.journal()?.runs) > usual {
            match self.step_towards(ext, usual) {
                // Another system has filled the disk meanwhile. The next commit tries again.
                Err(Fault::Errno(Errno::ENOSPC)) => return Ok(()),
                outcome => outcome?,
            }
        }
        self.journal()?.set_len(disk, usual, None)
    }

    /// Commits a map for the journal that is closer to `target` blocks. The log is empty before and after.
    fn step_towards(&mut self, ext: &Ext, target: u64) -> Result<()> {
        let (view, mut draft) = (ext.view(), Draft::new(ext, &self.superblock));
        let runs = remap(&mut draft, self.journal()?, target).inspect_err(|_| {
            draft.blocks.gained.iter().for_each(|blocks| ext.space.release(Resource::Blocks, blocks));
        })?;
        self.write_out(&mut draft)?;
        let (journal, disk) = (self.journal()?, view.disk());
        journal.move_to(disk, runs)?;
        journal.start(disk)?;
        journal.write_commit(disk)?;
        disk.flush()?;
        let (table_block, at) = inode::place(view, journal.ino)?;
        let (block, sector) = (draft.view().unchecked_block(table_block, 0..0)?, at - at % SECTOR_SIZE);
        disk.write_bytes(view.offset(table_block) + sector as u64, &block[sector..][..SECTOR_SIZE])?;
        disk.flush()?;
        self.swap_in(draft);
        self.checkpoint(ext)
    }
}

/// Drafts the journal's next map, all on fresh blocks, and returns its runs.
fn remap(draft: &mut Draft, journal: &Journal, target: u64) -> Result<Vec<Run>> {
    let ring = journal.runs.iter().filter(|run| run.end() > 1).map(|run| run.clip(1..map::END));
    let mut kept: Vec<_> = ring.collect();
    for _ in 0..GROUPS_PER_STEP / 2 {
        drop_last_piece(&mut kept, target, draft.geometry.blocks_per_group);
    }
    // Every second step finds the superblock's old place free again.
    let home = Goal { block: kept.first().map_or(0, |run| run.physical - 1), grown: 0 };
    let mut runs = Vec::from([Run::single(0, draft.allocate(home, 1)?.start)]);
    kept.iter().for_each(|run| run.append_to(&mut runs));
    for _ in 0..GROUPS_PER_STEP {
        if len(&runs) < target {
            borrow(draft, target - len(&runs), len(&runs))?.append_to(&mut runs);
        }
    }
    let mut inode = Inode::read_named(draft.view(), journal.ino)?;
    map::rebuild(draft, &mut inode, &kept, &runs)?;
    inode.set_size(len(&runs) * draft.geometry.block_size as u64);
    if inode.size() > i32::MAX as u64 {
        draft.superblock.set_feature(Features::LARGE_FILE, true);
    }
    draft.superblock.back_up_journal(&inode.raw[BODY], inode.size());
    draft.store(&mut inode)?;
    Ok(runs)
}

/// Takes up to `want` blocks and clears them, since what a file left there could pass for a transaction.
fn borrow(draft: &mut Draft, want: u64, logical: u64) -> Result<Run> {
    let (blocks, zeros, view) = (draft.allocate(Goal::default(), want)?, Page::zeroed()?, draft.ext.view());
    for number in blocks.clone() {
        draft.out.push(view.offset(number), &zeros, 0..view.geometry.block_size)?;
    }
    Ok(Run { logical, len: blocks.end - blocks.start, physical: blocks.start })
}

/// Cuts at most `most` blocks off the last run, and never the first `floor` of the file.
fn drop_last_piece(runs: &mut Vec<Run>, floor: u64, most: u64) {
    if let Some(last) = runs.last_mut() {
        last.len -= last.len.min(most).min(last.end().saturating_sub(floor));
    }
    runs.pop_if(|last| last.len == 0);
}
