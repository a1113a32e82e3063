//! The stable header of a file, directory or other node.
//!
//! References point down the tree only: a directory holds its dentries, and a dentry its inode. An inode
//! with dirty changes is also held by its superblock, and one that a transaction has used by the workset.

mod handle;
mod payloads;
mod table;

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, Ordering::SeqCst};

use escrow_fs_api::{Device, FileFlags, Ino, Kind, StoredInode, Timestamp, Usage};
use escrow_sync::{Once, RangeLock, ReadMostly, Ref, SpinLock};
use escrow_txn::{Has, Object, Versioned};
pub use handle::Handle;
pub(crate) use handle::Uses;
pub(crate) use payloads::{
    Access, Links, Listing, Location, Stamps, Times, Touch, Xattrs, claim_touch, touch,
};

pub(crate) use table::InodeTable;

use crate::directory::Directory;
use crate::file::Content;

use crate::writeback::DirtyTag;
use crate::{Superblock, Synthetic, Watcher};

pub struct Inode {
    pub sb: Arc<Superblock>,
    pub ino: Ino,
    pub kind: Kind,
    pub device: Device,
    pub(crate) born: Timestamp,
    /// Some version has had one of [`FileFlags::GENERIC`]. Most calls need read no more.
    pub(crate) may_have_flags: AtomicBool,
    pub(crate) body: Body,

    pub(crate) access: Versioned<Access>,
    pub(crate) links: Versioned<Links>,
    pub(crate) times: Versioned<Stamps>,
    pub(crate) xattrs: Versioned<Xattrs>,
    pub(crate) location: Versioned<Location>,
    pub(crate) listing: Versioned<Listing>,
    pub(crate) content: Versioned<Content>,

    /// Held by plain calls that read the data, or overwrite it in place.
    pub(crate) ranges: RangeLock,
    pub(crate) handles: Uses,
    /// How many handles are for running it.
    executions: AtomicU32,
    /// How many are for writing to it. The count wraps, which at worst lets a program with 65,536 of them run.
    writers: AtomicU16,
    /// The inodes that its hard links count as, on a file system in memory.
    pub(crate) extra_names: AtomicU32,
    /// Walks look in the mount table only if this is set, and reports only if the next is. Neither is ever cleared.
    pub(crate) may_be_mountpoint: AtomicBool,
    pub(crate) was_mount_root: AtomicBool,
    pub(crate) dirty: DirtyTag,
    /// The generation or transaction that has reserved space to store it.
    pub(crate) reserved_by: AtomicU64,
    pub(crate) on_disk: ReadMostly<OnDisk>,
    pub(crate) watchers: SpinLock<Vec<Arc<dyn Watcher>>>,
    attachments: Once<Box<Attachments>>,
}

type Attachments = SpinLock<Vec<Arc<dyn Any + Send + Sync>>>;

pub(crate) enum Body {
    /// A regular file, whose data is a payload, or a node that has none.
    None,
    Directory(Box<Directory>),
    Symlink(Arc<[u8]>),
    /// Nothing else holds the directory that a synthetic node was found in.
    Synthetic {
        source: Arc<dyn Synthetic>,
        _parent: Option<Ref<Inode>>,
    },
}

/// What the file system knows of an inode.
#[derive(Clone, Copy)]
pub(crate) enum OnDisk {
    /// Its number is reserved.
    NotYet,
    Stored {
        usage: Usage,
        parent: Ino,
    },
    /// It has been freed, or is synthetic.
    Never,
}

impl Inode {
    /// The memory that one takes, with its counts and its place in the table.
    pub(crate) const BYTES: usize = size_of::<Self>() + 96;

