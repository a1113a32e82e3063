//! The net changes of an open transaction, worked out from its shadows when someone asks.
//!
//! What is deleted, and where a rename starts, are paths of the committed tree. All others are paths of the
//! transaction's own. A directory that is renamed takes what it holds along, which is not listed.
//!
//! A path is a node of a trie until it is read, so memory goes with the number of changes and not their depth.

mod list;
mod meter;
mod paths;

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use escrow_sync::Ref;
use escrow_txn::{Object, Transaction};
pub use list::ChangeList;
use list::{Effect, Record};
use meter::Meter;
pub use paths::PathOrder;
use paths::{Interner, PathId, Paths, ROOT};

use crate::directory::{Binding, Dentry};
use crate::inode::{Access, Xattrs};
use crate::{Inode, Result, VfsTransaction};

/// A name that an inode has lost or gained.
struct Name {
    inode: Ref<Inode>,
    path: PathId,
    /// Equal for the old and new names of one dentry.
    dentry: u32,
}

impl Name {
    fn record(&self, effect: Effect) -> Record {
        Record { path: self.path, effect, to: ROOT, kind: self.inode.kind }
    }
}

/// An inode that differs. It is listed under the names by which the transaction came to it, or else its last.
struct Modified {
    inode: Ref<Inode>,
    last_name: PathId,
    is_listed: bool,
}

/// What is yet to be made into records, and the records so far.
struct Difference<'a> {
    meter: &'a Meter<'a>,
    lost: Vec<Name>,
    gained: Vec<Name>,
    /// By address.
    modified: Vec<Modified>,
    records: Vec<Record>,
}

impl VfsTransaction {
    /// It is exact if no member is in a call. It calls `check` often, and gives up with its error. `ENOMEM` if
    /// the machine or the user's budget is short, and `ECANCELED` after an abort. The caller holds no lock.
    pub fn list_changes(&self, order: PathOrder, check: &dyn Fn() -> Result<()>) -> Result<ChangeList> {
        let meter = Meter::new(&self.transaction, check);
        let (mut difference, paths) = Difference::gather(&meter, &self.transaction)?;
        difference.pair_up(&paths)?;
        let mut records = difference.into_records()?;
        let ranks = paths.ranks(&meter, order)?;
        meter.sort_by_key(&mut records, |it| (ranks[it.path as usize], it.effect, ranks[it.to as usize]))?;
        meter.free(ranks);
        ChangeList::new(meter, paths, records)
    }
}

/// The objects of one type that `transaction` has used and `is_wanted` accepts.
fn objects_where<O: Object>(
    meter: &Meter<'_>,
    transaction: &Transaction,
    mut is_wanted: impl FnMut(&O) -> bool,
) -> Result<Vec<Ref<O>>> {
    // At worst a reference for each mark, in a vector that has just doubled.
    let bytes = 2 * transaction.size().0 * size_of::<Ref<O>>();
    meter.admit(bytes)?;
    let mut wanted = Vec::new();
    for object in transaction.objects::<O>() {
        meter.step()?;
        if is_wanted(&object) {
            meter.push(&mut wanted, object)?;
        }
    }
    meter.release(bytes);
    Ok(wanted)
}

fn bound_inode(dentry: &Dentry, view: Option<&Transaction>) -> Option<Ref<Inode>> {
    match dentry.binding.glance(view) {
        Binding::Inode(inode) => Some(inode),
        _ => None,
    }
}

fn position_of(modified: &[Modified], inode: &Ref<Inode>) -> Option<usize> {
    modified.binary_search_by_key(&Ref::as_ptr(inode), |it| Ref::as_ptr(&it.inode)).ok()
}

impl<'a> Difference<'a> {
    fn gather(meter: &'a Meter<'a>, transaction: &Transaction) -> Result<(Self, Paths)> {
        let own = Some(transaction);
        let mut scratch = BTreeMap::new();
        let mut is_scratch = |inode: &Inode| {
            *scratch.entry(inode.sb.id).or_insert_with(|| inode.sb.is_scratch_of(transaction))
        };
        let mut inodes = objects_where(meter, transaction, |inode: &Inode| {
            inode.is_modified_by(transaction) && !is_scratch(inode)
        })?;
        meter.sort_by_key(&mut inodes, Ref::as_ptr)?;
        let dentries = objects_where(meter, transaction, |dentry: &Dentry| {
            match (bound_inode(dentry, None), bound_inode(dentry, own)) {
                (Some(old), Some(new)) if Ref::ptr_eq(&old, &new) => {
                    inodes.binary_search_by_key(&Ref::as_ptr(&new), Ref::as_ptr).is_ok()
                }
                (old, new) => old.or(new).is_some_and(|inode| !is_scratch(&inode)),
            }
        })?;

        let mut interner = Interner::new(meter, dentries.len().max(inodes.len()))?;
        let mut this =
            Self { meter, lost: Vec::new(), gained: Vec::new(), modified: Vec::new(), records: Vec::new() };
        for inode in &inodes {
            let last_name = interner.of_inode(inode, own)?;
            meter.push(&mut this.modified, Modified { inode: inode.clone(), last_name, is_listed: false })?;
        }
        meter.free(inodes);
        for (index, dentry) in (0..).zip(&dentries) {
            let mut name = |view| {
                let with_path =
                    |inode| Ok(Name { inode, path: interner.of_dentry(dentry, view)?, dentry: index });
                bound_inode(dentry, view).map::<Result<_>, _>(with_path).transpose()
            };
            match (name(None)?, name(own)?) {
                (Some(old), Some(new)) if Ref::ptr_eq(&old.inode, &new.inode) => {
                    this.list_if_modified(&new)?
                }
                (old, new) => {
                    old.map_or(Ok(()), |old| meter.push(&mut this.lost, old))?;
                    new.map_or(Ok(()), |new| meter.push(&mut this.gained, new))?;
                }
            }
        }
        meter.free(dentries);
        Ok((this, interner.finish()))
    }

