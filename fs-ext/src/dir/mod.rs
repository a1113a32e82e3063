//! Reading directories. One is inline in its inode, or a list of blocks, or blocks under a hash index.

pub mod change;
pub mod hash;
mod htree;
mod leaf;
mod list;

use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::{Ino, Kind};
use escrow_sync::cond_resched;
pub use leaf::Target;
use leaf::{Entry, RecordOffset};
pub use list::{Cursor, list, lookup};

use crate::block_view::{BlockView, Role};
use crate::buffer_cache::Block;
use crate::error::{Result, ensure};
use crate::format::bytes::Fields;
use crate::format::checksum::crc32c;
use crate::format::features::Features;
use crate::format::geometry::{Geometry, ROOT};
use crate::format::inode::{BODY, INDEXED, INLINE, Inode};
use crate::map::{self, Run};
use crate::write::PendingCommit;
use crate::xattr;

pub fn checksum(seed: u32, block: &[u8]) -> Option<(usize, u32)> {
    if let Some(table) = htree::table_in(block) {
        return htree::checksum(seed, block, table);
    }
    let tail = block.len() - leaf::TAIL;
    (block.le32(tail + 4) == leaf::TAIL_MARK).then(|| (tail + 8, crc32c(seed, &[&block[..tail]])))
}

pub fn is_indexed(geometry: &Geometry, dir: &Inode) -> bool {
    dir.has(INDEXED) && geometry.has(Features::DIR_INDEX)
}

fn dots(geometry: &Geometry, ino: u32, parent: u32) -> [Entry<'static>; 2] {
    [(&b"."[..], ino), (b"..", parent)]
        .map(|(name, ino)| Entry { name, target: Target::new(geometry, ino, Kind::Directory) })
}

fn block_count(geometry: &Geometry, dir: &Inode) -> Result<u64> {
    let (blocks, rest) = (dir.size() / geometry.block_size as u64, dir.size() % geometry.block_size as u64);
    ensure(rest == 0 && (1..geometry.blocks).contains(&blocks), "a directory's size is impossible")?;
    Ok(blocks)
}

fn locate(view: BlockView, dir: &Inode, logical: u64) -> Result<Run> {
    let run = map::find(view, dir, logical)?;
    ensure(!run.is_hole() && logical < block_count(view.geometry, dir)?, "a directory lacks a block")?;
    Ok(run)
}

fn read_block(view: BlockView, dir: &Inode, logical: u64) -> Result<(u64, Block)> {
    let number = locate(view, dir, logical)?.physical;
    Ok((number, view.block(number, Role::Directory(dir.seed), 0..0)?))
}

fn edit_block<'a>(pending: &'a mut PendingCommit, dir: &Inode, logical: u64) -> Result<&'a mut [u8]> {
    pending.edit(locate(pending.view(), dir, logical)?.physical, Role::Directory(dir.seed))
}

/// Adds a block of zeros, and returns its place in the directory.
fn append_block(pending: &mut PendingCommit, dir: &mut Inode) -> Result<u32> {
    let block_size = pending.geometry.block_size as u64;
    let logical = dir.size() / block_size;
    let goal = if logical == 0 { 0 } else { locate(pending.view(), dir, logical - 1)?.physical + 1 };
    let number = pending.new_block(goal, Role::Directory(dir.seed))?;
    map::replace(pending, dir, &[Run::single(logical, number)])?;
    dir.set_size((logical + 1) * block_size);
    pending.bounds.directory_blocks += 1;
    Ok(logical as u32)
}

/// The records of a block. Those of an index's node span all of it.
fn area<'a>(geometry: &Geometry, block: &'a [u8]) -> &'a [u8] {
    if htree::table_in(block).is_some() { block } else { &block[..leaf::area_len(geometry)] }
}

/// The two areas of an inline directory, in its inode. The parent's number comes before the first.
fn inline_areas(dir: &Inode) -> Result<[Range<usize>; 2]> {
    Ok([BODY.start + 4..BODY.end, xattr::inline_data(dir)?])
}

/// Visits those of `blocks` that it has, with their places in the directory and on the disk.
fn scan_blocks<T>(
    view: BlockView,
    dir: &Inode,
    blocks: Range<u64>,
    mut visit: impl FnMut(u64, u64, &[u8]) -> Result<Option<T>>,
) -> Result<Option<T>> {
    let (mut logical, end) = (blocks.start, blocks.end.min(block_count(view.geometry, dir)?));
    while logical < end {
        cond_resched();
        let run = map::find(view, dir, logical)?.clip(0..end);
        for (logical, number) in (logical..).zip(if run.is_hole() { 0..0 } else { run.blocks() }) {
            cond_resched();
            let block = view.block(number, Role::Directory(dir.seed), number..run.blocks().end)?;
            if let Some(answer) = visit(logical, number, area(view.geometry, &block))? {
                return Ok(Some(answer));
            }
        }
        logical = run.end();
    }
    Ok(None)
}

enum Holder {
    Block(u64),
    /// The area within the inode.
    Inode(Range<usize>),
}

/// Where no index leads to the name, it searches `blocks`.
fn find(
    view: BlockView,
    dir: &Inode,
    name: &[u8],
    blocks: Range<u64>,
) -> Result<Option<(Holder, RecordOffset, Target)>> {
    let search =
        |holder, area: &[u8]| Ok(leaf::find(area, name)?.map(|(place, target)| (holder, place, target)));
    if dir.has(INLINE) {
        let areas = inline_areas(dir)?.into_iter();
        return areas
            .map(|area| search(Holder::Inode(area.clone()), &dir.raw[area]))
            .find_map(Result::transpose)
            .transpose();
    }
    if !is_indexed(view.geometry, dir) || name == b".." {
        return scan_blocks(view, dir, blocks, |_, number, area| search(Holder::Block(number), area));
    }
    let mut path = htree::Path::to(view, dir, name)?;
    for _ in 0..block_count(view.geometry, dir)? {
        let (number, block) = read_block(view, dir, path.leaf()?)?;
        let found = search(Holder::Block(number), area(view.geometry, &block))?;
        if found.is_some() || !path.continues() {
            return Ok(found);
        }
        cond_resched();
        path.advance(view, dir)?;
    }
    Err(crate::error::Fault::Damage("a directory's index repeats itself"))
}

fn resolve(view: BlockView, dir: &Inode, target: Target) -> Result<(Ino, Kind)> {
    let ordinary = (view.geometry.first_inode..=view.geometry.inodes).contains(&target.ino);
    ensure(ordinary && target.ino != dir.ino && target.ino != ROOT, "a name leads to an impossible inode")?;
    let kind = match target.kind() {
        Some(kind) => kind,
        None => Inode::read_named(view, target.ino)?.kind,
    };
    Ok((target.ino.into(), kind))
}

pub fn require(dir: &Inode) -> Result<()> {
    if dir.kind == Kind::Directory { Ok(()) } else { Err(Errno::ENOTDIR.into()) }
}
