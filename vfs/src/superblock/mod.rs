//! Superblocks: the file systems that are in use. Each may appear at any number of mounts.

mod capacity;
mod close;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::{self, Arc};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicUsize, Ordering::SeqCst};

pub use capacity::Capacity;
pub(crate) use capacity::Resource;
use escrow_abi::Errno;
use escrow_fs_api::{Device, FileFlags, FileSystem, Ino, Kind, Limits, Statistics, Usage};
use escrow_sync::memory::{self, Reservation};
use escrow_sync::{Mutex, ReadMostly, Ref, SpinLock, Weak};
use escrow_txn::{Call, Error, Result, Transaction, Var};

use crate::dcache::Dcache;
use crate::directory::Directory;
use crate::export::Exported;
use crate::inode::{Body, InodeTable, Location, OnDisk};
use crate::mount::{MountTable, Mountpoint};
use crate::ops::FileSystemFlags;
use crate::writeback::Writeback;
use crate::{Handle, Inode, Mount, MountFlags, Node, Tmpfs, Vfs};

const INODE_SHARDS_OF_A_DISK: usize = 128;

/// What to mount.
#[derive(Clone)]
pub enum Source {
    /// A file system that outlives its pages in the cache.
    Disk(Arc<dyn FileSystem>, Device),
    Memory(Arc<Tmpfs>),
    /// See [`Tmpfs::of_objects`].
    Objects(Arc<Tmpfs>),
    /// A root, and the magic number for `statfs`.
    Synthetic(Node, u64),
}

#[derive(Clone, Default)]
pub struct SuperblockOptions {
    /// As `/proc/mounts` shows them.
    pub source_name: String,
    pub type_name: String,
    /// The options of its own type, between commas.
    pub data: String,
    /// How it starts. A remount can make it writable, unless the file system itself is read-only.
    pub read_only: bool,
    /// The user namespace that mounted it, as [`MountNamespace::owner`](crate::MountNamespace::owner).
    pub owner: u64,
}

pub struct Superblock {
    /// Superblocks are numbered as they are made.
    pub(crate) id: u32,
    pub options: SuperblockOptions,
    pub device: Device,
    pub limits: Limits,
    pub(crate) file_flags: FileSystemFlags,
    pub(crate) fs: Arc<dyn FileSystem>,
    volatile: bool,
    synthetic: bool,
    /// Its files have no data, and the kernel opens them.
    pub holds_objects: bool,
    remote: bool,
    root_ino: Ino,
    /// What a remount changes.
    pub(crate) mounted_read_only: Var<bool>,
    pub(crate) resized: Var<Option<Capacity>>,
    tmpfs: Option<Arc<Tmpfs>>,
    /// Each flag that it or one of its mounts has ever had, in any version. Most calls need read no more.
    flags_ever: AtomicU32,
    pub(crate) inodes: InodeTable,
    pub(crate) exported: Exported,
    pub(crate) writeback: Writeback,
    _working_memory: Reservation,
    pub(crate) dcache: Arc<Dcache>,
    pub(crate) mount_table: Arc<MountTable>,
    mounts: SpinLock<Mounts>,
    /// For reports on a disk that a transaction has changed and then unmounted.
    pub(crate) last_mounted_at: SpinLock<Vec<u8>>,
    pub(crate) watches: AtomicUsize,
    /// Held while it is closed, and while it gets a mount that is no copy of another.
    closing: Mutex<()>,
    is_closed: AtomicBool,
    /// Its right to its device, which ends when it is closed.
    claim: SpinLock<Option<Box<dyn Send + Sync>>>,
    stack_depth: AtomicU8,
}

/// All mounts of one superblock that are in memory, attached or not.
#[derive(Default)]
struct Mounts {
    by_id: BTreeMap<u64, Weak<Mount>>,
    ever_added: u64,
}

/// The root directories of those that are open, by whether each is volatile and by its id.
#[derive(Default)]
pub(crate) struct Superblocks {
    roots: ReadMostly<BTreeMap<(bool, u32), Ref<Inode>>>,
    last_id: AtomicU32,
}

impl Superblocks {
    pub fn roots(&self) -> Vec<Ref<Inode>> {
        self.roots.read().values().cloned().collect()
    }

