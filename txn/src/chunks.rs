//! A list that grows a page at a time, so that a push never moves or doubles a large block.

use alloc::vec::Vec;

use escrow_sync::PAGE_SIZE;

pub struct ChunkedVec<T> {
    full: Vec<Vec<T>>,
    last: Vec<T>,
}

impl<T> Default for ChunkedVec<T> {
    fn default() -> Self {
        Self::with_capacity(0)
    }
}

impl<T> ChunkedVec<T> {
    const CHUNK: usize = PAGE_SIZE / size_of::<T>();

    pub fn with_capacity(capacity: usize) -> Self {
        Self { full: Vec::new(), last: Vec::with_capacity(capacity) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.full.len() * Self::CHUNK + self.last.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.last.is_empty()
    }

    #[inline]
    pub fn push(&mut self, item: T) {
        if self.last.len() == self.last.capacity() {
            self.grow();
        }
        self.last.push(item);
    }

    fn grow(&mut self) {
        match self.last.len() {
            len if len == Self::CHUNK => {
                self.full.push(core::mem::replace(&mut self.last, Vec::with_capacity(Self::CHUNK)))
            }
            len => self.last.reserve_exact(len.max(4).min(Self::CHUNK - len)),
        }
    }

    pub fn last(&self) -> Option<&T> {
        self.last.last()
    }

    /// The items in order, in slices of at most a page.
    #[inline]
    pub fn chunks(&self) -> impl Iterator<Item = &[T]> {
        self.full.iter().chain([&self.last]).map(Vec::as_slice)
    }

    /// One of [`ChunkedVec::chunks`], for a walk that lets go of its lock between them.
    pub fn chunk(&self, index: usize) -> Option<&[T]> {
        self.full.get(index).or((index == self.full.len()).then_some(&self.last)).map(Vec::as_slice)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.chunks().flatten()
    }

    /// Hands over the items in order, with preemption points if there are many.
    #[inline]
    pub fn consume(self, mut take: impl FnMut(T)) {
        if self.is_empty() {
            return;
        }
        for chunk in self.full {
            for item in chunk {
                take(item);
                escrow_sync::cond_resched();
            }
        }
        self.last.into_iter().for_each(take);
    }

    pub fn into_chunks(self) -> impl Iterator<Item = Vec<T>> {
        self.full.into_iter().chain([self.last])
    }
}
