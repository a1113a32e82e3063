//! Mounted file systems. A mount covers a name, so the name need not exist on the disk beneath.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

use escrow_abi::Errno;
use escrow_store::{Device, Ino, Kind, Limits, Need, Statistics, Store, Usage};
use escrow_sync::{Ref, SpinLock, Weak};
use escrow_txn::{Call, Error, Result};
use hashbrown::HashMap;

use crate::directory::{Binding, Directory, Entry};
use crate::inode::{Body, OnDisk, Place, Uses};
use crate::names::Names;
use crate::writeback::Picture;
use crate::{Context, Handle, Inode, Node, Path, Tmpfs, Vfs};

/// What to mount.
#[derive(Clone)]
pub enum Source {
    /// A file system that outlives its pages in the cache.
    Disk(Arc<dyn Store>, Device),
    Memory(Arc<Tmpfs>),
    /// A root, and the magic number for `statfs`.
    Synthetic(Node, u64),
}

#[derive(Clone, Default)]
pub struct MountOptions {
    /// As `/proc/mounts` shows them.
    pub source_name: String,
    pub type_name: String,
    pub read_only: bool,
    pub no_set_id: bool,
    pub no_devices: bool,
    pub no_execute: bool,
}

pub struct Mount {
    pub options: MountOptions,
    pub device: Device,
    pub limits: Limits,
    pub(crate) store: Arc<dyn Store>,
    volatile: bool,
    root_ino: Ino,
    /// Reports name paths from this mount's root.
    system_root: AtomicBool,
    /// The stored inodes that are in memory, so that all names of one file lead to one header.
    loaded: SpinLock<HashMap<Ino, Weak<Inode>>>,
    /// Counts the inodes that have left `loaded`, by the low bits of their numbers.
    departures: [AtomicU64; 32],
    pub(crate) unsaved: SpinLock<Unsaved>,
    /// Pages that are reserved, which is to say waiting to be stored.
    pub(crate) reserved_pages: AtomicU64,
    /// Changes that a commit failed to store. They stay pinned, as the only copy.
    pub(crate) stranded: SpinLock<Vec<Picture>>,
    /// Those of all its inodes.
    pub(crate) handles: Uses,
    pub(crate) names: Arc<Names>,
    pub(crate) watches: AtomicUsize,
    pub(crate) is_unmounted: AtomicBool,
}

/// What has changed since the last picture.
#[derive(Default)]
pub(crate) struct Unsaved {
    pub inodes: Vec<Ref<Inode>>,
    /// Each with its directory.
    pub entries: Vec<(Ref<Inode>, Ref<Entry>)>,
    /// Stored files with no name, to be freed when their last handle goes.
    pub orphans: Vec<Ref<Inode>>,
    pub reserved: Need,
    /// Among the changes is a transaction that also changed another disk.
    pub entangled: bool,
}

impl Mount {
    /// Nothing is ever stored: what is in memory is all there is.
    #[inline]
    pub fn is_volatile(&self) -> bool {
        self.volatile
    }

    pub fn is_read_only(&self) -> bool {
        self.options.read_only || self.is_unmounted.load(SeqCst) || self.store.is_read_only()
    }

    pub fn statistics(&self) -> Statistics {
        self.store.statistics()
    }

    /// `EIO` once a commit to it has failed.
    pub fn health(&self) -> crate::Result<()> {
        if self.stranded.lock().is_empty() { Ok(()) } else { Err(Errno::EIO) }
    }

    pub fn make_system_root(&self) {
        self.system_root.store(true, SeqCst);
    }

    pub(crate) fn is_system_root(&self, inode: &Inode) -> bool {
        self.is_root(inode) && self.system_root.load(SeqCst)
    }

    pub fn is_root(&self, inode: &Inode) -> bool {
        inode.ino == self.root_ino
    }

    #[inline]
    pub(crate) fn require_writable(&self) -> crate::Result<()> {
        if self.is_read_only() { Err(Errno::EROFS) } else { Ok(()) }
    }

    pub(crate) fn remember(&self, inode: &Ref<Inode>) {
        self.loaded.lock().insert(inode.ino, Ref::downgrade(inode));
    }

    pub(crate) fn forget(&self, inode: &Inode) {
        let mut loaded = self.loaded.lock();
        if loaded.get(&inode.ino).is_some_and(|known| core::ptr::eq(known.as_ptr(), inode)) {
            loaded.remove(&inode.ino);
            self.departures_like(inode.ino).fetch_add(1, SeqCst);
        }
    }

    fn departures_like(&self, ino: Ino) -> &AtomicU64 {
        &self.departures[ino as usize % self.departures.len()]
    }

