//! Superblocks: mounted file systems. A mount covers a name, so the name need not exist on the disk beneath.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use escrow_abi::Errno;
use escrow_fs_api::{Device, FileSystem, Ino, Kind, Limits, Statistics, Usage};
use escrow_sync::Ref;
use escrow_sync::memory::{self, Reservation};
use escrow_txn::{Call, Error, Result};

use crate::dcache::Dcache;
use crate::directory::{Binding, Directory};
use crate::inode::{Body, InodeTable, Location, OnDisk, Uses};
use crate::writeback::Writeback;
use crate::{Context, Handle, Inode, Node, Path, Tmpfs, Vfs};

const INODE_SHARDS_OF_A_DISK: usize = 128;

/// What to mount.
#[derive(Clone)]
pub enum Source {
    /// A file system that outlives its pages in the cache.
    Disk(Arc<dyn FileSystem>, Device),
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

pub struct Superblock {
    /// Mounts are numbered as they are made.
    pub(crate) id: u32,
    pub options: MountOptions,
    pub device: Device,
    pub limits: Limits,
    pub(crate) fs: Arc<dyn FileSystem>,
    volatile: bool,
    root_ino: Ino,
    /// Reports name paths from this mount's root.
    system_root: AtomicBool,
    pub(crate) inodes: InodeTable,
    pub(crate) writeback: Writeback,
    _working_memory: Reservation,
    /// Those of all its inodes.
    pub(crate) handles: Uses,
    pub(crate) dcache: Arc<Dcache>,
    pub(crate) watches: AtomicUsize,
    pub(crate) is_unmounted: AtomicBool,
}

impl Superblock {
    /// Nothing is ever stored: what is in memory is all there is.
    #[inline]
    pub fn is_volatile(&self) -> bool {
        self.volatile
    }

    pub fn is_read_only(&self) -> bool {
        self.options.read_only || self.is_unmounted.load(SeqCst) || self.fs.is_read_only()
    }

    pub fn statistics(&self) -> Statistics {
        self.fs.statistics()
    }

    /// `EIO` once a commit to it has failed.
    pub fn health(&self) -> crate::Result<()> {
        if self.writeback.stranded.lock().is_empty() { Ok(()) } else { Err(Errno::EIO) }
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
}

impl Vfs {
    /// A file system that is attached nowhere, such as the first root.
    pub fn new_superblock(&self, source: Source, options: MountOptions) -> crate::Result<Handle> {
        let number = Device { major: 0, minor: self.mounts_made.fetch_add(1, SeqCst) + 1 };
        let (fs, device, root_ino): (Arc<dyn FileSystem>, _, _) = match &source {
            Source::Disk(fs, device) => {
                (fs.clone(), if device.major == 0 { number } else { *device }, fs.root())
            }
            Source::Memory(tmpfs) => (tmpfs.clone(), number, tmpfs.root()),
            Source::Synthetic(root, magic) => (Tmpfs::empty(*magic), number, root.ino),
        };
        let (volatile, mut working_memory) = (!matches!(source, Source::Disk(..)), Reservation::none());
        if !options.read_only {
            memory::require(fs.working_memory()).map_err(|_| Errno::ENOMEM)?;
            working_memory.grow(fs.working_memory());
        }
        let sb = Arc::new(Superblock {
            id: number.minor,
            options,
            device,
            limits: fs.limits(),
            fs,
            volatile,
            root_ino,
            system_root: AtomicBool::new(false),
            inodes: InodeTable::new(if volatile { 1 } else { INODE_SHARDS_OF_A_DISK }),
            writeback: Writeback::default(),
            _working_memory: working_memory,
            handles: Uses::default(),
            dcache: self.dcache.clone(),
            watches: AtomicUsize::new(0),
            is_unmounted: AtomicBool::new(false),
        });
        let root = match source {
            Source::Synthetic(root, _) => root.into_inode(&sb, None),
            _ => self
                .domain
                .run(Default::default(), |call| self.load_inode(call, &sb, root_ino, Location::default()))?,
        };
        if root.is_directory() { Ok(Handle::new(root, None)) } else { Err(Errno::EUCLEAN) }
    }

    /// Has `sync` and the list of mounts take in a mount from `new_superblock`.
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
        sb: &Arc<Superblock>,
        ino: Ino,
        location: Location,
    ) -> Result<Ref<Inode>> {
        let absent = match sb.inodes.get(ino) {
            Ok(inode) => return Ok(inode),
            Err(absent) => absent,
        };
        memory::require(Inode::BYTES)?;
        self.shrinker.note_evictable(1);
        let stored = sb.fs.read_inode(ino)?;
        let body = match stored.attributes.kind {
            Kind::Directory => Body::Directory(Directory::new(sb.volatile)),
            Kind::Symlink => Body::Symlink(sb.fs.read_link(ino)?.into()),
            _ => Body::None,
        };
        let on_disk = OnDisk::Stored {
            usage: Usage { size: stored.attributes.size, sectors: stored.sectors },
            parent: location.parent.upgrade().map_or(ino, |parent| parent.ino),
        };
        let inode = Ref::new(Inode::new(sb.clone(), ino, &stored, location, body, on_disk));
        sb.inodes.insert(&inode, absent, || call.reads_hold()).ok_or(Error::Stale)
    }
}

impl Context<'_> {
    /// Attaches `root`, from [`Vfs::new_superblock`], at `target`. With `phantom` the last name may be absent.
    pub fn mount(&self, root: &Handle, target: Path<'_>, phantom: bool) -> crate::Result<()> {
        self.run(|call| {
            let found = self.find(call, target, true)?;
            match &found.inode {
                Some(inode) if !inode.is_directory() => return Err(Errno::ENOTDIR.into()),
                None if !phantom => return Err(Errno::ENOENT.into()),
                _ => {}
            }
            let dentry = found.dentry.ok_or(Errno::EBUSY)?;
            let covered: Binding = call.get_for_update(&dentry)?;
            let sealed = call.seal()?;
            root.location.with_committed(|location| *location = dentry.location());
            self.bind(
                &sealed,
                [(&dentry, Binding::Mounted { root: Ref::clone(root), covered: Box::new(covered) })],
            );
            Ok(())
        })?;
        self.vfs.register(root);
        Ok(())
    }
}
