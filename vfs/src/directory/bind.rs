//! Changing what names stand for: in their entries, in the name table, and on their directories' lists.
//!
//! All three change while the names' stripes are locked, so no call sees them differ. A commit of many names
//! cannot afford that: it first has the table send their lookups to the entries, which change in one step.

use escrow_sync::{Ref, cond_resched};
use escrow_txn::{ChunkedVec, Sealed};
use smallvec::SmallVec;

use super::{Binding, Entry, NAMED, VACANT};
use crate::names::Update;
use crate::{Context, Vfs};

/// The moves of one section. Those of a commit may take several.
const MOVES_AT_ONCE: usize = 4;
const DIVERTED_AT_ONCE: usize = 64;

impl Context<'_> {
    /// Gives claimed names their new bindings, together.
    pub(crate) fn bind<const N: usize>(&self, sealed: &Sealed<'_, '_>, changes: [(&Ref<Entry>, Binding); N]) {
        let (mut moves, mut updates) = (SmallVec::<[_; 2]>::new(), SmallVec::<[_; 2]>::new());
        for (entry, binding) in changes {
            // A name stays among the named for as long as any transaction may see it.
            let may_vacate = match self.changes() {
                Some(scope) => {
                    if !entry.binding.has_shadow(&scope.transaction) {
                        scope.rebound.lock().push(entry.clone());
                    }
                    false
                }
                None => {
                    updates.push(Update::bind(entry, &binding));
                    !entry.binding.is_marked()
                }
            };
            moves.extend((may_vacate || binding.list() == NAMED).then(|| (entry, binding.list())));
            sealed.set(entry, binding);
        }
        self.vfs.names.update_together(updates);
        relist(&moves);
    }
}

impl Vfs {
    /// Has the name table show what a commit has just made of these names.
    pub(crate) fn publish_names(&self, entries: &ChunkedVec<Ref<Entry>>) {
        let mut moves = SmallVec::<[_; 2]>::new();
        self.names.update_together(entries.iter().map(|entry| {
            let binding = entry.binding.glance(None);
            moves.push((entry, binding.list()));
            Update::bind(entry, &binding)
        }));
        relist(&moves);
    }

    /// For names that the caller's transaction has changed. The first lookup after its end undoes this.
    pub(crate) fn divert_lookups(&self, entries: &ChunkedVec<Ref<Entry>>) {
        for few in entries.chunks().flat_map(|chunk| chunk.chunks(DIVERTED_AT_ONCE)) {
            self.names.update_together(few.iter().map(Update::divert));
            cond_resched();
        }
    }

    /// Takes a name that a transaction has removed, or failed to make, out of the way of listings.
    pub(crate) fn vacate_if_absent(&self, entry: &Ref<Entry>) {
        let is_vacant =
            || entry.binding.unmarked().is_some_and(|binding| matches!(*binding, Binding::Absent));
        if is_vacant() {
            self.domain
                .invalidate_stripe(entry.hash.stripe(), || is_vacant().then(|| relist(&[(entry, VACANT)])));
        }
    }
}

fn relist(moves: &[(&Ref<Entry>, usize)]) {
    for moves in moves.chunk_by(|a, b| a.0.dir.ptr_eq(&b.0.dir)) {
        let Some(dir) = moves[0].0.dir.upgrade() else { continue };
        for (directory, moves) in dir.directory().into_iter().cycle().zip(moves.chunks(MOVES_AT_ONCE)) {
            directory
                .entries
                .write(|section| moves.iter().for_each(|&(entry, list)| section.put(entry, list)));
        }
    }
}
