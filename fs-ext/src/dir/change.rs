//! Changing directories. Removing a name, or pointing it elsewhere, never takes a block.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::cond_resched;

use super::index::{self, Path};
use super::leaf::{self, Entry, Target};
use super::{
    Holder, append_block, area, block_count, dots, edit_block, find, inline_areas, is_indexed, read_block,
    scan_blocks,
};
use crate::error::{Fault, Result, ensure};
use crate::format::bytes::Fields;
use crate::format::features::Features;
use crate::format::inode::{BODY, INDEXED, INLINE, Inode};
use crate::map::Run;
use crate::view::Role;
use crate::write::Draft;
use crate::{map, xattr};

/// A directory with no index gets one when it outgrows its blocks, if it has at most this many. Linux
/// stops at one, but `mke2fs -d` indexes nothing, and what it made would stay slow for good.
pub const MOST_BLOCKS_TO_INDEX: u64 = 64;

pub fn create(draft: &mut Draft, dir: &mut Inode, parent: u32) -> Result<()> {
    let geometry = draft.geometry;
    map::init(geometry, dir);
    dir.set_size(0);
    append_block(draft, dir)?;
    leaf::fill(geometry, edit_block(draft, dir, 0)?, dots(geometry, dir.ino, parent));
    Ok(())
}

pub fn set_parent(draft: &mut Draft, dir: &mut Inode, parent: u32) -> Result<()> {
    if dir.has(INLINE) {
        dir.raw.set_le32(BODY.start, parent);
        return Ok(());
    }
    let [_, dot_dot] = dots(draft.geometry, dir.ino, parent);
    set(draft, dir, dot_dot.name, Some(dot_dot.target))
}

/// Points a stored name elsewhere, or removes it.
pub fn set(draft: &mut Draft, dir: &mut Inode, name: &[u8], target: Option<Target>) -> Result<()> {
    let (holder, place, _) =
        find(draft.view(), dir, name, 0..map::END)?.ok_or(Fault::Damage("a directory has lost a name"))?;
    match holder {
        Holder::Block(number) => leaf::set(draft.edit(number, Role::Directory(dir.seed))?, place, target),
        Holder::Inode(area) => leaf::set(&mut dir.raw[area], place, target),
    }
    Ok(())
}

/// Adds a name that the directory does not have. With no index, the search for room starts at block `first`, and
/// leaves there where it ended.
pub fn add(draft: &mut Draft, dir: &mut Inode, name: &[u8], target: Target, first: &mut u64) -> Result<()> {
    if !(1..=255).contains(&name.len()) {
        return Err(Errno::ENAMETOOLONG.into());
    }
    if dir.has(INLINE) {
        move_out_of_inode(draft, dir)?;
    }
    match is_indexed(draft.geometry, dir) {
        true => add_indexed(draft, dir, Entry { name, target }),
        false => add_listed(draft, dir, Entry { name, target }, first),
    }
}

fn add_listed(draft: &mut Draft, dir: &mut Inode, entry: Entry, first: &mut u64) -> Result<()> {
    let geometry = draft.geometry;
    dir.set_flag(INDEXED, false);
    let search =
        |logical, number, area: &[u8]| Ok(leaf::find_room(area, entry)?.map(|room| (logical, number, room)));
    if let Some((logical, number, room)) = scan_blocks(draft.view(), dir, *first..map::END, search)? {
        leaf::insert(draft.edit(number, Role::Directory(dir.seed))?, room, entry);
        *first = logical;
    } else if geometry.has(Features::DIR_INDEX) && block_count(geometry, dir)? <= MOST_BLOCKS_TO_INDEX {
        build_index(draft, dir)?;
        add_indexed(draft, dir, entry)?;
    } else {
        *first = append_block(draft, dir)?.into();
        leaf::fill(geometry, edit_block(draft, dir, *first)?, [entry]);
    }
    Ok(())
}

fn add_indexed(draft: &mut Draft, dir: &mut Inode, entry: Entry) -> Result<()> {
    cond_resched();
    let (geometry, role) = (draft.geometry, Role::Directory(dir.seed));
    let path = Path::to(draft.view(), dir, entry.name)?;
    let (number, block) = read_block(draft.view(), dir, path.leaf()?)?;
    let area = area(geometry, &block);
    ensure(area.len() == leaf::area_len(geometry), "a directory's index leads to itself")?;
    if let Some(room) = leaf::find_room(area, entry)? {
        drop(block);
        leaf::insert(draft.edit(number, role)?, room, entry);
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
    leaf::fill(geometry, draft.edit(number, role)?, lower.iter().map(|&(_, entry)| entry));
    let (Some(&(last, _)), Some(&(next, _))) = (lower.last(), upper.first()) else { return Ok(()) };
    let sibling = append_block(draft, dir)?;
    leaf::fill(geometry, edit_block(draft, dir, sibling.into())?, upper.iter().map(|&(_, entry)| entry));
    path.add_leaf(draft, dir, (next | u32::from(next == last), sibling))
}

const NO_PARENT: &str = "a directory has no parent";

/// Moves the names to new leaves, a block at a time. Only block 0 stays, as the root.
fn build_index(draft: &mut Draft, dir: &mut Inode) -> Result<()> {
    let (geometry, old) = (draft.geometry, dir.clone());
    let (.., parent) = find(draft.view(), dir, b"..", 0..map::END)?.ok_or(Fault::Damage(NO_PARENT))?;
    let (root, first) = read_block(draft.view(), dir, 0)?;
    map::init(geometry, dir);
    dir.add_blocks(geometry, -1);
    map::replace(draft, dir, &[Run::single(0, root)])?;
    dir.set_size(geometry.block_size as u64);
    let first_leaf = append_block(draft, dir)?;
    leaf::fill(geometry, edit_block(draft, dir, first_leaf.into())?, []);
    index::create(draft, dir, parent.ino, first_leaf)?;
    dir.set_flag(INDEXED, true);
    for logical in 0..block_count(geometry, &old)? {
        let block = match logical {
            0 => first.clone(),
            _ if map::find(draft.view(), &old, logical)?.is_hole() => continue,
            _ => read_block(draft.view(), &old, logical)?.1,
        };
        leaf::each(area(geometry, &block), |entry| {
            if entry.is_dot() { Ok(()) } else { add_indexed(draft, dir, entry) }
        })?;
    }
    map::discard(draft, dir, old, 1)
}

pub fn move_out_of_inode(draft: &mut Draft, dir: &mut Inode) -> Result<()> {
    let (geometry, old) = (draft.geometry, dir.clone());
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
    create(draft, dir, parent)?;
    leaf::fill(geometry, edit_block(draft, dir, 0)?, entries);
    Ok(())
}
