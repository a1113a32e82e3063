//! Which of a file's pages have blocks, where the file system has unwritten extents.
//!
//! A preallocation waits in memory as a range of pages, with its blocks reserved. Write-back then gives blocks to
//! whatever is still a hole there.

use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::{Extent, FileFlags};
use escrow_sync::{Ref, cond_resched};
use escrow_txn::RangeSet;

use super::content::{ContentShadow, END};
use super::{Content, PAGE};
use crate::{Context, Inode, Result};

/// Preallocations that are not stored yet.
#[derive(Default)]
pub(super) struct Unwritten {
    pub pages: RangeSet,
    /// About how many of them had no blocks before, for `stat`.
    pub count: u64,
}

impl Unwritten {
    pub fn add(&mut self, pages: Range<u64>, count: u64) {
        self.pages.insert(pages);
        self.count += count;
    }

    pub fn count_within(&self, pages: Range<u64>) -> u64 {
        self.count.min(self.pages.within(pages).map(|part| part.end - part.start).sum())
    }

    pub fn remove(&mut self, pages: Range<u64>) {
        self.count -= self.count_within(pages.clone());
        self.pages.remove(pages);
    }
}

/// What a page has on the disk. The least of its blocks counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Blocks {
    Lacking,
    Unwritten,
    Written,
}

/// Whether `set` has `index`. It lowers `end` to where that changes.
fn has(set: &RangeSet, index: u64, end: &mut u64) -> bool {
    let next = set.at_or_after(index).unwrap_or(END..END);
    *end = (*end).min(if next.start > index { next.start } else { next.end });
    next.start <= index
}

/// The same for the pages that a truncation has cut off.
fn is_cut(truncated_to: Option<u64>, index: u64, end: &mut u64) -> bool {
    let first = truncated_to.map_or(END, |size| size.div_ceil(PAGE));
    if index < first {
        *end = first.min(*end);
    }
    index >= first
}

impl Content {
    /// Whether the disk's map says what blocks this page has.
    pub(super) fn is_mapped_on_disk(&self, index: u64, end: &mut u64) -> bool {
        let is_punched = self.punched.as_ref().is_some_and(|punched| has(&punched.all, index, end));
        let known = if self.has_stored_map { self.truncated_to } else { Some(self.stored_pages * PAGE) };
        !is_punched && !is_cut(known, index, end)
    }

    /// Whether a page has blocks or a reservation for them, or `None` if only the disk knows.
    fn has_blocks(&self, shadow: Option<&ContentShadow>, index: u64, end: &mut u64) -> Option<bool> {
        if let Some(own) = shadow {
            if has(&own.pages.dirty, index, end)
                || own.unwritten.as_ref().is_some_and(|it| has(&it.pages, index, end))
            {
                return Some(true);
            } else if is_cut(own.truncated_to, index, end)
                || own.punched.as_ref().is_some_and(|it| has(it, index, end))
            {
                return Some(false);
            }
        }
        let is_pending =
            self.punched.as_ref().is_some_and(|punched| has(&punched.unwritten.pages, index, end));
        if is_pending || has(&self.cached.dirty, index, end) {
            return Some(true);
        }
        (!self.is_mapped_on_disk(index, end)).then_some(false)
    }
}

impl Inode {
    /// Whether it can have unwritten extents. That never changes.
    pub(super) fn has_extents(&self) -> bool {
        self.sb
            .file_flags
            .of_new_files
            .intersection(self.access.glance(None).flags)
            .contains(FileFlags::EXTENTS)
    }

    /// With a later page up to which all are alike.
    pub(super) fn stored_blocks(&self, index: u64) -> Result<(Blocks, u64)> {
        let (mut least, mut offset) = (Blocks::Written, index * PAGE);
        loop {
            let Extent { end, disk_offset, is_unwritten } = self.sb.fs.extent_at(self.ino, offset)?;
            let blocks = if is_unwritten { Blocks::Unwritten } else { Blocks::Written };
            least = least.min(disk_offset.map_or(Blocks::Lacking, |_| blocks));
            if end >= (index + 1) * PAGE {
                return Ok((least, if offset == index * PAGE { end / PAGE } else { index + 1 }));
            }
            offset = end;
        }
    }
}

impl Context<'_> {
    /// Visits `pages` in runs, each with whether it is sure to have blocks. The caller has claimed them.
    pub(super) fn survey_blocks(
        &self,
        inode: &Inode,
        mut pages: Range<u64>,
        mut visit: impl FnMut(Range<u64>, bool) -> Result<()>,
    ) -> Result<()> {
        while !pages.is_empty() {
            cond_resched();
            let (index, mut end) = (pages.start, pages.end);
            let known = inode.content.with_shadow(self.view(), |content, shadow| {
                content.has_blocks(shadow.map(|own| &*own.0), index, &mut end)
            });
            let ask = || inode.stored_blocks(index).map(|(blocks, until)| (blocks != Blocks::Lacking, until));
            let (has_blocks, until) = known.map_or_else(ask, |known| Ok((known, END)))?;
            pages.start = end.min(until);
            visit(index..pages.start, has_blocks)?;
        }
        Ok(())
    }

    /// `FIEMAP`: visits the committed file's extents from `offset` on, each with its start, until `visit` gives
    /// false. It is told of the file's last. `EOPNOTSUPP` if the caller's transaction has changed the file.
    pub fn map_extents(
        &self,
        inode: &Ref<Inode>,
        mut offset: u64,
        mut visit: impl FnMut(u64, Extent, bool) -> Result<bool>,
    ) -> Result<()> {
        if inode.sb.is_volatile() || self.view().is_some_and(|own| inode.content.has_shadow(own)) {
            return Err(Errno::EOPNOTSUPP);
        }
        self.vfs.write_back(&inode.sb);
        if !inode.content.view(None, |content, _| content.has_stored_map || content.stored_pages != 0) {
            return Ok(());
        }
        let mut previous = None;
        while offset < END {
            cond_resched();
            let extent = inode.sb.fs.extent_at(inode.ino, offset)?;
            if extent.disk_offset.is_some()
                && let Some((start, before)) = previous.replace((offset, extent))
                && !visit(start, before, false)?
            {
                return Ok(());
            }
            offset = extent.end;
        }
        previous.map_or(Ok(()), |(start, last)| visit(start, last, true).map(drop))
    }
}
