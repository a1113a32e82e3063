//! From a change set to log entries. File data goes to fresh pages on the way, under no lock.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::{
    Attributes, ChangeCounts, ChangeSet, Ino, InodeChange, Kind, PageChange, PageData, Result, Staged,
};
use escrow_sync::{PAGE_SIZE, Page, cond_resched};

use crate::Pmem;
use crate::format::entry::{END, Entry, MAX_FILE_SIZE, is_name};
use crate::format::external::{ExternalPage, encode_xattrs};
use crate::format::{PAGE, offset_of};

/// What to do to one inode.
#[derive(Default)]
pub struct Plan {
    pub entries: Vec<Entry>,
    /// It is gone once the entries have committed.
    pub frees: bool,
    /// There will be no more entries than this.
    most: usize,
}

impl Plan {
    /// Covers the bytes of the file whose pages it may free.
    pub fn bytes(&self) -> Option<Range<u64>> {
        let ranges = self.entries.iter().inspect(|_| cond_resched()).filter_map(|entry| match entry {
            Entry::Data(bytes, _) | Entry::Clear(bytes) => Some(bytes.clone()),
            _ => None,
        });
        ranges.reduce(|all, more| all.start.min(more.start)..all.end.max(more.end))
    }

    /// Joins the entry before where it can.
    pub fn add_page(&mut self, bytes: Range<u64>, page: u32) {
        match self.entries.last_mut() {
            Some(Entry::Data(last, first))
                if last.end == bytes.start
                    && offset_of(*first) + (last.end - last.start) == offset_of(page) =>
            {
                last.end = bytes.end
            }
            _ => self.entries.push(Entry::Data(bytes, page)),
        }
    }
}

/// What a file of this size has of a page.
pub fn bytes_of(index: u64, size: u64) -> Result<Range<u64>> {
    let start = index.checked_mul(PAGE).filter(|&start| start < size).ok_or(Errno::EINVAL)?;
    Ok(start..size.min(start + PAGE))
}

/// A known number of fresh pages, in runs as long as can be had.
pub struct FreshPages<'a> {
    fs: &'a Pmem,
    left: usize,
    run: Range<u32>,
}

impl<'a> FreshPages<'a> {
    pub fn new(fs: &'a Pmem, pages: usize) -> Self {
        Self { fs, left: pages, run: 0..0 }
    }

    pub fn take(&mut self) -> Result<u32> {
        if self.run.is_empty() {
            self.run = self.fs.pools.take(self.left)?;
        }
        (self.run.start, self.left) = (self.run.start + 1, self.left - 1);
        Ok(self.run.start - 1)
    }

    /// Takes one, and writes and flushes the first `len` bytes of `data` there.
    pub fn copy(&mut self, data: &Page, len: u64) -> Result<u32> {
        self.take().inspect(|&page| self.fs.nvdimm.put_page(offset_of(page), data, len as usize))
    }
}

/// Makes all the room at once, since a long list that grows takes thrice its size, and long to copy.
fn blank_plans(changes: &ChangeSet) -> BTreeMap<Ino, Plan> {
    let own =
        |change: &InodeChange| (change.ino, 2 + usize::from(change.xattrs.is_some()) + change.pages.len());
    let holes = changes.holes.iter().map(|(ino, _)| (*ino, 1));
    let names = changes.names.iter().map(|change| (change.dir, 1));
    let mut plans: BTreeMap<Ino, Plan> = BTreeMap::new();
    for (ino, entries) in changes.inodes.iter().map(own).chain(holes).chain(names) {
        cond_resched();
        plans.entry(ino).or_default().most += entries;
    }
    for plan in plans.values_mut() {
        cond_resched();
        plan.entries.reserve_exact(plan.most);
    }
    plans
}

fn require(sound: bool) -> Result<()> {
    if sound { Ok(()) } else { Err(Errno::EINVAL) }
}

