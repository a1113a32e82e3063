//! Changing a file's pages, in two steps.
//!
//! A [`Plan`] claims the bytes, holds the pages that it only partly covers, and reserves space. Carrying it out
//! can then fail only for want of memory, and only before it changes a page, which makes a short write.

use alloc::boxed::Box;
use core::ops::Range;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::FileFlags;
use escrow_sync::{OutOfMemory, PAGE_SIZE, Page, PageKind, Ref};
use escrow_txn::{Call, RangeUse, Result, Sealed, Target};
use smallvec::SmallVec;

use super::content::{ContentShadow, END, Located};
use super::page_cache::{PageReservation, PageSet};
use super::readahead::{Attempt, Miss};
use super::seals::seals_of;
use super::unwritten::Blocks;
use super::{Content, Incoming, PAGE, Seals, pages_of, part_of, size_of};
use crate::context::now;
use crate::inode::{Access, Touch, claim_touch, touch};
use crate::permission::without_privileges;
use crate::reservation::MetadataReservation;
use crate::{Context, Inode, Payer};

/// What a change to a file covers, given its size at the time.
pub(super) struct WriteRange {
    pub claimed: Range<u64>,
    /// The bytes to overwrite.
    pub bytes: Range<u64>,
    /// The old contents of pages that `bytes` covers wholly are needed too.
    pub keeps_contents: bool,
}

pub(super) struct Plan {
    pub bytes: Range<u64>,
    /// The present contents of the pages that need them, unless they are holes.
    bases: SmallVec<[(u64, Page); 2]>,
    reservation: Option<PageReservation>,
    /// The mode and owner to set, where a write takes away set-id bits.
    access: Option<Access>,
    /// It goes to unwritten blocks, and has reserved no others.
    pub splits_extent: bool,
    /// The pages are a transaction's.
    is_shadow: bool,
    /// Of the file, before the change.
    size: u64,
    seals: Seals,
    /// For the new pages of a file in memory.
    payer: Option<Box<Payer>>,
}

/// What to write.
#[derive(Clone, Copy)]
pub(super) enum Fill<'a> {
    Data(&'a Incoming),
    Zeros,
    /// What is there already, so that it gets blocks.
    Same,
}

