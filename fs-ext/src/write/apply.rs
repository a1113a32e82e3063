//! Turning a change set into a pending commit.
//!
//! Each inode is read once, changed in every way, and stored once. Inodes go in the order of their numbers, and names
//! in the order of their hashes, so a block that has been spilled is seldom needed again.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::{ChangeSet, Ino, InodeChange, Kind, NameChange, Usage, sorted};
use escrow_sync::cond_resched;

use super::{Orphans, PendingCommit, data};
use crate::dir::hash::Hasher;
use crate::dir::{self, Target};
use crate::error::Result;
use crate::format::features::Features;
use crate::format::inode::{INLINE, Inode};
use crate::{commit_memory, map, xattr};

/// Where a name comes in the work. Stored names are first in each directory, since removing them makes room.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct NameOrder {
    dir: u32,
    /// The top bit is set for a new name. The others are its hash.
    rank: u32,
    index: u32,
}

fn order_names(pending: &PendingCommit, names: &[NameChange]) -> Vec<NameOrder> {
    let geometry = pending.geometry;
    let is_worth_it = names.len() > commit_memory::blocks_to_spill() && geometry.has(Features::DIR_INDEX);
    let hasher = Hasher::new(geometry, geometry.hash_version).ok().filter(|_| is_worth_it);
    let turn = |index| {
        let NameChange { dir, name, existed, .. } = &names[index as usize];
        let rank = u32::from(!existed) << 31 | hasher.map_or(0, |hasher| hasher.hash(name) >> 1);
        // No inode has the number 0.
        NameOrder { dir: u32::try_from(*dir).unwrap_or(0), rank, index }
    };
    sorted(names.len(), turn, |&turn| turn)
}

/// The part of a sorted list that belongs to `ino`.
fn part_of<T>(list: &[T], ino: Ino, owner: impl Fn(&T) -> Ino) -> &[T] {
    let rest = &list[list.partition_point(|item| owner(item) < ino)..];
    &rest[..rest.partition_point(|item| owner(item) == ino)]
}

pub fn change_set(
    pending: &mut PendingCommit,
    orphans: &mut Orphans,
    generation: u32,
    changes: &ChangeSet,
) -> Result<Vec<Usage>> {
    let ChangeSet { inodes, names, freed, holes, unwritten } = changes;
    let (ino_at, holed_at) = (|&at: &u32| inodes[at as usize].ino, |&at: &u32| holes[at as usize].0);
    let (order, hole_order) = (sorted(inodes.len(), |at| at, ino_at), sorted(holes.len(), |at| at, holed_at));
    let unwritten_at = |&at: &u32| unwritten[at as usize].0;
    let unwritten_order = sorted(unwritten.len(), |at| at, unwritten_at);
    let turns = order_names(pending, names);
    let order_of = |dir| part_of(&turns, dir, |turn| turn.dir.into());

    let mut usage: Vec<_> = inodes.iter().inspect(|_| cond_resched()).map(|_| Usage::default()).collect();
    for &at in &order {
        cond_resched();
        let change = &inodes[at as usize];
        let mut inode = match change.created {
            true => create(pending, change, generation)?,
            false => Inode::read(pending.view(), number(pending, change.ino)?)?,
        };
        for &hole in part_of(&hole_order, change.ino, holed_at) {
            cond_resched();
            data::punch(pending, &mut inode, &holes[hole as usize].1)?;
        }
        update(pending, &mut inode, change)?;
        for &range in part_of(&unwritten_order, change.ino, unwritten_at) {
            data::preallocate(pending, &mut inode, &unwritten[range as usize].1)?;
        }
        rename(pending, &mut inode, names, order_of(change.ino))?;
        orphans.note(&mut inode);
        pending.store(&mut inode)?;
        usage[at as usize] = Usage { size: inode.size(), sectors: inode.sectors(pending.geometry) };
    }
    let mut rest = &turns[..];
    while let Some(dir) = rest.first().map(|turn| turn.dir.into()) {
        cond_resched();
        let own = order_of(dir);
        rest = &rest[own.len()..];
        if order.binary_search_by_key(&dir, ino_at).is_err() {
            let mut dir = Inode::read(pending.view(), number(pending, dir)?)?;
            rename(pending, &mut dir, names, own)?;
            pending.store(&mut dir)?;
        }
    }
    for at in sorted(freed.len(), |at| at, |&at| freed[at as usize]) {
        cond_resched();
        let inode = Inode::read(pending.view(), number(pending, freed[at as usize])?)?;
        orphans.remove(inode.ino);
        free(pending, inode)?;
    }
    orphans.relink(pending)?;
    Ok(usage)
}

