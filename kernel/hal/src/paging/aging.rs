//! The page table's part in reclaim: ageing entries, dropping old ones, and freeing the tables that empties.
//!
//! The CPU never writes to a table, so an accessed bit cannot tell what is in use. An entry is aged by making
//! it not present instead. The next touch faults, and [`Entries::use_here`] makes it young again.

use alloc::vec::Vec;
use core::convert::Infallible;
use core::mem;
use core::ops::{Deref, Range};
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, Release};

use super::Entries;
use super::pte::{self, ADDRESS, PRESENT, RECLAIMABLE};
use super::replicas::Tables;
use crate::memory::frames;

impl<T: Deref<Target = Tables>> Entries<T> {
    /// Of the reclaimable entries in `range`, drops those that nothing has touched since the last sweep, and
    /// ages the others. Gives the number of pages and tables that it let go of.
    pub fn sweep(&mut self, range: Range<u64>) -> usize {
        self.drop_reclaimable_if(range, |entry| entry & PRESENT == 0)
    }

    /// The same, but it spares none.
    pub fn drop_reclaimable(&mut self, range: Range<u64>) -> usize {
        self.drop_reclaimable_if(range, |_| true)
    }

    fn drop_reclaimable_if(&mut self, range: Range<u64>, goes: impl Fn(u64) -> bool) -> usize {
        let mut pages = Vec::new();
        let Ok(()) = self.each_page::<Infallible>(range.clone(), |_, entry| {
            if entry & RECLAIMABLE == 0 {
                Ok(entry)
            } else if goes(entry) {
                // SAFETY: the entry is cleared, so its reference moves here, and lasts until the flush.
                pages.push(unsafe { frames::from_frame(entry & ADDRESS) });
                Ok(0)
            } else {
                Ok(entry & !PRESENT)
            }
        });
        self.tables.tally().pages.fetch_sub(pages.len() as isize, Relaxed);
        let tables = self.free_empty_tables(range);
        self.flush();
        pages.len() + tables
    }

    /// Frees those that overlap `range` and lie wholly in reach, in every replica, and gives their number.
    fn free_empty_tables(&mut self, range: Range<u64>) -> usize {
        let range = self.within_reach(range);
        if range.is_empty() {
            return 0;
        }
        let (tables, reach, mut detached) = (&*self.tables, &self.reach, Vec::new());
        let replicas = tables.replicas(u64::MAX).map(|(index, replica)| (1 << index, replica));
        for (bit, root) in replicas.chain([(0, &*tables.primary)]) {
            let mut detach = |level, start, slot: &AtomicU64| {
                let frame = slot.load(Relaxed) & ADDRESS;
                // SAFETY: above the last level an entry points to a table, all of whose pages are held.
                let is_empty = || unsafe { pte::table(frame) }.iter().all(|slot| slot.load(Relaxed) == 0);
                if level != 0 && reach.start <= start && start + pte::span(level) <= reach.end && is_empty() {
                    slot.store(0, Release);
                    detached.push(frame);
                    self.stale.replicas |= bit;
                }
                Ok::<(), Infallible>(())
            };
            // SAFETY: the range is in reach.
            let Ok(()) = unsafe { pte::walk(root.frame, range.clone(), &mut detach) };
        }
        if !detached.is_empty() {
            tables.shoot_down(mem::take(&mut self.stale), true);
            tables.tally().tables.fetch_sub(detached.len() as isize, Relaxed);
            // SAFETY: the tables are detached, and every CPU has forgotten them.
            detached.iter().for_each(|&frame| unsafe { frames::free(frame) });
        }
        detached.len()
    }
}