impl Context<'_> {
    pub(super) fn plan(
        &self,
        call: &mut Call<'_>,
        inode: &Ref<Inode>,
        extent: impl Fn(u64) -> WriteRange,
    ) -> Attempt<Plan> {
        Inode::forbid(inode, call, FileFlags::IMMUTABLE)?;
        let in_transaction = call.transaction().is_some();
        if !in_transaction && !inode.sb.is_volatile() {
            // Before the survey, since a snapshot takes the pages' reservations along.
            inode.sb.copy_out_inode(inode, inode.sb.writeback.generation_for(call));
        }
        let claimed = |content: &Content, shadow: Option<&ContentShadow>| {
            RangeUse::Write(extent(size_of(content, shadow)).claimed)
        };
        let surveyed = call.claim(inode, claimed, |content, shadow| {
            let size = size_of(content, shadow);
            let WriteRange { claimed, bytes, keeps_contents } = extent(size);
            if in_transaction {
                content.revoke_stores(pages_of(&claimed));
            }
            if claimed.end == END {
                content.clear_stores_past_the_end(shadow);
            }
            let own = if in_transaction { shadow.map(|shadow| &shadow.pages) } else { Some(&content.cached) };
            let mut plan = Plan {
                bytes,
                bases: SmallVec::new(),
                reservation: None,
                access: None,
                splits_extent: false,
                is_shadow: in_transaction,
                size,
                seals: seals_of(content, shadow),
                payer: None,
            };
            let mut unreserved = 0;
            for index in pages_of(&plan.bytes) {
                unreserved += u64::from(!own.is_some_and(|own| own.is_reserved(index)));
                if keeps_contents || part_of(index, &plan.bytes).len() < PAGE_SIZE {
                    match content.locate(shadow, index) {
                        Located::Memory(page) => plan.bases.push((index, page.clone())),
                        Located::Hole => {}
                        Located::Staged(_) | Located::Disk => return Err(Miss(index)),
                    }
                }
            }
            Ok((plan, unreserved, shadow.map_or(0, ContentShadow::headroom)))
        })?;
        let (mut plan, unreserved, headroom) = match surveyed {
            Ok(surveyed) => surveyed,
            Err(miss) => return Ok(Err(miss)),
        };
        if inode.sb.is_volatile() {
            plan.payer = self.payer().map(Box::new);
        }
        if unreserved != 0 {
            plan.reservation = Some(self.reserve_pages(inode, &mut plan, unreserved)?);
        }
        if let Some(transaction) = call.transaction().filter(|_| unreserved > headroom) {
            transaction.charge(inode.sb.cost_of_shadow_pages(unreserved - headroom))?;
        }
        claim_touch(call, inode)?;
        plan.access = self.access_after_write(call, inode)?;
        if plan.access.is_some() {
            call.get_for_update::<Access, _>(inode)?;
        }
        Ok(Ok(plan))
    }

    /// The mode and owner to set, if a write takes away set-id bits.
    #[inline]
    pub(super) fn access_after_write(
        &self,
        call: &mut Call<'_>,
        inode: &Ref<Inode>,
    ) -> Result<Option<Access>> {
        if self.credentials.has(Capabilities::FSETID) {
            return Ok(None);
        }
        let access: Access = call.get(inode)?;
        let mode = without_privileges(access.mode);
        Ok((mode != access.mode).then_some(Access { mode, ..access }))
    }

    fn reserve_pages(
        &self,
        inode: &Inode,
        plan: &mut Plan,
        unreserved: u64,
    ) -> crate::Result<PageReservation> {
        inode.sb.require_writable()?;
        match (PageReservation::reserve(&inode.sb, unreserved, self.view()), self.changes()) {
            // On a full disk it is worth asking which pages can simply be overwritten.
            (Err(Errno::ENOSPC), None) => {
                let mut needed = 0;
                for index in pages_of(&plan.bytes) {
                    let (reserved, stored, mapped) = inode.content.with_committed(|content| {
                        let mapped = content.is_mapped_on_disk(index, &mut 0);
                        (content.cached.is_reserved(index), content.is_stored(index), mapped)
                    });
                    let blocks = match () {
                        _ if reserved => continue,
                        _ if mapped && inode.has_extents() => inode.stored_blocks(index)?.0,
                        _ if stored && inode.sb.fs.is_allocated(inode.ino, index)? => Blocks::Written,
                        _ => Blocks::Lacking,
                    };
                    needed += u64::from(blocks == Blocks::Lacking);
                    plan.splits_extent |= blocks == Blocks::Unwritten;
                }
                if needed == 0 {
                    Ok(PageReservation::none(inode.sb.clone()))
                } else {
                    PageReservation::reserve(&inode.sb, needed, self.view())
                }
            }
            (outcome, _) => outcome,
        }
    }

    /// Runs `change`, which gives `None` if it ran out of memory before doing anything, and updates the
    /// times and the mode to match.
    pub(super) fn carry_out<R>(
        &self,
        sealed: &Sealed<'_, '_>,
        inode: &Ref<Inode>,
        plan: &mut Plan,
        change: impl FnOnce(&mut Plan, Target<'_, Content>) -> Option<R>,
    ) -> Result<R> {
        let mut is_first_shadow = false;
        let result = sealed.update(inode, |mut target: Target<'_, Content>| {
            match (&mut target, self.changes()) {
                (Target::Shadow { committed, shadow }, Some(vfs_tx)) => {
                    is_first_shadow = shadow.enrol(vfs_tx, committed, inode)
                }
                (Target::InPlace { committed, .. } | Target::Shadow { committed, .. }, _) => {
                    committed.note_change()
                }
            }
            change(plan, target)
        });
        if let Some(vfs_tx) = self.changes().filter(|_| !inode.sb.is_volatile()) {
            if is_first_shadow {
                vfs_tx.shadowed_files.lock().push(inode.clone());
            }
            vfs_tx.note_pages_to_stage();
        }
        let result = result.flatten().ok_or(Errno::ENOMEM)?;
        touch(sealed, inode, Touch::modified(now()));
        if let Some(access) = plan.access {
            sealed.set(inode, access);
        }
        Ok(result)
    }
}

