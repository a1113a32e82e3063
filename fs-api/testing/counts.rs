//! The least that the VFS reserves for a change set.

use escrow_fs_api::{ChangeCounts, ChangeSet, Kind};

pub fn counts_of(changes: &ChangeSet) -> ChangeCounts {
    let mut counts = ChangeCounts {
        changed_inodes: changes.freed.len() as u64,
        split_extents: changes.holes.len() as u64,
        ..ChangeCounts::default()
    };
    for inode in &changes.inodes {
        *if inode.created { &mut counts.new_inodes } else { &mut counts.changed_inodes } += 1;
        counts.new_directories += u64::from(inode.created && inode.attributes.kind == Kind::Directory);
        counts.external_blocks += u64::from(inode.xattrs.is_some());
        counts.pages += inode.pages.len() as u64;
    }
    for name in &changes.names {
        *if name.existed { &mut counts.changed_names } else { &mut counts.new_names } += 1;
        counts.new_name_bytes += if name.existed { 0 } else { name.name.len() as u64 };
    }
    counts
}
