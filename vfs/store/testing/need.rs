//! The least that the VFS reserves for a change set.

use escrow_store::{ChangeSet, Kind, Need};

pub fn need_of(changes: &ChangeSet) -> Need {
    let mut need = Need {
        changed_inodes: changes.freed.len() as u64,
        pages: changes.holes.len() as u64,
        ..Need::default()
    };
    for inode in &changes.inodes {
        *if inode.created { &mut need.new_inodes } else { &mut need.changed_inodes } += 1;
        need.new_directories += u64::from(inode.created && inode.attributes.kind == Kind::Directory);
        need.side_blocks += u64::from(inode.xattrs.is_some());
        need.pages += inode.pages.len() as u64;
    }
    for name in &changes.names {
        *if name.existed { &mut need.changed_names } else { &mut need.new_names } += 1;
        need.new_name_bytes += if name.existed { 0 } else { name.name.len() as u64 };
    }
    need
}
