//! The write-back snapshot: one generation of a file system's changes, as a change set.
//!
//! It is filled copy-on-write. Write-back copies the dirty inodes and names a few at a time, and a call that is
//! about to change one that is still to be copied copies it first. So writers go on meanwhile, and yet the
//! snapshot is the state at the instant when its generation ended.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use escrow_fs_api::{Attributes, ChangeCounts, ChangeSet, InodeChange, Kind, NameChange, Usage};
use escrow_sync::{Ref, cond_resched};
use escrow_txn::{ChunkedVec, Domain};

use super::dirty::Dirty;
use crate::directory::Dentry;
use crate::file::HeldPages;
use crate::inode::{Access, Body, OnDisk};
use crate::{Inode, Result, Superblock};

/// Those that write-back copies before it lets a waiting call in.
const OBJECTS_AT_ONCE: usize = 32;

/// A change set, and what must stay in memory until it is stored.
pub(crate) struct Snapshot {
    pub(super) changes: ChangeSet,
    generation: u64,
    /// Parallel to `changes.inodes`.
    inodes: ChunkedVec<Ref<Inode>>,
    dead: ChunkedVec<Ref<Inode>>,
    dentries: ChunkedVec<Ref<Dentry>>,
    pages: HeldPages,
    orphans: Vec<Ref<Inode>>,
    reserved: ChangeCounts,
}

impl Superblock {
    /// Lets a call in `generation` change `inode`.
    #[inline]
    pub(crate) fn copy_out_inode(&self, inode: &Ref<Inode>, generation: u64) {
        if inode.dirty.precedes(generation) {
            self.with_snapshot(|snapshot| snapshot.copy_inode(inode));
        }
    }

    #[inline]
    pub(crate) fn copy_out_name(&self, dentry: &Dentry, generation: u64) {
        if dentry.dirty.precedes(generation) {
            self.with_snapshot(|snapshot| snapshot.copy_name(dentry));
        }
    }

    #[cold]
    fn with_snapshot(&self, copy: impl FnOnce(&mut Snapshot)) {
        self.writeback.snapshot.lock().as_mut().map(copy);
    }
}

impl Snapshot {
    /// The caller holds the file system's write-back lock, and keeps commits out.
    pub(super) fn take(sb: &Arc<Superblock>, domain: &Domain) -> Self {
        sb.writeback.yield_to_starving(domain);
        let mut shared = sb.writeback.snapshot.lock();
        let Dirty { generation, inodes, dentries, orphans, reserved, .. } =
            sb.writeback.end_generation(domain);
        let changes = ChangeSet {
            inodes: Vec::with_capacity(inodes.len()),
            names: Vec::with_capacity(dentries.len()),
            ..ChangeSet::default()
        };
        sb.release_for_snapshot(reserved);
        let snapshot = shared.insert(Self {
            changes,
            generation,
            inodes: ChunkedVec::default(),
            dead: ChunkedVec::default(),
            dentries: ChunkedVec::default(),
            pages: HeldPages::new(sb.clone()),
            orphans: Vec::new(),
            reserved,
        });
        // Before any call can have copied one.
        orphans.into_iter().for_each(|orphan| snapshot.review_orphan(orphan));
        drop(shared);

        for chunk in inodes.into_chunks() {
            for few in chunk.chunks(OBJECTS_AT_ONCE) {
                sb.with_snapshot(|snapshot| few.iter().for_each(|inode| snapshot.copy_inode(inode)));
                cond_resched();
            }
        }
        for few in dentries.chunks().flat_map(|chunk| chunk.chunks(OBJECTS_AT_ONCE)) {
            sb.with_snapshot(|snapshot| few.iter().for_each(|dentry| snapshot.copy_name(dentry)));
            cond_resched();
        }
        let mut snapshot = sb.writeback.snapshot.lock().take().expect("only its taker removes it");
        sb.writeback.dirty.lock().orphans = core::mem::take(&mut snapshot.orphans);
        Self { dentries, ..snapshot }
    }

    /// One that is dirty comes back to the orphans when it is copied.
    fn review_orphan(&mut self, orphan: Ref<Inode>) {
        let freeing = ChangeCounts { changed_inodes: 1, ..ChangeCounts::default() };
        if !orphan.dirty.is_clean() {
            return;
        }
        if orphan.is_dead() && orphan.sb.reserve(freeing).is_ok() {
            orphan.sb.release_for_snapshot(freeing);
            self.reserved += freeing;
            self.free(orphan);
        } else {
            self.orphans.push(orphan);
        }
        cond_resched();
    }

    fn copy_inode(&mut self, inode: &Ref<Inode>) {
        if !inode.dirty.is_in(self.generation) {
            return;
        }
        if inode.is_dead() {
            self.free(inode.clone());
        } else if !matches!(*inode.on_disk.lock(), OnDisk::Never) {
            self.orphans.extend((inode.committed_links() == 0).then(|| inode.clone()));
            self.add_inode(inode.clone());
        }
        inode.dirty.clear();
    }

