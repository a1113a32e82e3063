//! What an inode's committed entries add up to, in DRAM. A commit and a mount both get there by [`Index::apply`].

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::iter::successors;
use core::ops::{Bound, Range};

use escrow_fs_api::{Attributes, Ino, Kind, Usage};
use escrow_sync::{ReadMostly, cond_resched};
use rangemap::RangeMap;

use crate::format::entry::{ATTRIBUTE_LINES, END, Entry, name_lines};
use crate::format::external::ExternalPage;
use crate::format::{PAGE, offset_of};
use crate::log::LINES_IN_A_FULL_PAGE;
use crate::space::SpaceUsed;

#[derive(Default)]
pub struct Index {
    /// `None` where there is no such inode.
    pub attributes: Option<Attributes>,
    pub names: BTreeMap<Arc<[u8]>, (Ino, Kind)>,
    name_lines: u64,
    /// For bytes of the file, what to add to their offset, with wrapping, to find them on the device. So
    /// neighbours on both merge. Each extent starts a page.
    extents: RangeMap<u64, u64>,
    data_pages: u64,
    /// A short or a long link.
    pub target: Option<Entry>,
    pub xattrs: Option<ExternalPage>,
}

/// The device's pages that start within these bytes of an extent.
fn pages_at(bytes: Range<u64>, shift: u64) -> Range<u32> {
    let page = |offset: u64| offset.wrapping_add(shift).div_ceil(PAGE) as u32;
    page(bytes.start)..page(bytes.end)
}

impl Index {
    /// Cuts an entry that would replace more than `most` extents, and gives the rest of it. `most` is not zero.
    pub fn split(&self, entry: &mut Entry, most: usize) -> Option<Entry> {
        let (Entry::Data(bytes, _) | Entry::Clear(bytes)) = entry else { return None };
        if self.extents.len() <= most {
            return None;
        }
        let cut = self.extents.overlapping(bytes.clone()).nth(most)?.0.start;
        let (pages, rest) = ((cut - bytes.start) / PAGE, cut..core::mem::replace(&mut bytes.end, cut));
        Some(if let Entry::Data(_, page) = entry {
            Entry::Data(rest, *page + pages as u32)
        } else {
            Entry::Clear(rest)
        })
    }

    /// Adds the pages that it no longer needs to `freed`.
    pub fn apply(&mut self, entry: Entry, freed: &mut Vec<Range<u32>>) {
        match entry {
            Entry::Attributes(attributes) => self.attributes = Some(attributes),
            Entry::Name(name, target) => {
                let lines = name_lines(&name);
                let old = match target {
                    Some(target) => self.names.insert(name, target),
                    None => self.names.remove(&name),
                };
                self.name_lines += lines * u64::from(target.is_some());
                self.name_lines -= lines * u64::from(old.is_some());
            }
            Entry::Data(bytes, page) => {
                self.clear(bytes.start..bytes.end.next_multiple_of(PAGE), freed);
                self.data_pages += (bytes.end - bytes.start).div_ceil(PAGE);
                self.extents.insert(bytes.clone(), offset_of(page).wrapping_sub(bytes.start));
            }
            Entry::Clear(bytes) => self.clear(bytes, freed),
            Entry::ShortLink(_) | Entry::LongLink(_) => self.target = Some(entry),
            Entry::Xattrs(external) => freed.extend(
                core::mem::replace(&mut self.xattrs, external)
                    .map(|old| old.page()..old.page().saturating_add(1)),
            ),
        }
    }

    fn clear(&mut self, bytes: Range<u64>, freed: &mut Vec<Range<u32>>) {
        let before = freed.len();
        let mut overlaps = false;
        for (extent, &shift) in self.extents.overlapping(&bytes) {
            overlaps = true;
            let pages = pages_at(extent.start.max(bytes.start)..extent.end.min(bytes.end), shift);
            freed.extend(Some(pages).filter(|pages| !pages.is_empty()));
        }
        if overlaps {
            self.data_pages -= freed[before..].iter().map(|pages| pages.len() as u64).sum::<u64>();
            self.extents.remove(bytes);
        }
    }

