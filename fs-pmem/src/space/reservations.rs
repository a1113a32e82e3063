//! Space reservations: no commit of changes within the reserved total runs out of pages.
//!
//! Each live line of a log is charged three times: for itself, for the entry that will replace or remove it,
//! and for its copy while the log is cleaned. A log that would outgrow the first two is cleaned first. So a
//! change that only removes names and updates inodes has been paid for, however large it is.

use core::ops::{Add, Sub};

use escrow_abi::Errno;
use escrow_fs_api::{ChangeCounts, Ino, Result};
use rangemap::RangeSet;

use crate::format::entry::{ATTRIBUTE_LINES, Entry};
use crate::inodes::Inode;
use crate::log::LINES_IN_A_FULL_PAGE;

/// Never reserved: the copy of a log takes up to a page more than it is charged for.
const SLACK: u64 = 1;
/// Upper bounds on the DRAM of the index.
const BYTES_PER_INODE: u64 = size_of::<Inode>() as u64 + 640;
const BYTES_PER_LINE: u64 = 160;

/// The pages that a log may have, with room to replace each of its live lines and to cut its file short.
pub fn max_log_pages(live_lines: u64) -> u64 {
    (2 * live_lines + 1).div_ceil(LINES_IN_A_FULL_PAGE)
}

/// How many inodes fit in this much DRAM.
pub fn max_inodes(memory: u64) -> u64 {
    memory / BYTES_PER_INODE
}

/// The plan of a commit, and what the index grows by.
pub fn memory_to_commit(counts: &ChangeCounts) -> usize {
    // With the heap's rounding, and its place on the device.
    const ENTRY: u64 = size_of::<Entry>() as u64 * 3 / 2 + 8;
    // Its place in three lists and a map, two entries, and the first nodes of its index and its log.
    const INODE: u64 = 280 + 2 * ENTRY + 512;
    let terms = [
        (counts.new_inodes, INODE),
        (counts.changed_inodes, INODE),
        (counts.new_names, ENTRY + BYTES_PER_LINE),
        (counts.changed_names, ENTRY),
        (counts.external_blocks, ENTRY + 32),
        (counts.pages + counts.split_extents, ENTRY + BYTES_PER_LINE),
    ];
    terms.iter().fold(0u64, |sum, &(count, bytes)| sum.saturating_add(count.saturating_mul(bytes))) as usize
}

/// What some inodes take.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct SpaceUsed {
    pub inodes: u64,
    /// All but those of logs.
    pub pages: u64,
    /// The live lines of logs.
    pub lines: u64,
}

impl SpaceUsed {
    fn reserved(counts: &ChangeCounts) -> Self {
        // A new inode may be a short link. A name takes another line for each 44 bytes or more. A page can
        // split an extent.
        let lines = (ATTRIBUTE_LINES + 2) * counts.new_inodes
            + (counts.new_names + counts.new_name_bytes / 44)
            + counts.external_blocks
            + 2 * (counts.pages + counts.split_extents);
        Self { inodes: counts.new_inodes, pages: counts.pages + counts.external_blocks, lines }
    }

    fn charge(self) -> u64 {
        self.pages + self.inodes + (3 * self.lines).div_ceil(LINES_IN_A_FULL_PAGE)
    }

    pub fn memory(self) -> u64 {
        self.inodes * BYTES_PER_INODE + self.lines * BYTES_PER_LINE
    }
}

impl Add for SpaceUsed {
    type Output = Self;

    fn add(self, more: Self) -> Self {
        Self {
            inodes: self.inodes + more.inodes,
            pages: self.pages + more.pages,
            lines: self.lines + more.lines,
        }
    }
}

impl Sub for SpaceUsed {
    type Output = Self;

    fn sub(self, less: Self) -> Self {
        Self {
            inodes: self.inodes - less.inodes,
            pages: self.pages - less.pages,
            lines: self.lines - less.lines,
        }
    }
}

pub struct Reservations {
    pub pages: u64,
    /// The most DRAM for the index.
    memory: u64,
    /// In the committed state.
    pub held: SpaceUsed,
    reserved: ChangeCounts,
    free_numbers: RangeSet<Ino>,
    pub free_inodes: u64,
}

impl Reservations {
    pub fn new(pages: u64, memory: u64, held: SpaceUsed, free_numbers: RangeSet<Ino>) -> Self {
        let free_inodes = free_numbers.iter().map(|numbers| numbers.end - numbers.start).sum();
        Self {
            pages: pages - SLACK,
            memory,
            held,
            reserved: ChangeCounts::default(),
            free_numbers,
            free_inodes,
        }
    }

    /// A piece of work, and the lists of pages of the longest log that there can be, while it is cleaned.
    pub fn working_memory(&self) -> usize {
        (64 << 10) + (self.memory / 128).min(self.pages * 32).min(8 << 20) as usize
    }

    pub fn free_pages(&self) -> u64 {
        self.pages.saturating_sub((self.held + SpaceUsed::reserved(&self.reserved)).charge())
    }

    pub fn reserve(&mut self, counts: ChangeCounts) -> Result<()> {
        if counts.is_huge() {
            return Err(Errno::ENOSPC);
        }
        let mut reserved = self.reserved;
        reserved += counts;
        let total = self.held + SpaceUsed::reserved(&reserved);
        // Pages count towards the memory once they are stored: most of them join an extent, and take none.
        let memory = (self.held + SpaceUsed::reserved(&ChangeCounts { pages: 0, ..reserved })).memory();
        if (counts.grows() || counts.split_extents != 0)
            && (total.charge() > self.pages || memory > self.memory)
        {
            return Err(Errno::ENOSPC);
        }
        self.reserved = reserved;
        Ok(())
    }

    pub fn release(&mut self, counts: ChangeCounts) {
        self.reserved -= counts;
    }

    /// The lowest, which keeps the inodes in DRAM close together.
    pub fn take_number(&mut self) -> Result<Ino> {
        let ino = self.free_numbers.first().ok_or(Errno::ENOSPC)?.start;
        self.free_numbers.remove(ino..ino + 1);
        self.free_inodes -= 1;
        Ok(ino)
    }

    pub fn give_number(&mut self, ino: Ino) {
        self.free_numbers.insert(ino..ino + 1);
        self.free_inodes += 1;
    }
}
