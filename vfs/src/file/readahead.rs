//! Filling the page cache on a miss, with read-ahead. It happens outside any call.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_sync::{Page, Ref};
use escrow_txn::Call;

use super::content::{Content, Located};
use super::page_cache::{PageSet, Slot, StagedPage};
use crate::{Context, Inode, Result};

/// Pages read on a miss, and on a miss just after a cached page.
const READ_AHEAD: u64 = 32;
const SEQUENTIAL_READ_AHEAD: u64 = 256;

/// The page that a call needs in memory before it can go on.
pub(super) struct Miss(pub u64);

/// A call on file data, which may stop for want of a page.
pub(super) type Attempt<R> = escrow_txn::Result<core::result::Result<R, Miss>>;

impl<'a> Context<'a> {
    /// Runs `body` as one call, loading what it misses in between.
    pub(super) fn run_on_data<R>(
        &self,
        inode: &Ref<Inode>,
        mut body: impl FnMut(&mut Call<'a>) -> Attempt<R>,
    ) -> Result<R> {
        // Held, so that eviction cannot undo each load before the call gets to use it.
        let mut loaded = Vec::new();
        loop {
            match self.run(&mut body)? {
                Ok(result) => return Ok(result),
                Err(Miss(index)) => self.load(inode, index, &mut loaded)?,
            }
        }
    }

    /// Brings in the caller's version of a page, and others after it. A race may leave it out.
    pub(super) fn load(&self, inode: &Inode, index: u64, loaded: &mut Vec<Page>) -> Result<()> {
        self.with_reclaim(|| self.try_to_load(inode, index, loaded))
    }

    fn try_to_load(&self, inode: &Inode, index: u64, loaded: &mut Vec<Page>) -> Result<()> {
        let transaction = self.changes().map(|vfs_tx| &*vfs_tx.transaction);
        let (staged, count, generation) = inode.content.view(transaction, |content, shadow| {
            let staged = match content.locate(shadow, index) {
                Located::Staged(staged) => Some(staged.clone()),
                _ => None,
            };
            let follows = index > 0 && content.cached.slots.contains_key(&(index - 1));
            let ahead = index..index + if follows { SEQUENTIAL_READ_AHEAD } else { READ_AHEAD };
            let count =
                ahead.take_while(|&index| matches!(content.locate(None, index), Located::Disk)).count();
            (staged, count, content.generation)
        });
        if let Some(staged) = staged {
            return self.load_staged(inode, index, &staged, loaded);
        }
        // Read-ahead must leave memory for whoever is waiting for the first page.
        let wanted = (0..count).take_while(|&ahead| ahead == 0 || escrow_sync::memory::require(1).is_ok());
        let pages: Vec<_> = wanted.map_while(|_| Page::unfilled().ok()).collect();
        if pages.is_empty() {
            return if count == 0 { Ok(()) } else { Err(Errno::ENOMEM) };
        }
        inode.sb.fs.read_pages(inode.ino, index, &pages)?;
        let fill = |content: &mut Content| {
            content.set_recently_used(true);
            for (index, page) in (index..).zip(&pages).filter(|_| content.generation == generation) {
                content.cached.slots.entry(index).or_insert_with(|| Slot {
                    page: Some(page.clone()),
                    as_read: true,
                    ..Slot::default()
                });
            }
        };
        inode.content.fill_caches(fill, |_| ());
        inode.sb.inodes.set_has_pages(inode, true);
        loaded.extend(pages);
        Ok(())
    }

    fn load_staged(
        &self,
        inode: &Inode,
        index: u64,
        staged: &Arc<StagedPage>,
        loaded: &mut Vec<Page>,
    ) -> Result<()> {
        let page = Page::unfilled().map_err(|_| Errno::ENOMEM)?;
        let outcome = inode.sb.fs.read_staged(staged.ticket, &page);
        if outcome == Err(Errno::ESTALE) {
            // A commit has just used the ticket up, and its write-back is about to say so.
            drop(inode.sb.writeback.lock.read());
        }
        if staged.committed.load(SeqCst) {
            return Ok(());
        }
        outcome?;
        let fill = |set: &mut PageSet| {
            if let Some(slot) = set.slots.get_mut(&index)
                && slot.staged.as_ref().is_some_and(|held| Arc::ptr_eq(held, staged))
            {
                slot.page.get_or_insert_with(|| page.clone());
                set.note_recent(index);
            }
        };
        inode.content.fill_caches(|content| fill(&mut content.cached), |shadow| fill(&mut shadow.pages));
        match self.changes() {
            Some(vfs_tx) => vfs_tx.note_pages_to_stage(),
            None => inode.sb.inodes.set_has_pages(inode, true),
        }
        loaded.push(page);
        Ok(())
    }
}