    pub fn disks(&self) -> Vec<Arc<Superblock>> {
        self.roots.read().range(..(true, 0)).map(|(_, root)| root.sb.clone()).collect()
    }
}

impl Superblock {
    /// Nothing is ever stored: what is in memory is all there is.
    #[inline]
    pub fn is_volatile(&self) -> bool {
        self.volatile
    }

    #[inline]
    pub(crate) fn is_synthetic(&self) -> bool {
        self.synthetic
    }

    /// See [`FileSystem::is_remote`].
    #[inline]
    pub fn is_remote(&self) -> bool {
        self.remote
    }

    /// For a new one, which keeps `claim` until it is closed.
    pub fn set_device(&self, claim: Box<dyn Send + Sync>, stack_depth: u8) {
        *self.claim.lock() = Some(claim);
        self.stack_depth.store(stack_depth, SeqCst);
    }

    /// How many file systems lie under it, through loop devices.
    #[inline]
    pub fn stack_depth(&self) -> u8 {
        self.stack_depth.load(SeqCst)
    }

    /// Nothing can be stored, whatever its mounts say.
    pub fn is_read_only(&self) -> bool {
        self.is_closed.load(SeqCst) || self.fs.is_read_only()
    }

    /// Whether it is read-only or mounted so, as `transaction` sees it.
    #[inline]
    pub fn refuses_writers(&self, transaction: Option<&Transaction>) -> bool {
        self.may_have_flag(MountFlags::READ_ONLY) && self.mounted_read_only.glance(transaction)
            || self.is_read_only()
    }

    /// Comes before any version has them.
    pub(crate) fn note_flags(&self, flags: MountFlags) {
        self.flags_ever.fetch_or(flags.bits(), SeqCst);
    }

    #[inline]
    pub(crate) fn may_have_flag(&self, flag: MountFlags) -> bool {
        self.flags_ever.load(SeqCst) & flag.bits() != 0
    }

    pub fn statistics(&self) -> Statistics {
        self.fs.statistics()
    }

    /// `EIO` once a commit to it has failed.
    pub fn health(&self) -> crate::Result<()> {
        if self.writeback.stranded.lock().is_empty() && !self.writeback.flush_failed.load(SeqCst) {
            Ok(())
        } else {
            Err(Errno::EIO)
        }
    }

    pub(crate) fn is_root(&self, inode: &Inode) -> bool {
        inode.ino == self.root_ino
    }

    #[inline]
    pub(crate) fn require_writable(&self) -> crate::Result<()> {
        if self.is_read_only() { Err(Errno::EROFS) } else { Ok(()) }
    }

    /// Oldest first.
    pub(crate) fn mounts(&self) -> Vec<Ref<Mount>> {
        self.mounts.lock().by_id.values().filter_map(Weak::upgrade).collect()
    }

    pub(crate) fn add_mount(&self, mount: &Ref<Mount>) {
        let mut mounts = self.mounts.lock();
        mounts.by_id.insert(mount.id, Ref::downgrade(mount));
        mounts.ever_added += 1;
    }

    pub(crate) fn remove_mount(&self, mount: &Mount) {
        self.mounts.lock().by_id.remove(&mount.id);
    }
}

/// A handle on `root` through a new mount, which is in no namespace.
fn mount_internally(root: Ref<Inode>) -> crate::Result<Handle> {
    let (sb, root) = (root.sb.clone(), Mountpoint { inode: root, dentry: None });
    let (mount, _in_use) = Mount::new(&sb, root, sync::Weak::new(), MountFlags::empty())?;
    Ok(Handle::new(Mount::root_path(&mount)))
}

impl Handle {
    /// One that keeps the superblock open, and not the mount busy. `EINVAL` unless this is the root of a mount.
    pub fn apart_from_its_mount(&self) -> crate::Result<Self> {
        if self.path.is_mount_root() { mount_internally(Ref::clone(self)) } else { Err(Errno::EINVAL) }
    }
}

