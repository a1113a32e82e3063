//! From changes in memory to change sets on disk.
//!
//! With every writer paused, `sync` takes a picture of all unsaved inodes and names. No call and no
//! transaction is half in it, so whichever commit a crash leaves behind is a state that once existed.
//! The writers then go on while the picture is stored. Whoever asks meanwhile shares the next one.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use escrow_store::{Attributes, ChangeSet, InodeChange, Kind, NameChange, Need, Usage};
use escrow_sync::Ref;
use escrow_txn::Frozen;

use crate::directory::Entry;
use crate::file::ContentPicture;
use crate::inode::{Body, OnDisk};
use crate::{Inode, Mount, Result, Vfs};

/// One mount's change set, and what must stay in memory until it is stored.
#[derive(Default)]
pub(crate) struct Picture {
    changes: ChangeSet,
    /// Parallel to `changes.inodes`.
    inodes: Vec<(Ref<Inode>, ContentPicture)>,
    _entries: Vec<(Ref<Inode>, Ref<Entry>)>,
    /// Dropped with the picture, when writers are no longer paused.
    dead: Vec<Ref<Inode>>,
    reserved: Need,
    /// It holds part of a transaction over several disks, so it is stored together with the others.
    entangled: bool,
}

impl Vfs {
    /// Returns once everything that was changed before it is durable, or has failed: see [`Mount::health`].
    pub fn sync(&self) {
        escrow_sync::memory::with_reserve(|| self.write_back());
    }

    fn write_back(&self) {
        let wanted = self.batch.load(SeqCst);
        let _only_writer = self.store_lock.write();
        if self.batch.load(SeqCst) != wanted {
            return;
        }
        let mounts = self.disks();
        if !mounts.iter().any(|mount| mount.has_unsaved()) {
            return;
        }
        let frozen = self.domain.freeze();
        self.batch.fetch_add(1, SeqCst);
        self.has_unsaved_commit.store(false, SeqCst);
        let pictures: Vec<_> =
            mounts.into_iter().map(|mount| (Picture::take(&mount, &frozen), mount)).collect();
        drop(frozen);
        let (entangled, apart): (Vec<_>, Vec<_>) =
            pictures.into_iter().partition(|(picture, _)| picture.entangled);
        let parts: Vec<_> =
            entangled.iter().map(|(picture, mount)| (&*mount.store, &picture.changes)).collect();
        let outcomes = escrow_store::commit_together(&parts);
        for ((picture, mount), outcome) in entangled.into_iter().zip(outcomes) {
            picture.finish(&mount, outcome);
        }
        for (picture, mount) in apart {
            let outcome = if picture.changes.is_empty() {
                Ok(Vec::new())
            } else {
                mount.store.commit(&picture.changes)
            };
            picture.finish(&mount, outcome);
        }
    }

    /// Stores everything and leaves the disks clean. Nothing may change afterwards.
    pub fn shut_down(&self) -> Result<()> {
        self.sync();
        let _only_writer = self.store_lock.write();
        self.disks().iter().map(|mount| mount.store.unmount().and(mount.health())).fold(Ok(()), Result::and)
    }

    /// Pages of file data that wait to be stored, in transactions or outside.
    pub fn unsaved_pages(&self) -> u64 {
        self.disks().iter().map(|mount| mount.reserved_pages.load(SeqCst)).sum()
    }

    pub(crate) fn disks(&self) -> Vec<Arc<Mount>> {
        self.mount_table
            .roots()
            .iter()
            .map(|root| root.mount.clone())
            .filter(|mount| !mount.is_volatile())
            .collect()
    }
}

impl Mount {
    fn has_unsaved(&self) -> bool {
        let unsaved = self.unsaved.lock();
        !unsaved.inodes.is_empty()
            || !unsaved.entries.is_empty()
            || unsaved.reserved != Need::default()
            || unsaved.orphans.iter().any(|orphan| !orphan.handles.exist())
    }
}

