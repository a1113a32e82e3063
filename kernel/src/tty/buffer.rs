//! What a terminal's two queues hold. A transaction can hold much, so it is kept in small pieces.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use escrow_txn::queue::{Buffer, Guard, HasQueue, View};

use crate::Result;

/// Pieces are joined up to this many items.
const PIECE_LEN: usize = 4096;
/// What a piece is taken to cost besides its items.
const PIECE_BYTES: usize = 128;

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

pub struct TtyBuffer<T> {
    pieces: VecDeque<VecDeque<T>>,
    len: usize,
    column: Option<usize>,
}

#[derive(Clone)]
pub struct Piece<T> {
    pub items: Vec<T>,
    /// Where output leaves the cursor. It travels with the bytes, so that an abort drops both.
    pub column: Option<usize>,
}

impl<T> From<Vec<T>> for Piece<T> {
    fn from(items: Vec<T>) -> Self {
        Self { items, column: None }
    }
}

impl<T> Default for TtyBuffer<T> {
    fn default() -> Self {
        Self { pieces: VecDeque::new(), len: 0, column: None }
    }
}

impl<T> TtyBuffer<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.pieces.iter().flatten()
    }

    fn pop_front(&mut self, limit: usize) -> Option<Piece<T>> {
        let items: Vec<T> = match self.pieces.front_mut()? {
            first if first.len() > limit => first.drain(..limit).collect(),
            _ => self.pieces.pop_front()?.into(),
        };
        self.len -= items.len();
        Some(items.into())
    }
}

impl<T: Copy + Send + 'static> Buffer for TtyBuffer<T> {
    type Item = Piece<T>;

    fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn bytes(&self) -> usize {
        self.len * size_of::<T>() + self.pieces.len() * PIECE_BYTES
    }

    fn cost(piece: &Piece<T>) -> usize {
        size_of_val(&piece.items[..]) + PIECE_BYTES
    }

    fn push_back(&mut self, Piece { items, column }: Piece<T>) {
        (self.len, self.column) = (self.len + items.len(), column.or(self.column));
        match self.pieces.back_mut() {
            _ if items.is_empty() => {}
            Some(last) if last.len() + items.len() <= PIECE_LEN => last.extend(items),
            _ => self.pieces.push_back(items.into()),
        }
    }

    fn push_front(&mut self, piece: Piece<T>) {
        self.len += piece.items.len();
        self.pieces.push_front(piece.items.into());
    }

    fn append(&mut self, later: &mut Self) {
        (self.len, self.column) = (self.len + core::mem::take(&mut later.len), later.column.or(self.column));
        self.pieces.append(&mut later.pieces);
    }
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
        match queue.read(|part| part.pop_front(count - all.len())) {
            Ok(Some(taken)) if all.is_empty() => all = taken.item.items,
            Ok(Some(taken)) => all.extend(taken.item.items),
            Err(errno) if all.is_empty() => return Err(errno),
            _ => break,
        }
        queue.wake();
    }
    Ok(all)
}

/// Reads all that there is, and drops it.
pub fn flush<T: Copy + Send + 'static>(
    mut queue: Guard<'_, impl HasQueue<TtyBuffer<T>>, TtyBuffer<T>>,
) -> Result<()> {
    queue.wake();
    while queue.read(|part| part.pop_front(usize::MAX))?.is_some() {}
    Ok(())
}
