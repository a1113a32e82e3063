//! Pages for programs to map.
//!
//! A shared mapping shows the very page that the file holds. So a page is installed under the file's
//! lock, and is taken out of every address space before the file replaces it. A store needs a writable
//! entry, which only a fault that has claimed the page gets, and which is revoked when a transaction
//! uses the page or the page is written back.

use alloc::sync::Weak;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_sync::{Once, PAGE_SIZE, Page, Ref};
use escrow_txn::{Call, Has, RangeUse, Target};

use super::content::{ContentShadow, END, Located};
use super::readahead::Miss;
use super::write_plan::{Plan, WriteRange};
use super::{Content, PAGE, pages_of, size_of};
use crate::{Context, Inode, Result};

/// The shared mappings of one file in one address space.
pub trait Mapper: Send + Sync {
    /// Removes these pages of the file from the page table. It must not sleep or use the file.
    fn unmap(&self, pages: Range<u64>);

    /// Whether the file cannot be sealed against writes while this lasts.
    fn blocks_sealing(&self) -> bool {
        false
    }
}

/// What every hole shows until it is written. The reference kept here means that no entry has the only one.
fn zero_page() -> Result<Page> {
    static ZEROS: Once<Page> = Once::new();
    ZEROS.try_call_once(Page::zeroed).cloned().map_err(|_| Errno::ENOMEM)
}

impl Content {
    #[inline]
    pub(super) fn unmap(&mut self, pages: Range<u64>) {
        for mapper in self.mappers.iter().filter_map(Weak::upgrade) {
            mapper.unmap(pages.clone());
        }
    }

    /// Makes the next store to any of these committed pages fault.
    #[inline]
    pub(super) fn revoke_stores(&mut self, pages: Range<u64>) {
        if self.mappers.is_empty() {
            return;
        }
        let writable = self.cached.slots.range_mut(pages).filter(|(_, slot)| slot.mapped_writable);
        let span = writable.fold(None, |span: Option<Range<u64>>, (&index, slot)| {
            slot.mapped_writable = false;
            Some(span.map_or(index, |span| span.start)..index + 1)
        });
        if let Some(span) = span {
            self.unmap(span);
        }
    }

    /// A mapping reaches the whole last page. What was stored past the end must not appear when it grows.
    pub(super) fn clear_stores_past_the_end(&self, shadow: Option<&ContentShadow>) {
        if self.mappers.is_empty() {
            return;
        }
        let own = shadow.map(|shadow| (&shadow.pages, size_of(self, Some(shadow))));
        for (set, size) in own.into_iter().chain([(&self.cached, self.size)]) {
            if let Some(page) = set.slots.get(&(size / PAGE)).and_then(|slot| slot.page.as_ref()) {
                page.zero((size % PAGE) as usize..PAGE_SIZE);
            }
        }
    }

    pub(super) fn add_mapper(&mut self, mapper: &Weak<dyn Mapper>) {
        if !self.mappers.iter().any(|known| known.ptr_eq(mapper)) {
            self.mappers.retain(|known| known.strong_count() != 0);
            self.mappers.push(mapper.clone());
        }
    }
}

impl Inode {
    /// Makes the next store through any mapping fault. The call starts again if one is granted before it seals.
    pub(crate) fn revoke_all_stores(this: &Ref<Self>, call: &mut Call<'_>) {
        call.depend_on_stripe(Has::<Content>::stripe(&**this));
        this.content.fill_caches(|content| content.unmap(0..END), |_| ());
    }
}

