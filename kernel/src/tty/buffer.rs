//! What a terminal's two queues hold.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use escrow_txn::queue::{Buffer, Guard, HasQueue, View};

use crate::Result;

/// What the slaves may read.
pub type Input = TtyBuffer<Char>;
/// What the master may read.
pub type Output = TtyBuffer<u8>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Char {
    Plain(u8),
    LineEnd(u8),
    FileEnd,
}

#[derive(Clone)]
pub struct TtyBuffer<T> {
    pub items: VecDeque<T>,
    /// Where output leaves the cursor. It travels with the bytes, so that an abort drops both.
    pub column: Option<usize>,
}

impl<T> Default for TtyBuffer<T> {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl<T> From<Vec<T>> for TtyBuffer<T> {
    fn from(items: Vec<T>) -> Self {
        Self { items: items.into(), column: None }
    }
}

impl<T: Copy + Send + 'static> Buffer for TtyBuffer<T> {
    type Item = Self;

    fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    fn bytes(&self) -> usize {
        self.items.len() * size_of::<T>()
    }

    fn cost(item: &Self) -> usize {
        item.bytes()
    }

    fn push_back(&mut self, mut item: Self) {
        self.append(&mut item);
    }

    fn push_front(&mut self, item: Self) {
        item.items.into_iter().rev().for_each(|item| self.items.push_front(item));
    }

    fn append(&mut self, later: &mut Self) {
        self.items.append(&mut later.items);
        self.column = later.column.or(self.column);
    }
}

/// How many items the viewer could read.
pub fn len<T: Copy + Send + 'static>(view: &View<'_, TtyBuffer<T>>) -> usize {
    view.parts().map(|part| part.items.len()).sum()
}

/// How many items count against the capacity.
pub fn shared_len<T: Copy + Send + 'static>(view: &View<'_, TtyBuffer<T>>) -> usize {
    view.sum_shared(|part| part.items.len())
}

/// Where the viewer's next byte of output lands.
pub fn column(view: &View<'_, Output>) -> usize {
    view.shared().chain(view.held()).filter_map(|part| part.column).last().unwrap_or(0)
}

/// Takes up to `count` items.
pub fn read<T: Copy + Send + 'static>(
    mut queue: Guard<'_, impl HasQueue<TtyBuffer<T>>, TtyBuffer<T>>,
    count: usize,
) -> Result<Vec<T>> {
    let mut all = Vec::new();
    while all.len() < count {
        let left = count - all.len();
        match queue.read(|part| Some(Vec::from_iter(part.items.drain(..left.min(part.items.len()))).into())) {
            Ok(Some(taken)) => all.extend(taken.item.items),
            Err(errno) if all.is_empty() => return Err(errno),
            _ => break,
        }
        queue.wake();
    }
    Ok(all)
}