impl Pmem {
    /// `EINVAL` for what would not mount again.
    pub(crate) fn plan(&self, changes: &ChangeSet) -> Result<BTreeMap<Ino, Plan>> {
        let mut plans = blank_plans(changes);
        for (ino, pages) in changes.holes.iter().filter(|(_, pages)| !pages.is_empty()) {
            cond_resched();
            let bytes = pages.start.saturating_mul(PAGE)..pages.end.saturating_mul(PAGE);
            self.plan_clear(*ino, bytes, plans.entry(*ino).or_default())?;
        }
        for change in &changes.inodes {
            cond_resched();
            self.plan_inode(change, plans.entry(change.ino).or_default())?;
        }
        for change in &changes.names {
            cond_resched();
            require(is_name(&change.name))?;
            plans
                .entry(change.dir)
                .or_default()
                .entries
                .push(Entry::Name(change.name.clone(), change.target));
        }
        for &ino in &changes.freed {
            cond_resched();
            // Recovery frees whatever has no links.
            let attributes = self.read(ino, |_, attributes| Ok(attributes))?;
            let last =
                (attributes.links != 0).then_some(Entry::Attributes(Attributes { links: 0, ..attributes }));
            plans.insert(ino, Plan { entries: last.as_slice().to_vec(), frees: true, most: 1 });
        }
        Ok(plans)
    }

    fn plan_clear(&self, ino: Ino, bytes: Range<u64>, plan: &mut Plan) -> Result<()> {
        self.read(ino, |_, attributes| {
            plan.entries.extend((bytes.start < attributes.size).then_some(Entry::Clear(bytes)));
            Ok(())
        })
    }

    fn plan_inode(&self, change: &InodeChange, plan: &mut Plan) -> Result<()> {
        let kind = change.attributes.kind;
        let size = if kind == Kind::File { change.attributes.size } else { 0 };
        let attributes = Attributes { size, ..change.attributes };
        let (stored, has_xattrs) = {
            let index = self.inodes.get(change.ino)?.index.read();
            (index.attributes, index.xattrs.is_some())
        };
        require(
            size <= MAX_FILE_SIZE && stored.map_or(change.created, |old| !change.created && old.kind == kind),
        )?;
        if stored != Some(attributes) {
            plan.entries.push(Entry::Attributes(attributes));
        }
        if !change.created {
            self.plan_clear(change.ino, change.truncated_to.unwrap_or(END).min(size)..END, plan)?;
        } else if kind == Kind::Symlink {
            let target = change.link_target.as_ref().ok_or(Errno::EINVAL)?;
            plan.entries.push(match target.len() {
                1..=ChangeCounts::SHORT_LINK => Entry::ShortLink(target.clone()),
                _ => Entry::LongLink(self.put_external(target)?),
            });
        }
        match change.xattrs.as_deref() {
            None => {}
            Some([]) => plan.entries.extend(has_xattrs.then_some(Entry::Xattrs(None))),
            Some(xattrs) => {
                let external = self.put_external(&encode_xattrs(xattrs).ok_or(Errno::EINVAL)?)?;
                plan.entries.push(Entry::Xattrs(Some(external)));
            }
        }
        self.plan_pages(&change.pages, size, plan)
    }

    fn plan_pages(&self, pages: &[PageChange], size: u64, plan: &mut Plan) -> Result<()> {
        let copies = pages
            .iter()
            .inspect(|_| cond_resched())
            .filter(|page| !matches!(page.data, PageData::Staged(_)))
            .count();
        let mut fresh = FreshPages::new(self, copies);
        for PageChange { index, data } in pages {
            cond_resched();
            let bytes = bytes_of(*index, size)?;
            let page = match data {
                PageData::Fresh(page) | PageData::InPlace(page) => {
                    fresh.copy(page, bytes.end - bytes.start)?
                }
                &PageData::Staged(Staged(page)) => page as u32,
            };
            plan.add_page(bytes, page);
        }
        Ok(())
    }

    fn put_external(&self, bytes: &[u8]) -> Result<ExternalPage> {
        require((1..=PAGE_SIZE).contains(&bytes.len()))?;
        let page = self.pools.take(1)?.start;
        self.nvdimm.put(offset_of(page), bytes);
        Ok(ExternalPage::new(page, bytes))
    }
}