impl Plan {
    /// What it changes apart from its pages.
    #[inline]
    pub(super) fn reservation_for<'b>(
        &self,
        context: &Context<'b>,
        inode: &'b Ref<Inode>,
    ) -> Result<MetadataReservation<'b>> {
        let mut reservation = MetadataReservation::for_inode(context, inode)?;
        reservation.counts.split_extents += u64::from(self.splits_extent);
        Ok(reservation)
    }

    /// `EPERM` if the file is sealed against a change that `writes`, and gives it the size that `resize` does.
    #[inline]
    pub(super) fn require_unsealed(
        &self,
        writes: bool,
        resize: impl FnOnce(u64) -> u64,
    ) -> crate::Result<()> {
        if self.seals == Seals::SEAL {
            return Ok(());
        }
        let is_sealed = writes && self.seals.intersects(Seals::WRITES)
            || self.seals.intersects(Seals::against_resize(self.size, resize(self.size)));
        if is_sealed { Err(Errno::EPERM) } else { Ok(()) }
    }

    fn take_base(&mut self, index: u64) -> Option<Page> {
        let position = self.bases.iter().position(|(held, _)| *held == index)?;
        Some(self.bases.swap_remove(position).1)
    }

    fn pay_for(&self, page: &Page) -> core::result::Result<(), OutOfMemory> {
        self.payer.as_ref().map_or(Ok(()), |payer| payer.pay_for(page, PageKind::Shared))
    }

    /// `None` for want of memory. With no base the page is a hole, and stays one.
    pub(super) fn zero_within_a_page(&mut self, target: &mut Target<'_, Content>) -> Option<()> {
        (self.bases.is_empty() || self.overwrite(target, Fill::Zeros) == self.bytes.end).then_some(())
    }

    /// Writes the planned bytes, and gives the offset that it got to.
    pub(super) fn overwrite(&mut self, target: &mut Target<'_, Content>, fill: Fill<'_>) -> u64 {
        let (Target::InPlace { committed, .. } | Target::Shadow { committed, .. }) = target;
        committed.unmap(pages_of(&self.bytes));
        let set = match target {
            Target::InPlace { committed, .. } => &mut committed.cached,
            Target::Shadow { shadow, .. } => &mut shadow.pages,
        };
        let failed_at = pages_of(&self.bytes).find(|&index| self.overwrite_page(set, index, fill).is_err());
        let end = failed_at.map_or(self.bytes.end, |index| self.bytes.start.max(index * PAGE));
        if let Target::InPlace { committed, others } = target {
            others.iter().for_each(|shadow| committed.patch(shadow, &(self.bytes.start..end)));
        }
        end
    }

    fn overwrite_page(
        &mut self,
        set: &mut PageSet,
        index: u64,
        fill: Fill<'_>,
    ) -> core::result::Result<(), OutOfMemory> {
        let part = part_of(index, &self.bytes);
        let position = (index * PAGE + part.start as u64 - self.bytes.start) as usize;
        let base = self.take_base(index);
        let ready_made = match fill {
            Fill::Data(data) if base.is_none() => data.page_in_place(position, &part),
            _ => None,
        };
        let page = match (ready_made, base) {
            (Some(page), _) => {
                page.zero(0..part.start);
                page.zero(part.end..PAGE_SIZE);
                page.clone()
            }
            (None, None) => Page::zeroed()?,
            (None, Some(base)) => exclusive(set, index, base)?,
        };
        self.pay_for(&page)?;
        match fill {
            Fill::Data(_) if ready_made.is_some() => {}
            Fill::Data(data) => data.copy_to(position, &page, part),
            Fill::Zeros => page.zero(part),
            Fill::Same => {}
        }
        let slot = set.modify(index, self.reservation.as_mut());
        (slot.page, slot.mapped_writable, slot.fresh) = (Some(page), false, slot.fresh || self.is_shadow);
        Ok(())
    }

    /// Makes the one planned page dirty, for a program to store to in place, and gives it.
    pub(super) fn open_for_stores(
        &mut self,
        target: Target<'_, Content>,
    ) -> core::result::Result<Page, OutOfMemory> {
        let index = self.bytes.start / PAGE;
        let (committed, shadow) = match target {
            Target::InPlace { committed, .. } => (committed, None),
            Target::Shadow { committed, shadow } => (committed, Some(shadow)),
        };
        let is_own = shadow.as_ref().is_none_or(|shadow| shadow.pages.slots.contains_key(&index));
        let page = match self.take_base(index) {
            Some(base) if is_own => base,
            base => {
                committed.unmap(index..index + 1);
                base.map_or_else(Page::zeroed, |base| base.duplicate())?
            }
        };
        self.pay_for(&page)?;
        let slot = shadow
            .map_or(&mut committed.cached, |shadow| &mut shadow.pages)
            .modify(index, self.reservation.as_mut());
        (slot.page, slot.mapped_writable, slot.fresh) =
            (Some(page.clone()), true, slot.fresh || self.is_shadow);
        Ok(page)
    }
}

/// Makes the file at least `size` long.
pub(super) fn grow(target: Target<'_, Content>, size: u64) {
    match target {
        Target::InPlace { committed, .. } => committed.size = committed.size.max(size),
        Target::Shadow { committed, shadow } if size > size_of(committed, Some(shadow)) => {
            shadow.size = Some(size)
        }
        Target::Shadow { .. } => {}
    }
}

/// `base` itself if only `set` holds it, and otherwise a copy.
fn exclusive(set: &mut PageSet, index: u64, base: Page) -> core::result::Result<Page, OutOfMemory> {
    let Some(held) =
        set.slots.get(&index).and_then(|slot| slot.page.as_ref()).filter(|held| held.is_same(&base))
    else {
        return base.duplicate();
    };
    drop(base);
    if held.is_unique() { Ok(held.clone()) } else { held.duplicate() }
}
