//! The last step of a pending commit: entering what it gained and lost in bitmaps, descriptors and the superblock.

use alloc::collections::BTreeSet;

use escrow_sync::cond_resched;

use super::PendingCommit;
use super::pending_commit::AllocationDelta;
use crate::block_view::{Overlay, Role};
use crate::error::{Result, ensure};
use crate::format::groups::{DIRECTORIES, Descriptor, Resource, UNUSED_INODES, set_bits};
use crate::format::superblock;

const RESOURCES: [Resource; 2] = [Resource::Blocks, Resource::Inodes];

impl PendingCommit<'_> {
    fn delta(&self, resource: Resource) -> &AllocationDelta {
        if resource == Resource::Blocks { &self.blocks } else { &self.inodes }
    }

    fn touched_groups(&self) -> BTreeSet<u32> {
        let mut groups = BTreeSet::new();
        for resource in RESOURCES {
            let (first, per_group) = (resource.first(self.geometry), resource.per_group(self.geometry));
            for numbers in [&self.delta(resource).gained, &self.delta(resource).lost] {
                let mut next = first;
                while let Some(run) = numbers.first(next..u64::MAX) {
                    cond_resched();
                    let group = (run.start - first) / per_group;
                    groups.insert(group as u32);
                    next = first + (group + 1) * per_group;
                }
            }
        }
        groups
    }

    /// At most how many blocks will go through the journal, once [`Self::account`] has added its own.
    pub fn logged_bound(&self) -> usize {
        let groups = self.touched_groups().len();
        let Overlay { logged, spilled, .. } = &self.overlay;
        let own = spilled.len() + logged.keys().filter(|&&number| !spilled.contains(number)).count();
        own + 2 * groups + groups.min(self.geometry.descriptor_blocks() as usize) + 1
    }

    /// The free blocks and inodes that there will be.
    pub fn free_counts(&self) -> (u64, u64) {
        let after = |free: u64, delta: &AllocationDelta| {
            (free + delta.lost.count()).saturating_sub(delta.gained.count())
        };
        let (blocks, inodes) = {
            let reservations = self.ext.space.reservations.lock();
            (reservations.free_blocks, reservations.free_inodes)
        };
        (after(blocks, &self.blocks), after(inodes, &self.inodes))
    }

    pub fn account(&mut self) -> Result<()> {
        let geometry = self.geometry;
        for group in self.touched_groups() {
            cond_resched();
            let mut descriptor = Descriptor::read(self.ext.view(), group)?;
            self.begin_inodes(&mut descriptor)?;
            RESOURCES.into_iter().try_for_each(|resource| self.update_bitmap(&mut descriptor, resource))?;
            let directories = self.directories.get(&group).map_or(0, |&change| change);
            descriptor.set(DIRECTORIES, descriptor.get(DIRECTORIES).saturating_add_signed(directories));
            descriptor.set_checksum(geometry);
            let (number, at) = geometry.descriptor_place(group);
            self.edit(number, Role::Fixed)?[at..][..geometry.descriptor_size]
                .copy_from_slice(&descriptor.raw);
        }
        let ((blocks, inodes), mut sb) = (self.free_counts(), self.superblock.clone());
        sb.set_free(blocks, inodes);
        sb.set_checksum();
        let at = superblock::OFFSET as usize % geometry.block_size;
        self.edit(geometry.superblock_block(), Role::Fixed)?[at..][..superblock::SIZE].copy_from_slice(&sb);
        self.superblock = sb;
        Ok(())
    }

    fn update_bitmap(&mut self, descriptor: &mut Descriptor, resource: Resource) -> Result<()> {
        let (geometry, AllocationDelta { gained, lost }) = (self.geometry, self.delta(resource));
        let start = resource.first(geometry) + u64::from(descriptor.group) * resource.per_group(geometry);
        let numbers = start..start + resource.per_group(geometry);
        // As on Linux, a group with inodes in use has a block bitmap.
        let due = resource == Resource::Blocks && descriptor.is_uninitialised(geometry, resource);
        if !due && gained.first(numbers.clone()).is_none() && lost.first(numbers.clone()).is_none() {
            return Ok(());
        }
        let (mut bitmap, mut free) =
            (descriptor.bitmap(self.ext.view(), resource)?, descriptor.get(resource.free()));
        for (runs, used) in [(gained, true), (lost, false)] {
            for run in runs.within(numbers.clone()) {
                let flipped = set_bits(&mut bitmap, run.start - start..run.end - start, used);
                ensure(flipped, "a block or inode in use is marked free")?;
                let len = (run.end - run.start) as i32;
                free = free.saturating_add_signed(if used { -len } else { len });
            }
        }
        descriptor.set(resource.free(), free);
        descriptor.adopt_bitmap(geometry, resource, &bitmap);
        self.log(descriptor.bitmap_block(resource), Role::Fixed, bitmap)
    }

    /// Moves the mark of unused inodes past the new ones. Blocks of the table that it passes over, because
    /// their inodes are only reserved, must hold no junk.
    fn begin_inodes(&mut self, descriptor: &mut Descriptor) -> Result<()> {
        let (geometry, view) = (self.geometry, self.ext.view());
        let (per_group, begun) =
            (u64::from(geometry.inodes_per_group), u64::from(descriptor.inodes_begun(geometry)));
        let first = 1 + u64::from(descriptor.group) * per_group;
        let Some(last) = self
            .inodes
            .gained
            .within(first..first + per_group)
            .last()
            .filter(|last| last.end > first + begun)
        else {
            return Ok(());
        };
        descriptor.set(UNUSED_INODES, (first + per_group - last.end) as u32);
        let (table, per_block) = (
            view.volume.layout.tables[descriptor.group as usize],
            (geometry.block_size / geometry.inode_size) as u64,
        );
        let passed = table + begun.div_ceil(per_block)..table + (last.end - first).div_ceil(per_block);
        let mut has_cleared = false;
        for number in passed.clone() {
            if !descriptor.is_table_zeroed() && !self.overlay.is_logged(number) {
                self.clear(number..number + 1)?;
                has_cleared = true;
            }
        }
        if has_cleared {
            self.cleared.insert(passed);
        }
        Ok(())
    }
}
