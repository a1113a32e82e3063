//! The changes that one call makes to mount trees.
//!
//! A call may not write until it has sealed, but a recursive bind or a propagated unmount must see its own earlier
//! steps. So it gathers them here, and reads through them.

use alloc::collections::BTreeMap;
use alloc::sync::{self, Arc};
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_sync::{Ref, cond_resched};
use escrow_txn::{Call, Mode, RangeUse, Result, Sealed, Target};

use super::children::{ALL_KEYS, ChildChanges, Children, only};
use super::detached::Adoption;
use super::locked::Locks;
use super::table::Updates;
use super::{Attachment, Mount, MountFlags, MountNamespace, Mountpoint, Propagation, tree_stripe, view_of};
use crate::directory::{Binding, Dentry};
use crate::path::ResolvedPath;
use crate::{Context, Superblock};

pub(crate) struct Edit<'c> {
    pub(super) context: &'c Context<'c>,
    pending: BTreeMap<u64, Pending>,
    /// The phantom directories that have lost a mount.
    uncovered: Vec<ResolvedPath>,
    /// The names of those that have none left.
    vanishing: Vec<Ref<Dentry>>,
    /// An anonymous namespace, which must not end before the call does, and its adopter.
    adoption: Option<(Arc<MountNamespace>, Adoption)>,
}

struct Pending {
    mount: Ref<Mount>,
    /// For one that this call has made.
    new: Option<Ref<()>>,
    attachment: Option<Attachment>,
    propagation: Option<Propagation>,
    children: ChildChanges,
}

/// Mounts, each after its parent. All but the first have the index of that, and their mount point on it.
pub(super) type Tree = Vec<(Ref<Mount>, Option<(usize, Mountpoint)>)>;

impl<'c> Edit<'c> {
    pub(super) fn new(context: &'c Context<'c>) -> Self {
        Self {
            context,
            pending: BTreeMap::new(),
            uncovered: Vec::new(),
            vanishing: Vec::new(),
            adoption: None,
        }
    }

    fn pending(&mut self, mount: &Ref<Mount>) -> &mut Pending {
        self.pending.entry(mount.id).or_insert_with(|| Pending {
            mount: mount.clone(),
            new: None,
            attachment: None,
            propagation: None,
            children: ChildChanges::default(),
        })
    }

    pub(super) fn is_new(&self, mount: &Mount) -> bool {
        self.pending.get(&mount.id).is_some_and(|pending| pending.new.is_some())
    }

    pub(super) fn attachment(&self, call: &mut Call<'_>, mount: &Ref<Mount>) -> Result<Attachment> {
        let pending = self.pending.get(&mount.id).and_then(|pending| pending.attachment.clone());
        pending.map_or_else(|| call.get(mount), Ok)
    }

    pub(super) fn propagation(&self, call: &mut Call<'_>, mount: &Ref<Mount>) -> Result<Propagation> {
        let pending = self.pending.get(&mount.id).and_then(|pending| pending.propagation.clone());
        pending.map_or_else(|| call.get(mount), Ok)
    }

    pub(super) fn is_attached(&self, call: &mut Call<'_>, mount: &Ref<Mount>) -> Result<bool> {
        Ok(mount.has_namespace() && !matches!(self.attachment(call, mount)?, Attachment::Detached))
    }

    /// `EINVAL` unless `mount` is part of `namespace`.
    pub(super) fn require_in(
        &self,
        call: &mut Call<'_>,
        namespace: &Arc<MountNamespace>,
        mount: &Ref<Mount>,
    ) -> Result<()> {
        let is_in = mount.is_in(namespace, view_of(call)) && self.is_attached(call, mount)?;
        if is_in { Ok(()) } else { Err(Errno::EINVAL.into()) }
    }

    pub(super) fn child(
        &self,
        call: &mut Call<'_>,
        parent: &Ref<Mount>,
        key: u64,
    ) -> Result<Option<Ref<Mount>>> {
        match self.pending.get(&parent.id).and_then(|pending| pending.children.changed.get(&key)) {
            Some(child) => Ok(child.clone()),
            None => {
                call.view(parent, |_: &Children, _| RangeUse::Read(only(key)), |all, own| all.get(own, key))
            }
        }
    }

    pub(super) fn children(&self, call: &mut Call<'_>, parent: &Ref<Mount>) -> Result<Vec<Ref<Mount>>> {
        let before = call.view(parent, |_, _| RangeUse::Read(ALL_KEYS), Children::with)?;
        Ok(before.with(self.pending.get(&parent.id).map(|pending| &pending.children)).oldest_first())
    }

    /// The root of the last mount that is stacked on `path`, or else `path`.
    pub(super) fn topmost(&self, call: &mut Call<'_>, mut path: ResolvedPath) -> Result<ResolvedPath> {
        while let Some(child) = self.child(call, &path.mount, path.mountpoint().key())? {
            path = Mount::root_path(&child);
            require_fresh(call)?;
        }
        Ok(path)
    }

