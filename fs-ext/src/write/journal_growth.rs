//! Growing the journal for a transaction that does not fit in it, and shrinking it afterwards.
//!
//! The journal is a file, so it borrows free blocks for them, and gives them back afterwards. Each step is
//! a transaction, and the log never uses more of the file than is durably at home, so Linux and e2fsck see a
//! sound journal at every moment. If they recover the disk, the journal stays long until Escrow next
//! mounts it.
//!
//! Linux reads the journal's inode before it replays and goes on using what it read, so no replay may change
//! that inode. A step therefore moves the journal's superblock to a fresh block, and only that copy points
//! to the step's transaction. Writing the sector that holds the inode is what commits it.
//!
//! The transaction that needs the space has been spilled by then. The journal borrows its extension as it lies, and the
//! start of the ring, where the steps go, is set aside meanwhile.

use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::SECTOR_SIZE;
use escrow_sync::cond_resched;

use super::{PendingCommit, Writer};
use crate::block_view::SPILLED;
use crate::error::{Fault, Result};
use crate::format::features::Features;
use crate::format::geometry::Geometry;
use crate::format::groups::Resource;
use crate::format::inode::{self, BODY, Inode};
use crate::map::{self, Run, len};
use crate::space::Goal;
use crate::{Ext, commit_memory};

/// How many groups one step may touch, so that it fits the smallest journal.
const GROUPS_PER_STEP: usize = 48;
/// The most blocks of the log that a step takes: those of its groups, the superblock, the inode, and its own records.
pub fn step_blocks(geometry: &Geometry) -> u64 {
    (u64::from(geometry.groups) + geometry.descriptor_blocks() + 10).min(256)
}

impl Writer {
    /// Lengthens the empty log for `pending`, and brings that pending commit up to date with the change.
    pub(super) fn grow_journal(&mut self, pending: &mut PendingCommit, extra: u64) -> Result<()> {
        let (ext, disk) = (pending.ext, pending.ext.view().disk());
        pending.write_fresh()?;
        pending.spill()?;
        let (ring, journal) = (pending.overlay.spilled.runs.clone(), ext.journal()?);
        let (usual, ino, first) = (journal.usual_len(), journal.ino, journal.used().start);
        drop(journal);
        let target = (usual + extra).max(if pending.extension_blocks == 0 { 0 } else { len(&ring) });
        let aside = take_file(ext, step_blocks(pending.geometry))?;
        copy(ext, (&ring, first), (&aside, 0))?;
        ext.journal()?.set_len(disk, usual, Some(usual))?;
        while len(&ext.journal()?.runs) < target {
            self.step_towards(ext, target, &ring)?;
        }
        copy(ext, (&aside, 0), (&ring, first))?;
        aside.iter().for_each(|run| ext.space.release(Resource::Blocks, run.blocks()));
        // A step may have spilled blocks of the same numbers.
        ext.volume.cache.retain(|key| key & SPILLED == 0);
        pending.overlay.spilled.runs = ext.journal()?.runs.clone();

        let mut inode = Inode::read_named(ext.view(), ino)?;
        pending.superblock.back_up_journal(&inode.raw[BODY], inode.size());
        pending.store(&mut inode)?;
        ext.journal()?.set_len(disk, target, Some(usual))
    }

    /// Gives back what the journal has borrowed, if anything.
    pub fn shrink_journal(&mut self, ext: &Ext) -> Result<()> {
        let Some(usual) =
            ext.journal().ok().filter(|journal| journal.is_grown()).map(|journal| journal.usual_len())
        else {
            return Ok(());
        };
        let disk = ext.view().disk();
        self.activate(ext)?;
        ext.checkpoint()?;
        ext.journal()?.set_len(disk, usual, Some(usual))?;
        while len(&ext.journal()?.runs) > usual {
            match self.step_towards(ext, usual, &[]) {
                // Another system has filled the disk meanwhile. The next commit tries again.
                Err(Fault::Errno(Errno::ENOSPC)) => return Ok(()),
                outcome => outcome?,
            }
        }
        ext.journal()?.set_len(disk, usual, None)
    }

    /// Commits a map for the journal that is closer to `target` blocks, and follows `planned` as far as that goes.
    /// The log is empty before and after.
    fn step_towards(&mut self, ext: &Ext, target: u64, planned: &[Run]) -> Result<()> {
        let (view, disk, mut pending) =
            (ext.view(), ext.view().disk(), PendingCommit::new(ext, &self.superblock));
        let runs = remap(&mut pending, target, planned).inspect_err(|_| {
            pending.blocks.gained.iter().for_each(|blocks| ext.space.release(Resource::Blocks, blocks));
        })?;
        pending.write_out()?;
        let mut journal = ext.journal()?;
        if !planned.is_empty() && journal.used().count() as u64 > step_blocks(view.geometry) {
            return Err(Errno::ENOSPC.into());
        }
        journal.move_to(disk, runs)?;
        journal.start(disk)?;
        journal.write_commit(disk)?;
        disk.flush()?;
        let (table_block, at) = inode::locate(view, journal.ino)?;
        drop(journal);
        let (block, sector) = (pending.view().unchecked_block(table_block, 0..0)?, at - at % SECTOR_SIZE);
        disk.write_bytes(view.offset(table_block) + sector as u64, &block[sector..][..SECTOR_SIZE])?;
        disk.flush()?;
        pending.make_visible();
        self.take_over(pending);
        ext.checkpoint()
    }
}

