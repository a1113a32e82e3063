//! The transactional queue, which pipes, sockets, terminals, events and signals are built on.
//!
//! - What a transaction writes is *held*. Its members can read that, and others get it after the commit.
//! - What it reads keeps its place, hidden, and an abort shows it again.
//! - An end that it closes or shuts down counts as closed for its members alone, until the commit.
//! - The transaction that created a queue uses it directly, as a plain call does: an abort leaves no way to it.
//!
//! Nobody conflicts on a queue. It has no capacity of its own: its owner checks that under the [`Guard`].
//!
//! Lock order: a queue, then a transaction's workset.

mod bytes;
mod guard;
mod messages;
mod state;
mod view;

use alloc::sync::Arc;

pub use bytes::{Bytes, Chunk};
use escrow_sync::SpinLock;
pub use guard::{Guard, Taken};
pub use messages::{Message, Messages};
pub use view::View;

use self::state::State;
use crate::{Transaction, TxId};

/// What a queue keeps its items in.
pub trait Buffer: Default + Send + 'static {
    /// What one write adds, or one read takes. A copy is cheap.
    type Item: Clone;

    /// What a transaction is charged for its first use of a queue. With this and `cost` at 0, no use fails.
    const VIEW_BYTES: usize = 256;

    fn is_empty(&self) -> bool;

    /// The memory that it holds.
    fn bytes(&self) -> usize;

    /// The most that `item` can add to `bytes`.
    fn cost(item: &Self::Item) -> usize;

    fn push_back(&mut self, item: Self::Item);

    fn push_front(&mut self, item: Self::Item);

    /// Moves the items of `later` behind its own.
    fn append(&mut self, later: &mut Self);
}

/// An object has one queue for each type of buffer. A transaction that has used it keeps the object in memory.
pub trait HasQueue<B: Buffer>: Send + Sync + Sized + 'static {
    fn queue(&self) -> &Queue<B>;

    /// A reader or a writer may be able to go on. The queue is not locked, but it must not sleep.
    fn wake(&self);

    /// A transaction's held output has just arrived, or else its input has come back. No lock is held.
    fn settled(self: &Arc<Self>, _committed: bool) {
        self.wake();
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Reading,
    Writing,
}

/// One open end, from [`Guard::open`] until [`Guard::close`].
#[derive(PartialEq, Eq)]
pub struct End {
    pub side: Side,
    number: u64,
}

pub struct Queue<B> {
    creator: Option<TxId>,
    state: SpinLock<State<B>>,
}

impl<B: Buffer> Queue<B> {
    /// Give no `creator` if others can reach the queue before that transaction commits.
    pub fn new(creator: Option<TxId>) -> Self {
        Self { creator, state: SpinLock::default() }
    }

    pub fn creator(&self) -> Option<TxId> {
        self.creator
    }

    /// Locks the queue, to look at it as a member of `viewer`, or from outside.
    #[inline]
    pub fn view<'a>(&'a self, viewer: Option<&'a Transaction>) -> View<'a, B> {
        View::new(self.state.lock(), viewer, self.creator)
    }

    /// Locks the queue of `owner`, to use it in `transaction`, or outside.
    #[inline]
    pub fn lock<'a, O: HasQueue<B>>(
        owner: &'a Arc<O>,
        transaction: Option<&'a Transaction>,
    ) -> Guard<'a, O, B> {
        Guard::new(owner, transaction)
    }
}
