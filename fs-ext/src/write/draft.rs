//! A commit in the making.
//!
//! A draft changes copies of blocks, and writes only to blocks that the committed state does not use, apart
//! from pages marked for overwriting. What it frees stays taken until it is published.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::mem;
use core::ops::Range;

use escrow_store::Staged;

use crate::Ext;
use crate::cache::Buffer;
use crate::disk::Batch;
use crate::error::{Result, ensure};
use crate::format::bytes::Fields;
use crate::format::geometry::Geometry;
use crate::format::groups::Descriptor;
use crate::format::inode::{self, Inode};
use crate::format::superblock::Superblock;
use crate::space::{Goal, Runs, Seen};
use crate::view::{Changed, Overlay, Role, View};

const USED_TWICE: &str = "a block is used twice";

/// The blocks, or the inodes, that a draft begins and ceases to use. One may be in both.
#[derive(Default)]
pub struct Turnover {
    pub gained: Runs,
    pub lost: Runs,
}

pub struct Draft<'a> {
    pub ext: &'a Ext,
    pub geometry: &'a Geometry,
    pub superblock: Superblock,
    pub overlay: Overlay,
    /// Writes that must be durable before the commit is.
    pub out: Batch<'a>,
    pub blocks: Turnover,
    pub inodes: Turnover,
    /// By group, the change in the number of directories.
    pub directories: BTreeMap<u32, i32>,
    /// Blocks of inode tables that have been cleared at home.
    pub cleared: Runs,
    /// Staged pages that have a record to drop.
    pub tickets: Vec<Staged>,
    pub seen: Seen,
}

impl<'a> Draft<'a> {
    pub fn new(ext: &'a Ext, superblock: &Superblock) -> Self {
        Self {
            ext,
            geometry: &ext.volume.geometry,
            superblock: superblock.clone(),
            overlay: Overlay::default(),
            out: ext.view().disk().writes(),
            blocks: Turnover::default(),
            inodes: Turnover::default(),
            directories: BTreeMap::new(),
            cleared: Runs::default(),
            tickets: Vec::new(),
            seen: Seen::default(),
        }
    }

    pub fn view(&self) -> View<'_> {
        self.ext.view().with(&self.overlay)
    }

    pub fn zeros(&self) -> Box<[u8]> {
        vec![0; self.geometry.block_size].into()
    }

    pub fn edit(&mut self, number: u64, role: Role) -> Result<&mut [u8]> {
        let (committed, Overlay { logged, fresh }) = (self.ext.view(), &mut self.overlay);
        let changed = match fresh.get_mut(&number) {
            Some(changed) => changed,
            None => match logged.entry(number) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => {
                    let block = match role {
                        Role::Fixed => committed.unchecked_block(number, 0..0)?,
                        _ => committed.block(number, role, 0..0)?,
                    };
                    entry.insert(Changed { block, role })
                }
            },
        };
        ensure(changed.role == role, USED_TWICE)?;
        Ok(&mut Arc::make_mut(&mut changed.block)[..])
    }

    /// Gives a block in use wholly new contents, through the journal.
    pub fn log(&mut self, number: u64, role: Role, bytes: Box<[u8]>) -> Result<()> {
        let before = self.overlay.logged.insert(number, Changed { block: Buffer::new(bytes), role });
        ensure(before.is_none() && !self.overlay.fresh.contains_key(&number), USED_TWICE)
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
        ensure(!self.overlay.logged.contains_key(&number), USED_TWICE)?;
        self.overlay.fresh.insert(number, Changed { block: Buffer::new(self.zeros()), role });
        Ok(number)
    }

    /// A fresh block for the inode's map.
    pub fn new_node(&mut self, inode: &mut Inode, role: Role) -> Result<u64> {
        inode.add_blocks(self.geometry, 1);
        self.seen.map_nodes += 1;
        self.new_block(0, role)
    }

    pub fn free(&mut self, owner: &mut Inode, blocks: Range<u64>) -> Result<()> {
        self.view().check_owned(blocks.clone())?;
        ensure(self.blocks.lost.insert(blocks.clone()), USED_TWICE)?;
        owner.add_blocks(self.geometry, -((blocks.end - blocks.start) as i64));
        for changed in [&mut self.overlay.logged, &mut self.overlay.fresh] {
            changed.extract_if(blocks.clone(), |_, _| true).for_each(drop);
        }
        Ok(())
    }

    /// Takes back the freeing of blocks.
    pub fn keep(&mut self, blocks: Range<u64>) {
        self.blocks.lost.remove(blocks);
    }

    /// The bytes of an inode in its table.
    pub fn edit_inode(&mut self, ino: u32) -> Result<&mut [u8]> {
        let (geometry, committed) = (self.geometry, self.ext.view());
        let (number, at) = inode::place(committed, ino)?;
        if !self.overlay.logged.contains_key(&number) {
            let (group, index) =
                ((ino - 1) / geometry.inodes_per_group, (ino - 1) % geometry.inodes_per_group);
            if index - (at / geometry.inode_size) as u32
                >= Descriptor::read(committed, group)?.inodes_begun(geometry)
            {
                ensure(
                    self.inodes.gained.overlaps(ino.into()..u64::from(ino) + 1),
                    "an inode in use counts as unused",
                )?;
                self.log(number, Role::Fixed, self.zeros())?;
            }
        }
        Ok(&mut self.edit(number, Role::Fixed)?[at..at + geometry.inode_size])
    }

    pub fn store(&mut self, inode: &mut Inode) -> Result<()> {
        inode.seal(self.geometry);
        self.edit_inode(inode.ino)?.copy_from_slice(&inode.raw);
        Ok(())
    }

    /// Writes the fresh blocks home and hands them to the cache, where no reader has a way to them yet.
    pub fn write_fresh(&mut self) -> Result<()> {
        let (view, mut fresh) = (self.ext.view(), mem::take(&mut self.overlay.fresh));
        for (&number, changed) in &mut fresh {
            seal(self.geometry, number, changed)?;
            self.out.push_bytes(view.offset(number), &changed.block)?;
        }
        self.out.submit()?;
        for (number, changed) in fresh {
            ensure(view.volume.cache.pinned(number..number + 1, 1).is_empty(), USED_TWICE)?;
            view.volume.cache.insert(number, changed.block);
        }
        Ok(())
    }
}

/// Gives a block that will change no more its checksum.
pub fn seal(geometry: &Geometry, number: u64, Changed { block, role }: &mut Changed) -> Result<()> {
    if let Some((at, sum)) = role.checksum(geometry, number, block)? {
        Arc::make_mut(block).set_le32(at, sum);
    }
    block.trust_as(role.tag());
    Ok(())
}
