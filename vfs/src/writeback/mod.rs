//! Write-back: from changes in memory to change sets on disk.
//!
//! Each file system is written back on its own, one generation of changes at a time. No call and no transaction
//! is half in a generation, so whichever commit a crash leaves behind is a state that the file system once had.
//! Whoever asks while one is being stored shares the next. Only a transaction that changed several file systems
//! ties them together, for that one generation.
//!
//! Every change has reserved the memory that this takes, so it never waits for reclaim.

mod dirty;
mod snapshot;

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

pub(crate) use dirty::{DirtyTag, THROTTLED, Writeback, dirty_bytes};
use escrow_sync::memory;
use snapshot::Snapshot;

use crate::{Result, Superblock, Vfs};

impl Vfs {
    /// [`Vfs::sync_file_system`] for each. It also closes those that have lost their last mount or handle.
    pub fn sync(&self) {
        self.close_unused();
        self.disks().iter().for_each(|sb| self.sync_file_system(sb));
    }

    /// Returns once everything that was changed on `sb` before it is durable, or has failed: see
    /// [`Superblock::health`]. The caller is in no call and holds no lock.
    pub fn sync_file_system(&self, sb: &Arc<Superblock>) {
        self.write_back(sb);
        if let Some(Err(errno)) = sb.is_remote().then(|| memory::with_reserve(|| sb.fs.flush())) {
            log::error!("{}: cannot flush changes ({errno}); it is now read-only", sb.options.source_name);
            sb.writeback.flush_failed.store(true, SeqCst);
        }
    }

    /// The same, but a remote file system need only have them in its cache.
    pub fn write_back(&self, sb: &Arc<Superblock>) {
        let (generation, mut group) = (sb.writeback.generation(), vec![sb.clone()]);
        loop {
            let locks: Vec<_> = group.iter().map(|member| member.writeback.lock.write()).collect();
            if sb.writeback.generation() != generation {
                return;
            } else if !sb.writeback.has_dirty() {
                return sb.writeback.withdraw_want();
            }
            let no_commits: Vec<_> = group.iter().map(|member| member.writeback.commits.write()).collect();
            let mut whole = group.clone();
            group
                .iter()
                .for_each(|member| whole.extend_from_slice(&member.writeback.dirty.lock().participants));
            whole.sort_unstable_by_key(|member| member.id);
            whole.dedup_by_key(|member| member.id);
            if whole.len() == group.len() {
                return memory::with_reserve(|| {
                    let snapshots: Vec<_> =
                        group.iter().map(|member| Snapshot::take(member, &self.domain)).collect();
                    drop(no_commits);
                    let objects =
                        snapshots.iter().map(|own| own.changes.inodes.len() + own.changes.names.len()).sum();
                    store(&group, snapshots);
                    self.shrinker.note_evictable(objects);
                });
            }
            drop((no_commits, locks));
            group = whole;
        }
    }

    /// Writes back the file systems that a call has found full, or too dirty.
    pub(crate) fn sync_wanted(&self) {
        self.disks().iter().filter(|sb| sb.writeback.is_wanted()).for_each(|sb| self.sync_file_system(sb));
    }

    /// Stores everything and leaves the disks clean. Nothing may change afterwards.
    pub fn shut_down(&self) -> Result<()> {
        self.sync();
        // A disk that lies in a file is newer than the file system that holds it.
        self.disks().iter().rev().map(|sb| sb.close()).fold(Ok(()), Result::and)
    }

    /// Pages of file data that wait to be stored, in transactions or outside.
    pub fn dirty_pages(&self) -> u64 {
        self.disks().iter().map(|sb| sb.writeback.reserved_pages.load(SeqCst)).sum()
    }

    pub(crate) fn disks(&self) -> Vec<Arc<Superblock>> {
        self.superblocks.disks()
    }
}

impl Superblock {
    /// Leaves the disk clean, after its last write-back.
    pub(crate) fn close(&self) -> Result<()> {
        let _only_writer = self.writeback.lock.write();
        memory::with_reserve(|| self.fs.unmount()).and(self.health())
    }
}

fn store(superblocks: &[Arc<Superblock>], snapshots: Vec<Snapshot>) {
    let parts: Vec<_> = superblocks.iter().zip(&snapshots).map(|(sb, own)| (&*sb.fs, &own.changes)).collect();
    let outcomes = escrow_fs_api::commit_two_phase(&parts);
    for ((snapshot, sb), outcome) in snapshots.into_iter().zip(superblocks).zip(outcomes) {
        snapshot.finish(sb, outcome);
    }
}
