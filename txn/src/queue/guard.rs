//! Reading and writing a queue, in a transaction or outside.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;
use core::marker::PhantomData;
use core::ops::Deref;

use escrow_abi::Errno;

use super::state::{Shadow, State};
use super::view::{Part, slowly};
use super::{Buffer, End, HasQueue, Message, Messages, Side, View};
use crate::transaction::{Outcome, QueueEntry};
use crate::{Transaction, TxId};

/// It holds the queue's lock. If an item's drop may sleep, the caller keeps a copy for longer than this.
pub struct Guard<'a, O: HasQueue<B>, B: Buffer> {
    view: View<'a, B>,
    /// It comes second, so that it is dropped with the lock released.
    waker: Waker<'a, O, B>,
}

struct Waker<'a, O: HasQueue<B>, B: Buffer> {
    owner: &'a Arc<O>,
    is_due: bool,
    buffer: PhantomData<B>,
}

impl<O: HasQueue<B>, B: Buffer> Drop for Waker<'_, O, B> {
    #[inline]
    fn drop(&mut self) {
        if self.is_due {
            self.owner.wake();
        }
    }
}

pub struct Taken<I> {
    pub item: I,
    /// It was the reader's own held output.
    pub was_held: bool,
}

impl<'a, O: HasQueue<B>, B: Buffer> Deref for Guard<'a, O, B> {
    type Target = View<'a, B>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.view
    }
}

fn settle<O: HasQueue<B>, B: Buffer>(owner: Arc<dyn Any + Send + Sync>, holder: TxId, outcome: Outcome) {
    if let Ok(owner) = owner.downcast::<O>() {
        let spent = owner.queue().state.lock().settle(holder, outcome);
        drop(spent);
        owner.settled(outcome != Outcome::Aborted);
    }
}

impl<'a, O: HasQueue<B>, B: Buffer> Guard<'a, O, B> {
    #[inline]
    pub(super) fn new(owner: &'a Arc<O>, transaction: Option<&'a Transaction>) -> Self {
        let view = owner.queue().view(transaction);
        Self { view, waker: Waker { owner, is_due: false, buffer: PhantomData } }
    }

    /// Has the owner woken once the lock is released. Every change but a read does that by itself.
    #[inline]
    pub fn wake(&mut self) {
        self.waker.is_due = true;
    }

    fn shadow_index(&self) -> Option<usize> {
        self.view.state.shadows.iter().position(|shadow| self.view.is_mine(shadow.holder))
    }

    fn shadow_mut(&mut self) -> Option<&mut Shadow<B>> {
        self.shadow_index().map(|index| &mut self.view.state.shadows[index])
    }

    /// The transaction's shadow, with the transaction charged for `more` bytes than it keeps here.
    fn enlist(&mut self, transaction: &Transaction, more: usize) -> Result<&mut Shadow<B>, Errno> {
        let known = self.shadow_index();
        let State { shadows, runs, .. } = &mut *self.view.state;
        if known.is_none() {
            let entry = QueueEntry { owner: self.waker.owner.clone(), settle: settle::<O, B> };
            transaction.enlist_queue(entry, B::VIEW_BYTES)?;
            shadows.push(Shadow::new(transaction.id));
        }
        let index = known.unwrap_or(shadows.len() - 1);
        let shadow = &mut shadows[index];
        let read = runs.iter().filter(|run| run.reader == Some(shadow.holder)).map(|run| run.buffer.bytes());
        let needed = read.sum::<usize>() + shadow.held.bytes() + more;
        if more != 0 && needed > shadow.paid {
            transaction.charge(needed - shadow.paid)?;
            shadow.paid = needed;
        }
        Ok(shadow)
    }

    /// `ENOMEM` past the transaction's budget.
    #[inline]
    pub fn write(&mut self, item: B::Item) -> Result<(), Errno> {
        match self.holder {
            Some(own) => {
                slowly(|| self.enlist(own, B::cost(&item)).map(|shadow| shadow.held.push_back(item)))?
            }
            None => self.view.state.tail.push_back(item),
        }
        self.wake();
        Ok(())
    }

    /// Has `take` remove an item from the first of [`View::parts`]. `ENOMEM` past the transaction's budget.
    #[inline]
    pub fn read(
        &mut self,
        take: impl FnOnce(&mut B) -> Option<B::Item>,
    ) -> Result<Option<Taken<B::Item>>, Errno> {
        if self.holder.is_some() || !self.is_plain() {
            return slowly(|| self.read_from(self.first_part(), take));
        }
        let tail = Some(&mut self.view.state.tail).filter(|tail| !tail.is_empty());
        Ok(tail.and_then(take).map(|item| Taken { item, was_held: false }))
    }

    /// The same for any of the parts.
    pub fn read_part(
        &mut self,
        index: usize,
        take: impl FnOnce(&mut B) -> Option<B::Item>,
    ) -> Result<Option<Taken<B::Item>>, Errno> {
        let part = self.labelled_parts().nth(index).map(|(part, _)| part);
        self.read_from(part, take)
    }