    pub(crate) fn loaded_inodes(&self) -> Vec<Weak<Inode>> {
        self.loaded.lock().values().cloned().collect()
    }
}

impl Vfs {
    /// A file system that is attached nowhere, such as the first root.
    pub fn new_mount(&self, source: Source, options: MountOptions) -> crate::Result<Handle> {
        let number = Device { major: 0, minor: self.mounts_made.fetch_add(1, SeqCst) + 1 };
        let (store, device, root_ino): (Arc<dyn Store>, _, _) = match &source {
            Source::Disk(store, device) => {
                (store.clone(), if device.major == 0 { number } else { *device }, store.root())
            }
            Source::Memory(tmpfs) => (tmpfs.clone(), number, tmpfs.root()),
            Source::Synthetic(root, magic) => (Tmpfs::empty(*magic), number, root.ino),
        };
        let mount = Arc::new(Mount {
            options,
            device,
            limits: store.limits(),
            store,
            volatile: !matches!(source, Source::Disk(..)),
            root_ino,
            system_root: AtomicBool::new(false),
            loaded: SpinLock::default(),
            departures: Default::default(),
            unsaved: SpinLock::default(),
            reserved_pages: AtomicU64::new(0),
            stranded: SpinLock::default(),
            handles: Uses::default(),
            names: self.names.clone(),
            watches: AtomicUsize::new(0),
            is_unmounted: AtomicBool::new(false),
        });
        let root = match source {
            Source::Synthetic(root, _) => root.into_inode(&mount, None),
            _ => self
                .domain
                .run(Default::default(), |call| self.load_inode(call, &mount, root_ino, Place::default()))?,
        };
        if root.is_directory() { Ok(Handle::new(root, None)) } else { Err(Errno::EUCLEAN) }
    }

    /// Has `sync` and the list of mounts take in a mount from `new_mount`.
    pub fn register(&self, root: &Handle) {
        self.mount_table.add(root);
    }

    /// The root directory of every mount.
    pub fn mounts(&self) -> Vec<Handle> {
        self.mount_table.roots().into_iter().map(|root| Handle::new(root, None)).collect()
    }

    pub(crate) fn load_inode(
        &self,
        call: &Call<'_>,
        mount: &Arc<Mount>,
        ino: Ino,
        place: Place,
    ) -> Result<Ref<Inode>> {
        let departures = mount.departures_like(ino).load(SeqCst);
        let known = mount.loaded.lock().get(&ino).and_then(Weak::upgrade);
        if let Some(inode) = known {
            return Ok(inode);
        }
        let stored = mount.store.read_inode(ino)?;
        let body = match stored.attributes.kind {
            Kind::Directory => Body::Directory(Directory::new(mount.volatile)),
            Kind::Symlink => Body::Symlink(mount.store.read_link(ino)?.into()),
            _ => Body::None,
        };
        let on_disk = OnDisk::Stored {
            usage: Usage { size: stored.attributes.size, sectors: stored.sectors },
            parent: place.parent.upgrade().map_or(ino, |parent| parent.ino),
        };
        let inode = Ref::new(Inode::new(mount.clone(), ino, &stored, place, body, on_disk));
        let mut loaded = mount.loaded.lock();
        // Dropping an inode takes this lock, so each early return lets go of it first.
        if let Some(known) = loaded.get(&ino).and_then(Weak::upgrade) {
            drop(loaded);
            return Ok(known);
        }
        // It could have been loaded, changed, stored and dropped since the disk answered.
        if mount.departures_like(ino).load(SeqCst) != departures || !call.reads_hold() {
            drop(loaded);
            return Err(Error::Stale);
        }
        loaded.insert(ino, Ref::downgrade(&inode));
        drop(loaded);
        Ok(inode)
    }
}

impl Context<'_> {
    /// Attaches `root`, from [`Vfs::new_mount`], at `target`. With `phantom` the last name may be absent.
    pub fn mount(&self, root: &Handle, target: Path<'_>, phantom: bool) -> crate::Result<()> {
        self.run(|call| {
            let found = self.find(call, target, true)?;
            match &found.inode {
                Some(inode) if !inode.is_directory() => return Err(Errno::ENOTDIR.into()),
                None if !phantom => return Err(Errno::ENOENT.into()),
                _ => {}
            }
            let entry = found.entry.ok_or(Errno::EBUSY)?;
            let covered: Binding = call.get_for_update(&entry)?;
            let sealed = call.seal()?;
            root.place.with_committed(|place| *place = entry.place());
            self.bind(
                &sealed,
                [(&entry, Binding::Mounted { root: Ref::clone(root), covered: Box::new(covered) })],
            );
            Ok(())
        })?;
        self.vfs.register(root);
        Ok(())
    }
}
