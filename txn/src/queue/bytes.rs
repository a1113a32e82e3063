//! A buffer of bytes in pages, so that they are copied to and from programs with no lock held.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_sync::{PAGE_SIZE, Page};

use super::Buffer;

#[derive(Clone)]
pub struct Chunk {
    pub page: Page,
    pub range: Range<usize>,
}

impl Chunk {
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = alloc::vec![0; self.range.len()];
        self.page.read(self.range.start, &mut bytes);
        bytes
    }
}

#[derive(Default)]
pub struct Bytes {
    chunks: VecDeque<Chunk>,
    len: usize,
}

#[expect(clippy::len_without_is_empty, reason = "`Buffer` has it")]
impl Bytes {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn pages(&self) -> usize {
        self.chunks.len()
    }

    pub fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.chunks.iter()
    }

    /// Up to `limit` bytes, of one page.
    #[inline(always)]
    pub fn pop_front(&mut self, limit: usize) -> Option<Chunk> {
        let first = self.chunks.front_mut()?;
        let range = first.range.start..first.range.end.min(first.range.start.saturating_add(limit));
        self.len -= range.len();
        if range == first.range {
            return self.chunks.pop_front();
        }
        first.range.start = range.end;
        Some(Chunk { page: first.page.clone(), range })
    }
}

impl Buffer for Bytes {
    type Item = Chunk;

    #[inline]
    fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn bytes(&self) -> usize {
        self.pages() * PAGE_SIZE
    }

    fn cost(_: &Chunk) -> usize {
        PAGE_SIZE
    }

    #[inline(always)]
    fn push_back(&mut self, chunk: Chunk) {
        let len = chunk.range.len();
        self.len += len;
        match self.chunks.back_mut() {
            Some(last) if last.page.is_same(&chunk.page) && last.range.end == chunk.range.start => {
                last.range.end += len
            }
            // Whoever else holds the page may be using the bytes beyond.
            Some(last) if last.range.end + len <= PAGE_SIZE && last.page.is_unique() => {
                last.page.copy_from(last.range.end, &chunk.page, chunk.range);
                last.range.end += len;
            }
            _ if len == 0 => {}
            _ => self.chunks.push_back(chunk),
        }
    }

    fn push_front(&mut self, chunk: Chunk) {
        self.len += chunk.range.len();
        match self.chunks.front_mut() {
            Some(first) if first.page.is_same(&chunk.page) && first.range.start == chunk.range.end => {
                first.range.start = chunk.range.start
            }
            _ if chunk.range.is_empty() => {}
            _ => self.chunks.push_front(chunk),
        }
    }

    fn append(&mut self, later: &mut Self) {
        self.len += core::mem::take(&mut later.len);
        self.chunks.append(&mut later.chunks);
    }
}