    #[inline]
    fn read_from(
        &mut self,
        part: Option<Part>,
        take: impl FnOnce(&mut B) -> Option<B::Item>,
    ) -> Result<Option<Taken<B::Item>>, Errno> {
        let Some(part) = part else { return Ok(None) };
        let Some(item) = self.part_mut(part).and_then(take) else { return Ok(None) };
        let place = match part {
            Part::Run(place) => Some(place),
            Part::Tail => Some(self.view.state.runs.len()),
            Part::Unread | Part::Held => None,
        };
        if let Some((transaction, place)) = self.holder.zip(place) {
            if let Err(errno) = self.enlist(transaction, B::cost(&item)) {
                self.part_mut(part).into_iter().for_each(|source| source.push_front(item.clone()));
                return Err(errno);
            }
            self.view.state.run_at(place, transaction.id).push_back(item.clone());
        }
        if matches!(part, Part::Run(_)) {
            self.view.state.runs.retain(|run| !run.buffer.is_empty());
        }
        Ok(Some(Taken { item, was_held: part == Part::Held }))
    }

    fn part_mut(&mut self, part: Part) -> Option<&mut B> {
        match part {
            Part::Unread => self.shadow_mut().map(|own| &mut own.unread),
            Part::Run(index) => Some(&mut self.view.state.runs[index].buffer),
            Part::Tail => Some(&mut self.view.state.tail),
            Part::Held => self.shadow_mut().map(|own| &mut own.held),
        }
    }

    /// Gives back what could not be handed to the program. The caller may have cut the item's start off.
    #[cold]
    pub fn unread(&mut self, Taken { item, was_held }: Taken<B::Item>) {
        let first_returned = self.view.state.runs.iter().position(|run| run.reader.is_none());
        let part = match self.holder {
            Some(_) if was_held => Part::Held,
            Some(_) => Part::Unread,
            None => first_returned.map_or(Part::Tail, Part::Run),
        };
        if let Some(buffer) = self.part_mut(part) {
            buffer.push_front(item);
        }
        self.wake();
    }

    /// Drops the caller's held output.
    pub fn discard_held(&mut self) -> Option<B> {
        self.wake();
        self.shadow_mut().map(|own| core::mem::take(&mut own.held))
    }

    /// Sends the caller's held output now. An abort will not take it back.
    pub fn release_held(&mut self) {
        if let Some(mut held) = self.discard_held() {
            self.view.state.tail.append(&mut held);
        }
    }

    /// Shows `change` every buffer, whoever may see it. That is in no transaction.
    pub fn for_each_buffer(&mut self, change: impl FnMut(&mut B)) {
        let State { runs, tail, shadows, .. } = &mut *self.view.state;
        let private = shadows.iter_mut().flat_map(|shadow| [&mut shadow.unread, &mut shadow.held]);
        runs.iter_mut().map(|run| &mut run.buffer).chain([tail]).chain(private).for_each(change);
        self.wake();
    }

    /// Empties every buffer, for a queue that nobody will read again.
    pub fn clear(&mut self) -> Vec<B> {
        let mut removed = Vec::new();
        self.for_each_buffer(|buffer| removed.extend((!buffer.is_empty()).then(|| core::mem::take(buffer))));
        removed
    }

    /// Closes `side`, however many ends it has.
    pub fn shut_down(&mut self, side: Side) -> Result<(), Errno> {
        match self.holder {
            Some(transaction) => self.enlist(transaction, 0)?.has_shut_down[side as usize] = true,
            None => self.view.state.sides[side as usize].is_shut_down = true,
        }
        self.wake();
        Ok(())
    }

    pub fn open(&mut self, side: Side) -> End {
        self.wake();
        let ends = &mut self.view.state.sides[side as usize];
        (ends.open, ends.times_opened) = (ends.open + 1, ends.times_opened + 1);
        End { side, number: ends.times_opened }
    }

    /// The members of `closer` find `end` closed, and nobody else does.
    pub fn set_closed_in(&mut self, end: &End, closer: Option<TxId>) {
        let closed_in = &mut self.view.state.closed_in;
        closed_in.retain(|(other, _)| other != end);
        closed_in.extend(closer.map(|closer| (End { ..*end }, closer)));
        self.wake();
    }

    pub fn close(&mut self, end: &End) {
        self.set_closed_in(end, None);
        self.view.state.sides[end.side as usize].open -= 1;
    }
}

impl<O: HasQueue<Messages<T>>, T: Message> Guard<'_, O, Messages<T>> {
    /// As [`Self::release_held`], for only some of the messages.
    pub fn release_held_if(&mut self, is_due: impl Fn(&T) -> bool) {
        let Some(index) = self.shadow_index() else { return };
        let State { shadows, tail, .. } = &mut *self.view.state;
        let held = &mut shadows[index].held;
        held.iter().filter(|message| is_due(message)).for_each(|message| tail.push_back(message.clone()));
        held.retain(|message| !is_due(message));
        self.wake();
    }
}
