//! Bytes in order, held in pages, so that they are copied to and from programs with no lock held.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_sync::{PAGE_SIZE, Page};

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
pub struct Queue {
    chunks: VecDeque<Chunk>,
    len: usize,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn pages(&self) -> usize {
        self.chunks.len()
    }

    pub fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.chunks.iter()
    }

    pub fn push_back(&mut self, chunk: Chunk) {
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
            _ => self.chunks.push_back(chunk),
        }
    }

    pub fn push_front(&mut self, chunk: Chunk) {
        self.len += chunk.range.len();
        self.chunks.push_front(chunk);
    }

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

    /// Forgets the last `len` bytes.
    pub fn drop_back(&mut self, mut len: usize) {
        while let Some(last) = self.chunks.back_mut().filter(|_| len != 0) {
            let dropped = len.min(last.range.len());
            (last.range.end, len, self.len) = (last.range.end - dropped, len - dropped, self.len - dropped);
            if last.range.is_empty() {
                self.chunks.pop_back();
            }
        }
    }

    pub fn append(&mut self, mut other: Self) {
        self.len += other.len;
        self.chunks.append(&mut other.chunks);
    }
}