    /// `top` and the mounts below it, but for those that `keeps` refuses and all below them.
    pub(super) fn tree(
        &self,
        call: &mut Call<'_>,
        top: &Ref<Mount>,
        mut keeps: impl FnMut(&mut Call<'_>, &Ref<Mount>, &ResolvedPath) -> Result<bool>,
    ) -> Result<Tree> {
        let (mut tree, mut waiting) = (Tree::new(), vec![(top.clone(), None)]);
        while let Some((mount, place)) = waiting.pop() {
            for child in self.children(call, &mount)?.into_iter().rev() {
                if let Some(covered) = self.attachment(call, &child)?.covered()
                    && keeps(call, &child, &covered)?
                {
                    waiting.push((child, Some((tree.len(), covered.mountpoint()))));
                }
            }
            tree.push((mount, place));
            require_fresh(call)?;
        }
        Ok(tree)
    }

    pub(super) fn whole_tree(&self, call: &mut Call<'_>, top: &Ref<Mount>) -> Result<Tree> {
        self.tree(call, top, |_, _, _| Ok(true))
    }

    /// The mounts on `mountpoint`, through any mount of `sb` in any namespace.
    pub(super) fn mounts_on(
        &self,
        call: &mut Call<'_>,
        sb: &Superblock,
        mountpoint: &Mountpoint,
    ) -> Result<Vec<Ref<Mount>>> {
        call.depend_on_stripe(tree_stripe());
        let (mut found, key) = (Vec::new(), mountpoint.key());
        for parent in sb.mounts().into_iter().filter(|parent| parent.has_namespace()) {
            let may_have_one = self.pending.contains_key(&parent.id)
                || parent.children.view(view_of(call), |all, own| all.get(own, key).is_some());
            if may_have_one {
                found.extend(self.child(call, &parent, key)?);
            }
            cond_resched();
        }
        Ok(found)
    }

    /// A new mount, which is detached and private.
    pub(super) fn add(
        &mut self,
        sb: &Arc<Superblock>,
        root: Mountpoint,
        namespace: &sync::Weak<MountNamespace>,
        flags: MountFlags,
    ) -> Result<Ref<Mount>> {
        if self.context.credentials.user_ns.is_some() && sb.mount_table.is_half_full() {
            return Err(Errno::ENOSPC.into());
        }
        let (mount, in_use) = Mount::new(sb, root, namespace.clone(), flags)?;
        let pending = self.pending(&mount);
        pending.new = Some(in_use);
        (pending.attachment, pending.propagation) = (Some(Attachment::Detached), Some(Propagation::Private));
        Ok(mount)
    }

    /// A copy of `tree` whose first mount has `root`, and is detached. Each has the propagation of its original.
    /// With `locks` it is for a less privileged namespace.
    pub(super) fn copy(
        &mut self,
        call: &mut Call<'_>,
        tree: &Tree,
        root: &Mountpoint,
        namespace: &sync::Weak<MountNamespace>,
        locks: bool,
    ) -> Result<Tree> {
        let (mut copies, mut locks_of_copies) = (Tree::new(), Vec::<Locks>::new());
        for (original, place) in tree {
            let root = if place.is_some() { &original.root } else { root };
            let flags: MountFlags = call.get(original)?;
            let copy = self.add(&original.sb, root.clone(), namespace, flags)?;
            let flags = if locks { flags & MountFlags::LOCKABLE } else { original.locked_flags() };
            locks_of_copies.push(Locks { flags, covered: Vec::new() });
            let propagation = self.propagation(call, original)?;
            self.set_propagation(&copy, propagation);
            if let Some((parent, mountpoint)) = place {
                let is_locked = locks || self.is_locked(call, original)?;
                self.attach_as(&copy, &mountpoint.clone().in_mount(copies[*parent].0.clone()), is_locked);
                locks_of_copies[*parent].covered.extend(is_locked.then(|| mountpoint.clone()));
            }
            copies.push((copy, place.clone()));
            cond_resched();
        }
        copies.iter().zip(locks_of_copies).for_each(|((copy, _), locks)| copy.lock(locks));
        Ok(copies)
    }

    pub(super) fn set_propagation(&mut self, mount: &Ref<Mount>, propagation: Propagation) {
        self.pending(mount).propagation = Some(propagation);
    }

    pub(super) fn make_namespace_root(&mut self, namespace: &MountNamespace, mount: Ref<Mount>) {
        self.pending(namespace.root.call_once(|| mount)).attachment = Some(Attachment::NamespaceRoot);
    }

    /// Makes the detached tree whose top is `mount` part of `namespace`.
    pub(super) fn adopt(
        &mut self,
        call: &mut Call<'_>,
        mount: &Mount,
        namespace: &Arc<MountNamespace>,
    ) -> Result<()> {
        let tree = mount.first_namespace.upgrade().ok_or(Errno::EINVAL)?;
        tree.adopter.as_ref().map(|adopter| adopter.get_for_update(call)).transpose()?;
        self.adoption = Some((tree, (Arc::downgrade(namespace), namespace.events.clone())));
        Ok(())
    }

    /// Nothing is mounted at `target`, and something has been: see [`Edit::claim_mountpoint`].
    pub(super) fn attach(&mut self, mount: &Ref<Mount>, target: &ResolvedPath) {
        self.attach_as(mount, target, false);
    }

    pub(super) fn attach_as(&mut self, mount: &Ref<Mount>, target: &ResolvedPath, is_locked: bool) {
        let mountpoint = target.mountpoint();
        self.pending(&target.mount).children.changed.insert(mountpoint.key(), Some(mount.clone()));
        self.pending(mount).attachment =
            Some(Attachment::At { parent: Ref::downgrade(&target.mount), mountpoint, is_locked });
    }

    /// Takes it off its parent, with all below it, and gives what it covered.
    pub(super) fn detach(&mut self, call: &mut Call<'_>, mount: &Ref<Mount>) -> Result<Option<ResolvedPath>> {
        let covered = self.attachment(call, mount)?.covered();
        if let Some(covered) = &covered {
            self.pending(&covered.mount).children.changed.insert(covered.mountpoint().key(), None);
            self.uncovered.extend(covered.inode.is_phantom().then(|| covered.clone()));
        }
        self.pending(mount).attachment = Some(Attachment::Detached);
        Ok(covered)
    }

    /// The mounts that it leaves detached.
    pub(super) fn unmounted(&self) -> impl Iterator<Item = &Ref<Mount>> {
        let is_unmounted = |pending: &&Pending| matches!(pending.attachment, Some(Attachment::Detached));
        self.pending.values().filter(is_unmounted).map(|pending| &pending.mount)
    }

    /// Claims all that it changes. It is the last step before the seal.
    pub fn claim(&mut self, call: &mut Call<'_>) -> Result<()> {
        for phantom in core::mem::take(&mut self.uncovered) {
            if self.mounts_on(call, &phantom.mount.sb, &phantom.mountpoint())?.is_empty()
                && let Some(dentry) = self.context.dentry_of(call, &phantom)?
                && let Binding::Phantom(_) = call.get_for_update(&dentry)?
            {
                self.vanishing.push(dentry);
            }
        }
        let is_in_transaction = call.transaction().is_some();
        for Pending { mount, new, attachment, propagation, children } in self.pending.values() {
            if let Some(propagation) = propagation {
                propagation.claim_membership(call)?;
            }
            if new.is_some() && !is_in_transaction {
                continue;
            }
            if attachment.is_some() {
                call.claim(mount, |_: &Attachment, _| Mode::Write, |_, _| ())?;
            }
            if propagation.is_some() {
                call.claim(mount, |_: &Propagation, _| Mode::Write, |_, _| ())?;
            }
            for &key in children.changed.keys() {
                call.claim(mount, |_: &Children, _| RangeUse::Write(only(key)), |_, _| ())?;
            }
            cond_resched();
        }
        call.will_change(tree_stripe());
        Ok(())
    }

    pub fn apply(&self, sealed: &Sealed<'_, '_>) {
        let (mut updates, is_committed) = (Updates::new(), sealed.transaction().is_none());
        for Pending { mount, attachment, propagation, children, .. } in self.pending.values() {
            attachment.iter().for_each(|attachment| sealed.set(mount, attachment.clone()));
            propagation.iter().for_each(|propagation| sealed.set(mount, propagation.clone()));
            for (&key, child) in &children.changed {
                sealed.update(mount, |target: Target<'_, Children>| match target {
                    Target::InPlace { committed, .. } => committed.set(key, child.clone()),
                    Target::Shadow { shadow, .. } => shadow.changed.insert(key, child.clone()).flatten(),
                });
                updates.push(((mount.id, key), child.as_ref().filter(|_| is_committed).map(Ref::downgrade)));
            }
        }
        if let Some((tree, namespace)) = &self.adoption {
            tree.adopter.iter().for_each(|adopter| adopter.set(sealed, Some(namespace.clone())));
        }
        self.context.vfs.mount_table.update(updates);
        self.vanishing.iter().for_each(|dentry| self.context.bind(sealed, [(dentry, Binding::Absent)]));
        self.unmounted().for_each(Ref::retire);
        self.context.changes().inspect(|own| own.has_changed_mounts.store(true, SeqCst));
    }

    /// Ends a call that changes nothing else.
    pub(super) fn finish(mut self, call: &mut Call<'_>) -> Result<()> {
        self.claim(call)?;
        self.apply(&call.seal()?);
        Ok(())
    }
}

/// One step of a loop over mounts. A tree that is read while it changes may seem to have a cycle.
pub(crate) fn require_fresh(call: &Call<'_>) -> Result<()> {
    cond_resched();
    if call.stripe_holds(tree_stripe()) { Ok(()) } else { Err(escrow_txn::Error::Stale) }
}
