//! Mounts: the places where part of a superblock appears, each with its own flags.
//!
//! A mount is a versioned object. Its flags, its attachment, its children and its propagation are separate
//! payloads, and the children are versioned one mount point at a time. So parties conflict only over the places
//! that they use. A parent holds its children, and a namespace its root.

mod attach;
mod children;
mod detached;
mod edit;
mod info;
mod locked;
mod namespace;
mod propagation;
mod remount;
mod table;
mod unmount;

use alloc::sync::{self, Arc};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use children::Children;
use detached::Adopter;
pub use detached::DetachedTree;
pub(crate) use edit::{Edit, require_fresh};
use escrow_abi::Errno;
use escrow_sync::{Once, Ref, Weak};
use escrow_txn::{Call, Has, Object, StripeId, Transaction, Value, Versioned};
pub use info::{MountChange, MountInfo};
use locked::Locks;
pub use namespace::{MountEvents, MountNamespace};
use propagation::Propagation;
pub use propagation::PropagationType;
pub use remount::{MountAttributes, Reconfiguration};
pub(crate) use table::MountTable;

use crate::directory::Dentry;
use crate::inode::Uses;
use crate::path::ResolvedPath;
use crate::{Inode, Result, Superblock};

bitflags::bitflags! {
    /// The values are those of `mount`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct MountFlags: u32 {
        const READ_ONLY = 0x1;
        const NO_SUID = 0x2;
        const NO_DEV = 0x4;
        const NO_EXEC = 0x8;
        const NO_SYMFOLLOW = 0x100;
        const NO_DIRATIME = 0x800;
        /// With neither of these two, reading sets no access time.
        const RELATIME = 0x20_0000;
        const STRICTATIME = 0x100_0000;
        /// Only in a remount: it stands for the mount's present [`Self::ACCESS_TIMES`].
        const SAME_ACCESS_TIMES = 0x20;
    }
}

impl MountFlags {
    pub const ACCESS_TIMES: Self = Self::RELATIME.union(Self::STRICTATIME).union(Self::NO_DIRATIME);

    /// What a mount that has `old` gets, when these are asked.
    fn replacing(self, old: Self) -> Self {
        let kept =
            if self.contains(Self::SAME_ACCESS_TIMES) { old & Self::ACCESS_TIMES } else { Self::empty() };
        self.difference(Self::SAME_ACCESS_TIMES) | kept
    }

    pub fn is_noatime(self) -> bool {
        !self.intersects(Self::RELATIME | Self::STRICTATIME)
    }
}

pub struct Mount {
    /// Mounts are numbered as they are made, and no number is used twice.
    pub id: u64,
    pub sb: Arc<Superblock>,
    pub(crate) root: Mountpoint,
    /// The one that it was made in. If that is anonymous, it has an adopter.
    first_namespace: sync::Weak<MountNamespace>,
    adopter: Option<Adopter>,
    /// Those of its first namespace, which must not be kept alive where they are noted.
    events: Option<Arc<MountEvents>>,
    locks: Once<Locks>,

    flags: Versioned<MountFlags>,
    attachment: Versioned<Attachment>,
    children: Versioned<Children>,
    propagation: Versioned<Propagation>,

    /// The handles that are for writing, and the others.
    pub(crate) writers: Uses,
    pub(crate) readers: Uses,
    /// Until a transaction has walked it, a new mount on it need not look for one.
    is_walked_by_transactions: AtomicBool,
}

/// A directory, or one name of a file, that a mount can cover or have as its root.
#[derive(Clone)]
pub(crate) struct Mountpoint {
    pub inode: Ref<Inode>,
    pub dentry: Option<Ref<Dentry>>,
}

#[derive(Clone)]
pub(crate) enum Attachment {
    /// Not mounted yet, or unmounted. It has no children.
    Detached,
    NamespaceRoot,
    At {
        parent: Weak<Mount>,
        mountpoint: Mountpoint,
        is_locked: bool,
    },
}

impl Value for MountFlags {}
impl Value for Attachment {}

impl Mountpoint {
    /// Tells it from the others on one superblock, for as long as it is held.
    #[inline]
    fn key_of(inode: &Ref<Inode>, dentry: Option<&Ref<Dentry>>) -> u64 {
        match dentry {
            // Each lookup makes it anew.
            _ if inode.synthetic().is_some() => inode.ino,
            Some(dentry) if !inode.is_directory() => Ref::as_ptr(dentry).addr() as u64,
            _ => Ref::as_ptr(inode).addr() as u64,
        }
    }

    fn key(&self) -> u64 {
        Self::key_of(&self.inode, self.dentry.as_ref())
    }

    pub fn in_mount(self, mount: Ref<Mount>) -> ResolvedPath {
        ResolvedPath { mount, inode: self.inode, dentry: self.dentry }
    }
}

impl Attachment {
    /// What the mount covers. The mounts of a namespace that has ended cover nothing.
    pub fn covered(self) -> Option<ResolvedPath> {
        let Self::At { parent, mountpoint, .. } = self else { return None };
        parent.upgrade().filter(|parent| parent.has_namespace()).map(|parent| mountpoint.in_mount(parent))
    }
}

