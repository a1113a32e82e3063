//! Turning a change set into a draft. Each inode is read once, changed in every way, and stored once.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_store::{ChangeSet, Ino, InodeChange, Kind, NameChange, Usage};

use super::{Draft, Orphans, data};
use crate::dir::{self, Target};
use crate::error::Result;
use crate::format::inode::{INLINE, Inode};
use crate::{map, xattr};

/// Fresh blocks are written out, between inodes, once a draft holds this many.
const FRESH_BLOCKS: usize = 512;

pub fn apply(
    draft: &mut Draft,
    orphans: &mut Orphans,
    generation: u32,
    changes: &ChangeSet,
) -> Result<Vec<Usage>> {
    // Removals come first in each directory, to make room.
    let mut names: Vec<_> = changes.names.iter().collect();
    names.sort_by_key(|name| (name.dir, !name.existed));
    let mut directories: Vec<_> =
        names.chunk_by(|a, b| a.dir == b.dir).map(|names| (names[0].dir, names)).collect();

    let mut holes: Vec<_> = changes.holes.iter().collect();
    holes.sort_by_key(|(ino, _)| *ino);

    let mut usage = Vec::with_capacity(changes.inodes.len());
    for change in &changes.inodes {
        let mut inode = match change.created {
            true => create(draft, change, generation)?,
            false => Inode::read(draft.view(), number(draft, change.ino)?)?,
        };
        let own_holes = holes[holes.partition_point(|(ino, _)| *ino < change.ino)..].iter();
        for (_, pages) in own_holes.take_while(|(ino, _)| *ino == change.ino) {
            data::punch(draft, &mut inode, pages)?;
        }
        update(draft, &mut inode, change)?;
        if let Ok(index) = directories.binary_search_by_key(&change.ino, |&(dir, _)| dir) {
            rename(draft, &mut inode, core::mem::take(&mut directories[index].1))?;
        }
        orphans.note(&mut inode);
        draft.store(&mut inode)?;
        usage.push(Usage { size: inode.size(), sectors: inode.sectors(draft.geometry) });
        if draft.overlay.fresh.len() >= FRESH_BLOCKS {
            draft.write_fresh()?;
        }
    }
    for (dir, names) in directories.into_iter().filter(|(_, names)| !names.is_empty()) {
        let mut dir = Inode::read(draft.view(), number(draft, dir)?)?;
        rename(draft, &mut dir, names)?;
        draft.store(&mut dir)?;
    }
    for &ino in &changes.freed {
        let inode = Inode::read(draft.view(), number(draft, ino)?)?;
        orphans.remove(inode.ino);
        free(draft, inode)?;
    }
    orphans.relink(draft)?;
    Ok(usage)
}

fn number(draft: &Draft, ino: Ino) -> Result<u32> {
    draft.ext.number(ino)
}

fn count_directory(draft: &mut Draft, inode: &Inode, change: i32) {
    if inode.kind == Kind::Directory {
        *draft.directories.entry((inode.ino - 1) / draft.geometry.inodes_per_group).or_default() += change;
    }
}

fn create(draft: &mut Draft, change: &InodeChange, generation: u32) -> Result<Inode> {
    let mut inode =
        Inode::new(draft.geometry, number(draft, change.ino)?, change.attributes.kind, generation);
    if !draft.inodes.gained.insert(change.ino..change.ino + 1) {
        return Err(Errno::EINVAL.into());
    }
    count_directory(draft, &inode, 1);
    match inode.kind {
        Kind::File => map::init(draft.geometry, &mut inode),
        Kind::Directory => {
            // One that was removed before its first commit has no parent left.
            let parent = number(draft, change.parent.unwrap_or(change.ino))?;
            dir::change::create(draft, &mut inode, parent)?;
        }
        Kind::Symlink => {
            data::write_link(draft, &mut inode, change.link_target.as_ref().ok_or(Errno::EINVAL)?)?
        }
        _ => {}
    }
    Ok(inode)
}

fn update(draft: &mut Draft, inode: &mut Inode, change: &InodeChange) -> Result<()> {
    if inode.kind != change.attributes.kind {
        return Err(Errno::EINVAL.into());
    }
    if xattr::inode_area(inode).is_none() {
        inode.widen();
    }
    inode.set_attributes(&change.attributes);
    match (inode.kind, change.parent) {
        (Kind::File, _) => data::write(draft, inode, change)?,
        (Kind::Directory, Some(parent)) if !change.created => {
            dir::change::set_parent(draft, inode, number(draft, parent)?)?;
        }
        _ => {}
    }
    let Some(xattrs) = &change.xattrs else { return Ok(()) };
    // e2fsck 1.47.0 overlooks the attribute block of an inline symbolic link, and of an inline orphan.
    match inode.kind {
        _ if !inode.has(INLINE) => {}
        Kind::Directory => dir::change::move_out_of_inode(draft, inode)?,
        _ => data::move_out_of_inode(draft, inode)?,
    }
    xattr::write(draft, inode, xattrs)
}

fn rename(draft: &mut Draft, dir: &mut Inode, names: &[&NameChange]) -> Result<()> {
    dir::require(dir)?;
    names.iter().filter_map(|name| name.target).try_for_each(|(ino, _)| number(draft, ino).map(drop))?;
    let geometry = draft.geometry;
    let target = |name: &NameChange| name.target.map(|(ino, kind)| Target::new(geometry, ino as u32, kind));
    let (stored, new) = names.split_at(names.partition_point(|name| name.existed));
    stored.iter().try_for_each(|name| dir::change::set(draft, dir, &name.name, target(name)))?;
    dir::change::add(draft, dir, new.iter().filter_map(|name| Some((&name.name[..], target(name)?))))
}

pub fn free(draft: &mut Draft, mut inode: Inode) -> Result<()> {
    if inode.has_map() {
        map::truncate(draft, &mut inode, 0)?;
    }
    xattr::release_block(draft, &mut inode)?;
    count_directory(draft, &inode, -1);
    draft.inodes.lost.insert(inode.ino.into()..u64::from(inode.ino) + 1);
    draft.edit_inode(inode.ino)?.fill(0);
    Ok(())
}
