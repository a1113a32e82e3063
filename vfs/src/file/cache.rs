//! Moving pages between memory and the disk, outside any call.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use escrow_abi::Errno;
use escrow_sync::Page;
use escrow_txn::{Call, Transaction};

use super::PAGE;
use super::content::Located;
use super::pages::{Slot, StagedPage};
use crate::{Context, Inode, Result};

/// Pages read on a miss, and on a miss just after a cached page.
const READ_AHEAD: u64 = 32;
const SEQUENTIAL_READ_AHEAD: u64 = 256;
const STAGED_PER_WRITE: usize = 512;

/// The page that a call needs in memory before it can go on.
pub(super) struct Miss(pub u64);

/// A call on file data, which may stop for want of a page.
pub(super) type Attempt<R> = escrow_txn::Result<core::result::Result<R, Miss>>;

impl<'a> Context<'a> {
    /// Runs `body` as one call, loading what it misses in between.
    pub(super) fn run_on_data<R>(
        &self,
        inode: &Arc<Inode>,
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
        let transaction = self.changes().map(|scope| &*scope.transaction);
        let (staged, count, generation) = inode.content.with_shadow(transaction, |content, draft| {
            let draft = draft.map(|(draft, _)| &*draft);
            let staged = match content.locate(draft, index) {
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
        let pages: Vec<_> = (0..count).map_while(|_| Page::unfilled().ok()).collect();
        if pages.is_empty() {
            return if count == 0 { Ok(()) } else { Err(Errno::ENOMEM) };
        }
        inode.mount.store.read_pages(inode.ino, index, &pages)?;
        inode.content.with_committed(|content| {
            content.recently_used = true;
            for (index, page) in (index..).zip(&pages).filter(|_| content.generation == generation) {
                content
                    .cached
                    .slots
                    .entry(index)
                    .or_insert_with(|| Slot { page: Some(page.clone()), ..Slot::default() });
            }
        });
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
        let _no_commit = self.vfs.store_lock.lock();
        if staged.committed.load(SeqCst) {
            return Ok(());
        }
        let page = Page::unfilled().map_err(|_| Errno::ENOMEM)?;
        inode.mount.store.read_staged(staged.ticket, &page)?;
        inode.content.with_shadow(self.changes().map(|scope| &*scope.transaction), |content, draft| {
            let sets = draft.map(|(draft, _)| &mut draft.pages).into_iter().chain([&mut content.cached]);
            for slot in sets.filter_map(|set| set.slots.get_mut(&index)) {
                if slot.staged.as_ref().is_some_and(|held| Arc::ptr_eq(held, staged)) {
                    slot.page.get_or_insert_with(|| page.clone());
                }
            }
        });
        loaded.push(page);
        Ok(())
    }
}

/// Stages the pages of a draft that nobody else holds or can patch, and gives the number freed.
/// The caller holds the store lock.
pub(crate) fn stage(inode: &Inode, transaction: &Transaction) -> Result<usize> {
    let (mut freed, mut next) = (0, 0);
    loop {
        let mut run: Vec<(u64, Page)> = Vec::new();
        inode.content.with_shadow(Some(transaction), |_, draft| {
            let Some((draft, footprint)) = draft else { return };
            for (&index, slot) in draft.pages.slots.range_mut(next..) {
                let bytes = index * PAGE..(index + 1) * PAGE;
                match &slot.page {
                    Some(page) if page.is_unique() && slot.staged.is_some() => {
                        slot.page = None;
                        freed += 1;
                    }
                    Some(page) if page.is_unique() && footprint.written_within(bytes.clone()).eq([bytes]) => {
                        if run.len() == STAGED_PER_WRITE
                            || run.last().is_some_and(|(last, _)| last + 1 != index)
                        {
                            break;
                        }
                        slot.mapped_writable = false;
                        run.push((index, page.clone()));
                    }
                    _ => {}
                }
            }
        });
        let Some(&(last, _)) = run.last() else { return Ok(freed) };
        next = last + 1;
        let pages: Vec<_> = run.iter().map(|(_, page)| page.clone()).collect();
        let staged = inode.mount.store.stage(inode.ino, &pages)?.into_iter().map(|ticket| {
            Arc::new(StagedPage { mount: inode.mount.clone(), ticket, committed: AtomicBool::new(false) })
        });
        let staged: Vec<_> = staged.collect();
        inode.content.with_shadow(Some(transaction), |content, draft| {
            let Some((draft, _)) = draft else { return };
            content.unmap(run[0].0..next);
            for ((index, page), staged) in run.iter().zip(staged) {
                // A write since then has replaced the page, or has mapped it.
                if let Some(slot) = draft.pages.slots.get_mut(index).filter(|slot| !slot.mapped_writable)
                    && slot.page.take_if(|held| held.is_same(page)).is_some()
                {
                    slot.staged = Some(staged);
                    freed += 1;
                }
            }
        });
    }
}