impl Mount {
    /// A detached one. `ENOSPC` if the machine has all that it may.
    pub(crate) fn new(
        sb: &Arc<Superblock>,
        root: Mountpoint,
        namespace: sync::Weak<MountNamespace>,
        flags: MountFlags,
    ) -> Result<(Ref<Self>, Ref<()>)> {
        root.inode.was_mount_root.store(true, SeqCst);
        sb.note_flags(flags);
        let mount = Ref::new(Self {
            id: sb.mount_table.admit()?,
            sb: sb.clone(),
            root,
            events: namespace.upgrade().map(|namespace| namespace.events.clone()),
            adopter: namespace.upgrade().and_then(|namespace| namespace.adopter.clone()),
            first_namespace: namespace,
            locks: Once::new(),
            flags: Versioned::new(flags),
            attachment: Versioned::new(Attachment::Detached),
            children: Versioned::new(Children::default()),
            propagation: Versioned::new(Propagation::Private),
            writers: Uses::default(),
            readers: Uses::default(),
            is_walked_by_transactions: AtomicBool::new(false),
        });
        // Whoever finds it on the superblock's list must find it in use, until it is attached.
        let in_use = mount.readers.add();
        sb.add_mount(&mount);
        Ok((mount, in_use))
    }

    /// As `transaction` sees them, or else as committed. It leaves no mark.
    #[inline]
    pub fn flags(&self, transaction: Option<&Transaction>) -> MountFlags {
        self.flags.glance(transaction)
    }

    #[inline]
    pub fn has_flag(&self, flag: MountFlags, transaction: Option<&Transaction>) -> bool {
        self.sb.may_have_flag(flag) && self.flags(transaction).contains(flag)
    }

    /// Whether the mount or its superblock is.
    pub fn is_read_only(&self, transaction: Option<&Transaction>) -> bool {
        self.flags(transaction).contains(MountFlags::READ_ONLY) || self.sb.refuses_writers(transaction)
    }

    /// The mark on the flags makes a remount or an unmount wait for the transactions that write here.
    #[inline]
    pub(crate) fn require_writable(this: &Ref<Self>, call: &mut Call<'_>) -> escrow_txn::Result<()> {
        if call.transaction().is_none() {
            call.depend_on_stripe(<Self as Has<MountFlags>>::stripe(this));
            if !this.sb.may_have_flag(MountFlags::READ_ONLY) {
                return Ok(this.sb.require_writable()?);
            }
        }
        let flags: MountFlags = call.get(this)?;
        let is_read_only = flags.contains(MountFlags::READ_ONLY) || this.sb.refuses_writers(view_of(call));
        if is_read_only { Err(Errno::EROFS.into()) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn note_walk_by_transaction(&self) {
        if !self.is_walked_by_transactions.load(SeqCst) {
            self.is_walked_by_transactions.store(true, SeqCst);
        }
    }

    pub(crate) fn root_path(this: &Ref<Self>) -> ResolvedPath {
        this.root.clone().in_mount(this.clone())
    }

    #[inline]
    fn has_namespace(&self) -> bool {
        self.first_namespace.strong_count() != 0 || self.has_adopter()
    }

    /// Whether `namespace` is the one that it is in, or was in last.
    pub fn is_in(&self, namespace: &Arc<MountNamespace>, view: Option<&Transaction>) -> bool {
        let is_it = |own: &sync::Weak<_>| own.as_ptr() == Arc::as_ptr(namespace);
        if self.adopter.is_none() { is_it(&self.first_namespace) } else { is_it(&self.namespace(view)) }
    }

    /// It was never in a namespace, as that of pipes.
    pub(crate) fn is_internal(&self) -> bool {
        self.first_namespace.ptr_eq(&sync::Weak::new())
    }

    pub(crate) fn is_attached(&self, transaction: Option<&Transaction>) -> bool {
        self.has_namespace() && !matches!(self.attachment.glance(transaction), Attachment::Detached)
    }

    /// Whether it is attached as committed, or could be after a transaction that is open.
    pub(crate) fn may_be_attached(&self) -> bool {
        self.attachment.is_in_use() || self.flags.is_in_use() || self.is_attached(None)
    }

    /// A handle may turn from a writer into a reader, but not back.
    pub(crate) fn has_handles(&self) -> bool {
        self.writers.exist() || self.readers.exist()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.sb.remove_mount(self);
        let children = self.children.with_committed(core::mem::take);
        self.sb.mount_table.release(self.id, 1 + self.locks.get().map_or(0, Locks::weight), children);
    }
}

#[inline]
pub(crate) fn view_of<'a>(call: &Call<'a>) -> Option<&'a Transaction> {
    call.transaction().map(|own| &**own)
}

/// The shape of all mount trees has one version counter, like Linux's `mount_lock`. A call that changes thousands
/// of mounts therefore locks one word, and only walks that cross a mount point start again.
#[inline]
fn tree_stripe() -> StripeId {
    static MOUNT_LOCK: u64 = 0;
    StripeId::of(&MOUNT_LOCK)
}

impl Object for Mount {
    fn describe(&self) -> Vec<u8> {
        self.reported_path(None).unwrap_or_else(|| b"a mount".into())
    }
}

impl Has<MountFlags> for Mount {
    /// It may change a file that it has used, through a mount that it has not.
    const ADMITS_PREPARED: bool = true;

    #[inline]
    fn versioned(&self) -> &Versioned<MountFlags> {
        &self.flags
    }

    fn changed(mount: &Ref<Self>) {
        mount.note_change();
    }
}

macro_rules! tree_payloads {
    ($($field:ident: $payload:ty),*) => {$(
        impl Has<$payload> for Mount {
            #[inline]
            fn versioned(&self) -> &Versioned<$payload> {
                &self.$field
            }

            #[inline]
            fn stripe(&self) -> StripeId {
                tree_stripe()
            }

            fn changed(mount: &Ref<Self>) {
                mount.note_change();
            }
        }
    )*};
}

tree_payloads!(attachment: Attachment, children: Children, propagation: Propagation);
