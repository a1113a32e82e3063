//! Taking entries out of memory, a batch at a time.

use alloc::vec::Vec;
use core::ops::ControlFlow;
use core::sync::atomic::Ordering::SeqCst;

use escrow_sync::{Ref, cond_resched, epoch};

use super::{Binding, Cursor, Directory, Entry, NAMED, VACANT};
use crate::names::{Names, Update};
use crate::{Inode, Vfs};

/// Every call waits for a batch, and then starts again.
const BATCH: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sweep {
    /// The names that do not exist.
    Absent,
    /// The same, from within a call.
    Crowded,
    /// Also what the disk has and nothing uses.
    Unused,
}

impl Sweep {
    fn takes(self, binding: &Binding) -> bool {
        match binding {
            Binding::Absent => true,
            _ if self != Self::Unused => false,
            Binding::Stored(..) => true,
            Binding::Inode(inode) => {
                Ref::strong_count(inode) == 1
                    && inode.directory().is_none_or(|directory| !directory.has_entries())
            }
            Binding::Mounted { .. } => false,
        }
    }
}

impl Vfs {
    /// Drops the entries that `sweep` takes and nothing else holds. Dirty entries and marked ones are held.
    pub(crate) fn sweep(&self, directory: &Directory, sweep: Sweep) {
        // A listing in progress must not meet a name again at a new position, so only the inode can go.
        let is_listed = |rank| directory.listers.exist() && rank < directory.listed_up_to.load(SeqCst);
        let can_go = |rank, entry: &Ref<Entry>, holders| {
            let takes = |binding: &Binding, _: Option<&_>| {
                sweep.takes(binding) && !(matches!(binding, Binding::Stored(..)) && is_listed(rank))
            };
            Ref::strong_count(entry) == holders && entry.binding.view(None, takes)
        };
        directory.in_batches(
            |rank, entry| can_go(rank, entry, 1),
            |batch| {
                // Dropped once the calls can go on, with all their pages.
                let mut unloaded = Vec::with_capacity(batch.len());
                let evict = || {
                    self.evictions.fetch_add(1, SeqCst);
                    let mut census = directory.census.lock();
                    batch.retain(|(rank, entry)| {
                        can_go(*rank, entry, 2) && {
                            let exists = self.unload(entry, &mut unloaded);
                            let goes = !(exists && is_listed(*rank));
                            if goes && entry.stored_ino.load(SeqCst) != 0 {
                                directory.is_complete.store(false, SeqCst);
                            }
                            goes
                        }
                    });
                    directory.remove(&self.names, batch);
                    census.entries -= batch.len();
                };
                let may_wait = sweep != Sweep::Crowded;
                if may_wait {
                    self.domain.yield_to_starving(&self.evictions);
                }
                self.domain.invalidate(&self.evictions, evict);
                if may_wait {
                    epoch::collect();
                }
            },
        );
        let mut census = directory.census.lock();
        census.entries_after_sweep = census.entries;
    }

    /// Has a name let go of its inode, and says whether the name exists.
    fn unload(&self, entry: &Ref<Entry>, unloaded: &mut Vec<Binding>) -> bool {
        entry.binding.with_committed(|binding| {
            if let Binding::Inode(inode) = binding {
                let stored = Binding::Stored(inode.ino, inode.kind);
                unloaded.push(core::mem::replace(binding, stored));
                self.names.update(Update::bind(entry, binding));
            }
            !matches!(binding, Binding::Absent)
        })
    }
}

/// Entries, each with its rank on its list.
type Batch = Vec<(u64, Ref<Entry>)>;

impl Directory {
    /// Drops every entry now. One that is removed waits for its epoch, and keeps its inode until then.
    pub fn clear(&mut self, names: &Names) {
        core::mem::take(&mut self.entries).dissolve(|entry| names.update(Update::forget(&entry)));
    }

    /// Takes every entry out of the name table and off the lists, and shows it to `visit` first.
    pub fn remove_all(&self, names: &Names, mut visit: impl FnMut(&Ref<Entry>)) {
        self.in_batches(
            |_, _| true,
            |batch| {
                batch.iter().for_each(|(_, entry)| visit(entry));
                self.remove(names, batch);
            },
        );
    }

    fn remove(&self, names: &Names, batch: &Batch) {
        names.update_together(batch.iter().map(|(_, entry)| Update::forget(entry)));
        batch.iter().for_each(|(_, entry)| self.entries.write(|section| section.remove(entry)));
    }

    /// Hands the entries that `choose` accepts to `take`, which may remove them.
    fn in_batches(&self, choose: impl Fn(u64, &Ref<Entry>) -> bool, mut take: impl FnMut(&mut Batch)) {
        for list in [NAMED, VACANT] {
            let mut cursor = Cursor::default();
            loop {
                let (mut batch, mut kept) = (Batch::new(), cursor.hint.clone());
                let stopped = self.step(list, &mut cursor, |rank, entry| {
                    match choose(rank, entry) {
                        true => batch.push((rank, entry.clone())),
                        false => kept = Some(entry.clone()),
                    }
                    if batch.len() == BATCH { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                });
                // One that is removed would send the next step back to the start of the list.
                cursor.hint = kept;
                if !batch.is_empty() {
                    take(&mut batch);
                    batch.into_iter().for_each(|_| cond_resched());
                }
                if stopped.is_none() {
                    break;
                }
            }
        }
    }

    /// The next directory in memory that is named here.
    pub fn next_subdirectory(&self, cursor: &mut Cursor) -> Option<Ref<Inode>> {
        let found = self.scan(cursor, |_, entry| match entry.binding.glance(None) {
            Binding::Inode(inode) if inode.is_directory() => ControlFlow::Break(inode),
            _ => ControlFlow::Continue(()),
        });
        found.break_value()
    }
}
