//! Finding where a file has holes.

use core::ops::Range;

use escrow_abi::Errno;
use escrow_sync::Ref;
use escrow_txn::{Call, RangeSet, RangeUse, Result};

use super::content::{ContentShadow, END, Located};
use super::{Content, PAGE};
use crate::{Context, Inode};

/// The next page after `index` at which `set` starts or stops.
fn next_edge(set: &RangeSet, index: u64) -> Option<u64> {
    set.at_or_after(index).map(|pages| if pages.start > index { pages.start } else { pages.end })
}

impl Content {
    /// Whether a page is a hole, or `None` if only the disk knows, and a later page up to which all are alike.
    fn hole_or_data_at(&self, shadow: Option<&ContentShadow>, index: u64) -> (Option<bool>, u64) {
        let is_own = shadow.is_some_and(|shadow| shadow.pages.slots.contains_key(&index));
        let is_hole = match self.locate(shadow, index) {
            Located::Hole => Some(true),
            Located::Disk => None,
            _ if !is_own && self.cached.slots.get(&index).is_some_and(|slot| slot.as_read) => None,
            Located::Memory(_) | Located::Staged(_) => Some(false),
        };
        let sets = shadow.map(|shadow| &shadow.pages).into_iter().chain([&self.cached]);
        let slots =
            sets.filter_map(|set| set.slots.range(index..).next().map(|(&next, _)| next.max(index + 1)));
        let punched = shadow.and_then(|shadow| shadow.punched.as_deref()).into_iter();
        let punched = punched.chain(self.punched.as_ref().map(|punched| &punched.all));
        let cut = shadow.and_then(|shadow| shadow.truncated_to).map(|cut| cut.div_ceil(PAGE));
        let edges = slots
            .chain(punched.filter_map(|set| next_edge(set, index)))
            .chain(cut)
            .chain([self.stored_pages]);
        (is_hole, edges.filter(|&edge| edge > index).min().unwrap_or(END))
    }
}

impl Context<'_> {
    /// The first hole, or the first data, in `bytes`, which end with the file.
    pub(super) fn seek_in_data(
        &self,
        call: &mut Call<'_>,
        inode: &Ref<Inode>,
        bytes: Range<u64>,
        wants_hole: bool,
    ) -> Result<u64> {
        call.read(inode, |_: &Content, _| RangeUse::Read(bytes.start..END), |_, _| ())?;
        let transaction = call.transaction().map(|transaction| &**transaction);
        let (mut index, mut on_disk) = (bytes.start / PAGE, (false, 0));
        while index < bytes.end.div_ceil(PAGE) {
            let (known, end) = inode.content.with_shadow(transaction, |content, shadow| {
                content.hole_or_data_at(shadow.map(|own| &*own.0), index)
            });
            if known.is_none() && index >= on_disk.1 {
                on_disk = inode.sb.fs.hole_or_data_at(inode.ino, index)?;
            }
            if known.unwrap_or(on_disk.0) == wants_hole {
                return Ok(bytes.start.max(index * PAGE));
            }
            index = if known.is_some() { end } else { end.min(on_disk.1) };
        }
        if wants_hole { Ok(bytes.end) } else { Err(Errno::ENXIO.into()) }
    }
}