fn number(pending: &PendingCommit, ino: Ino) -> Result<u32> {
    pending.ext.number(ino)
}

fn count_directory(pending: &mut PendingCommit, inode: &Inode, change: i32) {
    if inode.kind == Kind::Directory {
        *pending.directories.entry((inode.ino - 1) / pending.geometry.inodes_per_group).or_default() +=
            change;
    }
}

fn create(pending: &mut PendingCommit, change: &InodeChange, generation: u32) -> Result<Inode> {
    let mut inode =
        Inode::new(pending.geometry, number(pending, change.ino)?, change.attributes.kind, generation);
    if !pending.inodes.gained.insert(change.ino..change.ino + 1) {
        return Err(Errno::EINVAL.into());
    }
    count_directory(pending, &inode, 1);
    match inode.kind {
        Kind::File => map::init(pending.geometry, &mut inode),
        Kind::Directory => {
            // One that was removed before its first commit has no parent left.
            let parent = number(pending, change.parent.unwrap_or(change.ino))?;
            dir::change::create(pending, &mut inode, parent)?;
        }
        Kind::Symlink => {
            data::write_link(pending, &mut inode, change.link_target.as_ref().ok_or(Errno::EINVAL)?)?
        }
        _ => {}
    }
    Ok(inode)
}

fn update(pending: &mut PendingCommit, inode: &mut Inode, change: &InodeChange) -> Result<()> {
    if inode.kind != change.attributes.kind {
        return Err(Errno::EINVAL.into());
    }
    if xattr::inode_area(inode).is_none() {
        inode.widen();
    }
    inode.set_attributes(&change.attributes);
    inode.set_file_flags(change.flags);
    match (inode.kind, change.parent) {
        (Kind::File, _) => data::write(pending, inode, change)?,
        (Kind::Directory, Some(parent)) if !change.created => {
            dir::change::set_parent(pending, inode, number(pending, parent)?)?;
        }
        _ => {}
    }
    let Some(xattrs) = &change.xattrs else { return Ok(()) };
    // e2fsck 1.47.0 overlooks the attribute block of an inline symbolic link, and of an inline orphan.
    match inode.kind {
        _ if !inode.has(INLINE) => {}
        Kind::Directory => dir::change::move_out_of_inode(pending, inode)?,
        _ => data::move_out_of_inode(pending, inode)?,
    }
    xattr::write(pending, inode, xattrs)
}

fn rename(
    pending: &mut PendingCommit,
    dir: &mut Inode,
    names: &[NameChange],
    turns: &[NameOrder],
) -> Result<()> {
    // Without an index, the search for room goes on from where the last one ended.
    let mut first = 0;
    for NameChange { name, existed, target, .. } in turns.iter().map(|turn| &names[turn.index as usize]) {
        cond_resched();
        dir::require(dir)?;
        let target = target
            .map(|(ino, kind)| number(pending, ino).map(|ino| Target::new(pending.geometry, ino, kind)));
        match (existed, target.transpose()?) {
            (true, target) => dir::change::set(pending, dir, name, target)?,
            (false, Some(target)) => dir::change::add(pending, dir, name, target, &mut first)?,
            (false, None) => {}
        }
    }
    Ok(())
}

pub fn free(pending: &mut PendingCommit, mut inode: Inode) -> Result<()> {
    if inode.has_map() {
        map::truncate(pending, &mut inode, 0)?;
    }
    xattr::release_block(pending, &mut inode)?;
    count_directory(pending, &inode, -1);
    pending.inodes.lost.insert(inode.ino.into()..u64::from(inode.ino) + 1);
    pending.edit_inode(inode.ino)?.fill(0);
    Ok(())
}