    fn list_if_modified(&mut self, name: &Name) -> Result<()> {
        let Some(position) = position_of(&self.modified, &name.inode) else { return Ok(()) };
        self.modified[position].is_listed = true;
        self.meter.push(&mut self.records, name.record(Effect::Modified))
    }

    /// Makes renames of the lost and gained names of one inode, and then modifications of those in one place.
    fn pair_up(&mut self, paths: &Paths) -> Result<()> {
        let meter = self.meter;
        if self.lost.is_empty() || self.gained.is_empty() {
            return Ok(());
        }
        let (ranks, mut is_moved) =
            (paths.ranks(meter, PathOrder::Bytes)?, meter.filled(false, paths.len())?);
        self.take_pairs(
            &ranks,
            |name| Ref::as_ptr(&name.inode),
            |this, old, new| {
                if old.inode.is_directory() {
                    (is_moved[old.path as usize], is_moved[new.path as usize]) = (true, true);
                }
                meter.push(&mut this.records, Record { to: new.path, ..old.record(Effect::Renamed) })?;
                this.list_if_modified(new)
            },
        )?;

        // Below a directory that has moved, equal paths of the two trees are different places.
        paths.spread_down(meter, &mut is_moved)?;
        let has_moved = |path| is_moved[paths.parent(path) as usize];
        meter.retain(&mut self.records, |it| {
            it.effect != Effect::Renamed || it.path != it.to || has_moved(it.path)
        })?;
        let place = |name: &Name| {
            (if has_moved(name.path) { Err(name.dentry) } else { Ok(name.path) }, name.inode.kind as u8)
        };
        self.take_pairs(&ranks, place, |this, _, new| {
            meter.push(&mut this.records, new.record(Effect::Modified))
        })?;
        meter.free(ranks);
        meter.free(is_moved);
        Ok(())
    }

    /// Takes out the lost and gained names that have equal keys. Several with one key pair up in order of path.
    fn take_pairs<K: Ord>(
        &mut self,
        ranks: &[u32],
        key: impl Fn(&Name) -> K,
        mut visit: impl FnMut(&mut Self, &Name, &Name) -> Result<()>,
    ) -> Result<()> {
        let (mut lost, mut gained) = (core::mem::take(&mut self.lost), core::mem::take(&mut self.gained));
        for names in [&mut lost, &mut gained] {
            self.meter.sort_by_key(names, |name| (key(name), ranks[name.path as usize]))?;
        }
        // No name has the path of the root, so that can mark those that are taken.
        let (mut old, mut new) = (0, 0);
        while old < lost.len() && new < gained.len() {
            self.meter.step()?;
            let order = key(&lost[old]).cmp(&key(&gained[new]));
            if order.is_eq() {
                visit(self, &lost[old], &gained[new])?;
                (lost[old].path, gained[new].path) = (ROOT, ROOT);
            }
            (old, new) = (old + usize::from(order.is_le()), new + usize::from(order.is_ge()));
        }
        for names in [&mut lost, &mut gained] {
            self.meter.retain(names, |name| name.path != ROOT)?;
        }
        (self.lost, self.gained) = (lost, gained);
        Ok(())
    }

    fn into_records(self) -> Result<Vec<Record>> {
        let Self { meter, lost, gained, mut modified, mut records } = self;
        meter.retain(&mut modified, |it| !it.is_listed)?;
        meter.reserve(&mut records, lost.len() + gained.len() + modified.len())?;
        let unnamed = |it: &Modified| Record {
            path: it.last_name,
            effect: Effect::Modified,
            to: ROOT,
            kind: it.inode.kind,
        };
        (lost.iter().map(|name| name.record(Effect::Deleted)))
            .chain(gained.iter().map(|name| name.record(Effect::Added)))
            .chain(modified.iter().map(unnamed))
            .try_for_each(|record| meter.push(&mut records, record))?;
        meter.free(lost);
        meter.free(gained);
        meter.free(modified);
        Ok(records)
    }
}

impl Inode {
    /// Whether it has a name in both trees, and differs by more than what changes as a side effect.
    fn is_modified_by(&self, transaction: &Transaction) -> bool {
        let own = Some(transaction);
        if self.synthetic().is_some() || self.links.glance(None).0 == 0 || self.links.glance(own).0 == 0 {
            return false;
        }
        let sorted = |xattrs: Xattrs| -> BTreeMap<_, _> {
            let set = xattrs.set.unwrap_or_default();
            set.iter().map(|xattr| (xattr.name.clone(), xattr.value.clone())).collect()
        };
        let owner_and_mode = |access: Access| (access.uid, access.gid, access.mode, access.flags);
        owner_and_mode(self.access.glance(None)) != owner_and_mode(self.access.glance(own))
            || sorted(self.xattrs.glance(None)) != sorted(self.xattrs.glance(own))
            || self
                .content
                .with_shadow(own, |content, shadow| shadow.is_some_and(|own| own.0.differs_from(content)))
            || self.times.with_shadow(own, |times, touch| {
                touch.is_some_and(|(touch, _)| {
                    touch.explicit && touch.modified.is_some_and(|to| to != times.with(None).modified)
                })
            })
    }
}
