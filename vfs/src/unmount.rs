//! Taking a file system out of the tree.

use alloc::sync::Arc;
use alloc::vec;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_sync::{Ref, epoch};
use escrow_txn::Call;

use crate::directory::Binding;
use crate::inode::Location;
use crate::{Context, Event, Events, Inode, Path, Result};

impl Context<'_> {
    /// Stores all changes to the mount whose root is `target`, and leaves its disk clean. `EBUSY` while it
    /// has a handle or holds another mount. Even after `EIO` it is gone. No transaction can do this.
    pub fn unmount(&self, target: Path<'_>, follow: bool) -> Result<()> {
        if self.changes().is_some() {
            return Err(Errno::EOPNOTSUPP);
        }
        let root = self.run(|call| self.detach(call, target, follow))?;
        let (vfs, sb) = (self.vfs, root.sb.clone());
        // A transaction that is committing now is the last, since the mount has turned read-only.
        drop(sb.writeback.commits.write());
        vfs.sync_file_system(&sb);
        vfs.mount_table.remove(&root);
        let (outcome, writeback) = (sb.close(), &sb.writeback);
        // These hold inodes, which hold the mount.
        let _stranded =
            (core::mem::take(&mut *writeback.stranded.lock()), core::mem::take(&mut *writeback.dirty.lock()));
        dismantle(root);
        outcome
    }

    fn detach(&self, call: &mut Call<'_>, target: Path<'_>, follow: bool) -> escrow_txn::Result<Ref<Inode>> {
        let root = self.resolve(call, target, follow)?;
        if !root.sb.is_root(&root) {
            return Err(Errno::EINVAL.into());
        }
        let location: Location = call.get(&root)?;
        let parent = location.parent.upgrade().ok_or(Errno::EBUSY)?;
        let directory = parent.directory().ok_or(Errno::EINVAL)?;
        let dentry =
            self.vfs.look_up(call, &parent, directory, &location.name, true)?.dentry.ok_or(Errno::EINVAL)?;
        let covered = match call.get_for_update(&dentry)? {
            Binding::Mounted { root: top, covered } if Ref::ptr_eq(&top, &root) => *covered,
            _ => return Err(Errno::EBUSY.into()),
        };
        // From here on a walk through the name starts again, so no handle that is made later counts.
        let sealed = call.seal()?;
        let is_below = |other: &Ref<Inode>| {
            other.location.glance(None).parent.upgrade().is_some_and(|dir| Arc::ptr_eq(&dir.sb, &root.sb))
        };
        if root.sb.handles.exist() || self.vfs.mount_table.roots().iter().any(is_below) {
            return Err(Errno::EBUSY.into());
        }
        root.sb.is_unmounted.store(true, SeqCst);
        self.bind(&sealed, [(&dentry, covered)]);
        Ok(root)
    }
}

/// Drops a tree one directory at a time, since it may be deeper than any stack.
fn dismantle(root: Ref<Inode>) {
    let mut pending = vec![root];
    while let Some(inode) = pending.pop() {
        inode.notify(&Event::of_self(Events::UNMOUNT));
        Ref::retire(&inode);
        let Some(directory) = inode.directory() else { continue };
        directory.remove_all(&inode.sb.dcache, |dentry| {
            Ref::retire(dentry);
            if let Binding::Inode(child) = dentry.binding.glance(None) {
                pending.push(child);
            }
        });
        epoch::collect();
    }
    epoch::flush();
}
