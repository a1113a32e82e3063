//! Changing what names stand for: in their dentries, in the dcache, and on their directories' lists.
//!
//! All three change while the names' stripes are locked, so no call sees them differ. A commit of many names
//! cannot afford that: it first has the table send their lookups to the dentries, which change in one step.

use escrow_sync::{Ref, cond_resched};
use escrow_txn::{ChunkedVec, Sealed};
use smallvec::SmallVec;

use super::{Binding, Dentry, NAMED, VACANT};
use crate::dcache::Update;
use crate::{Context, Vfs};

/// The moves of one section. Those of a commit may take several.
const MOVES_AT_ONCE: usize = 4;
const DIVERTED_AT_ONCE: usize = 64;

impl Context<'_> {
    /// Gives claimed names their new bindings, together.
    pub(crate) fn bind<const N: usize>(
        &self,
        sealed: &Sealed<'_, '_>,
        changes: [(&Ref<Dentry>, Binding); N],
    ) {
        let (mut moves, mut updates) = (SmallVec::<[_; 2]>::new(), SmallVec::<[_; 2]>::new());
        for (dentry, binding) in changes {
            // A name stays among the named for as long as any transaction may see it.
            let may_vacate = match self.changes() {
                Some(vfs_tx) => {
                    if !dentry.binding.has_shadow(&vfs_tx.transaction) {
                        vfs_tx.rebound.lock().push(dentry.clone());
                    }
                    false
                }
                None => {
                    updates.push(Update::bind(dentry, &binding));
                    !dentry.binding.is_marked()
                }
            };
            moves.extend((may_vacate || binding.list() == NAMED).then(|| (dentry, binding.list())));
            sealed.set(dentry, binding);
        }
        self.vfs.dcache.update_atomically(updates);
        relist(&moves);
    }
}

impl Vfs {
    /// Has the dcache show what a commit has just made of these names.
    pub(crate) fn publish_names(&self, dentries: &ChunkedVec<Ref<Dentry>>) {
        let mut moves = SmallVec::<[_; 2]>::new();
        self.dcache.update_atomically(dentries.iter().map(|dentry| {
            let binding = dentry.binding.glance(None);
            moves.push((dentry, binding.list()));
            Update::bind(dentry, &binding)
        }));
        relist(&moves);
    }

    /// For names that the caller's transaction has changed. The first lookup after its end undoes this.
    pub(crate) fn divert_lookups(&self, dentries: &ChunkedVec<Ref<Dentry>>) {
        for few in dentries.chunks().flat_map(|chunk| chunk.chunks(DIVERTED_AT_ONCE)) {
            self.dcache.update_atomically(few.iter().map(Update::divert));
            cond_resched();
        }
    }

    /// Takes a name that a transaction has removed, or failed to make, out of the way of listings.
    pub(crate) fn vacate_if_absent(&self, dentry: &Ref<Dentry>) {
        let is_vacant =
            || dentry.binding.unmarked().is_some_and(|binding| matches!(*binding, Binding::Absent));
        if is_vacant() {
            self.domain
                .invalidate_stripe(dentry.hash.stripe(), || is_vacant().then(|| relist(&[(dentry, VACANT)])));
        }
    }
}

pub(super) fn relist(moves: &[(&Ref<Dentry>, usize)]) {
    for moves in moves.chunk_by(|a, b| a.0.dir.ptr_eq(&b.0.dir)) {
        let Some(dir) = moves[0].0.dir.upgrade() else { continue };
        for (directory, moves) in dir.directory().into_iter().cycle().zip(moves.chunks(MOVES_AT_ONCE)) {
            directory
                .dentries
                .write(|section| moves.iter().for_each(|&(dentry, list)| section.put(dentry, list)));
        }
    }
}