impl Picture {
    fn take(mount: &Mount, _: &Frozen<'_>) -> Self {
        let mut unsaved = core::mem::take(&mut *mount.unsaved.lock());
        let mut picture =
            Self { reserved: unsaved.reserved, entangled: unsaved.entangled, ..Self::default() };
        let mut orphans = Vec::new();
        for orphan in unsaved.orphans.into_iter().filter(|orphan| !orphan.unsaved.load(SeqCst)) {
            let freeing = Need { changed_inodes: 1, ..Need::default() };
            if orphan.is_dead() && mount.store.reserve(freeing).is_ok() {
                picture.reserved += freeing;
                unsaved.inodes.push(orphan);
            } else {
                orphans.push(orphan);
            }
        }
        for inode in unsaved.inodes {
            inode.unsaved.store(false, SeqCst);
            if inode.is_dead() {
                picture.free(inode);
            } else if !matches!(*inode.on_disk.lock(), OnDisk::Never) {
                orphans.extend((inode.committed_links() == 0).then(|| inode.clone()));
                picture.add_inode(inode.clone());
            }
        }
        for (dir, entry) in &unsaved.entries {
            picture.add_name(dir, entry);
        }
        mount.unsaved.lock().orphans = orphans;
        Self { _entries: unsaved.entries, ..picture }
    }

    fn free(&mut self, inode: Ref<Inode>) {
        let mut on_disk = inode.on_disk.lock();
        if matches!(*on_disk, OnDisk::Stored { .. }) {
            *on_disk = OnDisk::Never;
            self.changes.freed.push(inode.ino);
            inode.mount.forget(&inode);
        }
        drop(on_disk);
        inode.xattrs.with_committed(|xattrs| xattrs.on_disk_only = false);
        self.dead.push(inode);
    }

    fn add_inode(&mut self, inode: Ref<Inode>) {
        let parent =
            inode.place.with_committed(|place| place.parent.upgrade()).map_or(0, |parent| parent.ino);
        let before = *inode.on_disk.lock();
        let (created, usage, moved) = match before {
            OnDisk::Stored { usage, parent: old } => (false, usage, old != parent),
            _ => (true, Usage::default(), true),
        };
        *inode.on_disk.lock() = OnDisk::Stored { usage, parent };
        if created {
            inode.mount.remember(&inode);
        }
        let mut content = inode.content.with_committed(|content| content.take_picture());
        self.changes
            .holes
            .extend(content.holes.drain(..).filter(|_| !created).map(|pages| (inode.ino, pages)));
        let xattrs = inode.xattrs.with_committed(|xattrs| {
            core::mem::take(&mut xattrs.unsaved).then(|| xattrs.set.clone().unwrap_or_default())
        });
        self.changes.inodes.push(InodeChange {
            ino: inode.ino,
            created,
            attributes: inode.committed_attributes(content.size),
            parent: (inode.is_directory() && moved && !inode.mount.is_root(&inode)).then_some(parent),
            link_target: match &inode.body {
                Body::Symlink(target) if created => Some(target.clone()),
                _ => None,
            },
            xattrs,
            truncated_to: content.truncated_to.filter(|_| !created),
            pages: core::mem::take(&mut content.pages),
        });
        self.inodes.push((inode, content));
    }

    fn add_name(&mut self, dir: &Inode, entry: &Entry) {
        entry.unsaved.store(false, SeqCst);
        let target = entry.binding.with_committed(|binding| binding.storable());
        let ino = target.map_or(0, |(ino, _)| ino);
        let stored = entry.stored_ino.swap(ino, SeqCst);
        if stored != ino && dir.committed_links() != 0 {
            self.changes.names.push(NameChange {
                dir: dir.ino,
                name: entry.name.clone(),
                existed: stored != 0,
                target,
            });
        }
    }

    fn finish(self, mount: &Mount, outcome: Result<Vec<Usage>>) {
        mount.store.release(self.reserved);
        let usages = match outcome {
            Ok(usages) => usages,
            Err(errno) => {
                log::error!(
                    "{}: cannot store changes ({errno}); it is now read-only",
                    mount.options.source_name
                );
                return mount.stranded.lock().push(self);
            }
        };
        for ((inode, picture), stored) in self.inodes.iter().zip(usages) {
            if let OnDisk::Stored { usage, .. } = &mut *inode.on_disk.lock() {
                *usage = stored;
            }
            inode.content.with_committed(|content| content.picture_stored(picture));
        }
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

    fn committed_attributes(&self, size: u64) -> Attributes {
        let access = self.access.with_committed(|access| *access);
        let times = self.times.with_committed(|stamps| stamps.with(None));
        self.attributes(access, self.committed_links(), times, size)
    }
}
