//! An inode's log: a chain of pages, each a line that points to the next and 63 lines of entries.
//!
//! No tail is stored. A page is blank before it joins the chain, each thread claims its own lines and later
//! marks its own entry, and a scan looks at every line. So an entry with no mark hides none that follows.

use alloc::vec::Vec;

use escrow_fs_api::{CACHE_LINE, Ino};
use escrow_sync::{PAGE_SIZE, SpinLock, cond_resched};

use crate::Pmem;
use crate::error::{Result, ensure};
use crate::format::entry::{Entry, MAX_LINES};
use crate::format::{LAST_PAGE, LINE, MARK, PAGE, head_of, offset_of, value};
use crate::journal::Journal;
use crate::nvdimm::{Fence, Nvdimm};
use crate::space::Pages;

const LINES_PER_PAGE: u64 = PAGE / LINE;
/// A page is left for the next only when an entry does not fit, so it holds this many lines at least.
pub const LINES_IN_A_FULL_PAGE: u64 = LINES_PER_PAGE - MAX_LINES as u64;

#[derive(Default)]
pub struct Log {
    pub pages: Vec<u32>,
    /// At the end of the last page.
    spare_lines: u64,
    /// Those that are marked, or are about to be.
    pub entries: u64,
}

/// The entries of the last transaction or two that a crash left with no mark, by their offsets.
#[derive(Default)]
pub struct Unmarked {
    pub committed: Vec<u64>,
    pub dropped: Vec<u64>,
}

impl Log {
    /// How many pages it would have with these, if it has any now.
    pub fn pages_with(log: &SpinLock<Self>, entries: &[Entry]) -> Option<u64> {
        let (mut pages, mut spare) = {
            let log = log.lock();
            (Some(log.pages.len() as u64).filter(|&pages| pages != 0)?, log.spare_lines)
        };
        for lines in entries.iter().map(Entry::lines) {
            cond_resched();
            if lines > spare {
                (pages, spare) = (pages + 1, LINES_PER_PAGE - 1);
            }
            spare -= lines;
        }
        Some(pages)
    }

    /// Takes the next lines, and gives their offset. Where that takes a new page, which is then blank and
    /// flushed, `link` gets the last page if there is one, and the new one.
    fn claim_with(
        &mut self,
        fs: &Pmem,
        lines: u64,
        link: impl FnOnce(Option<u32>, u32),
    ) -> escrow_fs_api::Result<u64> {
        if lines > self.spare_lines {
            static BLANK: [u8; PAGE_SIZE] = [0; PAGE_SIZE];
            let page = fs.pools.take(1)?.start;
            fs.nvdimm.put(offset_of(page), &BLANK);
            fs.nvdimm.put_word(offset_of(page), LAST_PAGE);
            link(self.pages.last().copied(), page);
            self.pages.push(page);
            self.spare_lines = LINES_PER_PAGE - 1;
        }
        let offset = offset_of(self.pages[self.pages.len() - 1]) + PAGE - self.spare_lines * LINE;
        self.spare_lines -= lines;
        self.entries += 1;
        Ok(offset)
    }

    /// Takes lines for the caller to fill and mark with no lock. The way to them is durable.
    pub fn claim(&mut self, fs: &Pmem, ino: Ino, lines: u64) -> escrow_fs_api::Result<u64> {
        self.claim_with(fs, lines, |last, page| {
            fs.nvdimm.fence(Fence::LogPages);
            fs.nvdimm.put_word(last.map_or(head_of(ino), offset_of), page);
            fs.nvdimm.fence(Fence::NextPage);
        })
    }

    /// A durable log of marked entries, to which nothing points.
    pub fn write(fs: &Pmem, entries: impl Iterator<Item = Entry>) -> escrow_fs_api::Result<Self> {
        let mut log = Self::default();
        let link = |last: Option<u32>, page| {
            last.into_iter().for_each(|last| fs.nvdimm.put_word(offset_of(last), page))
        };
        for entry in entries {
            let offset = log.claim_with(fs, entry.lines(), link)?;
            fs.nvdimm.put(offset, entry.encode(offset, MARK).bytes());
        }
        fs.nvdimm.fence(Fence::LogPages);
        Ok(log)
    }

    /// Visits the committed entries in order, and takes the log's pages out of `free`.
    pub fn scan(
        nvdimm: &Nvdimm,
        journal: &Journal,
        mut page: u32,
        free: &mut Pages,
        unmarked: &mut Unmarked,
        mut visit: impl FnMut(Entry) -> Result<()>,
    ) -> Result<Self> {
        let (mut log, mut lines) = (Self::default(), [[0; CACHE_LINE]; LINES_PER_PAGE as usize]);
        loop {
            cond_resched();
            free.claim(page..page.saturating_add(1))?;
            log.pages.push(page);
            nvdimm.device.read(offset_of(page), lines.as_flattened_mut());
            let first_word = |line: u64| core::array::from_fn(|at| lines[line as usize][at]);
            let mut end = 1;
            for line in 1..LINES_PER_PAGE {
                let offset = offset_of(page) + line * LINE;
                let mark = value(offset, first_word(line), "wrong checksum in a commit mark")?;
                ensure(mark == 0 || line >= end, "two log entries overlap")?;
                match mark {
                    0 => continue,
                    MARK => {}
                    pending if journal.has_committed(pending)? => unmarked.committed.push(offset),
                    _ => {
                        unmarked.dropped.push(offset);
                        continue;
                    }
                }
                let entry = Entry::decode(offset, &lines[line as usize..])?;
                (end, log.entries) = (line + entry.lines(), log.entries + 1);
                visit(entry)?;
            }
            log.spare_lines = LINES_PER_PAGE - end;
            match value(offset_of(page), first_word(0), "wrong checksum in a log page")? {
                LAST_PAGE => return Ok(log),
                next => page = next,
            }
        }
    }
}
