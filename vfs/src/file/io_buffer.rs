//! Data on its way in or out of a file.
//!
//! A program's memory is never touched inside a call, where a page fault could wait for the call itself.
//! A write is gathered into pages first, and whole ones then become the file's own, with no second copy.
//! A read hands out the file's pages, which nobody overwrites while they are held.

use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::Transfer;
use escrow_sync::{OutOfMemory, PAGE_SIZE, Page, cond_resched};
use smallvec::SmallVec;

use super::page_cache::PAGES_AT_ONCE;
use crate::Result;
use crate::reclaim::with_reclaim;

/// The most that one call of the VFS reads or writes. See `large_io.rs` for more.
pub const MAX_ATOMIC_IO: usize = 4 << 20;

/// Splits `len` bytes that start `skew` into a page into the parts of successive pages.
fn parts(skew: usize, len: usize) -> impl Iterator<Item = Range<usize>> {
    let end = if len == 0 { 0 } else { skew + len };
    (0..end).step_by(PAGE_SIZE).map(move |start| skew.saturating_sub(start)..(end - start).min(PAGE_SIZE))
}

pub struct Incoming {
    pages: SmallVec<[Page; 4]>,
    skew: usize,
    len: usize,
}

impl Incoming {
    /// Has `fill` put `len` bytes, in order, in the given parts of pages. It works best if they end up at
    /// `likely_offset`. A failure after the first page only cuts the data short.
    pub fn gather(
        likely_offset: u64,
        len: usize,
        mut fill: impl FnMut(&Page, Range<usize>) -> Result<()>,
    ) -> Result<Self> {
        let mut data = Self { pages: SmallVec::new(), skew: likely_offset as usize % PAGE_SIZE, len: 0 };
        for part in parts(data.skew, len.min(MAX_ATOMIC_IO)) {
            let page = with_reclaim(|| Page::unfilled().map_err(|_| Errno::ENOMEM));
            match page.and_then(|page| fill(&page, part.clone()).map(|()| page)) {
                Ok(page) => data.pages.push(page),
                Err(errno) if data.len == 0 => return Err(errno),
                Err(_) => break,
            }
            data.len += part.len();
            if data.pages.len().is_multiple_of(PAGES_AT_ONCE) {
                cond_resched();
            }
        }
        Ok(data)
    }

    /// A copy, which is made within a call and so reclaims nothing.
    pub(super) fn copy_of(data: &Outgoing) -> core::result::Result<Self, OutOfMemory> {
        let copy = |page: &Option<Page>| {
            (cond_resched(), page.as_ref().map_or_else(Page::zeroed, Page::duplicate)).1
        };
        Ok(Self {
            pages: data.pages.iter().map(copy).collect::<core::result::Result<_, _>>()?,
            skew: data.skew,
            len: data.len,
        })
    }

    /// A copy of neighbouring transfers that are bound for `offset`. It too reclaims nothing.
    pub(super) fn of_transfers(
        offset: u64,
        transfers: &[Transfer],
    ) -> core::result::Result<Self, OutOfMemory> {
        let mut data = Self { pages: SmallVec::new(), skew: offset as usize % PAGE_SIZE, len: 0 };
        for Transfer { page, range, .. } in transfers {
            let mut from = range.start;
            for part in parts((data.skew + data.len) % PAGE_SIZE, range.len()) {
                if part.start == 0 || data.pages.is_empty() {
                    data.pages.push(Page::unfilled()?);
                }
                data.pages[data.pages.len() - 1].copy_from(part.start, page, from..from + part.len());
                from += part.len();
            }
            data.len += range.len();
        }
        Ok(data)
    }

    pub fn from_bytes(likely_offset: u64, mut bytes: &[u8]) -> Result<Self> {
        Self::gather(likely_offset, bytes.len(), |page, part| {
            page.write(part.start, bytes.split_off(..part.len()).ok_or(Errno::EINVAL)?);
            Ok(())
        })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The page that holds the bytes from `position` on at exactly `part`, and nothing else of the data.
    pub(super) fn page_in_place(&self, position: usize, part: &Range<usize>) -> Option<&Page> {
        let at = self.skew + position;
        (at % PAGE_SIZE == part.start).then(|| &self.pages[at / PAGE_SIZE])
    }

    pub(super) fn copy_to(&self, position: usize, page: &Page, part: Range<usize>) {
        let at = self.skew + position;
        let mut offset = part.start;
        for (source, piece) in self.pages[at / PAGE_SIZE..].iter().zip(parts(at % PAGE_SIZE, part.len())) {
            page.copy_from(offset, source, piece.clone());
            offset += piece.len();
        }
    }
}

#[derive(Clone, Default)]
pub struct Outgoing {
    /// `None` is a hole.
    pub(super) pages: SmallVec<[Option<Page>; 4]>,
    pub(super) skew: usize,
    pub(super) len: usize,
}

impl Outgoing {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The data in order, as parts of pages. Where there is no page it is zeros.
    pub fn parts(&self) -> impl Iterator<Item = (Option<&Page>, Range<usize>)> {
        self.pages.iter().map(Option::as_ref).zip(parts(self.skew, self.len))
    }

    /// `into` has room for all of it.
    pub fn copy_to(&self, into: &mut [u8]) {
        let mut done = 0;
        for (page, part) in self.parts() {
            let into = &mut into[done..done + part.len()];
            match page {
                Some(page) => page.read(part.start, into),
                None => into.fill(0),
            }
            done += part.len();
        }
    }
}
