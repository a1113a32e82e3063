//! Ending a transaction: one step that makes it visible, the tidying after that, and write-back.
//!
//! The step takes time for the files that are mapped, and for nothing else that a program can make many of.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_txn::Abort;
use smallvec::SmallVec;

use crate::writeback::dirty_bytes;
use crate::{Inode, Result, Superblock, Vfs, VfsTransaction};

type Disks = SmallVec<[Arc<Superblock>; 2]>;

impl Vfs {
    /// Makes the changes visible in one instant, then waits for the disks if the transaction is durable.
    /// They reach each disk in a single change set either way.
    ///
    /// After an error the caller checks `is_aborted`, and rolls back if so. Otherwise a disk failed while
    /// storing them: they are whole in memory, and whole or absent after the next boot.
    pub fn commit(&self, vfs_tx: &VfsTransaction) -> Result<()> {
        self.commit_if(vfs_tx, || true)
    }

    /// Aborts the transaction unless it `is_valid` at the instant of its commit.
    pub(crate) fn commit_if(&self, vfs_tx: &VfsTransaction, is_valid: impl FnOnce() -> bool) -> Result<()> {
        let mut disks: Disks = vfs_tx.reserved.lock().iter().map(|(sb, _)| sb.clone()).collect();
        disks.sort_unstable_by_key(|sb| sb.id);
        let is_stored_now = vfs_tx.durable && !disks.is_empty();
        let sources = if is_stored_now { self.unstored_sources(vfs_tx, &disks) } else { Disks::new() };
        let (rebound, events) = (core::mem::take(&mut *vfs_tx.rebound.lock()), vfs_tx.take_events());
        let has_many_names = rebound.len() > self.steps.names;
        if has_many_names {
            self.divert_lookups(&rebound);
        }

        let no_snapshot: SmallVec<[_; 2]> = disks.iter().map(|sb| sb.writeback.commits.read()).collect();
        if disks.iter().any(|sb| sb.is_read_only()) {
            vfs_tx.transaction.abort(Abort::new(Cause::DiskFailed, 0));
            return Err(Errno::EIO);
        }
        let has_overflowed = events.has_overflowed;
        let committed = self.domain.commit(&vfs_tx.transaction, is_valid, || {
            if !has_many_names && !rebound.is_empty() {
                self.publish_names(&rebound);
            }
            vfs_tx.unmap_changed_files();
            self.backlog.append(vfs_tx.transaction.id, events);
            vfs_tx.hand_over_reservations(&disks);
        })?;
        self.backlog.deliver();
        if has_overflowed {
            crate::watch::report_overflow(&vfs_tx.transaction);
        }
        let (objects, _) = vfs_tx.transaction.size();
        drop(committed);
        self.shrinker.note_evictable(objects);
        drop(no_snapshot);
        rebound.consume(|dentry| {
            if has_many_names {
                self.vacate_if_absent(&dentry)
            }
        });
        vfs_tx.release();
        if is_stored_now {
            sources.iter().chain(&disks).for_each(|sb| self.sync_file_system(sb));
        }
        let health = disks.iter().filter(|_| is_stored_now).try_for_each(|sb| sb.health());
        self.close_unmounted_by(vfs_tx);
        health
    }

    /// The other disks on which it may have read a commit that is not durable yet.
    fn unstored_sources(&self, vfs_tx: &VfsTransaction, changed: &Disks) -> Disks {
        let is_other = |sb: &Arc<Superblock>| changed.iter().all(|own| own.id != sb.id);
        let (mut suspects, mut sources) = (self.disks(), Disks::new());
        suspects.retain(|sb| sb.writeback.has_unstored_commit() && is_other(sb));
        if !suspects.is_empty() {
            let mut note = |inode: &Inode| sources.extend(suspects.extract_if(.., |sb| sb.id == inode.sb.id));
            vfs_tx.transaction.for_each_object::<Inode>(|inode| note(&inode));
            vfs_tx.transaction.for_each_object::<crate::directory::Dentry>(|dentry| {
                _ = dentry.dir.upgrade().map(|dir| note(&dir))
            });
        }
        sources
    }

    /// Drops all that an aborted transaction has changed and reserved.
    pub fn roll_back(&self, vfs_tx: &VfsTransaction) {
        let (objects, _) = vfs_tx.transaction.size();
        self.domain.roll_back(&vfs_tx.transaction);
        self.shrinker.note_evictable(objects);
        let rebound = core::mem::take(&mut *vfs_tx.rebound.lock());
        rebound.consume(|dentry| self.vacate_if_absent(&dentry));
        vfs_tx.release();
        self.close_unmounted_by(vfs_tx);
    }

    #[inline]
    fn close_unmounted_by(&self, vfs_tx: &VfsTransaction) {
        if vfs_tx.has_changed_mounts.load(SeqCst) {
            self.close_unused();
        }
    }
}

impl VfsTransaction {
    /// What it has reserved is now for the write-back of the present generation.
    fn hand_over_reservations(&self, disks: &Disks) {
        for (sb, counts) in core::mem::take(&mut *self.reserved.lock()) {
            let mut dirty = sb.writeback.dirty.lock();
            dirty.reserved += counts;
            dirty.bytes += if self.durable { 0 } else { dirty_bytes(&counts) };
            // One that lies in a file is flushed by the write-back of another, so the two cannot wait for each other.
            let joins =
                |other: &&Arc<Superblock>| other.id != sb.id && sb.stack_depth() + other.stack_depth() == 0;
            for other in disks.iter().filter(joins) {
                if dirty.participants.iter().all(|known| known.id != other.id) {
                    dirty.participants.push(other.clone());
                }
            }
            sb.writeback.last_commit.store(dirty.generation + 2, SeqCst);
        }
    }
}