impl Vfs {
    /// The root of a file system that is mounted nowhere yet. It stays open while it has a handle or a mount.
    pub fn new_superblock(&self, source: Source, options: SuperblockOptions) -> crate::Result<Handle> {
        let number = Device { major: 0, minor: self.superblocks.last_id.fetch_add(1, SeqCst) + 1 };
        let (fs, device, root_ino): (Arc<dyn FileSystem>, _, _) = match &source {
            Source::Disk(fs, device) => {
                (fs.clone(), if device.major == 0 { number } else { *device }, fs.root())
            }
            Source::Memory(tmpfs) | Source::Objects(tmpfs) => (tmpfs.clone(), number, tmpfs.root()),
            Source::Synthetic(root, magic) => (Tmpfs::empty(*magic), number, root.ino),
        };
        let (volatile, mut working_memory) = (!matches!(source, Source::Disk(..)), Reservation::none());
        if !fs.is_read_only() {
            memory::require(fs.working_memory()).map_err(|_| Errno::ENOMEM)?;
            working_memory.grow(fs.working_memory());
        }
        let sb = Arc::new(Superblock {
            id: number.minor,
            flags_ever: AtomicU32::new(if options.read_only { MountFlags::READ_ONLY.bits() } else { 0 }),
            mounted_read_only: Var::new("the flags of a superblock", None, options.read_only),
            resized: Var::new("the size of a file system", None, None),
            tmpfs: if let Source::Memory(tmpfs) = &source { Some(tmpfs.clone()) } else { None },
            options,
            device,
            limits: fs.limits(),
            file_flags: FileSystemFlags {
                settable: fs.file_flags(),
                of_new_files: if fs.can_preallocate() { FileFlags::EXTENTS } else { FileFlags::empty() },
            },
            remote: fs.is_remote(),
            fs,
            volatile,
            root_ino,
            holds_objects: matches!(source, Source::Objects(_)),
            synthetic: matches!(source, Source::Synthetic(..)),
            inodes: InodeTable::new(if volatile { 1 } else { INODE_SHARDS_OF_A_DISK }),
            exported: Exported::default(),
            writeback: Writeback::default(),
            _working_memory: working_memory,

            dcache: self.dcache.clone(),
            watches: AtomicUsize::new(0),
            mount_table: self.mount_table.clone(),
            mounts: SpinLock::default(),
            last_mounted_at: SpinLock::default(),
            closing: Mutex::new(()),
            is_closed: AtomicBool::new(false),
            claim: SpinLock::default(),
            stack_depth: AtomicU8::new(0),
        });
        let root = match source {
            Source::Synthetic(root, _) => root.into_inode(&sb, None),
            _ => self
                .domain
                .run(Default::default(), |call| self.load_inode(call, &sb, root_ino, Location::default()))?,
        };
        if !root.is_directory() {
            return Err(Errno::EUCLEAN);
        }
        let handle = mount_internally(root.clone())?;
        self.superblocks.roots.lock().insert((volatile, sb.id), root);
        Ok(handle)
    }

    /// The one on `device`, if `transaction` sees it mounted anywhere.
    pub fn superblock_of(
        &self,
        device: Device,
        transaction: Option<&Transaction>,
    ) -> Option<Arc<Superblock>> {
        let mut on_device =
            self.superblocks.roots().into_iter().map(|root| root.sb.clone()).filter(|sb| sb.device == device);
        on_device.find(|sb| sb.mounts().iter().any(|mount| mount.is_attached(transaction)))
    }

    /// As [`Vfs::new_superblock`] gives it, the root of a disk that is open and `is_wanted`. One that is being closed
    /// is waited for, and not found.
    pub fn find_disk(&self, is_wanted: impl Fn(&Superblock) -> bool) -> crate::Result<Option<Handle>> {
        self.disks().iter().filter(|sb| is_wanted(sb)).find_map(|sb| self.root_of(sb)).transpose()
    }

    /// The same for all that are in memory and `is_wanted`.
    pub fn find_in_memory(&self, is_wanted: impl Fn(&Superblock) -> bool) -> Vec<Handle> {
        let roots = self.superblocks.roots();
        let wanted = roots.iter().map(|root| &root.sb).filter(|sb| sb.volatile && is_wanted(sb));
        wanted.filter_map(|sb| self.root_of(sb)?.ok()).collect()
    }

    fn root_of(&self, sb: &Superblock) -> Option<crate::Result<Handle>> {
        let _not_closing = sb.closing.lock();
        let root = self.superblocks.roots.read().get(&(sb.volatile, sb.id)).cloned();
        root.map(mount_internally)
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