    /// The names after `last`, or all.
    pub fn names_after(&self, last: Option<&[u8]>) -> impl Iterator<Item = (&Arc<[u8]>, &(Ino, Kind))> {
        self.names.range::<[u8], _>((last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
    }

    /// The fewest entries that add up to an index that nobody changes meanwhile. It is locked for one at a time.
    pub fn live_entries(index: &ReadMostly<Self>) -> impl Iterator<Item = Entry> {
        let name_after = |last: Option<&[u8]>| {
            index.read().names_after(last).next().map(|(name, &target)| (name.clone(), target))
        };
        let extent_from = |start: u64| {
            index.read().extents.overlapping(start..END).next().map(|(bytes, &shift)| (bytes.clone(), shift))
        };
        let names = successors(name_after(None), move |(last, _)| name_after(Some(last)));
        let data = successors(extent_from(0), move |(last, _)| extent_from(last.end));
        let own = {
            let index = index.read();
            [
                index.attributes.map(Entry::Attributes),
                index.target.clone(),
                index.xattrs.map(|external| Entry::Xattrs(Some(external))),
            ]
        };
        let names = names.map(|(name, target)| Entry::Name(name, Some(target)));
        let data = data.map(|(bytes, shift)| Entry::Data(bytes.clone(), pages_at(bytes, shift).start));
        own.into_iter().flatten().chain(names).chain(data).inspect(|_| cond_resched())
    }

    /// The lines of `live_entries`.
    pub fn live_lines(&self) -> u64 {
        let small = self.target.as_ref().map_or(0, Entry::lines) + u64::from(self.xattrs.is_some());
        ATTRIBUTE_LINES + small + self.name_lines + self.extents.len() as u64
    }

    fn external_pages(&self) -> impl Iterator<Item = ExternalPage> {
        let link = if let Some(Entry::LongLink(external)) = self.target { Some(external) } else { None };
        link.into_iter().chain(self.xattrs)
    }

    /// Every page but the log's.
    pub fn pages(&self) -> impl Iterator<Item = Range<u32>> {
        let data = self.extents.iter().map(|(bytes, &shift)| pages_at(bytes.clone(), shift));
        data.chain(self.external_pages().map(|external| external.page()..external.page().saturating_add(1)))
    }

    /// As [`Self::pages`], and it frees its memory on the way.
    pub fn into_pages(self) -> impl Iterator<Item = Range<u32>> {
        let external_pages: Vec<_> = self
            .external_pages()
            .map(|external| external.page()..external.page().saturating_add(1))
            .collect();
        self.names.into_iter().for_each(|_| cond_resched());
        let data = self.extents.into_iter().map(|(bytes, shift)| pages_at(bytes, shift));
        data.inspect(|_| cond_resched()).chain(external_pages)
    }

    pub fn space_used(&self) -> SpaceUsed {
        let pages = self.data_pages + self.external_pages().count() as u64;
        self.attributes.map_or_else(SpaceUsed::default, |_| SpaceUsed {
            inodes: 1,
            pages,
            lines: self.live_lines(),
        })
    }

    /// Only a directory counts its log.
    pub fn usage(&self) -> Usage {
        let (size, pages) =
            match (self.attributes.map(|attributes| (attributes.kind, attributes.size)), &self.target) {
                (Some((Kind::Directory, _)), _) => {
                    let log = self.live_lines().div_ceil(LINES_IN_A_FULL_PAGE);
                    (log * PAGE, log)
                }
                (_, Some(Entry::ShortLink(target))) => (target.len() as u64, 0),
                (_, Some(Entry::LongLink(external))) => (external.len() as u64, 0),
                (other, _) => (other.map_or(0, |(_, size)| size), 0),
            };
        Usage { size, sectors: (pages + self.space_used().pages) * (PAGE / 512) }
    }

    /// Where the page of the file that starts at `offset` is on the device, and how many of its bytes count.
    pub fn locate(&self, offset: u64) -> Option<(u64, usize)> {
        let (extent, &shift) = self.extents.get_key_value(&offset)?;
        Some((offset.wrapping_add(shift), (extent.end - offset).min(PAGE) as usize))
    }

    /// The first extent that has any of `bytes`.
    pub fn data_within(&self, bytes: &Range<u64>) -> Option<Range<u64>> {
        self.extents.overlapping(bytes).next().map(|(extent, _)| extent.clone())
    }
}