impl Context<'_> {
    /// Marks bytes as read, for a private mapping, whose faults then need no call.
    pub fn will_map(&self, inode: &Ref<Inode>, bytes: Range<u64>) -> Result<()> {
        let context = self.for_data_of(inode);
        if context.changes().is_none() {
            return Ok(());
        }
        let used = |_: &Content, _: Option<&ContentShadow>| RangeUse::Read(bytes.clone());
        context.run(|call| call.read(inode, used, |content, _| content.revoke_stores(pages_of(&bytes))))
    }

    /// The same at a fault, for a mapping that is older than the transaction. Nobody can write to a program
    /// that is running, so that needs no mark.
    pub fn will_fault(&self, inode: &Ref<Inode>, bytes: Range<u64>) -> Result<()> {
        inode.require_not_running().map_or(Ok(()), |()| self.will_map(inode, bytes))
    }

    /// Gives `visit` page `wanted`, and those of `around` that are in memory.
    /// They are not to be written. `EFAULT` past the end of the file.
    pub fn pages_for_private_mapping(
        &self,
        inode: &Inode,
        wanted: u64,
        around: Range<u64>,
        mut visit: impl FnMut(u64, Page),
    ) -> Result<()> {
        let context = self.for_data_of(inode);
        let transaction = context.changes().map(|vfs_tx| &*vfs_tx.transaction);
        let mut loaded = Vec::new();
        loop {
            let outcome = inode.content.view(transaction, |content, shadow| {
                let end = size_of(content, shadow).div_ceil(PAGE);
                content.set_recently_used(true);
                match content.locate(shadow, wanted) {
                    _ if wanted >= end => return Some(Err(Errno::EFAULT)),
                    Located::Staged(_) | Located::Disk => return None,
                    Located::Hole => return Some(zero_page().map(|page| visit(wanted, page))),
                    Located::Memory(page) => visit(wanted, page.clone()),
                }
                for index in (around.start..around.end.min(end)).filter(|&index| index != wanted) {
                    if let Located::Memory(page) = content.locate(shadow, index) {
                        visit(index, page.clone());
                    }
                }
                Some(Ok(()))
            });
            match outcome {
                Some(outcome) => return outcome,
                None => context.load(inode, wanted, &mut loaded)?,
            }
        }
    }

    /// Has `install` put page `index` in the page table of `mapper`, writable if `store`. It runs under
    /// the file's lock. `EFAULT` past the end of the file.
    pub fn map_shared(
        &self,
        inode: &Ref<Inode>,
        index: u64,
        store: bool,
        mapper: &Weak<dyn Mapper>,
        mut install: impl FnMut(Page) -> Result<()>,
    ) -> Result<()> {
        let context = self.for_data_of(inode);
        let start = index.checked_mul(PAGE).filter(|&start| start < i64::MAX as u64).ok_or(Errno::EFAULT)?;
        let bytes = start..start + PAGE;
        let marks = context.changes().is_some();
        Inode::will_be_mapped(inode);
        context.run_on_data(inode, |call| {
            let used = |_: &Content, _: Option<&ContentShadow>| RangeUse::Read(bytes.clone());
            let found = call.read(inode, used, |content, shadow| {
                content.add_mapper(mapper);
                if marks {
                    content.revoke_stores(index..index + 1);
                }
                match content.locate(shadow, index) {
                    _ if start >= size_of(content, shadow) => Err(Errno::EFAULT),
                    Located::Staged(_) | Located::Disk => Ok(Err(Miss(index))),
                    _ if store => Ok(Ok(())),
                    Located::Memory(page) => install(page.clone()).map(Ok),
                    Located::Hole => install(zero_page()?).map(Ok),
                }
            })??;
            if !store || found.is_err() {
                return Ok(found);
            }
            let extent =
                |_| WriteRange { claimed: bytes.clone(), bytes: bytes.clone(), keeps_contents: true };
            let mut plan = match context.plan(call, inode, extent)? {
                Ok(plan) => plan,
                Err(miss) => return Ok(Err(miss)),
            };
            let sealed = plan.reservation_for(&context, inode)?.seal(call)?;
            let open = |plan: &mut Plan, target: Target<'_, Content>| {
                plan.open_for_stores(target).ok().map(&mut install)
            };
            Ok(Ok(context.carry_out(&sealed, inode, &mut plan, open)??))
        })
    }
}
