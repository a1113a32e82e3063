//! Changing directories. Removing a name, or pointing it elsewhere, never takes a block.

use alloc::vec::Vec;

use escrow_abi::Errno;

use super::index::{self, Path};
use super::leaf::{self, Entry, Target};
use super::{
    Holder, append_block, area, block_count, dots, each, edit_block, find, is_indexed, read_block,
    scan_blocks,
};
use crate::error::{Fault, Result, ensure};
use crate::format::bytes::Fields;
use crate::format::features::Features;
use crate::format::inode::{BODY, INDEXED, INLINE, Inode};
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
        find(draft.view(), dir, name)?.ok_or(Fault::Damage("a directory has lost a name"))?;
    match holder {
        Holder::Block(number) => leaf::set(draft.edit(number, Role::Directory(dir.seed))?, place, target),
        Holder::Inode(area) => leaf::set(&mut dir.raw[area], place, target),
    }
    Ok(())
}

/// Adds names that the directory does not have.
pub fn add<'a>(
    draft: &mut Draft,
    dir: &mut Inode,
    names: impl Iterator<Item = (&'a [u8], Target)>,
) -> Result<()> {
    // Without an index, the search for room goes on from where the last one ended.
    let mut first = 0;
    for (name, target) in names {
        if !(1..=255).contains(&name.len()) {
            return Err(Errno::ENAMETOOLONG.into());
        }
        let entry = Entry { name, target };
        if dir.has(INLINE) {
            move_out_of_inode(draft, dir)?;
        }
        match is_indexed(draft.geometry, dir) {
            true => add_indexed(draft, dir, entry)?,
            false => add_listed(draft, dir, entry, &mut first)?,
        }
    }
    Ok(())
}

fn add_listed(draft: &mut Draft, dir: &mut Inode, entry: Entry, first: &mut u64) -> Result<()> {
    let geometry = draft.geometry;
    dir.set_flag(INDEXED, false);
    let search =
        |logical, number, area: &[u8]| Ok(leaf::find_room(area, entry)?.map(|room| (logical, number, room)));
    if let Some((logical, number, room)) = scan_blocks(draft.view(), dir, *first, search)? {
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

/// A copy of a directory's entries.
struct Contents {
    parent: u32,
    names: Vec<(Vec<u8>, Target)>,
}

impl Contents {
    fn read(draft: &Draft, dir: &Inode) -> Result<Self> {
        let parent = if dir.has(INLINE) { dir.raw.le32(BODY.start) } else { 0 };
        let mut contents = Self { parent, names: Vec::new() };
        each(draft.view(), dir, |entry| {
            match entry.name {
                b"." => {}
                b".." => contents.parent = entry.target.ino,
                name => contents.names.push((name.into(), entry.target)),
            }
            Ok(())
        })?;
        ensure(contents.parent != 0, "a directory has no parent")?;
        Ok(contents)
    }

    fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.names.iter().map(|(name, target)| Entry { name, target: *target })
    }
}

fn build_index(draft: &mut Draft, dir: &mut Inode) -> Result<()> {
    let (geometry, contents) = (draft.geometry, Contents::read(draft, dir)?);
    map::truncate(draft, dir, 1)?;
    dir.set_size(geometry.block_size as u64);
    let first_leaf = append_block(draft, dir)?;
    leaf::fill(geometry, edit_block(draft, dir, first_leaf.into())?, []);
    index::create(draft, dir, contents.parent, first_leaf)?;
    dir.set_flag(INDEXED, true);
    contents.entries().try_for_each(|entry| add_indexed(draft, dir, entry))
}

pub fn move_out_of_inode(draft: &mut Draft, dir: &mut Inode) -> Result<()> {
    let (geometry, contents) = (draft.geometry, Contents::read(draft, dir)?);
    xattr::drop_inline_data(dir)?;
    create(draft, dir, contents.parent)?;
    let entries = dots(geometry, dir.ino, contents.parent).into_iter().chain(contents.entries());
    leaf::fill(geometry, edit_block(draft, dir, 0)?, entries);
    Ok(())
}
