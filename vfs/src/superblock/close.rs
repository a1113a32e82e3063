//! Closing a superblock that has neither a mount nor a handle.
//!
//! That takes a write-back, so it cannot happen where the last reference is dropped. An unmount and the end of a
//! transaction see to it at once. After a lazy unmount, or the end of a namespace, the next `sync` does.

use alloc::sync::Arc;
use alloc::vec;
use core::sync::atomic::Ordering::SeqCst;

use escrow_sync::{Ref, cond_resched, epoch};

use crate::directory::Binding;
use crate::{Event, Events, Inode, Result, Superblock, Vfs};

impl Superblock {
    fn is_in_use(&self) -> bool {
        let before = self.mounts.lock().ever_added;
        let mounts = self.mounts();
        // A new mount has a handle until it is attached, and an attached one can gain a handle until it is not.
        mounts.iter().any(|mount| mount.is_attached(None))
            || mounts
                .iter()
                .any(|mount| mount.has_handles() || mount.may_be_attached() || mount.has_handles())
            || self.mounts.lock().ever_added != before
    }
}

impl Vfs {
    /// [`Vfs::close_if_unused`] for each. Write-back logs its own failures.
    pub fn close_unused(&self) {
        for root in self.superblocks.roots() {
            _ = self.close_if_unused(&root.sb);
            cond_resched();
        }
    }

    /// Stores all its changes, leaves its disk clean, and frees its memory. Even after `EIO` it is gone.
    /// The caller is in no call and holds no lock.
    pub fn close_if_unused(&self, sb: &Arc<Superblock>) -> Result<()> {
        if sb.is_in_use() {
            return Ok(());
        }
        let _closing = sb.closing.lock();
        // A walk that entered it before its namespace ended starts again, and so makes no handle.
        self.domain.invalidate(&self.evictions, || ());
        if sb.is_in_use() || sb.is_closed.swap(true, SeqCst) {
            return Ok(());
        }
        // A transaction that is committing now is the last, since the superblock has turned read-only.
        drop(sb.writeback.commits.write());
        self.sync_file_system(sb);
        let (outcome, writeback) = (sb.close(), &sb.writeback);
        let root = self.superblocks.roots.lock().remove(&(sb.volatile, sb.id));
        let _released = sb.claim.lock().take();
        // These hold inodes, which hold the superblock.
        let _stranded =
            (core::mem::take(&mut *writeback.stranded.lock()), core::mem::take(&mut *writeback.dirty.lock()));
        root.into_iter().for_each(dismantle);
        outcome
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
