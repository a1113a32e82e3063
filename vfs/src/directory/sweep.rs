//! Taking dentries out of memory, a batch at a time.

use alloc::vec::Vec;
use core::ops::ControlFlow;
use core::sync::atomic::Ordering::SeqCst;

use escrow_sync::{Ref, cond_resched, epoch};

use super::{Binding, Cursor, Dentry, Directory, NAMED, VACANT};
use crate::dcache::{Dcache, Update};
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
                    && inode.directory().is_none_or(|directory| !directory.has_dentries())
            }
            Binding::Phantom(_) => false,
        }
    }
}

impl Vfs {
    /// Drops the dentries that `sweep` takes and nothing else holds. Dirty dentries and marked ones are held.
    pub(crate) fn sweep(&self, directory: &Directory, sweep: Sweep) {
        // A listing in progress must not meet a name again at a new position, so only the inode can go.
        let is_listed = |rank| directory.listers.exist() && rank < directory.listed_up_to.load(SeqCst);
        let can_go = |rank, dentry: &Ref<Dentry>, holders| {
            let takes = |binding: &Binding, _: Option<&_>| {
                sweep.takes(binding) && !(matches!(binding, Binding::Stored(..)) && is_listed(rank))
            };
            Ref::strong_count(dentry) == holders && dentry.binding.view(None, takes)
        };
        directory.in_batches(
            |rank, dentry| can_go(rank, dentry, 1),
            |batch| {
                // Dropped once the calls can go on, with all their pages.
                let mut unloaded = Vec::with_capacity(batch.len());
                let evict = || {
                    self.evictions.fetch_add(1, SeqCst);
                    let mut dentry_counts = directory.dentry_counts.lock();
                    batch.retain(|(rank, dentry)| {
                        can_go(*rank, dentry, 2) && {
                            let exists = self.unload(dentry, &mut unloaded);
                            let goes = !(exists && is_listed(*rank));
                            if goes && dentry.stored_ino.load(SeqCst) != 0 {
                                directory.is_complete.store(false, SeqCst);
                            }
                            goes
                        }
                    });
                    directory.remove(&self.dcache, batch);
                    dentry_counts.dentries -= batch.len();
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
        let mut dentry_counts = directory.dentry_counts.lock();
        dentry_counts.dentries_after_sweep = dentry_counts.dentries;
    }

    /// Has a name let go of its inode, and says whether the name exists.
    fn unload(&self, dentry: &Ref<Dentry>, unloaded: &mut Vec<Binding>) -> bool {
        dentry.binding.with_committed(|binding| {
            if let Binding::Inode(inode) = binding {
                let stored = Binding::Stored(inode.ino, inode.kind);
                unloaded.push(core::mem::replace(binding, stored));
                self.dcache.update(Update::bind(dentry, binding));
            }
            !matches!(binding, Binding::Absent)
        })
    }
}

/// Entries, each with its rank on its list.
type Batch = Vec<(u64, Ref<Dentry>)>;

impl Directory {
    /// Drops every dentry now. One that is removed waits for its epoch, and keeps its inode until then.
    pub fn clear(&mut self, dcache: &Dcache) {
        core::mem::take(&mut self.dentries).dissolve(|dentry| dcache.update(Update::forget(&dentry)));
    }

    /// Takes every dentry out of the dcache and off the lists, and shows it to `visit` first.
    pub fn remove_all(&self, dcache: &Dcache, mut visit: impl FnMut(&Ref<Dentry>)) {
        self.in_batches(
            |_, _| true,
            |batch| {
                batch.iter().for_each(|(_, dentry)| visit(dentry));
                self.remove(dcache, batch);
            },
        );
    }

    fn remove(&self, dcache: &Dcache, batch: &Batch) {
        dcache.update_atomically(batch.iter().map(|(_, dentry)| Update::forget(dentry)));
        batch.iter().for_each(|(_, dentry)| self.dentries.write(|section| section.remove(dentry)));
    }

    /// Hands the dentries that `choose` accepts to `take`, which may remove them.
    fn in_batches(&self, choose: impl Fn(u64, &Ref<Dentry>) -> bool, mut take: impl FnMut(&mut Batch)) {
        for list in [NAMED, VACANT] {
            let mut cursor = Cursor::default();
            loop {
                let (mut batch, mut kept) = (Batch::new(), cursor.hint.clone());
                let stopped = self.step(list, &mut cursor, |rank, dentry| {
                    match choose(rank, dentry) {
                        true => batch.push((rank, dentry.clone())),
                        false => kept = Some(dentry.clone()),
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
        let found = self.scan(cursor, |_, dentry| match dentry.binding.glance(None) {
            Binding::Inode(inode) if inode.is_directory() => ControlFlow::Break(inode),
            _ => ControlFlow::Continue(()),
        });
        found.break_value()
    }
}
