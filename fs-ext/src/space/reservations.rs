//! Space reservations: no commit of changes within the reserved total runs out of blocks.
//!
//! The bounds hold for the worst layout of free space and of the files changed. What keeps them tight is
//! that the VFS reads an inode before it changes it, so only metadata of inodes that have been read can be touched.

use core::ops::AddAssign;

use escrow_abi::Errno;
use escrow_fs_api::{ChangeCounts, Kind};
use escrow_sync::memory::{self, Reservation};

use crate::dir::change::MAX_BLOCKS_TO_INDEX;
use crate::format::features::Features;
use crate::format::geometry::Geometry;
use crate::format::inode::{EXTENTS, INLINE, Inode};
use crate::map::extent;
use crate::write::{EXTENSION_STEP, step_blocks};
use crate::{commit_memory, dir, map};

/// Upper bounds on what belongs to the inodes that have been read or written since mount.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct MetadataBounds {
    pub map_nodes: u64,
    pub directory_blocks: u64,
    /// Those of `directory_blocks` that would be rewritten to give their directory an index.
    pub unindexed_blocks: u64,
    pub xattr_blocks: u64,
    pub inline_inodes: u64,
    pub indirect_inodes: u64,
}

impl MetadataBounds {
    pub fn of(geometry: &Geometry, inode: &Inode) -> Self {
        let blocks =
            if inode.kind == Kind::Directory { inode.size().div_ceil(geometry.block_size as u64) } else { 0 };
        let unindexed = (2..=MAX_BLOCKS_TO_INDEX).contains(&blocks)
            && geometry.has(Features::DIR_INDEX)
            && !dir::is_indexed(geometry, inode);
        Self {
            map_nodes: map::node_bound(geometry, inode),
            directory_blocks: blocks,
            unindexed_blocks: if unindexed { blocks } else { 0 },
            xattr_blocks: inode.xattr_block(geometry).is_some().into(),
            inline_inodes: inode.has(INLINE).into(),
            indirect_inodes: (inode.has_map() && !inode.has(EXTENTS)).into(),
        }
    }
}

impl AddAssign for MetadataBounds {
    fn add_assign(&mut self, other: Self) {
        for (sum, more) in [
            (&mut self.map_nodes, other.map_nodes),
            (&mut self.directory_blocks, other.directory_blocks),
            (&mut self.unindexed_blocks, other.unindexed_blocks),
            (&mut self.xattr_blocks, other.xattr_blocks),
            (&mut self.inline_inodes, other.inline_inodes),
            (&mut self.indirect_inodes, other.indirect_inodes),
        ] {
            *sum = (*sum + more).min(ChangeCounts::HUGE);
        }
    }
}

const DEPTH: u64 = extent::MAX_DEPTH as u64;

pub struct Reservations {
    /// In the committed state.
    pub free_blocks: u64,
    pub free_inodes: u64,
    pub reserved_inodes: u64,
    pub bounds: MetadataBounds,
    reserved: ChangeCounts,
    /// Kept from whatever grows. Earlier commits can raise what an earlier reservation will cost, by a little.
    pub slack: u64,
    blocks_per_page: u64,
    pointers_per_block: u64,
    /// The base-2 logarithms, rounded down, of the blocks that a new extent node maps at least, and of the
    /// bytes that a directory block takes in between two splits.
    log_blocks_per_node: u32,
    log_bytes_per_split: u32,
    has_extents: bool,
    table_blocks: u64,
    /// The superblock, and all bitmaps and descriptors.
    group_blocks: u64,
    /// How many blocks a transaction can carry without borrowing any.
    journal_blocks: u64,
    /// What one that does borrow takes, besides its excess.
    overhead: u64,
    /// Only with no journal: memory that is reserved in place of blocks that cannot be borrowed, and how much for each.
    memory_instead: Option<(Reservation, usize)>,
}

impl Reservations {
    pub fn new(
        geometry: &Geometry,
        free_blocks: u64,
        free_inodes: u64,
        journal_capacity: Option<u64>,
    ) -> Self {
        let group_blocks = 2 * u64::from(geometry.groups) + geometry.descriptor_blocks() + 2;
        let in_memory = commit_memory::blocks_to_spill() as u64;
        let (journal_blocks, set_aside) = match journal_capacity {
            Some(capacity) => (capacity - capacity / 32 - 4, step_blocks(geometry)),
            None => (in_memory - 1, in_memory + in_memory / 8),
        };
        Self {
            free_blocks,
            free_inodes,
            reserved_inodes: 0,
            bounds: MetadataBounds::default(),
            reserved: ChangeCounts::default(),
            slack: (geometry.blocks / 128).min(1024) + 2 * group_blocks.saturating_sub(journal_blocks),
            blocks_per_page: geometry.blocks_per_page(),
            pointers_per_block: geometry.block_size as u64 / 4,
            // A block can split an extent, so it makes two; a node that splits keeps half.
            log_blocks_per_node: (extent::capacity(geometry.block_size) / 5).ilog2(),
            // Half a block, less what the longest names can skew a split and leave unused.
            log_bytes_per_split: (geometry.block_size / 2 - 400).ilog2(),
            has_extents: geometry.has(Features::EXTENT),
            table_blocks: geometry.table_blocks() * u64::from(geometry.groups),
            group_blocks,
            journal_blocks,
            overhead: set_aside + EXTENSION_STEP + 16,
            memory_instead: journal_capacity
                .is_none()
                .then(|| (Reservation::none(), 2 * geometry.block_size + 256)),
        }
    }

