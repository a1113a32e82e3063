//! Taking mounts out of the tree: by `umount`, or by removing a name that another namespace has mounted on.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{Ref, cond_resched};
use escrow_txn::{Call, Result};

use super::edit::Tree;
use super::{Edit, Mount, MountFlags, MountNamespace, Mountpoint, Propagation};
use crate::directory::Dentry;
use crate::{Context, Inode, Path, Superblock};

impl Context<'_> {
    /// Unmounts the mount whose root is `target`. `EBUSY` while it has a handle or holds another mount, unless `lazy`,
    /// which unmounts those too, and leaves the handles working.
    ///
    /// A superblock that is then unused is stored and closed: at once, or at the end of the caller's transaction.
    /// Even after `EIO` it is gone.
    pub fn unmount(
        &self,
        namespace: &Arc<MountNamespace>,
        target: Path<'_>,
        follow: bool,
        lazy: bool,
    ) -> crate::Result<()> {
        let superblocks = self.run(|call| {
            let (mut edit, target) = (Edit::new(self), self.resolve_path(call, target, follow)?);
            edit.require_in(call, namespace, &target.mount)?;
            let mount = edit.topmost(call, target)?.into_mount()?;
            if edit.attachment(call, &mount)?.covered().is_none() {
                return Err(if lazy { Errno::EINVAL } else { Errno::EBUSY }.into());
            }
            edit.require_unlocked(call, &mount)?;
            let tree = edit.whole_tree(call, &mount)?;
            if !lazy && tree.len() > 1 {
                return Err(Errno::EBUSY.into());
            }
            edit.unmount_everywhere(call, &tree)?;
            for mount in edit.unmounted().filter(|_| !lazy) {
                call.get_for_update::<MountFlags, _>(mount)?;
            }
            edit.claim(call)?;

            // From here on a walk into them starts again, so no handle that is made later counts.
            let sealed = call.seal()?;
            if !lazy && edit.unmounted().any(|mount| mount.has_handles()) {
                return Err(Errno::EBUSY.into());
            }
            edit.apply(&sealed);
            Ok(edit.unmounted().map(|mount| (mount.sb.id, mount.sb.clone())).collect())
        })?;
        let superblocks: BTreeMap<u32, Arc<Superblock>> = superblocks;
        superblocks.values().map(|sb| self.vfs.close_if_unused(sb)).fold(Ok(()), crate::Result::and)
    }

    /// For a name of `inode`, on `mount`, that is about to go. Other namespaces lose their mounts on it.
    #[inline]
    pub(crate) fn claim_unmounts(
        &self,
        call: &mut Call<'_>,
        mount: &Mount,
        inode: &Ref<Inode>,
        dentry: &Ref<Dentry>,
    ) -> Result<Option<Box<Edit<'_>>>> {
        if !inode.may_be_mountpoint() {
            return Ok(None);
        }
        let mounts = self.foreign_mounts_on(call, mount, inode, dentry)?;
        self.claim_unmounts_of(call, mounts)
    }

    #[cold]
    pub(crate) fn claim_unmounts_of(
        &self,
        call: &mut Call<'_>,
        mounts: Vec<Ref<Mount>>,
    ) -> Result<Option<Box<Edit<'_>>>> {
        if mounts.is_empty() {
            return Ok(None);
        }
        let mut edit = Edit::new(self);
        for mount in mounts {
            for (below, _) in edit.whole_tree(call, &mount)? {
                edit.unmount(call, &below)?;
            }
        }
        edit.claim(call).map(|()| Some(edit.into()))
    }

    /// The mounts on a name of `inode`. `EBUSY` if one is in the namespace of `mount`.
    #[inline]
    pub(crate) fn foreign_mounts_on(
        &self,
        call: &mut Call<'_>,
        mount: &Mount,
        inode: &Ref<Inode>,
        dentry: &Ref<Dentry>,
    ) -> Result<Vec<Ref<Mount>>> {
        if !inode.may_be_mountpoint() {
            return Ok(Vec::new());
        }
        let mountpoint = Mountpoint { inode: inode.clone(), dentry: Some(dentry.clone()) };
        let mounts = Edit::new(self).mounts_on(call, &mount.sb, &mountpoint)?;
        let own = mount.namespace(self.view());
        let is_busy =
            inode.is_phantom() || mounts.iter().any(|other| other.namespace(self.view()).ptr_eq(&own));
        if is_busy { Err(Errno::EBUSY.into()) } else { Ok(mounts) }
    }
}

impl Edit<'_> {
    fn unmount(&mut self, call: &mut Call<'_>, mount: &Ref<Mount>) -> Result<()> {
        self.set_propagation(mount, Propagation::Private);
        cond_resched();
        self.detach(call, mount).map(drop)
    }

    /// Unmounts `tree`, and what stands in the same places on the receivers, unless that holds other mounts.
    fn unmount_everywhere(&mut self, call: &mut Call<'_>, tree: &Tree) -> Result<()> {
        let mut seen: BTreeSet<_> = tree.iter().map(|(mount, _)| mount.id).collect();
        let (mut copies, mut locked) = (Vec::new(), BTreeSet::new());
        // Children first, so that a copy which holds only other copies goes too.
        for (mount, place) in tree.iter().rev() {
            let Some(covered) = self.attachment(call, mount)?.covered() else { continue };
            for (receiver, _) in self.receivers(call, &covered.mount)? {
                let copy = self.child(call, &receiver, covered.mountpoint().key())?;
                let Some(copy) = copy.filter(|copy| seen.insert(copy.id)) else { continue };
                if place.is_some() && self.is_locked(call, &copy)? {
                    locked.insert(copy.id);
                }
                copies.push(copy);
            }
        }
        tree.iter().try_for_each(|(mount, _)| self.unmount(call, mount))?;
        if !locked.is_empty() {
            self.spare_locked(call, &mut copies, &locked)?;
        }
        for copy in copies {
            // One that is stacked on its root takes its place.
            let stacked = self.child(call, &copy, copy.root.key())?;
            if self.children(call, &copy)?.len() == usize::from(stacked.is_some()) {
                let place = self.attachment(call, &copy)?.covered();
                self.unmount(call, &copy)?;
                if let Some((stacked, place)) = stacked.zip(place) {
                    let is_locked = self.is_locked(call, &stacked)?;
                    self.detach(call, &stacked)?;
                    self.attach_as(&stacked, &place, is_locked);
                }
            }
        }
        Ok(())
    }

    /// Of `copies`, which have children first, it takes out those that are `locked` to a parent that will stay.
    fn spare_locked(
        &self,
        call: &mut Call<'_>,
        copies: &mut Vec<Ref<Mount>>,
        locked: &BTreeSet<u64>,
    ) -> Result<()> {
        // Those that would go and leave nothing in their place.
        let mut going = BTreeSet::new();
        for copy in &*copies {
            if self.children(call, copy)?.iter().all(|child| going.contains(&child.id)) {
                going.insert(copy.id);
            }
        }
        let mut spared = BTreeSet::new();
        for copy in copies.iter().rev().filter(|copy| locked.contains(&copy.id)) {
            let parent = self.attachment(call, copy)?.covered().map(|covered| covered.mount.id);
            if parent.is_some_and(|parent| !going.contains(&parent) || spared.contains(&parent)) {
                spared.insert(copy.id);
            }
        }
        copies.retain(|copy| !spared.contains(&copy.id));
        Ok(())
    }
}
