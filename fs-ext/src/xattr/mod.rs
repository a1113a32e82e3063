//! Extended attributes: after the fields of the inode, and in one block that inodes may share.
//!
//! That block is never changed, apart from its count of users: a new set goes to a fresh one.

mod acl;
mod table;

use alloc::vec::Vec;
use core::cmp::Reverse;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::Xattr;
use table::{Attribute, TERMINATOR};

use crate::block_view::{BlockView, Role};
use crate::buffer_cache::Block;
use crate::error::{Fault, Result, ensure};
use crate::format::bytes::Fields;
use crate::format::checksum::{crc32c, crc32c_around};
use crate::format::features::Features;
use crate::format::inode::{INLINE, Inode};
use crate::write::PendingCommit;

const MAGIC: u32 = 0xea02_0000;
const USERS: usize = 4;
const CHECKSUM: usize = 16;
const BLOCK_HEADER: usize = 32;
const SYSTEM: u8 = 7;
/// A name is stored under the first of these that it starts with.
const NAMESPACES: [(u8, &[u8]); 7] = [
    (1, b"user."),
    (2, b"system.posix_acl_access"),
    (3, b"system.posix_acl_default"),
    (4, b"trusted."),
    (6, b"security."),
    (SYSTEM, b"system."),
    (0, b""),
];

impl Attribute {
    fn is_acl(&self) -> bool {
        matches!(self.namespace, 2 | 3) && self.name.is_empty()
    }

    fn is_inline_data(&self) -> bool {
        self.namespace == SYSTEM && self.name == b"data"
    }

    /// `None` for an attribute that programs do not see.
    fn prefix(&self) -> Option<&'static [u8]> {
        let known = NAMESPACES.iter().find(|(namespace, _)| *namespace == self.namespace);
        known.filter(|_| !self.is_inline_data()).map(|&(_, prefix)| prefix)
    }

    fn from_visible(xattr: &Xattr) -> Option<Self> {
        let split = |&(namespace, prefix): &(u8, &[u8])| Some((namespace, xattr.name.strip_prefix(prefix)?));
        let (namespace, name) = NAMESPACES.iter().find_map(split)?;
        let mut attribute = Self { namespace, name: name.into(), value: xattr.value.clone() };
        if attribute.is_acl() {
            attribute.value = acl::to_stored(&xattr.value)?;
        }
        (!xattr.name.is_empty() && name.len() <= 255 && !attribute.is_inline_data()).then_some(attribute)
    }
}

pub fn block_space(block_size: usize) -> usize {
    block_size - BLOCK_HEADER - TERMINATOR
}

pub fn checksum(seed: u32, number: u64, block: &[u8]) -> (usize, u32) {
    (CHECKSUM, crc32c_around(crc32c(seed, &[&number.to_le_bytes()]), block, CHECKSUM))
}

/// Where an inode has room for a table, after the magic number.
fn in_inode_space(inode: &Inode) -> Option<Range<usize>> {
    let start = inode.fields_end() + 4;
    (inode.fields_end() > 128 && start + TERMINATOR <= inode.raw.len()).then_some(start..inode.raw.len())
}

/// Where an inode has a table.
pub fn inode_area(inode: &Inode) -> Option<Range<usize>> {
    in_inode_space(inode).filter(|room| inode.raw.le32(room.start - 4) == MAGIC)
}

fn in_inode(inode: &Inode) -> Result<Vec<Attribute>> {
    let Some(area) = inode_area(inode) else { return Ok(Vec::new()) };
    Ok(table::parse(&inode.raw[area], 0)?.into_iter().map(|(attribute, _)| attribute).collect())
}

fn store_in_inode(inode: &mut Inode, attributes: &[Attribute]) {
    if let Some(room) = in_inode_space(inode) {
        inode.raw.set_le32(room.start - 4, if attributes.is_empty() { 0 } else { MAGIC });
        table::encode(&mut inode.raw[room], 0, attributes);
    }
}

fn read_block(view: BlockView, number: u64) -> Result<Block> {
    let block = view.block(number, Role::Xattrs, 0..0)?;
    let sound = block.le32(0) == MAGIC && block.le32(USERS) > 0 && block.le32(8) == 1;
    ensure(sound, "a block of extended attributes has a bad header")?;
    Ok(block)
}

fn stored(view: BlockView, inode: &Inode) -> Result<Vec<Attribute>> {
    let mut attributes = in_inode(inode)?;
    if let Some(number) = inode.xattr_block(view.geometry) {
        let block = read_block(view, number)?;
        attributes.extend(table::parse(&block, BLOCK_HEADER)?.into_iter().map(|(attribute, _)| attribute));
    }
    Ok(attributes)
}

