//! Taking a file system out of the tree.

use alloc::sync::Arc;
use alloc::vec;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_sync::{Ref, epoch};
use escrow_txn::Call;

use crate::directory::Binding;
use crate::inode::Place;
use crate::{Context, Event, Events, Inode, Path, Result};

impl Context<'_> {
    /// Stores all changes to the mount whose root is `target`, and leaves its disk clean. `EBUSY` while it
    /// has a handle or holds another mount. Even after `EIO` it is gone. No transaction can do this.
    pub fn unmount(&self, target: Path<'_>, follow: bool) -> Result<()> {
        if self.changes().is_some() {
            return Err(Errno::EOPNOTSUPP);
        }
        let root = self.run(|call| self.detach(call, target, follow))?;
        let (vfs, mount) = (self.vfs, root.mount.clone());
        // A transaction that is committing now is the last, since the mount has turned read-only.
        drop(mount.writeback.commits.write());
        vfs.sync_file_system(&mount);
        vfs.mount_table.remove(&root);
        let (outcome, writeback) = (mount.close(), &mount.writeback);
        // These hold inodes, which hold the mount.
        let _stranded =
            (core::mem::take(&mut *writeback.stranded.lock()), core::mem::take(&mut *writeback.dirty.lock()));
        dismantle(root);
        outcome
    }

    fn detach(&self, call: &mut Call<'_>, target: Path<'_>, follow: bool) -> escrow_txn::Result<Ref<Inode>> {
        let root = self.resolve(call, target, follow)?;
        if !root.mount.is_root(&root) {
            return Err(Errno::EINVAL.into());
        }
        let place: Place = call.get(&root)?;
        let parent = place.parent.upgrade().ok_or(Errno::EBUSY)?;
        let directory = parent.directory().ok_or(Errno::EINVAL)?;
        let entry =
            self.vfs.look_up(call, &parent, directory, &place.name, true)?.entry.ok_or(Errno::EINVAL)?;
        let covered = match call.get_for_update(&entry)? {
            Binding::Mounted { root: top, covered } if Ref::ptr_eq(&top, &root) => *covered,
            _ => return Err(Errno::EBUSY.into()),
        };
        // From here on a walk through the name starts again, so no handle that is made later counts.
        let sealed = call.seal()?;
        let is_below = |other: &Ref<Inode>| {
            other.place.glance(None).parent.upgrade().is_some_and(|dir| Arc::ptr_eq(&dir.mount, &root.mount))
        };
        if root.mount.handles.exist() || self.vfs.mount_table.roots().iter().any(is_below) {
            return Err(Errno::EBUSY.into());
        }
        root.mount.is_unmounted.store(true, SeqCst);
        self.bind(&sealed, [(&entry, covered)]);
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
        directory.remove_all(&inode.mount.names, |entry| {
            Ref::retire(entry);
            if let Binding::Inode(child) = entry.binding.glance(None) {
                pending.push(child);
            }
        });
        epoch::collect();
    }
    epoch::flush();
}
