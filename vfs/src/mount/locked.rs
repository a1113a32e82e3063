//! What a less privileged namespace may not undo.
//!
//! Mounts that are copied into a namespace with another owner are locked: they keep their restrictions, and stay on
//! what they cover. A mount that has left its namespace has no children, so it refuses the names that those covered.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_sync::Ref;
use escrow_txn::{Call, Result, Transaction};

use super::table::MOUNT_BYTES;
use super::{Attachment, Edit, Mount, MountFlags, MountNamespace, Mountpoint, view_of};
use crate::directory::Dentry;
use crate::path::ResolvedPath;
use crate::{Context, Inode};

impl MountFlags {
    pub(super) const LOCKABLE: Self =
        Self::READ_ONLY.union(Self::NO_SUID).union(Self::NO_DEV).union(Self::NO_EXEC);
}

/// They are set as a mount is made.
#[derive(Default)]
pub(super) struct Locks {
    /// Those that it must keep.
    pub flags: MountFlags,
    /// Where it has had locked children.
    pub covered: Vec<Mountpoint>,
}

impl Locks {
    /// How many more mounts its list counts as, since that can outlast the children.
    pub fn weight(&self) -> usize {
        size_of_val(&self.covered[..]) / MOUNT_BYTES
    }
}

impl Mount {
    /// The user namespace that owns its namespace, as [`MountNamespace::owner`].
    pub(crate) fn owner(&self, view: Option<&Transaction>) -> u64 {
        self.namespace(view).upgrade().map_or(0, |namespace| namespace.owner)
    }

    pub(super) fn locked_flags(&self) -> MountFlags {
        self.locks.get().map(|locks| locks.flags).unwrap_or_default()
    }

    /// For one that has just been made.
    pub(super) fn lock(&self, locks: Locks) {
        if !locks.flags.is_empty() || !locks.covered.is_empty() {
            self.sb.mount_table.count.fetch_add(self.locks.call_once(|| locks).weight(), Relaxed);
        }
    }

    pub(super) fn lock_flags(&self, flags: MountFlags) {
        self.lock(Locks { flags, covered: Vec::new() });
    }

    /// `EPERM` if `new` lacks a flag that is locked.
    pub(super) fn require_locked_flags(&self, new: MountFlags) -> Result<()> {
        if new.contains(self.locked_flags()) { Ok(()) } else { Err(Errno::EPERM.into()) }
    }

    /// For a walk that has found nothing mounted on `inode`.
    #[inline]
    pub(crate) fn require_uncovered(
        &self,
        call: &Call<'_>,
        inode: &Ref<Inode>,
        dentry: Option<&Ref<Dentry>>,
    ) -> Result<()> {
        let is_it = |covered: &Mountpoint| covered.key() == Mountpoint::key_of(inode, dentry);
        let was_covered = self.locks.get().is_some_and(|locks| locks.covered.iter().any(is_it));
        if was_covered && !self.is_attached(view_of(call)) { Err(Errno::EACCES.into()) } else { Ok(()) }
    }
}

impl Edit<'_> {
    pub(super) fn is_locked(&self, call: &mut Call<'_>, mount: &Ref<Mount>) -> Result<bool> {
        Ok(matches!(self.attachment(call, mount)?, Attachment::At { is_locked: true, .. }))
    }

    /// `EINVAL` if it may not leave its place.
    pub(super) fn require_unlocked(&self, call: &mut Call<'_>, mount: &Ref<Mount>) -> Result<()> {
        if self.is_locked(call, mount)? { Err(Errno::EINVAL.into()) } else { Ok(()) }
    }

    /// `EINVAL` if a bind of `source` alone would show what a locked mount covers.
    pub(super) fn require_no_locked_child(&self, call: &mut Call<'_>, source: &ResolvedPath) -> Result<()> {
        if source.mount.owner(view_of(call)) == 0 && source.mount.locks.get().is_none() {
            return Ok(());
        }
        for child in self.children(call, &source.mount)? {
            let covered = self.attachment(call, &child)?.covered();
            if covered.is_some_and(|covered| covered.is_within(&source.inode, view_of(call))) {
                self.require_unlocked(call, &child)?;
            }
        }
        Ok(())
    }
}

impl Context<'_> {
    /// For a new mount of a type that shows the kernel's state, such as `proc`. One that `namespace` has already must
    /// show all of it, or `EPERM`. It gives the flags that the new one must keep, which are those locked on that.
    pub fn find_full_view(
        &self,
        namespace: &Arc<MountNamespace>,
        type_name: &str,
        wanted: MountFlags,
    ) -> crate::Result<MountFlags> {
        let is_empty = |inode: &Inode| {
            inode.is_directory()
                && inode.synthetic().is_some_and(|it| it.list(self).is_ok_and(|all| all.is_empty()))
        };
        self.run(|call| {
            let edit = Edit::new(self);
            'mounts: for (mount, _) in edit.whole_tree(call, namespace.root())? {
                let is_whole = mount.sb.options.type_name == type_name && mount.sb.is_root(&mount.root.inode);
                let mut kept = mount.locked_flags() & MountFlags::READ_ONLY;
                if mount.sb.refuses_writers(view_of(call)) {
                    kept = MountFlags::READ_ONLY;
                }
                if !is_whole || !wanted.contains(kept) {
                    continue;
                }
                for child in edit.children(call, &mount)? {
                    let covered = edit.attachment(call, &child)?.covered();
                    if edit.is_locked(call, &child)? && !covered.is_some_and(|it| is_empty(&it.inode)) {
                        continue 'mounts;
                    }
                }
                return Ok(kept);
            }
            Err(Errno::EPERM.into())
        })
    }
}
