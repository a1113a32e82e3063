//! Transactions that outgrow the journal.
//!
//! The journal is a file, so it borrows free blocks for them, and gives them back afterwards. Each step is
//! an ordinary transaction, and the log never uses more of the file than is durably at home, so Linux and
//! e2fsck see a sound journal at every moment. If they recover the disk, the journal stays long until
//! Escrow next mounts it.

use alloc::vec::Vec;

use super::{Draft, Writer};
use crate::Ext;
use crate::error::Result;
use crate::format::inode::{BODY, Inode};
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
        let (ext, disk) = (pending.ext, pending.ext.view().disk());
        let Some(journal) = &mut self.journal else { return Ok(()) };
        let (usual, ino, mut runs) = (journal.usual_len(), journal.ino, journal.runs.clone());
        journal.set_len(disk, usual, Some(usual))?;
        while len(&runs) < usual + extra {
            let (mut draft, kept) = (Draft::new(ext, &self.superblock), runs.clone());
            for _ in 0..GROUPS_PER_STEP {
                let (logical, missing) = (len(&runs), (usual + extra).saturating_sub(len(&runs)));
                if missing > 0 {
                    let blocks = draft.allocate(Goal::default(), missing)?;
                    Run { logical, len: blocks.end - blocks.start, physical: blocks.start }
                        .append_to(&mut runs);
                }
            }
            self.remap(draft, ino, &kept, &runs)?;
        }
        let mut inode = Inode::read_named(ext.view(), ino)?;
        pending.superblock.back_up_journal(&inode.raw[BODY], inode.size());
        pending.store(&mut inode)?;
        self.journal.as_mut().map_or(Ok(()), |journal| journal.set_len(disk, usual + extra, Some(usual)))
    }

    /// Gives back what the journal has borrowed, if anything.
    pub fn unstretch(&mut self, ext: &Ext) -> Result<()> {
        let Some(journal) = self.journal.as_ref().filter(|journal| journal.is_stretched()) else {
            return Ok(());
        };
        let (usual, ino, mut runs, disk) =
            (journal.usual_len(), journal.ino, journal.runs.clone(), ext.view().disk());
        self.activate(ext)?;
        self.checkpoint(ext)?;
        self.journal.as_mut().map_or(Ok(()), |journal| journal.set_len(disk, usual, Some(usual)))?;
        while len(&runs) > usual {
            for _ in 0..GROUPS_PER_STEP / 2 {
                drop_last_piece(&mut runs, usual, ext.volume.geometry.blocks_per_group);
            }
            self.remap(Draft::new(ext, &self.superblock), ino, &runs, &runs)?;
        }
        self.journal.as_mut().map_or(Ok(()), |journal| journal.set_len(disk, usual, None))
    }

    /// Commits a new map for the journal. It goes on fresh blocks, since recovery reads it before any replay
    /// could mend a torn one.
    fn remap(&mut self, mut draft: Draft, ino: u32, kept: &[Run], runs: &[Run]) -> Result<()> {
        let mut inode = Inode::read_named(draft.view(), ino)?;
        map::rebuild(&mut draft, &mut inode, kept, runs)?;
        inode.set_size(len(runs) * draft.geometry.block_size as u64);
        if inode.size() > i32::MAX as u64 {
            draft.superblock.set_feature(crate::format::features::Features::LARGE_FILE, true);
        }
        draft.superblock.back_up_journal(&inode.raw[BODY], inode.size());
        draft.store(&mut inode)?;
        self.write_out(&mut draft)?;
        self.make_durable(&draft)?;
        // The old map is needed until the new inode is at home, so its blocks are not released before.
        let ext = draft.ext;
        let _published = ext.published.write();
        self.swap_in(&mut draft);
        self.checkpoint(ext)?;
        draft.release();
        self.journal.iter_mut().for_each(|journal| journal.runs = runs.to_vec());
        Ok(())
    }
}

/// Cuts at most `most` blocks off the last run, and never the first `floor` of the file.
fn drop_last_piece(runs: &mut Vec<Run>, floor: u64, most: u64) {
    if let Some(last) = runs.last_mut() {
        last.len -= last.len.min(most).min(last.end() - floor);
    }
    runs.pop_if(|last| last.len == 0);
}
