//! Changing directories. Removing a name, or pointing it elsewhere, never takes a block.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::cond_resched;

use super::htree::{self, Path};
use super::leaf::{self, Entry, Target};
use super::{
    Holder, append_block, area, block_count, dots, edit_block, find, inline_areas, is_indexed, read_block,
    scan_blocks,
};
use crate::block_view::Role;
use crate::error::{Fault, Result, ensure};
use crate::format::bytes::Fields;
use crate::format::features::Features;
use crate::format::inode::{BODY, INDEXED, INLINE, Inode};
use crate::map::Run;
use crate::write::PendingCommit;
use crate::{map, xattr};

/// A directory with no index gets one when it outgrows its blocks, if it has at most this many. Linux
/// stops at one, but `mke2fs -d` indexes nothing, and what it made would stay slow for good.
pub const MAX_BLOCKS_TO_INDEX: u64 = 64;

pub fn create(pending: &mut PendingCommit, dir: &mut Inode, parent: u32) -> Result<()> {
    let geometry = pending.geometry;
    map::init(geometry, dir);
    dir.set_size(0);
    append_block(pending, dir)?;
    leaf::fill(geometry, edit_block(pending, dir, 0)?, dots(geometry, dir.ino, parent));
    Ok(())
}

pub fn set_parent(pending: &mut PendingCommit, dir: &mut Inode, parent: u32) -> Result<()> {
    if dir.has(INLINE) {
        dir.raw.set_le32(BODY.start, parent);
        return Ok(());
    }
    let [_, dot_dot] = dots(pending.geometry, dir.ino, parent);
    set(pending, dir, dot_dot.name, Some(dot_dot.target))
}

/// Points a stored name elsewhere, or removes it.
pub fn set(pending: &mut PendingCommit, dir: &mut Inode, name: &[u8], target: Option<Target>) -> Result<()> {
    let (holder, place, _) =
        find(pending.view(), dir, name, 0..map::END)?.ok_or(Fault::Damage("a directory has lost a name"))?;
    match holder {
        Holder::Block(number) => leaf::set(pending.edit(number, Role::Directory(dir.seed))?, place, target),
        Holder::Inode(area) => leaf::set(&mut dir.raw[area], place, target),
    }
    Ok(())
}

/// Adds a name that the directory does not have. With no index, the search for room starts at block `first`, and
/// leaves there where it ended.
pub fn add(
    pending: &mut PendingCommit,
    dir: &mut Inode,
    name: &[u8],
    target: Target,
    first: &mut u64,
) -> Result<()> {
    if !(1..=255).contains(&name.len()) {
        return Err(Errno::ENAMETOOLONG.into());
    }
    if dir.has(INLINE) {
        move_out_of_inode(pending, dir)?;
    }
    match is_indexed(pending.geometry, dir) {
        true => add_indexed(pending, dir, Entry { name, target }),
        false => add_listed(pending, dir, Entry { name, target }, first),
    }
}

fn add_listed(pending: &mut PendingCommit, dir: &mut Inode, entry: Entry, first: &mut u64) -> Result<()> {
    let geometry = pending.geometry;
    dir.set_flag(INDEXED, false);
    let search =
        |logical, number, area: &[u8]| Ok(leaf::find_gap(area, entry)?.map(|gap| (logical, number, gap)));
    if let Some((logical, number, gap)) = scan_blocks(pending.view(), dir, *first..map::END, search)? {
        leaf::insert(pending.edit(number, Role::Directory(dir.seed))?, gap, entry);
        *first = logical;
    } else if geometry.has(Features::DIR_INDEX) && block_count(geometry, dir)? <= MAX_BLOCKS_TO_INDEX {
        build_index(pending, dir)?;
        add_indexed(pending, dir, entry)?;
    } else {
        *first = append_block(pending, dir)?.into();
        leaf::fill(geometry, edit_block(pending, dir, *first)?, [entry]);
    }
    Ok(())
}

