//! Write-through: overwrites that go straight to a file's log, many at once.
//!
//! Each locks its own range, copies its data to fresh pages, claims its own line of the log, and marks its
//! own entry. Writers of different ranges meet only for the claim, and to update the index.

use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::{ChangeCounts, Fetch, FileSystem, Ino, Result};

use crate::Pmem;
use crate::format::offset_of;
use crate::plan::{FreshPages, Plan, bytes_of};

impl Pmem {
    pub(crate) fn overwrite(&self, ino: Ino, indexes: Range<u64>, fetch: Fetch<'_>) -> Result<()> {
        let count =
            indexes.end.checked_sub(indexes.start).filter(|&count| count != 0).ok_or(Errno::EINVAL)?;
        // The log may take a page more than it is charged for, until it is cleaned.
        let counts = ChangeCounts { pages: count.saturating_add(1), ..ChangeCounts::default() };
        self.reserve(counts)?;
        let outcome = self.replace_pages(ino, indexes, fetch);
        self.release(counts);
        outcome
    }

    fn replace_pages(&self, ino: Ino, indexes: Range<u64>, fetch: Fetch<'_>) -> Result<()> {
        self.begin_writing()?;
        let inode = self.inodes.get(ino)?;
        // It also keeps the size as it is.
        let among_others = inode.appenders.read();
        let size = self.read(ino, |_, attributes| Ok(attributes.size))?;
        let bytes = bytes_of(indexes.start, size)?.start..bytes_of(indexes.end - 1, size)?.end;
        let (mut plan, mut fresh) =
            (Plan::default(), FreshPages::new(self, (indexes.end - indexes.start) as usize));
        let place = |index| {
            let (bytes, page) = (bytes_of(index, size)?, fresh.take()?);
            plan.add_page(bytes.clone(), page);
            Ok((page, (bytes.end - bytes.start) as usize))
        };
        let places = indexes.map(place).collect::<Result<Vec<_>>>()?;

        let mut journal = (plan.entries.len() > 1).then(|| self.journal.lock());
        let range = inode.data.write(bytes);
        let Some(pages) = fetch().filter(|pages| pages.len() == places.len()) else {
            places.into_iter().for_each(|(page, _)| self.pools.give(page..page + 1));
            return Err(Errno::ECANCELED);
        };
        pages
            .into_iter()
            .zip(places)
            .for_each(|(data, (page, len))| self.nvdimm.put_page(offset_of(page), &data, len));
        self.make_durable([(ino, inode, &plan.entries[..])].into_iter(), journal.as_deref_mut(), || {})?;
        let lost_lines = self.apply(inode, &mut plan.entries.into(), usize::MAX);
        drop((range, journal, among_others));
        self.tidy(ino, inode, lost_lines);
        Ok(())
    }
}
