//! Reports on mounts: those that a process can reach, and those that a transaction has changed. They leave no mark.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_sync::{Ref, cond_resched, memory};
use escrow_txn::Transaction;

use super::children::Children;
use super::{Mount, MountFlags, Propagation, require_fresh, tree_stripe};
use crate::path::{MAX_PATH, Reader, ResolvedPath};
use crate::{Context, Handle, Inode, Result, Superblock, VfsTransaction};

/// A line of `/proc/PID/mountinfo`.
pub struct MountInfo {
    pub id: u64,
    pub parent_id: u64,
    pub sb: Arc<Superblock>,
    /// The path of its root within the superblock.
    pub root: Vec<u8>,
    pub path: Vec<u8>,
    pub flags: MountFlags,
    pub is_sb_read_only: bool,
    /// The options of the superblock's own type.
    data: Arc<str>,
    pub peer_group: Option<u64>,
    pub master: Option<u64>,
    pub is_unbindable: bool,
}

impl MountInfo {
    /// Those of the mount itself. Reading never updates access times.
    pub fn own_options(&self) -> String {
        self.flags_after(self.flags.contains(MountFlags::READ_ONLY))
    }

    pub fn superblock_options(&self) -> String {
        self.with_data(if self.is_sb_read_only { "ro" } else { "rw" }.into())
    }

    /// Both together, as in `/proc/mounts`.
    pub fn options(&self) -> String {
        self.with_data(self.flags_after(self.is_sb_read_only || self.flags.contains(MountFlags::READ_ONLY)))
    }

    /// In the form of [`escrow_abi::tx::op::MOUNT_CHANGES`].
    pub fn record(&self, change: MountChange) -> Vec<u8> {
        let kinds = [
            (self.peer_group.is_some(), ",shared"),
            (self.master.is_some(), ",slave"),
            (self.is_unbindable, ",unbindable"),
        ];
        let options =
            kinds.into_iter().filter(|kind| kind.0).fold(self.options(), |text, kind| text + kind.1);
        let sb = &self.sb.options;
        let texts =
            [&self.path, sb.type_name.as_bytes(), sb.source_name.as_bytes(), &self.root, options.as_bytes()];
        let letter = match change {
            MountChange::Mounted => b'A',
            MountChange::Unmounted => b'D',
            MountChange::Remounted => b'M',
        };
        [letter].iter().chain(texts.iter().flat_map(|text| text.iter().chain(b"\0"))).copied().collect()
    }

    fn flags_after(&self, is_read_only: bool) -> String {
        let has = |flag| self.flags.contains(flag);
        let names = [
            (has(MountFlags::NO_SUID), ",nosuid"),
            (has(MountFlags::NO_DEV), ",nodev"),
            (has(MountFlags::NO_EXEC), ",noexec"),
            (self.flags.is_noatime(), ",noatime"),
            (has(MountFlags::NO_DIRATIME), ",nodiratime"),
            (has(MountFlags::RELATIME), ",relatime"),
            (has(MountFlags::NO_SYMFOLLOW), ",nosymfollow"),
        ];
        let set = names.into_iter().filter(|&(is_set, _)| is_set).map(|(_, name)| name);
        [if is_read_only { "ro" } else { "rw" }].into_iter().chain(set).collect()
    }

    fn with_data(&self, options: String) -> String {
        let data = &*self.data;
        if data.is_empty() { options } else { options + "," + data }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MountChange {
    Unmounted,
    Mounted,
    /// It has other flags or another propagation, or its superblock has.
    Remounted,
}

/// Describes mounts as one party sees them.
struct Describer<'a> {
    view: Option<&'a Transaction>,
    /// By superblock.
    peer_groups: BTreeMap<u32, BTreeSet<u64>>,
}

impl<'a> Describer<'a> {
    fn new(view: Option<&'a Transaction>) -> Self {
        Self { view, peer_groups: BTreeMap::new() }
    }

    fn describe(&mut self, mount: &Ref<Mount>, path: Vec<u8>) -> Result<MountInfo> {
        // Its two paths, and its share of a vector that doubles.
        memory::require(2 * MAX_PATH + 2 * size_of::<MountInfo>()).map_err(|_| Errno::ENOMEM)?;
        let (view, sb) = (self.view, &mount.sb);
        let propagation = mount.propagation.glance(view);
        let has_peers =
            |id| self.peer_groups.entry(sb.id).or_insert_with(|| sb.peer_groups(view)).contains(&id);
        let label = mount.root.inode.synthetic().and_then(|source| source.label());
        let mut root = label.unwrap_or_else(|| mount.root.path_within_superblock(view));
        if mount.root.inode.links.glance(view).0 == 0 {
            root.extend_from_slice(b"//deleted");
        }
        Ok(MountInfo {
            id: mount.id,
            parent_id: mount.attachment.glance(view).covered().map_or(mount.id, |covered| covered.mount.id),
            sb: sb.clone(),
            root,
            path,
            flags: mount.flags(view),
            is_sb_read_only: sb.refuses_writers(view),
            data: sb.data(view),
            peer_group: propagation.peers().map(|group| group.id),
            master: propagation.master(has_peers).map(|group| group.id),
            is_unbindable: matches!(propagation, Propagation::Unbindable),
        })
    }
}

impl Context<'_> {
    /// The mounts at and below `root` whose paths a call could name, oldest first.
    pub fn mounts_below(&self, root: &Handle) -> Result<Vec<MountInfo>> {
        let view = self.view();
        self.run(|call| {
            call.depend_on_stripe(tree_stripe());
            let (mut describer, mut mounts) = (Describer::new(view), Vec::new());
            if root.path.is_mount_root() && root.mount().is_attached(view) {
                mounts.push(describer.describe(root.mount(), b"/".into())?);
            }
            let mut waiting: Vec<(ResolvedPath, Option<usize>)> = vec![(root.path.clone(), None)];
            while let Some((top, index)) = waiting.pop() {
                for child in top.mount.children.view(view, Children::with).oldest_first() {
                    require_fresh(call)?;
                    let Some(covered) = child.attachment.glance(view).covered() else { continue };
                    let Some(rest) = covered.path_within(&top.inode, view) else { continue };
                    let path = match (index.map_or(&b"/"[..], |index| &mounts[index].path), &rest[..]) {
                        (b"/", whole) | (whole, b"/") => whole.to_vec(),
                        (above, rest) => [above, rest].concat(),
                    };
                    if path.len() < MAX_PATH {
                        waiting.push((Mount::root_path(&child), Some(mounts.len())));
                        mounts.push(describer.describe(&child, path)?);
                    }
                }
            }
            mounts.sort_unstable_by_key(|mount| mount.id);
            Ok(mounts)
        })
    }
}