fn add_indexed(pending: &mut PendingCommit, dir: &mut Inode, entry: Entry) -> Result<()> {
    cond_resched();
    let (geometry, role) = (pending.geometry, Role::Directory(dir.seed));
    let path = Path::to(pending.view(), dir, entry.name)?;
    let (number, block) = read_block(pending.view(), dir, path.leaf()?)?;
    let area = area(geometry, &block);
    ensure(area.len() == leaf::area_len(geometry), "a directory's index leads to itself")?;
    if let Some(gap) = leaf::find_gap(area, entry)? {
        drop(block);
        leaf::insert(pending.edit(number, role)?, gap, entry);
        return Ok(());
    }
    let mut entries = Vec::from([(path.hasher.hash(entry.name), entry)]);
    leaf::each(area, |entry| {
        entries.push((path.hasher.hash(entry.name), entry));
        Ok(())
    })?;
    entries.sort_unstable_by_key(|&(hash, _)| hash);
    let total: usize = entries.iter().map(|(_, entry)| entry.size()).sum();
    // If the room was only scattered, packing the entries is enough.
    let share = if total <= area.len() { total } else { total / 2 };
    let mut size = 0;
    let fits = |(_, entry): &&(u32, Entry)| {
        size += entry.size();
        size <= share
    };
    let (lower, upper) = entries.split_at(entries.iter().take_while(fits).count());
    leaf::fill(geometry, pending.edit(number, role)?, lower.iter().map(|&(_, entry)| entry));
    let (Some(&(last, _)), Some(&(next, _))) = (lower.last(), upper.first()) else { return Ok(()) };
    let sibling = append_block(pending, dir)?;
    leaf::fill(geometry, edit_block(pending, dir, sibling.into())?, upper.iter().map(|&(_, entry)| entry));
    path.add_leaf(pending, dir, (next | u32::from(next == last), sibling))
}

const NO_PARENT: &str = "a directory has no parent";

/// Moves the names to new leaves, a block at a time. Only block 0 stays, as the root.
fn build_index(pending: &mut PendingCommit, dir: &mut Inode) -> Result<()> {
    let (geometry, old) = (pending.geometry, dir.clone());
    let (.., parent) = find(pending.view(), dir, b"..", 0..map::END)?.ok_or(Fault::Damage(NO_PARENT))?;
    let (root, first) = read_block(pending.view(), dir, 0)?;
    map::init(geometry, dir);
    dir.add_blocks(geometry, -1);
    map::replace(pending, dir, &[Run::single(0, root)])?;
    dir.set_size(geometry.block_size as u64);
    let first_leaf = append_block(pending, dir)?;
    leaf::fill(geometry, edit_block(pending, dir, first_leaf.into())?, []);
    htree::create(pending, dir, parent.ino, first_leaf)?;
    dir.set_flag(INDEXED, true);
    for logical in 0..block_count(geometry, &old)? {
        let block = match logical {
            0 => first.clone(),
            _ if map::find(pending.view(), &old, logical)?.is_hole() => continue,
            _ => read_block(pending.view(), &old, logical)?.1,
        };
        leaf::each(area(geometry, &block), |entry| {
            if entry.is_dot() { Ok(()) } else { add_indexed(pending, dir, entry) }
        })?;
    }
    map::discard(pending, dir, old, 1)
}

pub fn move_out_of_inode(pending: &mut PendingCommit, dir: &mut Inode) -> Result<()> {
    let (geometry, old) = (pending.geometry, dir.clone());
    let parent = old.raw.le32(BODY.start);
    ensure(parent != 0, NO_PARENT)?;
    let mut entries = Vec::from(dots(geometry, dir.ino, parent));
    for area in inline_areas(&old)? {
        leaf::each(&old.raw[area], |entry| {
            entries.extend((!entry.is_dot()).then_some(entry));
            Ok(())
        })?;
    }
    xattr::drop_inline_data(dir)?;
    create(pending, dir, parent)?;
    leaf::fill(geometry, edit_block(pending, dir, 0)?, entries);
    Ok(())
}
