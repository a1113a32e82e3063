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
use crate::{Inode, Mount, Result, Scope, Vfs};

type Disks = SmallVec<[Arc<Mount>; 2]>;

impl Vfs {
    /// Makes the changes visible in one instant, then waits for the disks if the transaction is durable.
    /// They reach each disk in a single change set either way.
    ///
    /// After an error the caller checks `is_aborted`, and rolls back if so. Otherwise a disk failed while
    /// storing them: they are whole in memory, and whole or absent after the next boot.
    pub fn commit(&self, scope: &Scope) -> Result<()> {
        self.commit_if(scope, || true)
    }

    /// Aborts the transaction unless it `is_valid` at the instant of its commit.
    pub(crate) fn commit_if(&self, scope: &Scope, is_valid: impl FnOnce() -> bool) -> Result<()> {
        let mut disks: Disks = scope.reserved.lock().iter().map(|(mount, _)| mount.clone()).collect();
        disks.sort_unstable_by_key(|mount| mount.id);
        let is_stored_now = scope.durable && !disks.is_empty();
        let sources = if is_stored_now { self.unstored_sources(scope, &disks) } else { Disks::new() };
        let (rebound, events) = (core::mem::take(&mut *scope.rebound.lock()), scope.take_events());
        let has_many_names = rebound.len() > self.steps.names;
        if has_many_names {
            self.divert_lookups(&rebound);
        }

        let no_snapshot: SmallVec<[_; 2]> =
            disks.iter().map(|mount| mount.writeback.commits.read()).collect();
        if disks.iter().any(|mount| mount.is_read_only()) {
            scope.transaction.abort(Abort::new(Cause::DiskFailed, 0));
            return Err(Errno::EIO);
        }
        let has_overflowed = events.has_overflowed;
        let committed = self.domain.commit(&scope.transaction, is_valid, || {
            if !has_many_names && !rebound.is_empty() {
                self.publish_names(&rebound);
            }
            scope.unmap_changed_files();
            self.backlog.append(events);
            scope.hand_over_reservations(&disks);
        })?;
        self.backlog.deliver();
        if has_overflowed {
            crate::watch::report_overflow(&scope.transaction);
        }
        let (objects, _) = scope.transaction.size();
        drop(committed);
        self.shrinker.note_evictable(objects);
        drop(no_snapshot);
        rebound.consume(|entry| {
            if has_many_names {
                self.vacate_if_absent(&entry)
            }
        });
        scope.release();
        if is_stored_now {
            sources.iter().chain(&disks).for_each(|mount| self.sync_file_system(mount));
            disks.iter().try_for_each(|mount| mount.health())?;
        }
        Ok(())
    }

    /// The other disks on which it may have read a commit that is not durable yet.
    fn unstored_sources(&self, scope: &Scope, changed: &Disks) -> Disks {
        let is_other = |mount: &Arc<Mount>| changed.iter().all(|own| own.id != mount.id);
        let (mut suspects, mut sources) = (self.disks(), Disks::new());
        suspects.retain(|mount| mount.writeback.has_unstored_commit() && is_other(mount));
        if !suspects.is_empty() {
            let mut note =
                |inode: &Inode| sources.extend(suspects.extract_if(.., |mount| mount.id == inode.mount.id));
            scope.transaction.for_each_object::<Inode>(|inode| note(&inode));
            scope.transaction.for_each_object::<crate::directory::Entry>(|entry| {
                _ = entry.dir.upgrade().map(|dir| note(&dir))
            });
        }
        sources
    }

    /// Drops all that an aborted transaction has changed and reserved.
    pub fn roll_back(&self, scope: &Scope) {
        let (objects, _) = scope.transaction.size();
        self.domain.roll_back(&scope.transaction);
        self.shrinker.note_evictable(objects);
        let rebound = core::mem::take(&mut *scope.rebound.lock());
        rebound.consume(|entry| self.vacate_if_absent(&entry));
        scope.release();
    }
}

impl Scope {
    /// What it has reserved is now for the write-back of the present generation.
    fn hand_over_reservations(&self, disks: &Disks) {
        for (mount, need) in core::mem::take(&mut *self.reserved.lock()) {
            let mut dirty = mount.writeback.dirty.lock();
            dirty.reserved += need;
            dirty.bytes += if self.durable { 0 } else { dirty_bytes(&need) };
            for other in disks.iter().filter(|other| other.id != mount.id) {
                if dirty.participants.iter().all(|known| known.id != other.id) {
                    dirty.participants.push(other.clone());
                }
            }
            mount.writeback.last_commit.store(dirty.generation + 2, SeqCst);
        }
    }
}
