//! Shared subtrees: which other mounts repeat a mount or an unmount, as in Linux's `mount_namespaces(7)`.
//!
//! A mount names its peer group, and a group its master. No list leads the other way: all that can receive from a
//! mount are on its superblock. A group that has lost its last peer still passes events on to its slaves.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use escrow_abi::Errno;
use escrow_sync::{Ref, cond_resched};
use escrow_txn::{Call, Has, Mode, Object, Result, StripeId, Transaction, Value, Versioned};

use super::edit::Tree;
use super::{Edit, Mount, MountNamespace, tree_stripe, view_of};
use crate::path::ResolvedPath;
use crate::{Context, Path, Superblock};

/// The most groups in a chain of masters.
const MAX_CHAIN: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PropagationType {
    Shared,
    Slave,
    Private,
    Unbindable,
}

#[derive(Clone)]
pub(crate) enum Propagation {
    Private,
    Unbindable,
    /// It is also a slave if its group has a master.
    Shared(Ref<PeerGroup>),
    Slave(Ref<PeerGroup>),
}

pub(crate) struct PeerGroup {
    pub id: u64,
    master: Option<Ref<PeerGroup>>,
    members: Versioned<Members>,
}

/// A group's set of peers and slaves as a whole. Propagating reads it, and joining commutes on it.
#[derive(Clone)]
struct Members;

impl Value for Propagation {}
impl Value for Members {}

impl Object for PeerGroup {
    fn describe(&self) -> Vec<u8> {
        alloc::format!("the mounts of peer group {}", self.id).into()
    }
}

impl Has<Members> for PeerGroup {
    fn versioned(&self) -> &Versioned<Members> {
        &self.members
    }

    fn stripe(&self) -> StripeId {
        tree_stripe()
    }
}

impl PeerGroup {
    fn new(master: Option<&Ref<Self>>) -> Result<Ref<Self>> {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        if chain_from(master).count() >= MAX_CHAIN {
            return Err(Errno::ENOSPC.into());
        }
        let id = LAST_ID.fetch_add(1, Relaxed) + 1;
        Ok(Ref::new(Self { id, master: master.cloned(), members: Versioned::new(Members) }))
    }
}

fn chain_from(group: Option<&Ref<PeerGroup>>) -> impl Iterator<Item = &Ref<PeerGroup>> {
    core::iter::successors(group, |group| group.master.as_ref())
}

impl Propagation {
    /// The group that it has peers in.
    pub fn peers(&self) -> Option<&Ref<PeerGroup>> {
        if let Self::Shared(group) = self { Some(group) } else { None }
    }

    /// The groups that it receives from, nearest first.
    fn chain(&self) -> impl Iterator<Item = &Ref<PeerGroup>> {
        chain_from(if let Self::Shared(group) | Self::Slave(group) = self { Some(group) } else { None })
    }

    /// The nearest group that it is a slave of, among those that `has_peers`.
    pub fn master(&self, mut has_peers: impl FnMut(u64) -> bool) -> Option<&Ref<PeerGroup>> {
        self.chain().skip(self.peers().is_some().into()).find(|group| has_peers(group.id))
    }

    pub(super) fn claim_membership(&self, call: &mut Call<'_>) -> Result<()> {
        let join = |group| call.claim(group, |_: &Members, _| Mode::Commute, |_, _| ());
        self.chain().next().map_or(Ok(()), join)
    }
}

impl Superblock {
    /// The ids of the peer groups that have a mount.
    pub(super) fn peer_groups(&self, view: Option<&Transaction>) -> BTreeSet<u64> {
        let attached = self.mounts().into_iter().filter(|mount| mount.is_attached(view));
        attached.filter_map(|mount| Some(mount.propagation.glance(view).peers()?.id)).collect()
    }
}

impl Context<'_> {
    /// Changes the propagation of the mount whose root is `target`, and if `recursive` of all below it.
    pub fn set_propagation(
        &self,
        namespace: &Arc<MountNamespace>,
        target: Path<'_>,
        new: PropagationType,
        recursive: bool,
    ) -> crate::Result<()> {
        self.run(|call| {
            let (mut edit, top) = (Edit::new(self), self.resolve_path(call, target, true)?.into_mount()?);
            edit.require_in(call, namespace, &top)?;
            let tree = if recursive { edit.whole_tree(call, &top)? } else { [(top, None)].into() };
            for (mount, _) in &tree {
                edit.change_propagation(call, mount, new)?;
                cond_resched();
            }
            edit.finish(call)
        })
    }
}