    fn free(&mut self, inode: Ref<Inode>) {
        let mut on_disk = inode.on_disk.lock();
        if matches!(*on_disk, OnDisk::Stored { .. }) {
            *on_disk = OnDisk::Never;
            self.changes.freed.push(inode.ino);
            inode.sb.inodes.forget(&inode);
        }
        drop(on_disk);
        inode.xattrs.with_committed(|xattrs| xattrs.on_disk_only = false);
        self.dead.push(inode);
    }

    fn add_inode(&mut self, inode: Ref<Inode>) {
        let parent = inode
            .location
            .with_committed(|location| location.parent.upgrade())
            .map_or(0, |parent| parent.ino);
        let before = *inode.on_disk.lock();
        let (created, usage, moved) = match before {
            OnDisk::Stored { usage, parent: old } => (false, usage, old != parent),
            _ => (true, Usage::default(), true),
        };
        *inode.on_disk.lock() = OnDisk::Stored { usage, parent };
        if created {
            inode.sb.inodes.remember(&inode);
        }
        let data = inode.take_dirty_data(&mut self.pages);
        self.changes
            .holes
            .extend(data.holes.into_iter().filter(|_| !created).map(|pages| (inode.ino, pages)));
        self.changes.unwritten.extend(data.unwritten.into_iter().map(|pages| (inode.ino, pages)));
        let xattrs = inode.xattrs.with_committed(|xattrs| {
            core::mem::take(&mut xattrs.dirty).then(|| xattrs.set.clone().unwrap_or_default())
        });
        let access = inode.access.with_committed(|access| *access);
        self.changes.inodes.push(InodeChange {
            ino: inode.ino,
            created,
            attributes: inode.committed_attributes(access, data.size),
            flags: access.flags,
            parent: (inode.is_directory() && moved && !inode.sb.is_root(&inode)).then_some(parent),
            link_target: match &inode.body {
                Body::Symlink(target) if created => Some(target.clone()),
                _ => None,
            },
            xattrs,
            truncated_to: data.truncated_to.filter(|_| !created),
            pages: data.pages,
        });
        self.inodes.push(inode);
    }

    fn copy_name(&mut self, dentry: &Dentry) {
        if !dentry.dirty.is_in(self.generation) {
            return;
        }
        let target = dentry.binding.with_committed(|binding| binding.storable());
        let ino = target.map_or(0, |(ino, _)| ino);
        let stored = dentry.stored_ino.swap(ino, SeqCst);
        if let Some(dir) = dentry.dir.upgrade().filter(|_| stored != ino) {
            // Its links may have gone since the generation ended, so only its copy says whether it stays.
            self.copy_inode(&dir);
            if matches!(*dir.on_disk.lock(), OnDisk::Stored { .. }) {
                let name = dentry.name.clone();
                self.changes.names.push(NameChange { dir: dir.ino, name, existed: stored != 0, target });
            }
        }
        dentry.dirty.clear();
    }

    pub(super) fn finish(mut self, sb: &Superblock, outcome: Result<Vec<Usage>>) {
        sb.release_after_commit(self.reserved);
        let stored = self.generation + 2;
        match outcome {
            Ok(usages) => {
                let mut changes = core::mem::take(&mut self.changes.inodes).into_iter().zip(usages);
                let mut staged = self.pages.take_staged();
                self.inodes.consume(|inode| {
                    let Some((change, stored)) = changes.next() else { return };
                    if let OnDisk::Stored { usage, .. } = &mut *inode.on_disk.lock() {
                        *usage = stored;
                    }
                    inode.data_stored(change.attributes.size, change.pages, &mut staged);
                });
                self.changes.names.into_iter().for_each(|_| cond_resched());
                self.dentries.consume(drop);
                self.dead.consume(drop);
            }
            Err(errno) => {
                log::error!(
                    "{}: cannot store changes ({errno}); it is now read-only",
                    sb.options.source_name
                );
                sb.writeback.stranded.lock().push(self);
            }
        }
        sb.writeback.stored.store(stored, SeqCst);
    }
}

impl Inode {
    fn committed_links(&self) -> u32 {
        self.links.with_committed(|links| links.0)
    }

    /// Whether the disk can forget it. Only a regular file needs the disk once it has no name, and an
    /// open transaction may be giving it a new one.
    fn is_dead(&self) -> bool {
        let in_use = self.handles.exist() || self.links.is_marked();
        self.committed_links() == 0 && (self.kind != Kind::File || !in_use)
    }

    fn committed_attributes(&self, access: Access, size: u64) -> Attributes {
        let times = self.times.with_committed(|stamps| stamps.with(None));
        self.attributes(access, self.committed_links(), times, size)
    }
}
