//! Taking entries out of memory.

use alloc::vec::Vec;
use core::ops::ControlFlow;
use core::sync::atomic::Ordering::SeqCst;

use escrow_sync::Ref;

use super::{Binding, Directory, Entry, NAMED, VACANT};
use crate::Vfs;
use crate::names::{Names, Update};

/// It works in batches, since memory may be short.
const BATCH: usize = 128;

impl Vfs {
    /// Drops the entries that nothing else holds and whose binding `expendable` accepts. It may unload a
    /// binding either way. Unsaved entries and marked ones are held. The calls under way start again.
    pub(crate) fn sweep(&self, directory: &Directory, mut expendable: impl FnMut(&mut Binding) -> bool) {
        self.domain.invalidate(&self.evictions, || {
            self.evictions.fetch_add(1, SeqCst);
            let mut census = directory.census.lock();
            census.entries -= directory.remove_where(&self.names, |entry| {
                let judge = |binding: &mut Binding| {
                    let was_loaded = matches!(binding, Binding::Inode(_));
                    let goes = expendable(binding);
                    if was_loaded && !goes && matches!(binding, Binding::Stored(..)) {
                        self.names.update(Update::bind(entry, binding));
                    }
                    goes
                };
                let goes = Ref::strong_count(entry) == 1 && entry.binding.with_committed(judge);
                if goes && entry.stored_ino.load(SeqCst) != 0 {
                    directory.is_complete.store(false, SeqCst);
                }
                goes
            });
            census.entries_after_sweep = census.entries;
        });
    }
}

impl Directory {
    /// Drops every entry now. One that is removed waits for its epoch, and keeps its inode until then.
    pub fn clear(&mut self, names: &Names) {
        core::mem::take(&mut self.entries).dissolve(|entry| names.update(Update::forget(&entry)));
    }

    /// Takes the entries that `goes` accepts out of the name table and off the lists, and gives their number.
    pub fn remove_where(&self, names: &Names, mut goes: impl FnMut(&Ref<Entry>) -> bool) -> usize {
        let mut removed = 0;
        for list in [NAMED, VACANT] {
            let mut resume: Option<(u64, Option<Ref<Entry>>)> = Some((0, None));
            while let Some((first, last_kept)) = resume.take() {
                let (mut batch, mut kept) = (Vec::new(), last_kept.clone());
                let stopped =
                    self.entries.read().visit_from(list, first, last_kept.as_ref(), |rank, entry| {
                        match goes(entry) {
                            true => batch.push(entry.clone()),
                            false => kept = Some(entry.clone()),
                        }
                        if batch.len() == BATCH {
                            ControlFlow::Break(rank + 1)
                        } else {
                            ControlFlow::Continue(())
                        }
                    });
                resume = stopped.break_value().map(|rank| (rank, kept));
                names.update_together(batch.iter().map(Update::forget));
                batch.iter().for_each(|entry| self.entries.write(|section| section.remove(entry)));
                removed += batch.len();
            }
        }
        removed
    }
}
