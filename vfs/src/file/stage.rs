//! Getting a transaction's pages out of memory before it ends.
//!
//! A page goes to fresh blocks only once the transaction has claimed all of it, since a staged page cannot
//! take in what others write.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use escrow_sync::{PAGE_SIZE, Page, Ref, cond_resched, memory};
use escrow_txn::{Actor, ByteRanges, Domain, RangeUse, Transaction};

use super::page_cache::StagedPage;
use super::{Content, PAGE};
use crate::{Inode, Result, Superblock, Vfs, VfsTransaction};

const PAGES_PER_WRITE: usize = 512;
/// What stays in memory of a staged page, with its share of the change set.
const BYTES_PER_STAGED_PAGE: usize = 176;

fn bytes_of(index: u64) -> Range<u64> {
    index * PAGE..(index + 1) * PAGE
}

fn is_claimed(footprint: &ByteRanges, index: u64) -> bool {
    footprint.written_within(bytes_of(index)).eq([bytes_of(index)])
}

impl Superblock {
    /// The memory that they pin until their transaction ends.
    pub(super) fn cost_of_shadow_pages(&self, pages: u64) -> usize {
        pages as usize
            * if self.is_volatile() || self.is_remote() { PAGE_SIZE } else { BYTES_PER_STAGED_PAGE }
    }
}

impl Vfs {
    /// Moves the shadow pages of an open transaction to fresh blocks, and gives the number freed.
    /// The caller is in no call and holds no lock.
    pub fn stage(&self, vfs_tx: &VfsTransaction) -> Result<usize> {
        let transaction = &vfs_tx.transaction;
        let mut freed = 0;
        let _only_one = vfs_tx.staging.lock();
        if !vfs_tx.has_pages_to_stage.swap(false, SeqCst) {
            return Ok(0);
        }
        for mut shadowed_files in
            (0..).map_while(|index| vfs_tx.shadowed_files.lock().chunk(index).map(<[_]>::to_vec))
        {
            shadowed_files
                .retain(|inode| !inode.sb.is_remote() && !inode.recent_pages(transaction).is_empty());
            for inode in &shadowed_files {
                inode.drop_if_scratch(transaction);
                self.claim_whole_pages(inode, transaction);
                let _only_writer = inode.sb.writeback.lock.write();
                let staged = memory::with_reserve(|| inode.stage(&self.domain, transaction));
                if !inode.recent_pages(transaction).is_empty() {
                    vfs_tx.note_pages_to_stage();
                }
                freed += staged?;
            }
            cond_resched();
        }
        Ok(freed)
    }

    /// Widens the transaction's claims to the pages that it has written, wherever nobody is in the way.
    fn claim_whole_pages(&self, inode: &Ref<Inode>, transaction: &Arc<Transaction>) {
        let partial: Vec<_> = inode.content.with_shadow(Some(transaction), |_, shadow| {
            let Some((shadow, footprint)) = shadow else { return Vec::new() };
            let recent = shadow.pages.slots.range(shadow.pages.recent.clone());
            recent.map(|(&index, _)| index).filter(|&index| !is_claimed(footprint, index)).collect()
        });
        let actor = Actor { party: transaction.contender.party, member_of: Some(transaction), live: false };
        for index in partial {
            let wanted = |_: &Content, _: Option<&_>| RangeUse::Write(bytes_of(index));
            let revoke = |content: &mut Content, _: Option<&_>| content.revoke_stores(index..index + 1);
            _ = self.domain.run(actor, |call| Ok(call.claim(inode, wanted, revoke).is_ok()));
        }
    }
}

impl Inode {
    fn recent_pages(&self, transaction: &Transaction) -> Range<u64> {
        self.content
            .with_shadow(Some(transaction), |_, shadow| shadow.map_or(0..0, |own| own.0.pages.recent.clone()))
    }

    /// Drops the data of a file that the transaction has made, removed and closed.
    pub(crate) fn drop_if_scratch(&self, transaction: &Transaction) {
        // In this order each stays true once it is: a file that has lost its last name gets no other.
        let is_scratch = self.links.glance(None).0 == 0
            && !self.location.glance(Some(transaction)).name.is_empty()
            && self.links.glance(Some(transaction)).0 == 0
            && !self.handles.exist();
        if is_scratch {
            let pages = self
                .content
                .with_shadow(Some(transaction), |_, shadow| shadow.map_or(0, |own| own.0.clear()));
            transaction.refund(self.sb.cost_of_shadow_pages(pages));
        }
    }

    /// Stages the pages that nobody else holds or can patch. The caller holds the write-back lock.
    fn stage(&self, domain: &Domain, transaction: &Transaction) -> Result<usize> {
        let (mut freed, mut left) = (0, self.recent_pages(transaction));
        loop {
            let run = self.next_run(transaction, left.clone(), &mut freed);
            let Some(&(last, _)) = run.last() else { break };
            left.start = last + 1;
            // A plain writer that sealed just before the claim may have yet to patch these pages.
            domain.invalidate(&self.content, || ());
            freed += self.stage_run(transaction, &run)?;
        }
        self.content.with_shadow(Some(transaction), |_, shadow| {
            let Some(set) = shadow.map(|own| &mut own.0.pages) else { return };
            let mut resident = set.slots.range(set.recent.clone()).filter(|(_, slot)| slot.page.is_some());
            let first = resident.next().map(|(&index, _)| index);
            let last = resident.next_back().map(|(&index, _)| index).or(first);
            set.recent = first.zip(last).map_or(0..0, |(first, last)| first..last + 1);
        });
        Ok(freed)
    }

    /// The next consecutive pages to write. On the way it frees those that are staged already.
    fn next_run(&self, transaction: &Transaction, within: Range<u64>, freed: &mut usize) -> Vec<(u64, Page)> {
        let mut run: Vec<(u64, Page)> = Vec::new();
        self.content.with_shadow(Some(transaction), |_, shadow| {
            let Some((shadow, footprint)) = shadow else { return };
            for (&index, slot) in shadow.pages.slots.range_mut(within) {
                let Some(page) = slot.page.as_ref().filter(|page| page.is_unique()) else { continue };
                if slot.staged.is_some() {
                    slot.page = None;
                    *freed += 1;
                } else if is_claimed(footprint, index) {
                    if run.len() == PAGES_PER_WRITE || run.last().is_some_and(|(last, _)| last + 1 != index) {
                        break;
                    }
                    slot.mapped_writable = false;
                    run.push((index, page.clone()));
                }
            }
        });
        run
    }

    fn stage_run(&self, transaction: &Transaction, run: &[(u64, Page)]) -> Result<usize> {
        let pages: Vec<_> = run.iter().map(|(_, page)| page.clone()).collect();
        let staged = self.sb.fs.stage(self.ino, &pages)?.into_iter().map(|ticket| {
            Arc::new(StagedPage { sb: self.sb.clone(), ticket, committed: AtomicBool::new(false) })
        });
        let (staged, mut freed): (Vec<_>, _) = (staged.collect(), 0);
        self.content.with_shadow(Some(transaction), |content, shadow| {
            let Some((shadow, _)) = shadow else { return };
            content.unmap(run[0].0..run[0].0 + run.len() as u64);
            for ((index, page), staged) in run.iter().zip(staged) {
                // A write since then has replaced the page, or has mapped it.
                if let Some(slot) = shadow.pages.slots.get_mut(index).filter(|slot| !slot.mapped_writable)
                    && slot.page.take_if(|held| held.is_same(page)).is_some()
                {
                    slot.staged = Some(staged);
                    freed += 1;
                }
            }
        });
        Ok(freed)
    }
}
