//! Reads that can take as long as a directory is large. They go in pieces, and commits may come in between.
//!
//! A directory that can gain an index is read in one piece. In a larger one with no index, names never move. In one
//! with an index they do, but never across a hash at which a leaf starts, so such a hash marks the place.

use core::ops::ControlFlow::{self, Break, Continue};

use escrow_fs_api::{Ino, Kind, Visit};
use escrow_sync::cond_resched;

use super::change::MAX_BLOCKS_TO_INDEX;
use super::htree::Path;
use super::{area, block_count, find, inline_areas, is_indexed, leaf, locate, require, resolve, scan_blocks};
use crate::block_view::{BlockView, Role};
use crate::error::{Result, ensure};
use crate::format::inode::{INLINE, Inode};

/// The blocks in a piece.
const PIECE: u64 = 16;

#[derive(Default)]
pub struct Cursor {
    /// How many have been read.
    blocks: u64,
    hash: u32,
}

impl Cursor {
    /// Takes the next piece of a directory in the order of its blocks. It breaks if that is the last.
    fn advance(&mut self, blocks: u64) -> (core::ops::Range<u64>, ControlFlow<()>) {
        let piece = self.blocks..if blocks <= MAX_BLOCKS_TO_INDEX { blocks } else { self.blocks + PIECE };
        self.blocks = piece.end;
        (piece, if self.blocks >= blocks { Break(()) } else { Continue(()) })
    }
}

pub fn lookup(
    view: BlockView,
    dir: &Inode,
    name: &[u8],
    cursor: &mut Cursor,
) -> Result<ControlFlow<Option<(Ino, Kind)>>> {
    require(dir)?;
    let is_searched = !dir.has(INLINE) && !is_indexed(view.geometry, dir);
    let (piece, flow) = cursor.advance(if is_searched { block_count(view.geometry, dir)? } else { 1 });
    Ok(match find(view, dir, name, piece)? {
        Some((_, _, target)) => Break(Some(resolve(view, dir, target)?)),
        None => flow.map_break(|()| None),
    })
}

pub fn list(view: BlockView, dir: &Inode, cursor: &mut Cursor, visit: Visit<'_>) -> Result<ControlFlow<()>> {
    require(dir)?;
    if dir.has(INLINE) {
        for area in inline_areas(dir)? {
            if list_area(view, dir, &dir.raw[area], visit)?.is_break() {
                break;
            }
        }
        return Ok(Break(()));
    }
    let blocks = block_count(view.geometry, dir)?;
    if blocks > MAX_BLOCKS_TO_INDEX && is_indexed(view.geometry, dir) {
        return list_leaves(view, dir, blocks, cursor, visit);
    }
    let (piece, flow) = cursor.advance(blocks);
    let stop =
        scan_blocks(view, dir, piece, |_, _, area| Ok(list_area(view, dir, area, visit)?.break_value()))?;
    Ok(stop.map_or(flow, Break))
}

fn list_leaves(
    view: BlockView,
    dir: &Inode,
    blocks: u64,
    cursor: &mut Cursor,
    visit: Visit<'_>,
) -> Result<ControlFlow<()>> {
    let (mut path, end) = (Path::to_hash(view, dir, |_| cursor.hash)?, cursor.blocks + PIECE);
    loop {
        cond_resched();
        cursor.blocks += 1;
        ensure(cursor.blocks < blocks, "a directory's index repeats itself")?;
        let run = locate(view, dir, path.leaf()?)?;
        // Leaves lie in any order, so reading ahead pays only if the cache can hold them all.
        let ahead = if view.volume.cache.could_hold(blocks) { run.blocks() } else { 0..0 };
        let block = view.block(run.physical, Role::Directory(dir.seed), ahead)?;
        if list_area(view, dir, area(view.geometry, &block), visit)?.is_break() {
            return Ok(Break(()));
        }
        match path.next_hash() {
            None => return Ok(Break(())),
            Some(hash) if hash & 1 == 0 && cursor.blocks >= end => {
                cursor.hash = hash;
                return Ok(Continue(()));
            }
            Some(_) => path.advance(view, dir)?,
        }
    }
}

fn list_area(view: BlockView, dir: &Inode, area: &[u8], visit: Visit<'_>) -> Result<ControlFlow<()>> {
    let mut flow = Continue(());
    leaf::each(area, |entry| {
        if !entry.is_dot() && flow.is_continue() {
            let legal = !entry.name.is_empty() && !entry.name.iter().any(|byte| matches!(byte, 0 | b'/'));
            ensure(legal, "a directory holds an impossible name")?;
            let (ino, kind) = resolve(view, dir, entry.target)?;
            flow = visit(entry.name, ino, kind);
        }
        Ok(())
    })?;
    Ok(flow)
}