impl Edit<'_> {
    pub(super) fn is_shared(&self, call: &mut Call<'_>, mount: &Ref<Mount>) -> Result<bool> {
        Ok(self.propagation(call, mount)?.peers().is_some())
    }

    pub(super) fn change_propagation(
        &mut self,
        call: &mut Call<'_>,
        mount: &Ref<Mount>,
        new: PropagationType,
    ) -> Result<()> {
        match (new, self.propagation(call, mount)?) {
            (PropagationType::Shared, _) => drop(self.make_shared(call, mount)?),
            (PropagationType::Slave, Propagation::Shared(group)) => {
                self.set_propagation(mount, Propagation::Slave(group))
            }
            (PropagationType::Slave, _) | (PropagationType::Private, Propagation::Private) => {}
            (PropagationType::Private, _) => self.set_propagation(mount, Propagation::Private),
            (PropagationType::Unbindable, _) => self.set_propagation(mount, Propagation::Unbindable),
        }
        Ok(())
    }

    fn make_shared(&mut self, call: &mut Call<'_>, mount: &Ref<Mount>) -> Result<Ref<PeerGroup>> {
        let old = self.propagation(call, mount)?;
        if let Propagation::Shared(group) = old {
            return Ok(group);
        }
        // Leaving out the masters that have no peers keeps the chain short.
        let mut groups = None;
        let master =
            old.master(|id| groups.get_or_insert_with(|| mount.sb.peer_groups(view_of(call))).contains(&id));
        let group = PeerGroup::new(master)?;
        self.set_propagation(mount, Propagation::Shared(group.clone()));
        Ok(group)
    }

    /// The other mounts that repeat what happens on `source`. Masters come before their slaves.
    pub(super) fn receivers(
        &self,
        call: &mut Call<'_>,
        source: &Ref<Mount>,
    ) -> Result<Vec<(Ref<Mount>, Propagation)>> {
        let Propagation::Shared(group) = self.propagation(call, source)? else { return Ok(Vec::new()) };
        call.get::<Members, _>(&group)?;
        let mut receivers = Vec::new();
        for mount in source.sb.mounts() {
            cond_resched();
            let receives = mount.propagation.glance(view_of(call)).chain().any(|above| above.id == group.id);
            if receives && mount.id != source.id && !self.is_new(&mount) && self.is_attached(call, &mount)? {
                let propagation: Propagation = call.get(&mount)?;
                for between in propagation.chain().take_while(|above| above.id != group.id) {
                    call.get::<Members, _>(between)?;
                }
                receivers.push((mount, propagation));
            }
        }
        receivers.sort_by_cached_key(|(_, propagation)| propagation.chain().count());
        Ok(receivers)
    }

    /// Attaches `tree` at `target`, and a copy of it at the same place in each mount that receives from there.
    pub(super) fn graft(&mut self, call: &mut Call<'_>, tree: &Tree, target: &ResolvedPath) -> Result<()> {
        let top = &tree[0].0;
        if top.root.inode.is_directory() != target.inode.is_directory() {
            return Err(Errno::ENOTDIR.into());
        }
        self.claim_mountpoint(call, target)?;
        self.attach(top, target);
        let Propagation::Shared(source) = self.propagation(call, &target.mount)? else { return Ok(()) };
        let receivers = self.receivers(call, &target.mount)?;
        let groups: Vec<_> =
            tree.iter().map(|(mount, _)| self.make_shared(call, mount)).collect::<Result<_>>()?;
        // For each group of receivers, the groups that its copies are in.
        let mut copied_groups = BTreeMap::from([(source.id, groups)]);
        for (receiver, propagation) in receivers {
            let place = target.mountpoint().in_mount(receiver);
            if place.mount.awaits_adoption(view_of(call))
                || !place.is_within(&place.mount.root.inode, view_of(call))
            {
                continue;
            }
            let Some(nearest) = propagation.chain().find_map(|group| copied_groups.get(&group.id)) else {
                continue;
            };
            let of_copies: Vec<_> = match propagation.peers() {
                None => nearest.iter().cloned().map(Propagation::Slave).collect(),
                Some(own) => {
                    let groups = match copied_groups.contains_key(&own.id) {
                        true => nearest.clone(),
                        false => nearest
                            .iter()
                            .map(|master| PeerGroup::new(Some(master)))
                            .collect::<Result<_>>()?,
                    };
                    copied_groups
                        .entry(own.id)
                        .or_insert(groups)
                        .iter()
                        .cloned()
                        .map(Propagation::Shared)
                        .collect()
                }
            };
            let namespace = place.mount.namespace(view_of(call));
            let locks = place.mount.owner(view_of(call)) != target.mount.owner(view_of(call));
            let copies = self.copy(call, tree, &top.root, &namespace, locks)?;
            copies
                .iter()
                .zip(of_copies)
                .for_each(|((copy, _), propagation)| self.set_propagation(copy, propagation));
            self.tuck(call, &copies[0].0, &place)?;
        }
        Ok(())
    }

    /// Attaches `mount` at `place`, beneath any mount that is there.
    fn tuck(&mut self, call: &mut Call<'_>, mount: &Ref<Mount>, place: &ResolvedPath) -> Result<()> {
        if let Some(earlier) = self.child(call, &place.mount, place.mountpoint().key())? {
            let above = self.topmost(call, Mount::root_path(mount))?;
            self.claim_mountpoint(call, &above)?;
            let is_locked = self.is_locked(call, &earlier)?;
            self.attach_as(&earlier, &above, is_locked);
        }
        self.claim_mountpoint(call, place)?;
        self.attach(mount, place);
        Ok(())
    }
}
