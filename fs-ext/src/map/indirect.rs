//! The block maps of ext2 and ext3: twelve direct pointers in the inode, then one each to trees of pointer
//! blocks that are one, two and three levels high. A zero pointer is a hole, and no stored table is empty.

use alloc::vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_sync::cond_resched;

use super::{END, Run, overlapping};
use crate::block_view::{BlockView, Role};
use crate::error::Result;
use crate::format::bytes::Fields;
use crate::format::geometry::Geometry;
use crate::format::inode::{BODY, Inode};
use crate::write::PendingCommit;

const DIRECT: usize = 12;

/// Pointers side by side, and the part of the file under them.
#[derive(Clone, Copy)]
struct Table {
    first: u64,
    /// Zero if the pointers lead to data.
    height: u32,
    fanout: u64,
}

impl Table {
    /// The blocks under one pointer.
    fn stride(self) -> u64 {
        self.fanout.pow(self.height)
    }

    fn span(self, slot: usize) -> Range<u64> {
        let start = self.first + slot as u64 * self.stride();
        start..start + self.stride()
    }

    fn slot(self, logical: u64) -> usize {
        (logical.saturating_sub(self.first) / self.stride()) as usize
    }

    fn below(self, slot: usize) -> Self {
        Self { first: self.span(slot).start, height: self.height - 1, ..self }
    }
}

/// The four tables in the inode, with their bytes there.
fn roots(block_size: usize) -> impl Iterator<Item = (Table, Range<usize>)> {
    let (mut first, mut at) = (0, BODY.start);
    (0..4).map(move |height| {
        let (table, count) =
            (Table { first, height, fanout: block_size as u64 / 4 }, if height == 0 { DIRECT } else { 1 });
        (first, at) = (table.span(count).start, at + 4 * count);
        (table, at - 4 * count..at)
    })
}

/// How many blocks a file can have.
pub fn reach(block_size: usize) -> u64 {
    roots(block_size).last().map_or(0, |(table, _)| table.span(0).end)
}

pub fn node_bound(geometry: &Geometry, inode: &Inode) -> u64 {
    let (blocks, fanout) =
        (inode.size().div_ceil(geometry.block_size as u64), geometry.block_size as u64 / 4);
    if blocks <= DIRECT as u64 { 0 } else { blocks.div_ceil(fanout - 1) + 4 }
}

pub fn find(view: BlockView, inode: &Inode, logical: u64) -> Result<Run> {
    let holds = |(table, bytes): &(Table, Range<usize>)| table.slot(logical) < bytes.len() / 4;
    let Some((mut table, bytes)) = roots(view.geometry.block_size).find(holds) else {
        return Ok(Run::hole(logical..END));
    };
    let mut block;
    let mut pointers = &inode.raw[bytes];
    loop {
        let slot = table.slot(logical);
        let pointer = u64::from(pointers.le32(4 * slot));
        let following = pointers[4 * slot..].chunks_exact(4).map(|raw| u64::from(raw.le32(0)));
        if pointer == 0 {
            let empty = following.take_while(|&next| next == 0).count();
            return Ok(Run::hole(logical..table.span(slot + empty).start));
        }
        if table.height == 0 {
            let len = following.zip(pointer..).take_while(|(next, expected)| next == expected).count();
            return Ok(Run { logical, len: len as u64, physical: pointer });
        }
        block = view.block(pointer, Role::Plain, 0..0)?;
        (table, pointers) = (table.below(slot), &block[..]);
    }
}

pub fn replace(pending: &mut PendingCommit, inode: &mut Inode, edits: &[Run]) -> Result<()> {
    for (table, bytes) in roots(pending.geometry.block_size) {
        let mut pointers = inode.raw[bytes.clone()].to_vec();
        edit(pending, inode, table, &mut pointers, edits)?;
        inode.raw[bytes].copy_from_slice(&pointers);
    }
    Ok(())
}

fn edit(
    pending: &mut PendingCommit,
    inode: &mut Inode,
    table: Table,
    pointers: &mut [u8],
    edits: &[Run],
) -> Result<()> {
    let slots = pointers.len() / 4;
    let edits = overlapping(edits, table.first..table.span(slots).start);
    let (Some(first), Some(last)) = (edits.first(), edits.last()) else { return Ok(()) };
    for slot in table.slot(first.logical)..slots.min(table.slot(last.end() - 1) + 1) {
        let (old, edits) = (u64::from(pointers.le32(4 * slot)), overlapping(edits, table.span(slot)));
        if edits.is_empty() || (old == 0 && edits.iter().all(|edit| edit.is_hole())) {
            continue;
        }
        let new = match table.height {
            0 => edits[0].clip(table.span(slot)).physical,
            _ => edit_block(pending, inode, table.below(slot), old, edits)?,
        };
        if old != 0 && old != new {
            pending.free(inode, old..old + 1)?;
        }
        pointers.set_le32(4 * slot, new.try_into().map_err(|_| Errno::EFBIG)?);
    }
    Ok(())
}

/// Returns the block that holds the table afterwards, or zero if it has become empty.
fn edit_block(
    pending: &mut PendingCommit,
    inode: &mut Inode,
    table: Table,
    block: u64,
    edits: &[Run],
) -> Result<u64> {
    cond_resched();
    let before = if block == 0 { None } else { Some(pending.view().block(block, Role::Plain, 0..0)?) };
    let mut pointers =
        before.as_ref().map_or_else(|| vec![0; pending.geometry.block_size], |before| before.to_vec());
    edit(pending, inode, table, &mut pointers, edits)?;
    if pointers.iter().all(|&byte| byte == 0) {
        return Ok(0);
    }
    if before.is_some_and(|before| before[..] == pointers[..]) {
        return Ok(block);
    }
    let block = if block == 0 { pending.new_node(inode, Role::Plain)? } else { block };
    pending.edit(block, Role::Plain)?.copy_from_slice(&pointers);
    Ok(block)
}
