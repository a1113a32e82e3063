//! Close-to-open consistency: each lookup and each listing on a remote file system first catches up with its owner.
//!
//! Only what is clean and unmarked is brought up to date. So no change of this machine's is lost, and a transaction
//! keeps the names and attributes that it has seen. While a write-back is under way, a difference may be our own
//! doing, and the call waits for its end.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::ControlFlow;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_fs_api::{Ino, Kind, Usage};
use escrow_sync::{Ref, cond_resched, memory};
use escrow_txn::{Has, Result};

use super::instantiate::relist;
use super::{Binding, Cursor, Dentry, Directory};
use crate::dcache::Update;
use crate::file::{Content, size_of};
use crate::inode::{OnDisk, Stamps, Times};
use crate::writeback::THROTTLED;
use crate::{Inode, Superblock, Vfs};

type Target = Option<(Ino, Kind)>;

/// The count of stored generations, if the remote machine has all that was stored of `dir`.
fn begin(dir: &Inode) -> Option<u64> {
    let is_stored = matches!(*dir.on_disk.read(), OnDisk::Stored { .. });
    (is_stored && dir.sb.health().is_ok()).then(|| dir.sb.writeback.stored.load(SeqCst))
}

fn wait_for_write_back(sb: &Superblock) -> Result<()> {
    Err(sb.writeback.want(THROTTLED).into())
}

impl Vfs {
    #[cold]
    pub(super) fn revalidate_name(&self, dir: &Ref<Inode>, directory: &Directory, name: &[u8]) -> Result<()> {
        let Some(since) = begin(dir) else { return Ok(()) };
        let target = dir.sb.fs.lookup(dir.ino, name)?;
        self.rebind(dir, directory, name, target, since)?;
        match target.map(|(ino, _)| dir.sb.inodes.get(ino)) {
            Some(Ok(inode)) => self.refresh(&inode, since),
            _ => Ok(()),
        }
    }

    pub(crate) fn revalidate_listing(&self, dir: &Ref<Inode>, directory: &Directory) -> Result<()> {
        let is_cached = || directory.is_complete() || directory.has_dentries();
        let Some(since) = (dir.sb.is_remote() && is_cached()).then(|| begin(dir)).flatten() else {
            return Ok(());
        };
        let (mut targets, mut fits) = (BTreeMap::<Arc<[u8]>, Target>::new(), true);
        _ = directory.scan(&mut Cursor::default(), |_, dentry| {
            fits = memory::require(Dentry::BYTES).is_ok();
            targets.insert(dentry.name.clone(), None);
            if fits { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        dir.sb.fs.list(dir.ino, &mut |name, ino, kind| {
            fits &= memory::require(Dentry::BYTES).is_ok();
            targets.insert(name.into(), Some((ino, kind)));
            if fits { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        if !fits {
            return Err(Errno::ENOMEM.into());
        }
        for (name, target) in targets {
            self.rebind(dir, directory, &name, target, since)?;
            cond_resched();
        }
        self.refresh(dir, since)
    }

    fn rebind(
        &self,
        dir: &Ref<Inode>,
        directory: &Directory,
        name: &[u8],
        target: Target,
        since: u64,
    ) -> Result<()> {
        let is_listed = dir.listing.is_marked();
        let Some(dentry) = self.cached_dentry(&self.dcache.key(dir, name)) else {
            if target.is_some() && !is_listed {
                directory.is_complete.store(false, SeqCst);
            }
            return Ok(());
        };
        let (ino, new) = target.map_or((0, Binding::Absent), |(ino, kind)| (ino, Binding::Stored(ino, kind)));
        let is_outdated = || {
            let can_change = |binding: &Binding| match binding {
                Binding::Inode(inode) => !inode.may_be_mountpoint(),
                other => !matches!(other, Binding::Phantom(_)),
            };
            let stored = dentry.stored_ino.load(SeqCst);
            // A name that leads to another file leaves the set of names as it is.
            stored != ino
                && !(is_listed && (stored == 0 || ino == 0))
                && dentry.dirty.is_clean()
                && dentry.binding.unmarked().is_some_and(|binding| can_change(&binding))
        };
        if !is_outdated() {
            return Ok(());
        }
        // Dropped once the stripe is free.
        let mut old = Vec::with_capacity(1);
        self.domain.invalidate_stripe(dentry.hash.stripe(), || {
            if !dir.sb.writeback.is_idle_since(since) {
                return wait_for_write_back(&dir.sb);
            }
            if is_outdated() {
                dentry.stored_ino.store(ino, SeqCst);
                dentry.binding.with_committed(|binding| {
                    old.push(core::mem::replace(binding, new.clone()));
                    self.dcache.update(Update::bind(&dentry, binding));
                });
                relist(&[(&dentry, new.list())]);
            }
            Ok(())
        })
    }

    /// Takes over the attributes, and drops the pages of a file that has changed.
    fn refresh(&self, inode: &Ref<Inode>, since: u64) -> Result<()> {
        let is_free = || inode.dirty.is_clean() && !inode.content.is_marked() && !inode.times.is_marked();
        if !is_free() {
            return Ok(());
        }
        let stored = match inode.sb.fs.read_inode(inode.ino) {
            Err(Errno::ESTALE) => return Ok(()),
            stored => stored?,
        };
        let (new, is_file) = (stored.attributes, inode.kind == Kind::File);
        let (old, access) = (inode.times.view(None, |times, _| times.with(None)), inode.access.glance(None));
        let is_current = (old.modified, old.changed) == (new.modified, new.changed)
            && (!is_file || inode.content.view(None, size_of) == new.size)
            && (inode.access.is_marked()
                || (access.mode, access.uid, access.gid) == (new.mode, new.uid, new.gid));
        if is_current {
            return Ok(());
        }
        // Dropped once the stripe is free.
        let mut _pages = None;
        self.domain.invalidate_stripe(Has::<Content>::stripe(&**inode), || {
            if !inode.sb.writeback.is_idle_since(since) {
                return wait_for_write_back(&inode.sb);
            } else if !is_free() {
                return Ok(());
            }
            if is_file {
                _pages = inode.content.with_committed(|content| content.invalidate(new.size));
            }
            let subdirectories = (new.links != 1).then(|| new.links.saturating_sub(2));
            let times = Times {
                accessed: new.accessed,
                modified: new.modified,
                changed: new.changed,
                subdirectories,
            };
            inode.times.with_committed(|stamps: &mut Stamps| stamps.set(times));
            if !inode.access.is_marked() {
                inode
                    .access
                    .with_committed(|own| (own.mode, own.uid, own.gid) = (new.mode, new.uid, new.gid));
            }
            if !inode.is_directory() && !inode.links.is_marked() {
                // An orphan stays one.
                inode.links.with_committed(|links| links.0 = if links.0 == 0 { 0 } else { new.links });
            }
            if let OnDisk::Stored { usage, .. } = &mut *inode.on_disk.lock() {
                *usage = Usage { size: new.size, sectors: stored.sectors };
            }
            Ok(())
        })
    }
}
