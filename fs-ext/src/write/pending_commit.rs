//! A commit that is being built: the running transaction of JBD2.
//!
//! A pending commit changes copies of blocks, and writes only to blocks that the committed state does not use, apart
//! from pages marked for overwriting. What it frees stays taken until it is published. Only a fixed number
//! of blocks are in memory, so any call that changes one may [spill](super::spill) the others.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_fs_api::Staged;
use escrow_sync::{Page, cond_resched};

use crate::block_view::{BlockView, Changed, Overlay, Role};
use crate::buffer_cache::Buffer;
use crate::disk::Batch;
use crate::error::{Fault, Result, ensure};
use crate::format::geometry::Geometry;
use crate::format::groups::Descriptor;
use crate::format::inode::{self, Inode};
use crate::format::superblock::Superblock;
use crate::journal::Append;
use crate::space::{Goal, MetadataBounds, NumberSet};
use crate::{Ext, commit_memory};

pub const USED_TWICE: &str = "a block is used twice";

/// The blocks, or the inodes, that a pending commit begins and ceases to use. One may be in both.
#[derive(Default)]
pub struct AllocationDelta {
    pub gained: NumberSet,
    pub lost: NumberSet,
}

pub struct PendingCommit<'a> {
    pub ext: &'a Ext,
    pub geometry: &'a Geometry,
    pub superblock: Superblock,
    pub overlay: Overlay,
    /// Writes that must be durable before the commit is.
    pub out: Batch<'a>,
    pub blocks: AllocationDelta,
    pub inodes: AllocationDelta,
    /// By group, the change in the number of directories.
    pub directories: BTreeMap<u32, i32>,
    /// Covers the blocks of inode tables that have been cleared at home.
    pub cleared: NumberSet,
    /// Staged pages that have a record to drop.
    pub tickets: Vec<Staged>,
    pub bounds: MetadataBounds,
    /// How many changed blocks it keeps in memory.
    pub max_blocks: usize,
    /// If so, the log holds no other transaction.
    pub has_spilled: bool,
    /// Its transaction, once a block of that has been written.
    pub append: Option<Append>,
    /// The length of its extension.
    pub extension_blocks: u64,
    /// The blocks of earlier transactions that it revokes.
    pub revoked: Vec<u64>,
    pub zero_page: Option<Page>,
}

impl<'a> PendingCommit<'a> {
    pub fn new(ext: &'a Ext, superblock: &Superblock) -> Self {
        Self {
            ext,
            geometry: &ext.volume.geometry,
            superblock: superblock.clone(),
            overlay: Overlay::default(),
            out: ext.view().disk().writes(),
            blocks: AllocationDelta::default(),
            inodes: AllocationDelta::default(),
            directories: BTreeMap::new(),
            cleared: NumberSet::default(),
            tickets: Vec::new(),
            bounds: MetadataBounds::default(),
            max_blocks: commit_memory::pending_blocks(),
            has_spilled: false,
            append: None,
            extension_blocks: 0,
            revoked: Vec::new(),
            zero_page: None,
        }
    }

    pub fn view(&self) -> BlockView<'_> {
        self.ext.view().with(&self.overlay)
    }

    pub fn zeros(&self) -> Box<[u8]> {
        vec![0; self.geometry.block_size].into()
    }

    pub fn edit(&mut self, number: u64, role: Role) -> Result<&mut [u8]> {
        let is_fresh = self.blocks.gained.contains(number);
        if !self.overlay.changed(is_fresh).contains_key(&number) {
            self.spill_if_full()?;
            let block = match role {
                Role::Fixed => self.view().unchecked_block(number, 0..0)?,
                _ => self.view().block(number, role, 0..0)?,
            };
            self.overlay.changed(is_fresh).insert(number, Changed { block, role });
        }
        let changed = self.overlay.changed(is_fresh).get_mut(&number).ok_or(Fault::Damage(USED_TWICE))?;
        ensure(changed.role == role, USED_TWICE)?;
        Ok(&mut Arc::make_mut(&mut changed.block)[..])
    }

    /// Gives a block in use wholly new contents, through the journal.
    pub fn log(&mut self, number: u64, role: Role, bytes: Box<[u8]>) -> Result<()> {
        ensure(!self.overlay.is_logged(number) && !self.blocks.gained.contains(number), USED_TWICE)?;
        self.spill_if_full()?;
        self.overlay.logged.insert(number, Changed { block: Buffer::new(bytes), role });
        Ok(())
    }

    /// Between one and `want` adjacent blocks.
    pub fn allocate(&mut self, goal: Goal, want: u64) -> Result<Range<u64>> {
        let blocks = self.ext.take_blocks(goal, want)?;
        self.gain(blocks.clone())?;
        Ok(blocks)
    }

    /// Makes use of blocks that are taken in memory.
    pub fn gain(&mut self, blocks: Range<u64>) -> Result<()> {
        ensure(self.blocks.gained.insert(blocks), USED_TWICE)
    }

    /// A fresh block of metadata, all zeros.
    pub fn new_block(&mut self, goal: u64, role: Role) -> Result<u64> {
        let number = self.allocate(Goal { block: goal, grown: 0 }, 1)?.start;
        ensure(!self.overlay.is_logged(number), USED_TWICE)?;
        self.spill_if_full()?;
        self.overlay.fresh.insert(number, Changed { block: Buffer::new(self.zeros()), role });
        Ok(number)
    }

    /// A fresh block for the inode's map.
    pub fn new_node(&mut self, inode: &mut Inode, role: Role) -> Result<u64> {
        inode.add_blocks(self.geometry, 1);
        self.bounds.map_nodes += 1;
        self.new_block(0, role)
    }

    pub fn free(&mut self, owner: &mut Inode, blocks: Range<u64>) -> Result<()> {
        self.view().check_owned(blocks.clone())?;
        ensure(self.blocks.lost.insert(blocks.clone()), USED_TWICE)?;
        owner.add_blocks(self.geometry, -((blocks.end - blocks.start) as i64));
        cond_resched();
        Ok(())
    }

    /// Takes back the freeing of blocks.
    pub fn keep(&mut self, blocks: Range<u64>) {
        cond_resched();
        self.blocks.lost.remove(blocks);
    }

    /// The bytes of an inode in its table.
    pub fn edit_inode(&mut self, ino: u32) -> Result<&mut [u8]> {
        let (geometry, committed) = (self.geometry, self.ext.view());
        let (number, at) = inode::locate(committed, ino)?;
        if !self.overlay.is_logged(number) {
            let (group, index) =
                ((ino - 1) / geometry.inodes_per_group, (ino - 1) % geometry.inodes_per_group);
            if index - (at / geometry.inode_size) as u32
                >= Descriptor::read(committed, group)?.inodes_begun(geometry)
            {
                ensure(self.inodes.gained.contains(ino.into()), "an inode in use counts as unused")?;
                self.log(number, Role::Fixed, self.zeros())?;
            }
        }
        Ok(&mut self.edit(number, Role::Fixed)?[at..at + geometry.inode_size])
    }

    pub fn store(&mut self, inode: &mut Inode) -> Result<()> {
        inode.set_checksum(self.geometry);
        self.edit_inode(inode.ino)?.copy_from_slice(&inode.raw);
        Ok(())
    }
}