impl VfsTransaction {
    /// Its net changes to the namespaces that are older than it, by path. A move is an unmount and a mount.
    pub fn mount_changes(&self) -> Result<Vec<(MountChange, MountInfo)>> {
        let (own, mut changes) = (Some(&*self.transaction), Vec::new());
        if !self.has_changed_mounts.load(SeqCst) {
            return Ok(changes);
        }
        let (mut before, mut after) = (Describer::new(None), Describer::new(own));
        for mount in self.transaction.objects::<Mount>().iter() {
            cond_resched();
            let place = |view| {
                let covered = mount.attachment.glance(view).covered();
                (
                    mount.is_in_older_namespace(view),
                    covered.map(|covered| (covered.mount.id, covered.mountpoint().key())),
                )
            };
            let describe = |describer: &mut Describer<'_>| {
                let path = mount
                    .is_in_older_namespace(describer.view)
                    .then(|| mount.reported_path(describer.view))
                    .flatten();
                path.map(|path| describer.describe(mount, path)).transpose()
            };
            let settings = |it: &MountInfo| {
                (it.options(), it.is_sb_read_only, it.flags, it.peer_group, it.master, it.is_unbindable)
            };
            let (old, new) = (describe(&mut before)?, describe(&mut after)?);
            if place(None) != place(own) {
                changes.extend(old.map(|old| (MountChange::Unmounted, old)));
                changes.extend(new.map(|new| (MountChange::Mounted, new)));
            } else if old.as_ref().map(settings) != new.as_ref().map(settings) {
                changes.extend(new.map(|new| (MountChange::Remounted, new)));
            }
        }
        changes
            .sort_unstable_by(|(a, of_a), (b, of_b)| (&of_a.path, a, of_a.id).cmp(&(&of_b.path, b, of_b.id)));
        if self.transaction.is_aborted() { Err(Errno::ECANCELED) } else { Ok(changes) }
    }
}

impl Mount {
    /// Whether `view` sees it attached, in a namespace that is neither anonymous nor of a transaction that is open.
    fn is_in_older_namespace(&self, view: Option<&Transaction>) -> bool {
        self.is_attached(view)
            && !self.awaits_adoption(view)
            && self.namespace(view).upgrade().is_some_and(|namespace| namespace.is_committed())
    }

    /// Its path from the root of its namespace, if it is attached.
    pub(super) fn reported_path(&self, view: Option<&Transaction>) -> Option<Vec<u8>> {
        self.is_attached(view).then(|| match self.attachment.glance(view).covered() {
            Some(covered) => covered.climb(&mut Reader::View(view), None).unwrap_or_default().join(),
            None => b"/".into(),
        })
    }
}

impl Inode {
    /// The path by which reports name this inode and all below it, if that is not by way of its parent.
    ///
    /// They prefer the oldest mount of the whole superblock, then a bind mount, and then where it was last mounted.
    #[inline]
    pub(crate) fn mounted_at(&self, view: Option<&Transaction>) -> Option<Vec<u8>> {
        if !self.was_mount_root.load(SeqCst) {
            return None;
        }
        let mut mounts = self.sb.mounts();
        mounts.retain(|mount| mount.is_in_older_namespace(view));
        let is_root = self.sb.is_root(self);
        if !is_root && mounts.iter().any(|mount| self.sb.is_root(&mount.root.inode)) {
            return None;
        }
        let path =
            mounts.iter().find(|mount| mount.root.inode.is(self)).and_then(|mount| mount.reported_path(view));
        path.or_else(|| is_root.then(|| self.sb.last_mounted_at.lock().clone()))
    }
}

impl Superblock {
    /// Whether it is in memory only, and was mounted but will be in no namespace that is older than `transaction`.
    pub(crate) fn is_scratch_of(&self, transaction: &Transaction) -> bool {
        let is_kept = |mount: &Ref<Mount>| mount.is_in_older_namespace(Some(transaction));
        self.is_volatile() && !self.last_mounted_at.lock().is_empty() && !self.mounts().iter().any(is_kept)
    }
}