pub fn read(view: BlockView, inode: &Inode) -> Result<Vec<Xattr>> {
    let mut xattrs = Vec::new();
    for attribute in stored(view, inode)? {
        let Some(prefix) = attribute.prefix() else { continue };
        let value = match attribute.is_acl() {
            true => acl::from_stored(&attribute.value).ok_or(Fault::Damage("an ACL is malformed"))?,
            false => attribute.value,
        };
        xattrs.push(Xattr { name: [prefix, &attribute.name].concat(), value });
    }
    Ok(xattrs)
}

/// Replaces all the attributes that programs see.
pub fn write(pending: &mut PendingCommit, inode: &mut Inode, xattrs: &[Xattr]) -> Result<()> {
    let mut attributes = stored(pending.view(), inode)?;
    attributes.retain(|attribute| attribute.prefix().is_none());
    for xattr in xattrs {
        attributes.push(Attribute::from_visible(xattr).ok_or(Errno::EINVAL)?);
    }
    if !attributes.is_empty() {
        pending.superblock.set_feature(Features::EXT_ATTR, true);
    }
    attributes.sort_by_key(|attribute| (!attribute.is_inline_data(), Reverse(attribute.size())));
    let mut room = in_inode_space(inode).map_or(0, |room| room.len() - TERMINATOR);
    let (near, mut far): (Vec<_>, Vec<_>) = attributes
        .into_iter()
        .partition(|attribute| room.checked_sub(attribute.size()).map(|left| room = left).is_some());
    if far.iter().map(Attribute::size).sum::<usize>() > block_space(pending.geometry.block_size) {
        return Err(Errno::ENOSPC.into());
    }
    store_in_inode(inode, &near);
    release_block(pending, inode)?;
    if far.is_empty() {
        return Ok(());
    }
    // Linux searches a block in this order.
    far.sort_by(|a, b| (a.namespace, a.name.len(), &a.name).cmp(&(b.namespace, b.name.len(), &b.name)));
    let number = pending.new_block(0, Role::Xattrs)?;
    pending.bounds.xattr_blocks += 1;
    inode.add_blocks(pending.geometry, 1);
    inode.set_xattr_block(number);
    let block = pending.edit(number, Role::Xattrs)?;
    let hash = far.iter().fold(0u32, |hash, attribute| hash.rotate_left(16) ^ attribute.hash());
    for (at, value) in [(0, MAGIC), (USERS, 1), (8, 1), (12, hash)] {
        block.set_le32(at, value);
    }
    table::encode(block, BLOCK_HEADER, &far);
    Ok(())
}

/// Gives up the inode's share of its block.
pub fn release_block(pending: &mut PendingCommit, inode: &mut Inode) -> Result<()> {
    let Some(number) = inode.xattr_block(pending.geometry) else { return Ok(()) };
    inode.set_xattr_block(0);
    let users = read_block(pending.view(), number)?.le32(USERS);
    if users == 1 {
        return pending.free(inode, number..number + 1);
    }
    inode.add_blocks(pending.geometry, -1);
    pending.edit(number, Role::Xattrs)?.set_le32(USERS, users - 1);
    Ok(())
}

/// Where in the inode its inline data goes on, after the body.
pub fn inline_data(inode: &Inode) -> Result<Range<usize>> {
    const MISSING: Fault = Fault::Damage("an inode has lost its inline data");
    let area = inode_area(inode).ok_or(MISSING)?;
    let attributes = table::parse(&inode.raw[area.clone()], 0)?;
    let (_, value) =
        attributes.into_iter().find(|(attribute, _)| attribute.is_inline_data()).ok_or(MISSING)?;
    Ok(area.start + value.start..area.start + value.end)
}

/// Ends an inode's use of inline data. Its body is left for the caller to set.
pub fn drop_inline_data(inode: &mut Inode) -> Result<()> {
    let mut attributes = in_inode(inode)?;
    attributes.retain(|attribute| !attribute.is_inline_data());
    store_in_inode(inode, &attributes);
    inode.set_flag(INLINE, false);
    Ok(())
}

/// Cuts an inode's inline data down to its body.
pub fn empty_inline_data(inode: &mut Inode) -> Result<()> {
    let mut attributes = in_inode(inode)?;
    attributes.iter_mut().filter(|attribute| attribute.is_inline_data()).for_each(|data| data.value.clear());
    store_in_inode(inode, &attributes);
    Ok(())
}
