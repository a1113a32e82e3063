//! Pages written ahead of their commit, to blocks that are free on the disk and taken in memory.
//!
//! A page's ticket is the number of its first block. Only a page of small blocks that are not adjacent
//! needs a record, and its ticket says so.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::{Ino, Staged};
use escrow_sync::{Page, cond_resched};

use super::Goal;
use crate::Ext;
use crate::error::Result;
use crate::format::groups::Resource;

const MAX_BLOCKS: usize = 4;
const SCATTERED: u64 = 1 << 63;

pub fn is_scattered(Staged(ticket): Staged) -> bool {
    ticket & SCATTERED != 0
}

#[derive(Default)]
pub struct Staging {
    scattered: BTreeMap<u64, [u64; MAX_BLOCKS]>,
    /// Where to continue some of the files staged lately.
    recent: [(Ino, Goal); 16],
}

impl Ext {
    pub(crate) fn stage_pages(&self, ino: Ino, pages: &[Page]) -> Result<Vec<Staged>> {
        let (view, per_page) = (self.view(), self.volume.geometry.blocks_per_page() as usize);
        let (size, wanted) = (view.geometry.block_size, pages.len() * per_page);
        let mut goal = self.staging_goal(ino);
        let mut blocks = Vec::with_capacity(wanted);
        let mut write = || {
            while blocks.len() < wanted {
                cond_resched();
                let taken = self.take_blocks(goal, (wanted - blocks.len()) as u64)?;
                goal = Goal { block: taken.end, grown: goal.grown + taken.end - taken.start };
                blocks.extend(taken);
            }
            let mut batch = view.disk().writes();
            for (index, &block) in blocks.iter().enumerate() {
                let at = index % per_page * size;
                batch.push(view.offset(block), &pages[index / per_page], at..at + size)?;
            }
            batch.submit()
        };
        if let Err(fault) = write() {
            blocks.iter().for_each(|&block| self.space.release(Resource::Blocks, block..block + 1));
            return Err(fault);
        }
        let ticket = |blocks: &[u64]| {
            cond_resched();
            if blocks.windows(2).all(|pair| pair[0] + 1 == pair[1]) {
                return Staged(blocks[0]);
            }
            let record = core::array::from_fn(|index| blocks[index % per_page]);
            self.space.staging.lock().scattered.insert(blocks[0] | SCATTERED, record);
            Staged(blocks[0] | SCATTERED)
        };
        let tickets = blocks.chunks(per_page).map(ticket).collect();
        let recent = &mut self.space.staging.lock().recent;
        recent[ino as usize % recent.len()] = (ino, goal);
        Ok(tickets)
    }

    /// Where the file's last staged pages end.
    fn staging_goal(&self, ino: Ino) -> Goal {
        let staging = self.space.staging.lock();
        let (last, goal) = staging.recent[ino as usize % staging.recent.len()];
        if last == ino { goal } else { Goal::default() }
    }

    /// The blocks of a staged page.
    pub(crate) fn staged_blocks(
        &self,
        staged @ Staged(ticket): Staged,
    ) -> Result<impl Iterator<Item = u64> + use<>> {
        let blocks = match is_scattered(staged) {
            true => *self.space.staging.lock().scattered.get(&ticket).ok_or(Errno::ESTALE)?,
            false => core::array::from_fn(|index| ticket + index as u64),
        };
        Ok(blocks.into_iter().take(self.volume.geometry.blocks_per_page() as usize))
    }

    pub(crate) fn forget_ticket(&self, staged: Staged) {
        if is_scattered(staged) {
            self.space.staging.lock().scattered.remove(&staged.0);
        }
    }

    pub(crate) fn read_staged_page(&self, staged: Staged, page: &Page) -> Result<()> {
        let (view, size) = (self.view(), self.volume.geometry.block_size);
        let mut batch = view.disk().reads();
        for (index, block) in self.staged_blocks(staged)?.enumerate() {
            batch.push(view.offset(block), page, index * size..(index + 1) * size)?;
        }
        batch.submit()
    }
}
