//! Putting mounts in place: a new mount, a bind, a move, and `pivot_root`.

use alloc::sync::{Arc, Weak};
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_sync::{Ref, refcache};
use escrow_txn::{Call, Error, Mode, RangeUse, Result, Sealed};

use super::children::{Children, only};
use super::edit::Tree;
use super::{Edit, Mount, MountFlags, MountNamespace, Propagation, require_fresh, view_of};
use crate::directory::{Binding, Dentry};
use crate::inode::{Links, Location};
use crate::path::ResolvedPath;
use crate::{Context, Handle, Inode, Path};

impl Context<'_> {
    /// Mounts `root`, from [`Vfs::new_superblock`](crate::Vfs::new_superblock), at `target`.
    ///
    /// With `phantom` the last name may be absent. It then stands for an empty directory or file that is never stored, for
    /// as long as something is mounted on it.
    pub fn mount(
        &self,
        namespace: &Arc<MountNamespace>,
        root: &Handle,
        target: Path<'_>,
        flags: MountFlags,
        phantom: bool,
    ) -> crate::Result<()> {
        self.mount_locking(namespace, root, target, [flags, MountFlags::empty()], phantom)
    }

    /// As [`Context::mount`]. No remount can clear the flags that are `locked`.
    pub fn mount_locking(
        &self,
        namespace: &Arc<MountNamespace>,
        root: &Handle,
        target: Path<'_>,
        [flags, locked]: [MountFlags; 2],
        phantom: bool,
    ) -> crate::Result<()> {
        let mount = self.run_making_mounts(|call| {
            let (mut edit, mut found) = (Edit::new(self), self.find(call, target, true)?);
            let absent = found.dentry.take_if(|_| phantom && found.inode.is_none());
            let phantom =
                absent.map(|dentry| (Inode::new_phantom(&found.dir, &dentry.name, root.kind), dentry));
            if let Some((inode, dentry)) = &phantom {
                call.get_for_update::<Binding, _>(dentry)?;
                found.inode = Some(inode.clone());
            }
            let target = edit.target(call, namespace, found.into_path()?)?;
            // As on Linux, so that mounting twice by mistake stacks nothing. A bind can.
            if target.is_mount_root() && Arc::ptr_eq(&target.mount.sb, &root.sb) && root.mount().is_internal()
            {
                return Err(Errno::EBUSY.into());
            }
            let mount = edit.add(&root.sb, root.path.mountpoint(), &Arc::downgrade(namespace), flags)?;
            mount.lock_flags(locked);
            edit.graft(call, &[(mount.clone(), None)].into(), &target)?;
            edit.claim(call)?;

            let sealed = call.seal()?;
            edit.apply(&sealed);
            if let Some((inode, dentry)) = phantom {
                self.bind(&sealed, [(&dentry, Binding::Phantom(inode))]);
            }
            Ok(mount)
        })?;
        *root.sb.last_mounted_at.lock() = mount.reported_path(self.view()).unwrap_or_default();
        Ok(())
    }

    /// Makes the directory or file `source` appear at `target` too, and if `recursive` the mounts below it.
    pub fn bind_mount(
        &self,
        namespace: &Arc<MountNamespace>,
        source: Path<'_>,
        target: Path<'_>,
        recursive: bool,
    ) -> crate::Result<()> {
        self.run_making_mounts(|call| {
            let (mut edit, target) = (Edit::new(self), self.resolve_path(call, target, true)?);
            let (source, target) =
                (self.resolve_path(call, source, true)?, edit.target(call, namespace, target)?);
            let copies =
                edit.copy_to_bind(call, namespace, &source, recursive, &Arc::downgrade(namespace))?;
            edit.graft(call, &copies, &target)?;
            edit.finish(call)
        })
    }

    /// Moves the mount whose root is `source`, with all below it, or attaches a detached tree. Each path comes with
    /// whether to follow a last link.
    pub fn move_mount(
        &self,
        namespace: &Arc<MountNamespace>,
        source: (Path<'_>, bool),
        target: (Path<'_>, bool),
    ) -> crate::Result<()> {
        let moved = self.run_making_mounts(|call| {
            let (mut edit, target) = (Edit::new(self), self.resolve_path(call, target.0, target.1)?);
            let (source, target) =
                (self.resolve_path(call, source.0, source.1)?, edit.target(call, namespace, target)?);
            let mount = source.into_mount()?;
            let is_detached = edit.is_detached_or_in(call, namespace, &mount)?;
            if is_detached {
                edit.adopt(call, &mount, namespace)?;
            } else {
                edit.require_unlocked(call, &mount)?;
                edit.detach_from_private_parent(call, &mount)?;
            }
            if mount.root.inode.is_directory() != target.inode.is_directory() {
                return Err(Errno::EINVAL.into());
            }
            let is_target_shared = edit.is_shared(call, &target.mount)?;
            let tree = if is_target_shared || is_detached {
                edit.whole_tree(call, &mount)?
            } else {
                [(mount.clone(), None)].into()
            };
            for (moved, _) in tree.iter().filter(|_| is_target_shared) {
                if edit.is_unbindable(call, moved)? {
                    return Err(Errno::EINVAL.into());
                }
            }
            if edit.is_reachable(call, target.clone(), &Mount::root_path(&mount))? {
                return Err(Errno::ELOOP.into());
            }
            edit.graft(call, &tree, &target)?;
            edit.finish(call).map(|()| mount)
        })?;
        if moved.sb.is_root(&moved.root.inode) {
            *moved.sb.last_mounted_at.lock() = moved.reported_path(self.view()).unwrap_or_default();
        }
        Ok(())
    }

    /// Puts the mount whose root is `new_root` in the place of the caller's root mount, and that at `put_old`.
    /// `claim`, which gets the new root, and `apply` move the processes that were at the old one, as part of the call.
    pub fn pivot_root<T>(
        &self,
        namespace: &Arc<MountNamespace>,
        new_root: Path<'_>,
        put_old: Path<'_>,
        claim: impl Fn(&mut Call<'_>, &Handle) -> Result<T>,
        apply: impl Fn(&Sealed<'_, '_>, &T),
    ) -> crate::Result<()> {
        let claimed = self.run(|call| {
            let (new, put_old) =
                (self.resolve_path(call, new_root, true)?, self.resolve_path(call, put_old, true)?);
            if !new.inode.is_directory() || !put_old.inode.is_directory() {
                return Err(Errno::ENOTDIR.into());
            }
            let (mut edit, old) = (Edit::new(self), &self.root.path);
            let put_old = edit.target(call, namespace, put_old)?;
            edit.require_in(call, namespace, &old.mount)?;
            edit.require_in(call, namespace, &new.mount)?;
            edit.require_unlocked(call, &new.mount)?;
            if edit.is_shared(call, &put_old.mount)? {
                return Err(Errno::EINVAL.into());
            } else if [&new, &put_old].iter().any(|path| path.mount.id == old.mount.id) {
                return Err(Errno::EBUSY.into());
            }
            let is_nested = edit.is_reachable(call, put_old.clone(), &new)?
                && edit.is_reachable(call, new.clone(), old)?;
            if !(is_nested && old.is_mount_root() && new.is_mount_root()) {
                return Err(Errno::EINVAL.into());
            }
            edit.claim_mountpoint(call, &put_old)?;
            edit.detach_from_private_parent(call, &new.mount)?;
            // The lock stays with the place, which the old root can then leave.
            let is_locked = edit.is_locked(call, &old.mount)?;
            let place = edit.detach_from_private_parent(call, &old.mount)?;
            edit.attach(&old.mount, &put_old);
            edit.attach_as(&new.mount, &place, is_locked);
            let claimed = claim(call, &Handle::new(new))?;
            edit.claim(call)?;

            let sealed = call.seal()?;
            edit.apply(&sealed);
            apply(&sealed, &claimed);
            Ok(claimed)
        });
        claimed.map(drop)
    }

    /// At the limit on mounts it drops those that have gone and only await a review of their counts, and tries again.
    pub(super) fn run_making_mounts<R>(
        &self,
        mut body: impl FnMut(&mut Call<'_>) -> Result<R>,
    ) -> crate::Result<R> {
        self.run(&mut body).or_else(|errno| {
            if errno != Errno::ENOSPC {
                return Err(errno);
            }
            refcache::flush();
            self.run(body)
        })
    }

    /// The name that leads to `path` on its superblock, unless that is the root or is synthetic.
    pub(super) fn dentry_of(&self, call: &mut Call<'_>, path: &ResolvedPath) -> Result<Option<Ref<Dentry>>> {
        if !path.inode.is_directory() {
            return Ok(path.dentry.clone());
        }
        let Location { parent, name } = call.get(&path.inode)?;
        let Some(parent) = parent.upgrade() else { return Ok(None) };
        let Some(directory) = parent.directory() else { return Ok(None) };
        Ok(self.vfs.look_up(call, &parent, directory, &name, true)?.dentry)
    }
}

impl Edit<'_> {
    /// A copy for the namespace `into` of `source`, which is in `namespace`.
    pub(super) fn copy_to_bind(
        &mut self,
        call: &mut Call<'_>,
        namespace: &Arc<MountNamespace>,
        source: &ResolvedPath,
        recursive: bool,
        into: &Weak<MountNamespace>,
    ) -> Result<Tree> {
        if !(source.mount.is_internal() && source.inode.synthetic().is_some_and(|it| it.can_be_bound())) {
            self.require_in(call, namespace, &source.mount)?;
        }
        if self.is_unbindable(call, &source.mount)? {
            return Err(Errno::EINVAL.into());
        }
        let is_copied = |call: &mut Call<'_>, mount: &Ref<Mount>, covered: &ResolvedPath| {
            let is_shown =
                covered.mount.id != source.mount.id || covered.is_within(&source.inode, view_of(call));
            let is_left_out = is_shown && self.is_unbindable(call, mount)?;
            if is_left_out && self.is_locked(call, mount)? {
                return Err(Errno::EPERM.into());
            }
            Ok(is_shown && !is_left_out)
        };
        let tree = match recursive {
            true => self.tree(call, &source.mount, is_copied)?,
            false => {
                self.require_no_locked_child(call, source).map(|()| [(source.mount.clone(), None)].into())?
            }
        };
        self.copy(call, &tree, &source.mountpoint(), into, false)
    }

    fn is_unbindable(&self, call: &mut Call<'_>, mount: &Ref<Mount>) -> Result<bool> {
        Ok(matches!(self.propagation(call, mount)?, Propagation::Unbindable))
    }

    /// Where a mount that is asked for at `path` goes.
    fn target(
        &self,
        call: &mut Call<'_>,
        namespace: &Arc<MountNamespace>,
        path: ResolvedPath,
    ) -> Result<ResolvedPath> {
        self.require_in(call, namespace, &path.mount)?;
        let target = self.topmost(call, path)?;
        let is_removed = match &target.dentry {
            // A link of `/proc` may lead elsewhere at any moment.
            _ if target.inode.kind == Kind::Symlink && target.inode.synthetic().is_some() => true,
            Some(dentry) if !target.inode.is_directory() => {
                !call.get::<Binding, _>(dentry)?.is(&target.inode)
            }
            _ => call.get::<Links, _>(&target.inode)?.0 == 0,
        };
        if is_removed { Err(Errno::ENOENT.into()) } else { Ok(target) }
    }

    /// Gives what it covered.
    fn detach_from_private_parent(
        &mut self,
        call: &mut Call<'_>,
        mount: &Ref<Mount>,
    ) -> Result<ResolvedPath> {
        match self.detach(call, mount)? {
            Some(covered) if !self.is_shared(call, &covered.mount)? => Ok(covered),
            _ => Err(Errno::EINVAL.into()),
        }
    }

    /// Whether `path` is `top` or lies below it.
    fn is_reachable(&self, call: &mut Call<'_>, mut path: ResolvedPath, top: &ResolvedPath) -> Result<bool> {
        while path.mount.id != top.mount.id {
            let Some(covered) = self.attachment(call, &path.mount)?.covered() else { return Ok(false) };
            path = covered;
            require_fresh(call)?;
        }
        Ok(path.is_within(&top.inode, view_of(call)))
    }

    /// Has walks look for a mount at `target`, and conflicts with the transactions that passed it without looking.
    pub(super) fn claim_mountpoint(&self, call: &mut Call<'_>, target: &ResolvedPath) -> Result<()> {
        let (vfs, ResolvedPath { mount, inode, .. }) = (self.context.vfs, target);
        if !inode.may_be_mountpoint.swap(true, SeqCst) {
            // Walks that are under way start again, and so does this one.
            vfs.domain.invalidate(&vfs.evictions, || ());
            return Err(Error::Stale);
        }
        // What such a transaction has marked is the step by which it came here.
        let may_be_passed = mount.is_walked_by_transactions.load(SeqCst);
        if !target.is_mount_root() {
            // Even a claim to read conflicts with one that has removed the name through another mount.
            let mode = if may_be_passed { Mode::Write } else { Mode::Read };
            if let Some(dentry) = self.context.dentry_of(call, target)? {
                call.claim(&dentry, |_: &Binding, _| mode, |_, _| ())?;
            }
        } else if may_be_passed && let Some(covered) = self.attachment(call, mount)?.covered() {
            let key = only(covered.mountpoint().key());
            call.claim(&covered.mount, |_: &Children, _| RangeUse::Write(key), |_, _| ())?;
        }
        Ok(())
    }
}