/// Takes free blocks in memory, as the runs of a file.
fn take_file(ext: &Ext, blocks: u64) -> Result<Vec<Run>> {
    let mut runs = Vec::new();
    while len(&runs) < blocks {
        let taken = ext.take_blocks(Goal::default(), blocks - len(&runs))?;
        Run { logical: len(&runs), len: taken.end - taken.start, physical: taken.start }.append_to(&mut runs);
    }
    Ok(runs)
}

/// Copies [`step_blocks`] blocks from a position in one file to a position in another.
fn copy(ext: &Ext, from: (&[Run], u64), to: (&[Run], u64)) -> Result<()> {
    let (view, piece, blocks) = (ext.view(), commit_memory::read_blocks(), step_blocks(&ext.volume.geometry));
    let offset = |(runs, first): (&[Run], u64), at: u64| view.offset(map::physical(runs, first + at));
    let mut batch = view.disk().writes();
    for first in (0..blocks).step_by(piece) {
        let offsets = (first..blocks).take(piece).map(|at| offset(from, at));
        for (at, block) in (first..).zip(view.disk().read_each(offsets, view.geometry.block_size)?) {
            batch.push_bytes(offset(to, at), &block)?;
        }
    }
    batch.submit()
}

/// Builds the journal's next map, all on fresh blocks, and returns its runs.
fn remap(pending: &mut PendingCommit, target: u64, planned: &[Run]) -> Result<Vec<Run>> {
    let (ino, old) = pending.ext.journal().map(|journal| (journal.ino, journal.runs.clone()))?;
    let ring = old.iter().inspect(|_| cond_resched()).filter(|run| run.end() > 1);
    let mut kept: Vec<_> = ring.map(|run| run.clip(1..map::END)).collect();
    for _ in 0..GROUPS_PER_STEP / 2 {
        drop_last_piece(&mut kept, target, pending.geometry.blocks_per_group);
    }
    // Every second step finds the superblock's old place free again.
    let home = Goal { block: kept.first().map_or(0, |run| run.physical - 1), grown: 0 };
    let mut runs = Vec::with_capacity(1 + kept.len() + GROUPS_PER_STEP);
    runs.push(Run::single(0, pending.allocate(home, 1)?.start));
    for run in &kept {
        cond_resched();
        run.append_to(&mut runs);
    }
    for _ in 0..GROUPS_PER_STEP {
        if len(&runs) < target {
            borrow(pending, len(&runs)..target, planned)?.append_to(&mut runs);
        }
    }
    let mut inode = Inode::read_named(pending.view(), ino)?;
    map::rebuild(pending, &mut inode, &kept, &runs)?;
    inode.set_size(len(&runs) * pending.geometry.block_size as u64);
    if inode.size() > i32::MAX as u64 {
        pending.superblock.set_feature(Features::LARGE_FILE, true);
    }
    pending.superblock.back_up_journal(&inode.raw[BODY], inode.size());
    pending.store(&mut inode)?;
    Ok(runs)
}

/// Takes blocks of one group for the start of `wanted`. Those that are not planned are cleared, since what a file
/// left there could pass for a transaction.
fn borrow(pending: &mut PendingCommit, wanted: Range<u64>, planned: &[Run]) -> Result<Run> {
    if wanted.start < len(planned) {
        let (run, per_group) = (map::run_from(planned, wanted.start), pending.geometry.blocks_per_group);
        let run = Run {
            len: run.len.min(per_group - (run.physical - pending.geometry.first_block) % per_group),
            ..run
        };
        return pending.gain(run.blocks()).map(|()| run);
    }
    let blocks = pending.allocate(Goal::default(), wanted.end - wanted.start)?;
    pending.clear(blocks.clone())?;
    Ok(Run { logical: wanted.start, len: blocks.end - blocks.start, physical: blocks.start })
}

/// Cuts at most `most` blocks off the last run, and never the first `floor` of the file.
fn drop_last_piece(runs: &mut Vec<Run>, floor: u64, most: u64) {
    if let Some(last) = runs.last_mut() {
        last.len -= last.len.min(most).min(last.end().saturating_sub(floor));
    }
    runs.pop_if(|last| last.len == 0);
}