    /// [`Inode::BYTES`], and what its kind adds.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        Self::BYTES
            + match &self.body {
                Body::Directory(_) => size_of::<Directory>(),
                Body::Symlink(target) => target.len(),
                Body::None | Body::Synthetic { .. } => 0,
            }
    }

    pub(crate) fn new(
        sb: Arc<Superblock>,
        ino: Ino,
        stored: &StoredInode,
        location: Location,
        body: Body,
        on_disk: OnDisk,
    ) -> Self {
        let attributes = &stored.attributes;
        let is_directory = attributes.kind == Kind::Directory;
        let size = if attributes.kind == Kind::File { attributes.size } else { 0 };
        Self {
            ino,
            kind: attributes.kind,
            device: attributes.device,
            born: attributes.born,
            may_have_flags: AtomicBool::new(stored.flags.intersects(FileFlags::GENERIC)),
            // Each lookup makes a synthetic one anew, so it cannot remember.
            may_be_mountpoint: AtomicBool::new(matches!(body, Body::Synthetic { .. })),
            was_mount_root: AtomicBool::new(false),
            body,
            access: Versioned::new(Access {
                mode: attributes.mode,
                uid: attributes.uid,
                gid: attributes.gid,
                may_have_acl: stored.has_xattrs,
                flags: stored.flags,
            }),
            links: Versioned::new(Links(if is_directory {
                attributes.links.min(1)
            } else {
                attributes.links
            })),
            times: Versioned::new(Stamps::new(Times {
                accessed: attributes.accessed,
                modified: attributes.modified,
                changed: attributes.changed,
                subdirectories: (attributes.links != 1).then(|| attributes.links.saturating_sub(2)),
            })),
            xattrs: Versioned::new(Xattrs { set: None, on_disk_only: stored.has_xattrs, dirty: false }),
            location: Versioned::new(location),
            listing: Versioned::new(Listing),
            content: Versioned::new(Content::new(sb.clone(), size, matches!(on_disk, OnDisk::Stored { .. }))),
            ranges: RangeLock::new(),
            handles: Uses::default(),
            executions: AtomicU32::new(0),
            writers: AtomicU16::new(0),
            extra_names: AtomicU32::new(0),
            dirty: DirtyTag::default(),
            reserved_by: AtomicU64::new(u64::MAX),
            on_disk: ReadMostly::new(on_disk),
            watchers: SpinLock::default(),
            attachments: Once::new(),
            sb,
        }
    }

    #[inline]
    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// Whether the two are one file, though they may come from two lookups of a synthetic node.
    #[inline]
    pub(crate) fn is(&self, other: &Self) -> bool {
        core::ptr::eq(self, other)
            || self.ino == other.ino && self.synthetic().is_some() && Arc::ptr_eq(&self.sb, &other.sb)
    }

    #[inline]
    pub(crate) fn may_be_mountpoint(&self) -> bool {
        self.may_be_mountpoint.load(SeqCst)
    }

    pub(crate) fn require_not_running(&self) -> crate::Result<()> {
        if self.executions.load(SeqCst) == 0 { Ok(()) } else { Err(escrow_abi::Errno::ETXTBSY) }
    }

    /// False only if no handle [is a writer](Handle::is_writer), in any transaction or outside.
    #[inline]
    pub fn may_have_writers(&self) -> bool {
        self.writers.load(SeqCst) != 0
    }

    pub fn synthetic(&self) -> Option<&Arc<dyn Synthetic>> {
        match &self.body {
            Body::Synthetic { source, .. } => Some(source),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn directory(&self) -> Option<&Directory> {
        match &self.body {
            Body::Directory(directory) => Some(directory),
            _ => None,
        }
    }

    /// State that the kernel keeps with an inode, such as its locks: one of each type. `make` runs under a spin lock.
    pub fn attach<T: Any + Send + Sync>(&self, make: impl FnOnce() -> Arc<T>) -> Arc<T> {
        let mut all = self.attachments.call_once(Box::default).lock();
        Self::attachment_among(&all).unwrap_or_else(|| {
            let new = make();
            all.push(new.clone());
            new
        })
    }

    pub fn attachment<T: Any + Default + Send + Sync>(&self) -> Arc<T> {
        self.attach(Arc::default)
    }

    #[inline]
    pub fn existing_attachment<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        Self::attachment_among(&self.attachments.get()?.lock())
    }

    fn attachment_among<T: Any + Send + Sync>(all: &[Arc<dyn Any + Send + Sync>]) -> Option<Arc<T>> {
        all.iter().find(|attached| attached.is::<T>())?.clone().downcast().ok()
    }

    fn note_dirty(inode: &Ref<Self>) {
        if !inode.sb.is_volatile() {
            inode.sb.writeback.note_dirty(&inode.dirty, |dirty| dirty.inodes.push(inode.clone()));
        }
    }

    /// With no name, its blocks must be freed with its last handle, and not at a later review of its count.
    fn settle_links(inode: &Ref<Self>) {
        let Links(links) = inode.links.glance(None);
        inode.release_extra_names(links.saturating_sub(1));
        if links == 0 {
            Ref::retire(inode);
        }
    }
}

// With its counts, it must fit six to a page.
#[cfg(not(debug_assertions))]
const _: () = assert!(size_of::<Inode>() + 16 <= 672);

impl Drop for Inode {
    fn drop(&mut self) {
        if let Body::Directory(directory) = &mut self.body {
            directory.clear(&self.sb.dcache);
        }
        self.release_extra_names(0);
        match *self.on_disk.get_mut() {
            OnDisk::NotYet => self.sb.fs.release_ino(self.ino),
            OnDisk::Stored { .. } => self.sb.inodes.forget(self),
            OnDisk::Never => {}
        }
    }
}

impl Object for Inode {
    fn describe(&self) -> Vec<u8> {
        self.committed_path()
    }
}

macro_rules! stored_payloads {
    ($($field:ident: $payload:ty),*) => {$(
        impl Has<$payload> for Inode {
            #[inline]
            fn versioned(&self) -> &Versioned<$payload> {
                &self.$field
            }

            #[inline]
            fn changed(inode: &Ref<Self>) {
                Self::note_dirty(inode);
            }
        }
    )*};
}

stored_payloads!(access: Access, times: Stamps, location: Location, listing: Listing, content: Content);

impl Has<Xattrs> for Inode {
    #[inline]
    fn versioned(&self) -> &Versioned<Xattrs> {
        &self.xattrs
    }

    fn pinned_bytes(&self, xattrs: &Xattrs) -> usize {
        if xattrs.on_disk_only {
            self.sb.limits.max_xattr_bytes
        } else {
            xattrs.set.as_deref().map_or(0, Xattrs::bytes_of)
        }
    }

    fn changed(inode: &Ref<Self>) {
        Self::note_dirty(inode);
    }
}

impl Has<Links> for Inode {
    #[inline]
    fn versioned(&self) -> &Versioned<Links> {
        &self.links
    }

    fn changed(inode: &Ref<Self>) {
        Self::settle_links(inode);
        Self::note_dirty(inode);
    }

    fn discarded(inode: &Ref<Self>) {
        Self::settle_links(inode);
    }
}
