//! Writes that run in parallel on different parts of one file.
//!
//! A plain write over pages that are already dirty changes nothing but their bytes and the file's times. So
//! it needs only its range to itself, shares the file's payloads with the other writers, and locks no stripe
//! of the file. Any other write has the payloads to itself.

use escrow_fs_api::FileFlags;
use escrow_sync::Ref;
use escrow_txn::{Call, Has, Result};

use super::{At, Content, Incoming, PAGE, Seals, pages_of, part_of};
use crate::inode::Stamps;
use crate::{Context, Events, Inode};

impl Content {
    /// The page, if nobody else holds it and it is to be stored anyway.
    #[inline]
    fn open_page(&self, index: u64) -> Option<&escrow_sync::Page> {
        let slot = self.cached.slots.get(&index).filter(|slot| slot.dirty && slot.reserved);
        slot.filter(|slot| slot.staged.is_none())?.page.as_ref().filter(|page| page.is_unique())
    }
}

impl Context<'_> {
    /// Ends the call by writing all of `data`, or else does nothing and gives false.
    #[inline]
    pub(super) fn overwrite_in_parallel(
        &self,
        call: &mut Call<'_>,
        inode: &Ref<Inode>,
        at: At<'_>,
        offset: u64,
        data: &Incoming,
    ) -> Result<bool> {
        if call.transaction().is_some() {
            return Ok(false);
        }
        let bytes = offset..offset.saturating_add(data.len() as u64);
        let range = inode.ranges.write(bytes.clone());
        if !range.is_partial()
            || inode.sb.is_read_only()
            || inode.dirty.precedes(inode.sb.writeback.generation())
            || self.access_after_write(call, inode)?.is_some()
        {
            return Ok(false);
        }
        Inode::forbid(inode, call, FileFlags::IMMUTABLE)?;
        call.depend_on_stripe(Has::<Content>::stripe(&**inode));
        call.depend_on_stripe(Has::<Stamps>::stripe(&**inode));
        let (Some(content), Some(stamps)) = (inode.content.unmarked(), inode.times.unmarked()) else {
            return Ok(false);
        };
        let is_open = |index| content.open_page(index).is_some();
        if bytes.end > content.size
            || content.seals.intersects(Seals::WRITES)
            || !content.mappers.is_empty()
            || !pages_of(&bytes).all(is_open)
        {
            return Ok(false);
        }
        let Some(stamp) = stamps.overwrite_stamp() else {
            drop((content, stamps));
            inode.times.with_committed(Stamps::allow_overwrites);
            return Ok(false);
        };

        let sealed = call.seal()?;
        for (&index, slot) in content.cached.slots.range(pages_of(&bytes)) {
            let part = part_of(index, &bytes);
            let position = (index * PAGE + part.start as u64 - offset) as usize;
            slot.page.iter().for_each(|page| data.copy_to(position, page, part.clone()));
        }
        stamp();
        content.note_change();
        drop((content, stamps, range));
        at.move_to(self, &sealed, bytes.end);
        self.announce(inode, Events::MODIFY);
        Ok(true)
    }
}
