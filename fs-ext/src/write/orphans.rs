//! Orphans: inodes with no name that are still open, for recovery to free.
//!
//! They form a list from the superblock, linked through the time of deletion. Escrow keeps it in the order
//! of their numbers, so the set alone gives every link. Linux may also leave some in an orphan file.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::mem;

use escrow_fs_api::Kind;
use escrow_sync::cond_resched;

use super::{PendingCommit, apply, data};
use crate::block_view::Role;
use crate::error::{Result, ensure};
use crate::format::bytes::Fields;
use crate::format::checksum::crc32c;
use crate::format::features::Features;
use crate::format::inode::Inode;
use crate::map;
use crate::space::NumberSet;

const BLOCKS_PER_CLEAN_UP: usize = 128;

#[derive(Default)]
pub struct Orphans {
    listed: BTreeSet<u32>,
    /// Those that have joined or left since the list was last linked.
    moved: NumberSet,
}

impl Orphans {
    /// Lists or unlists an inode that is about to be stored.
    pub fn note(&mut self, inode: &mut Inode) {
        if inode.links() > 0 {
            self.remove(inode.ino);
            inode.set_next_orphan(0);
        } else if self.listed.insert(inode.ino) {
            self.note_move(inode.ino);
        }
    }

    pub fn remove(&mut self, ino: u32) {
        if self.listed.remove(&ino) {
            self.note_move(ino);
        }
    }

    fn note_move(&mut self, ino: u32) {
        self.moved.insert(ino.into()..u64::from(ino) + 1);
    }

    pub fn relink(&mut self, pending: &mut PendingCommit) -> Result<()> {
        for moved in mem::take(&mut self.moved).iter().flatten() {
            cond_resched();
            for &ino in self.listed.range(..=moved as u32).rev().take(2) {
                let next = self.listed.range(ino..).nth(1).map_or(0, |&next| next);
                let mut inode = Inode::read_named(pending.view(), ino)?;
                if inode.next_orphan() != next {
                    inode.set_next_orphan(next);
                    pending.store(&mut inode)?;
                }
            }
        }
        pending.superblock.set_first_orphan(self.listed.first().map_or(0, |&first| first));
        Ok(())
    }
}

/// Frees the orphans that the last user of the disk left, and finishes the truncations that Linux began.
/// Of a long list it takes only the start, since a full disk has no blocks to lend the journal.
pub fn clean_up(pending: &mut PendingCommit) -> Result<()> {
    // Each step clears the link that it follows, so a cycle ends too.
    let mut next = pending.superblock.first_orphan();
    while next != 0 && pending.overlay.logged.len() + pending.overlay.spilled.len() < BLOCKS_PER_CLEAN_UP {
        next = clean_up_one(pending, next)?;
    }
    pending.superblock.set_first_orphan(next);
    if pending.superblock.features().contains(Features::ORPHAN_FILE | Features::ORPHAN_PRESENT) {
        empty_orphan_file(pending)?;
    }
    pending.superblock.set_feature(Features::ORPHAN_PRESENT, false);
    Ok(())
}

/// Returns the next on the list.
fn clean_up_one(pending: &mut PendingCommit, ino: u32) -> Result<u32> {
    cond_resched();
    ensure(ino >= pending.geometry.first_inode, "a reserved inode is an orphan")?;
    let mut inode = Inode::read_named(pending.view(), ino)?;
    let next = inode.next_orphan();
    if inode.links() == 0 {
        apply::free(pending, inode)?;
        return Ok(next);
    }
    if inode.kind == Kind::File && inode.has_map() {
        data::finish_truncation(pending, &mut inode)?;
    }
    inode.set_next_orphan(0);
    pending.store(&mut inode)?;
    Ok(next)
}

/// Each block of the file is inode numbers, then a magic number and a checksum.
fn empty_orphan_file(pending: &mut PendingCommit) -> Result<()> {
    const MAGIC: u32 = 0x0b10_ca04;
    let (geometry, file) =
        (pending.geometry, Inode::read_named(pending.view(), pending.superblock.orphan_file())?);
    let (tail, blocks) = (geometry.block_size - 8, file.size() / geometry.block_size as u64);
    ensure(file.has_map() && blocks < geometry.blocks, "the orphan file is malformed")?;
    let checksum = |number: u64, block: &[u8]| crc32c(file.seed, &[&number.to_le_bytes(), &block[..tail]]);
    for number in map::runs(pending.view(), &file, blocks)?.into_iter().flat_map(|run| run.blocks()) {
        let block = pending.view().block(number, Role::Plain, 0..0)?;
        let intact = geometry.seed.is_none() || block.le32(tail + 4) == checksum(number, &block);
        ensure(intact && block.le32(tail) == MAGIC, "the orphan file is malformed")?;
        let orphans: Vec<_> =
            block[..tail].chunks_exact(4).map(|raw| raw.le32(0)).filter(|&ino| ino != 0).collect();
        if !orphans.is_empty() {
            orphans.into_iter().try_for_each(|ino| clean_up_one(pending, ino).map(drop))?;
            let block = pending.edit(number, Role::Plain)?;
            block[..tail].fill(0);
            if geometry.seed.is_some() {
                block.set_le32(tail + 4, checksum(number, block));
            }
        }
    }
    Ok(())
}
