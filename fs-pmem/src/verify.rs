//! What must hold beyond the checksums. The VFS trusts a mounted file system, so a mount checks all of it.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use escrow_fs_api::{Ino, Kind, PersistentMemory};
use escrow_sync::PAGE_SIZE;

use crate::error::{Result, ensure};
use crate::format::ROOT;
use crate::format::entry::{ATTRIBUTE_LINES, END, Entry};
use crate::index::Index;
use crate::inodes::Inodes;

/// Its pages are known to be on the device.
pub fn inode(index: &Index, device: &dyn PersistentMemory) -> Result<()> {
    let Some(attributes) = index.attributes else {
        return ensure(index.live_lines() == ATTRIBUTE_LINES, "it has no attributes");
    };
    let is = |kind| attributes.kind == kind;
    ensure(is(Kind::Directory) || index.names.is_empty(), "it holds names, and is no directory")?;
    ensure(is(Kind::File) || attributes.size == 0, "it has a size, and is no file")?;
    ensure(index.data_within(&(attributes.size..END)).is_none(), "it has data past its end")?;
    ensure(is(Kind::Symlink) == index.target.is_some(), "its kind and its link target disagree")?;
    if let Some(Entry::LongLink(external)) = index.target {
        ensure(external.read(device)?.len() < PAGE_SIZE, "its link target is too long")?;
    }
    index.xattrs.map_or(Ok(()), |external| external.read_xattrs(device).map(drop))
}

/// The directories form one tree, and every count of links is right.
pub fn tree(inodes: &Inodes) -> Result<()> {
    let kind_of = |ino| inodes.get(ino).ok()?.index.read().attributes.map(|attributes| attributes.kind);
    ensure(kind_of(ROOT) == Some(Kind::Directory), "the root is not a directory")?;
    let (mut links, mut pending) = (BTreeMap::from([(ROOT, 2)]), Vec::from([ROOT]));
    while let Some(dir) = pending.pop() {
        let in_dir = |sound, damage| ensure(sound, damage).map_err(|error| error.within(dir));
        let index = inodes.get(dir).map(|inode| inode.index.read());
        let mut subdirectories = 0;
        for &(ino, kind) in index.iter().flat_map(|index| index.names.values()) {
            // Its own index is locked already.
            in_dir(ino != dir, "it names itself")?;
            in_dir(kind_of(ino) == Some(kind), "a name leads to no inode of its kind")?;
            if kind == Kind::Directory {
                in_dir(links.insert(ino, 2).is_none(), "it names a directory that has another name")?;
                pending.push(ino);
                subdirectories += 1;
            } else {
                *links.entry(ino).or_default() += 1;
            }
        }
        *links.entry(dir).or_default() += subdirectories;
    }
    inodes.iter().try_for_each(|(ino, inode): (Ino, _)| {
        let stated = inode.index.read().attributes.map_or(0, |attributes| u64::from(attributes.links));
        ensure(stated == links.get(&ino).copied().unwrap_or(0), "its count of links is wrong")
            .map_err(|error| error.within(ino))
    })
}