    /// The blocks that directories can grow by.
    fn directory_growth(&self, counts: &ChangeCounts) -> u64 {
        let (names, bounds) = (counts.new_names, &self.bounds);
        let splits = names.min(
            bounds.directory_blocks + ((counts.new_name_bytes + 11 * names) >> self.log_bytes_per_split),
        );
        let index_nodes = (3 * splits).min((bounds.directory_blocks + 2 * splits) / 16);
        // The first split of a directory also takes a block for the root of its index.
        2 * splits + index_nodes + 5 * bounds.unindexed_blocks.min(names * MAX_BLOCKS_TO_INDEX)
    }

    /// The blocks that extent trees can grow by, to hold `mapped` new ones.
    fn tree_growth(&self, counts: &ChangeCounts, mapped: u64) -> u64 {
        let from_roots = counts.changed_inodes.min(mapped) + counts.new_inodes.min(mapped / 5);
        from_roots + (mapped >> self.log_blocks_per_node) + self.bounds.map_nodes.min(DEPTH * mapped)
    }

    /// The same for maps of either kind.
    fn map_growth(&self, counts: &ChangeCounts, mapped: u64) -> u64 {
        if self.has_extents && self.bounds.indirect_inodes == 0 {
            return self.tree_growth(counts, mapped);
        }
        // In a sparse file, each page can need pointer blocks of its own.
        let (inodes, pieces) =
            (counts.changed_inodes + counts.new_inodes, mapped - counts.pages * (self.blocks_per_page - 1));
        pieces + pieces.min(inodes.saturating_mul(self.pointers_per_block + 1)) + pieces.min(inodes)
    }

    /// The blocks that a commit keeps, and those that it borrows for a while.
    fn cost(&self, counts: &ChangeCounts) -> (u64, u64) {
        let (changed, bounds) = (counts.changed_inodes, &self.bounds);
        let mapped = counts.pages * self.blocks_per_page
            + self.directory_growth(counts)
            + changed.min(bounds.inline_inodes);
        let mut kept =
            mapped + self.map_growth(counts, mapped) + counts.new_directories + counts.external_blocks;
        let unwritten = counts.unwritten_pages * self.blocks_per_page;
        let in_trees = unwritten + counts.split_extents;
        if in_trees != 0 {
            kept += unwritten + self.tree_growth(counts, in_trees);
        }
        // A changed inode may also touch its neighbour on the orphan list, and its last block or its `..`.
        let logged = self.group_blocks
            + (2 * changed + counts.new_inodes).min(self.table_blocks)
            + changed
            + changed.min(bounds.xattr_blocks)
            + (counts.changed_names + 4 * counts.new_names).min(bounds.directory_blocks)
            + (DEPTH * (mapped + in_trees + changed)).min(bounds.map_nodes);
        let excess = logged.saturating_sub(self.journal_blocks);
        (kept, if excess == 0 { 0 } else { excess + excess / 8 + self.overhead })
    }

    pub fn reserved_blocks(&self) -> u64 {
        self.cost(&self.reserved).0
    }

    pub fn unreserved_blocks(&self) -> u64 {
        self.free_blocks.saturating_sub(self.reserved_blocks())
    }

    pub fn reserve(&mut self, counts: ChangeCounts) -> Result<(), Errno> {
        if counts.is_huge() {
            return Err(Errno::ENOSPC);
        }
        let mut total = self.reserved;
        total += counts;
        let (kept, borrowed) = self.cost(&total);
        let fits = |borrowed| match () {
            _ if counts.grows() => kept + borrowed + self.slack <= self.free_blocks,
            // So that a full disk can have holes punched, and its preallocated files written.
            _ if counts.split_extents != 0 => kept + borrowed + self.slack / 4 <= self.free_blocks,
            _ => (borrowed == 0 && self.bounds.inline_inodes == 0) || kept + borrowed <= self.free_blocks,
        };
        if !fits(borrowed) {
            let fits_alone = fits(0);
            let (reservation, each) =
                self.memory_instead.as_mut().filter(|_| fits_alone).ok_or(Errno::ENOSPC)?;
            let more = (borrowed as usize).saturating_mul(*each).saturating_sub(reservation.bytes());
            memory::require(more).map_err(|_| Errno::ENOSPC)?;
            reservation.grow(more);
        }
        self.reserved = total;
        Ok(())
    }

    pub fn release(&mut self, counts: ChangeCounts) {
        self.reserved -= counts;
        if self.memory_instead.as_ref().is_some_and(|(reservation, _)| reservation.bytes() != 0) {
            let borrowed =
                if self.reserved == ChangeCounts::default() { 0 } else { self.cost(&self.reserved).1 };
            if let Some((reservation, each)) = &mut self.memory_instead {
                reservation
                    .shrink(reservation.bytes().saturating_sub((borrowed as usize).saturating_mul(*each)));
            }
        }
    }
}
