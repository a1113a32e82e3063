//! A queue as one transaction sees it, or as everybody outside does.

use escrow_sync::SpinGuard;

use super::state::{Shadow, State};
use super::{Buffer, Side};
use crate::{Transaction, TxId};

/// It holds the queue's lock.
pub struct View<'a, B> {
    pub(super) state: SpinGuard<'a, State<B>>,
    viewer: Option<&'a Transaction>,
    /// The viewer, unless it created the queue.
    pub(super) holder: Option<&'a Transaction>,
}

/// Where a read takes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Part {
    Unread,
    Run(usize),
    Tail,
    Held,
}

/// Keeps the work for transactions out of the code that plain calls run.
#[inline(never)]
pub(super) fn slowly<R>(work: impl FnOnce() -> R) -> R {
    work()
}

impl<'a, B: Buffer> View<'a, B> {
    #[inline]
    pub(super) fn new(
        state: SpinGuard<'a, State<B>>,
        viewer: Option<&'a Transaction>,
        creator: Option<TxId>,
    ) -> Self {
        Self { state, viewer, holder: viewer.filter(|own| !creator.is_some_and(|creator| own.owns(creator))) }
    }

    #[inline]
    pub(super) fn is_mine(&self, transaction: TxId) -> bool {
        self.viewer.is_some_and(|own| own.owns(transaction))
    }

    #[inline]
    pub(super) fn shadow(&self) -> Option<&Shadow<B>> {
        self.state.shadows.iter().find(|shadow| self.is_mine(shadow.holder))
    }

    /// No open transaction has read or written, so all see the same.
    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        self.state.shadows.is_empty()
    }

    pub(super) fn labelled_parts(&self) -> impl DoubleEndedIterator<Item = (Part, &B)> {
        let (shadow, runs) = (self.shadow(), self.state.runs.iter().enumerate());
        let unread = shadow.map(|own| (Part::Unread, &own.unread));
        let returned =
            runs.filter(|(_, run)| run.reader.is_none()).map(|(at, run)| (Part::Run(at), &run.buffer));
        let held = shadow.map(|own| (Part::Held, &own.held));
        let all = unread.into_iter().chain(returned).chain([(Part::Tail, &self.state.tail)]).chain(held);
        all.filter(|(_, buffer)| !buffer.is_empty())
    }

    /// The first of `labelled_parts`, found more quickly.
    pub(super) fn first_part(&self) -> Option<Part> {
        match self.shadow() {
            _ if !self.state.runs.is_empty() => slowly(|| self.labelled_parts().next().map(|(part, _)| part)),
            Some(own) if !own.unread.is_empty() => Some(Part::Unread),
            _ if !self.state.tail.is_empty() => Some(Part::Tail),
            shadow => shadow.filter(|own| !own.held.is_empty()).map(|_| Part::Held),
        }
    }

    /// All that the viewer could read, in order. None of the parts is empty.
    pub fn parts(&self) -> impl DoubleEndedIterator<Item = &B> {
        self.labelled_parts().map(|(_, buffer)| buffer)
    }

    /// Folds the [parts](Self::parts), and perhaps an empty buffer too.
    #[inline(always)]
    pub fn fold<R>(&self, start: R, add: impl Fn(R, &B) -> R) -> R {
        if self.is_plain() { add(start, &self.state.tail) } else { slowly(|| self.parts().fold(start, add)) }
    }

    /// What anybody could read, which is what counts against a capacity.
    #[inline]
    pub fn shared(&self) -> impl Iterator<Item = &B> {
        let returned = self.state.runs.iter().filter(|run| run.reader.is_none()).map(|run| &run.buffer);
        returned.chain([&self.state.tail])
    }

    /// The sum of `measure` over what is [shared](Self::shared).
    #[inline(always)]
    pub fn sum_shared(&self, measure: impl Fn(&B) -> usize) -> usize {
        if self.state.runs.is_empty() {
            measure(&self.state.tail)
        } else {
            slowly(|| self.shared().map(measure).sum())
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.state.tail.is_empty() && (self.is_plain() || slowly(|| self.first_part().is_none()))
    }

    /// Whether the viewer's writes wait for its commit. If so their reader cannot make room for more, so a
    /// capacity must not stop them. The transaction's budget bounds them.
    #[inline]
    pub fn holds_output(&self) -> bool {
        self.holder.is_some()
    }

    pub fn held(&self) -> Option<&B> {
        self.shadow().map(|own| &own.held)
    }

    pub fn has_held_output(&self) -> bool {
        self.held().is_some_and(|held| !held.is_empty())
    }

    /// Whether the commit of another transaction would add something.
    #[inline]
    pub fn is_held_by_others(&self) -> bool {
        self.state.shadows.iter().any(|shadow| !self.is_mine(shadow.holder) && !shadow.held.is_empty())
    }

    #[inline]
    pub fn is_shut_down(&self, side: Side) -> bool {
        self.state.sides[side as usize].is_shut_down
            || self.shadow().is_some_and(|own| own.has_shut_down[side as usize])
    }

    /// Held output keeps the writing side open, so that it cannot come after the end of the stream.
    #[inline(always)]
    pub fn is_open(&self, side: Side) -> bool {
        let ends = &self.state.sides[side as usize];
        if self.is_plain() && self.state.closed_in.is_empty() {
            return ends.open != 0 && !ends.is_shut_down;
        }
        slowly(|| self.is_open_among_transactions(side))
    }

    fn is_open_among_transactions(&self, side: Side) -> bool {
        let closed =
            self.state.closed_in.iter().filter(|(end, closer)| end.side == side && self.is_mine(*closer));
        self.state.sides[side as usize].open > closed.count() && !self.is_shut_down(side)
            || side == Side::Writing && self.is_held_by_others()
    }

    pub fn times_opened(&self, side: Side) -> u64 {
        self.state.sides[side as usize].times_opened
    }
}
