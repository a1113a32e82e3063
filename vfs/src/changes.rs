//! The net changes of an open transaction, worked out from its shadows when someone asks.
//!
//! What is deleted, and where a rename starts, are paths of the committed tree. All others are paths of the
//! transaction's own. A directory that is renamed takes what it holds along, which is not listed.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use escrow_store::Kind;
use escrow_sync::Ref;
use escrow_txn::Transaction;

use crate::directory::{Binding, Entry};
use crate::inode::{Access, Xattrs};
use crate::{Inode, Scope};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    Deleted,
    Renamed {
        to: Vec<u8>,
    },
    Added,
    /// It was written, given other attributes, or replaced by another of its kind.
    Modified,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub path: Vec<u8>,
    pub effect: Effect,
    pub kind: Kind,
}

impl Change {
    /// Appends it in the form of [`escrow_abi::tx::op::CHANGES`].
    pub fn encode(&self, into: &mut Vec<u8>) {
        let (letter, to) = match &self.effect {
            Effect::Added => (b'A', None),
            Effect::Modified => (b'M', None),
            Effect::Deleted => (b'D', None),
            Effect::Renamed { to } => (b'R', Some(to)),
        };
        into.extend([letter, self.kind as u8]);
        for path in [&self.path].into_iter().chain(to) {
            into.extend(path.iter().chain(b"\0"));
        }
    }
}

/// A name that an inode has lost or gained.
struct Name {
    entry: Ref<Entry>,
    inode: Ref<Inode>,
    path: Vec<u8>,
}

impl Name {
    fn change(self, effect: Effect) -> Change {
        Change { path: self.path, effect, kind: self.inode.kind }
    }
}

impl Scope {
    /// Sorted by path. It is exact if no member is in a call.
    pub fn changes(&self) -> Vec<Change> {
        let own = Some(&*self.transaction);
        let (mut lost, mut gained, mut kept) = (Vec::new(), Vec::new(), Vec::new());
        for entry in self.transaction.objects::<Entry>() {
            let name = |view| match entry.binding.glance(view) {
                Binding::Inode(inode) => {
                    Some(Name { entry: entry.clone(), inode, path: entry.path_for(view) })
                }
                _ => None,
            };
            match (name(None), name(own)) {
                (Some(old), Some(new)) if Ref::ptr_eq(&old.inode, &new.inode) => kept.push(new),
                (old, new) => {
                    lost.extend(old);
                    gained.extend(new);
                }
            }
        }
        lost.sort_unstable_by(|a, b| b.path.cmp(&a.path));
        gained.sort_unstable_by(|a, b| a.path.cmp(&b.path));

        let (renamed, deleted, added) = pair_up(lost, gained, |name| Ref::as_ptr(&name.inode));
        let moved_directories: BTreeSet<_> = (renamed.iter().flat_map(|(old, new)| [old, new]))
            .filter_map(|name| name.inode.is_directory().then_some(name.path.clone()))
            .collect();
        // Below a directory that has moved, equal paths of the two trees are different places.
        let has_moved = |path: &[u8]| {
            (1..path.len()).any(|end| path[end] == b'/' && moved_directories.contains(&path[..end]))
        };
        let (replaced, deleted, added) = pair_up(deleted, added, |name| {
            let place =
                if has_moved(&name.path) { Err(Ref::as_ptr(&name.entry)) } else { Ok(name.path.clone()) };
            (place, name.inode.kind as u8)
        });

        let mut changes: Vec<_> = deleted.into_iter().map(|name| name.change(Effect::Deleted)).collect();
        changes.extend(added.into_iter().map(|name| name.change(Effect::Added)));
        changes.extend(replaced.into_iter().map(|(_, new)| new.change(Effect::Modified)));
        for (old, new) in renamed {
            if old.path != new.path || has_moved(&old.path) {
                changes.push(old.change(Effect::Renamed { to: new.path.clone() }));
            }
            kept.push(new);
        }
        changes.extend(self.modifications(kept));
        changes.sort_unstable_by(|a, b| (&a.path, &a.effect).cmp(&(&b.path, &b.effect)));
        changes
    }

    /// Each inode that differs, under the names by which the transaction came to it, or else its last.
    fn modifications(&self, mut names: Vec<Name>) -> Vec<Change> {
        let transaction = &*self.transaction;
        names.retain(|name| name.inode.is_modified_by(transaction));
        let named: BTreeSet<_> = names.iter().map(|name| Ref::as_ptr(&name.inode)).collect();
        let mut others = transaction.objects::<Inode>();
        others.retain(|inode| !named.contains(&Ref::as_ptr(inode)) && inode.is_modified_by(transaction));
        let unnamed = others.into_iter().map(|inode| Change {
            path: inode.path_for(Some(transaction)),
            effect: Effect::Modified,
            kind: inode.kind,
        });
        names.into_iter().map(|name| name.change(Effect::Modified)).chain(unnamed).collect()
    }
}

/// The lost and gained names that have equal keys, then the rest of each.
fn pair_up<K: Ord>(
    lost: Vec<Name>,
    gained: Vec<Name>,
    key: impl Fn(&Name) -> K,
) -> (Vec<(Name, Name)>, Vec<Name>, Vec<Name>) {
    let mut by_key = BTreeMap::<K, Vec<Name>>::new();
    lost.into_iter().for_each(|name| by_key.entry(key(&name)).or_default().push(name));
    let (mut pairs, mut unpaired) = (Vec::new(), Vec::new());
    for new in gained {
        match by_key.get_mut(&key(&new)).and_then(Vec::pop) {
            Some(old) => pairs.push((old, new)),
            None => unpaired.push(new),
        }
    }
    (pairs, by_key.into_values().flatten().collect(), unpaired)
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
        let owner_and_mode = |access: Access| (access.uid, access.gid, access.mode);
        owner_and_mode(self.access.glance(None)) != owner_and_mode(self.access.glance(own))
            || sorted(self.xattrs.glance(None)) != sorted(self.xattrs.glance(own))
            || self
                .content
                .with_shadow(own, |content, draft| draft.is_some_and(|own| own.0.differs_from(content)))
            || self.times.with_shadow(own, |times, touch| {
                touch.is_some_and(|(touch, _)| {
                    touch.explicit && touch.modified.is_some_and(|to| to != times.with(None).modified)
                })
            })
    }
}
