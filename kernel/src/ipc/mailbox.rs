//! A queue of messages, connections or events, which transactions can use.
//!
//! It follows the rules of a [`super::channel`]. The transaction that made it uses it directly. What any
//! other posts is seen only by its own members until the commit, and what it takes is put back by an abort.
//!
//! A letter may hold open files, so the last copy of one is never dropped under the lock.

use alloc::collections::{VecDeque, vec_deque};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::iter::Chain;

use escrow_abi::Errno;
use escrow_sync::{SpinLock, WaitQueue};

use crate::Result;
use crate::file::undo::{Within, unless_maker};
use crate::tx::Transaction;

pub trait Letter: Clone + Send + 'static {
    /// How much of the capacity it takes.
    fn weight(&self) -> usize {
        1
    }
}

pub struct Mailbox<T> {
    born_in: u64,
    state: SpinLock<State<T>>,
    /// Woken when a letter arrives or comes back.
    events: Arc<WaitQueue>,
}

struct State<T> {
    committed: VecDeque<T>,
    /// Of `committed`.
    weight: usize,
    views: Vec<View<T>>,
    taken_so_far: u64,
    is_closed: bool,
    was_found_full: bool,
}

struct View<T> {
    transaction: u64,
    posted: VecDeque<T>,
    /// Each with its number.
    consumed: Vec<(u64, T)>,
}

pub struct Taken<T> {
    pub letter: T,
    number: u64,
    view: u64,
    was_committed: bool,
}

pub type Letters<'a, T> = Chain<vec_deque::Iter<'a, T>, vec_deque::Iter<'a, T>>;

/// Only letters are paid for, so a queue that was once long must not keep its room.
fn trim<T>(line: &mut VecDeque<T>) {
    if line.capacity() > 4 * line.len().max(2) {
        line.shrink_to(2 * line.len());
    }
}

impl<T: Letter> State<T> {
    fn has_room(&mut self, capacity: usize) -> bool {
        self.was_found_full |= self.weight >= capacity;
        self.weight < capacity
    }

    fn push_front(&mut self, letter: T) {
        self.weight += letter.weight();
        self.committed.push_front(letter);
    }

    fn push_back(&mut self, letter: T) {
        self.weight += letter.weight();
        self.committed.push_back(letter);
    }
}

impl<T: Letter> Mailbox<T> {
    pub fn new(born_in: u64, events: Arc<WaitQueue>) -> Arc<Self> {
        let state = State {
            committed: VecDeque::new(),
            weight: 0,
            views: Vec::new(),
            taken_so_far: 0,
            is_closed: false,
            was_found_full: false,
        };
        Arc::new(Self { born_in, state: SpinLock::new(state), events })
    }

    /// `look` runs under the lock, on the letters that `view` could take, in order.
    pub fn look<R>(&self, view: u64, look: impl FnOnce(Letters<'_, T>) -> R) -> R {
        let state = self.state.lock();
        let own = state.views.iter().find(|own| own.transaction == view).map(|own| own.posted.iter());
        look(state.committed.iter().chain(own.unwrap_or_default()))
    }

    pub fn has_letters(&self, view: u64) -> bool {
        self.look(view, |mut letters| letters.next().is_some())
    }

    /// Whether the commit of a transaction other than `view` would deliver something.
    pub fn expects_more(&self, view: u64) -> bool {
        self.state.lock().views.iter().any(|other| other.transaction != view && !other.posted.is_empty())
    }

    pub fn weight(&self) -> usize {
        self.state.lock().weight
    }

    /// The reader of what a transaction holds cannot make room, so only the user's quota bounds that.
    pub fn has_room(&self, view: u64, capacity: usize) -> bool {
        ![0, self.born_in].contains(&view) || self.state.lock().has_room(capacity)
    }

    /// Whether anybody has found it full since this was last asked, and so may be waiting for room.
    pub fn take_complaint(&self) -> bool {
        core::mem::take(&mut self.state.lock().was_found_full)
    }

    /// `EAGAIN` if it is full, and `EPIPE` if it is closed.
    pub fn post(self: &Arc<Self>, transaction: Within<'_>, letter: &T, capacity: usize) -> Result<()> {
        let mut state = self.state.lock();
        match unless_maker(transaction, self.born_in) {
            _ if state.is_closed => return Err(Errno::EPIPE),
            Some(own) => self.view(&mut state.views, own)?.posted.push_back(letter.clone()),
            None if !state.has_room(capacity) => return Err(Errno::EAGAIN),
            None => state.push_back(letter.clone()),
        }
        drop(state);
        self.events.wake_all();
        Ok(())
    }

    pub fn take(self: &Arc<Self>, transaction: Within<'_>) -> Result<Option<Taken<T>>> {
        self.take_part(transaction, |first| Some((first.clone(), None)))
    }

    /// `split` gives what to take of the first letter and what to leave, or `None` to leave it whole.
    pub fn take_part(
        self: &Arc<Self>,
        transaction: Within<'_>,
        split: impl FnOnce(&T) -> Option<(T, Option<T>)>,
    ) -> Result<Option<Taken<T>>> {
        let mut guard = self.state.lock();
        let (state, transaction) = (&mut *guard, unless_maker(transaction, self.born_in));
        let mut own = transaction.map(|own| self.view(&mut state.views, own)).transpose()?;
        let was_committed = !state.committed.is_empty();
        let line = match &mut own {
            Some(own) if !was_committed => &mut own.posted,
            _ => &mut state.committed,
        };
        let Some((letter, rest)) = line.front().and_then(split) else { return Ok(None) };
        let undoing = transaction.filter(|_| was_committed);
        undoing
            .map(|own| own.vfs_tx.transaction.charge(size_of::<(u64, T)>() + letter.weight()))
            .transpose()?;
        let whole = line.pop_front();
        if was_committed {
            state.weight =
                state.weight + rest.as_ref().map_or(0, T::weight) - whole.as_ref().map_or(0, T::weight);
        }
        rest.into_iter().for_each(|rest| line.push_front(rest));
        trim(line);
        state.taken_so_far += 1;
        let (number, view) = (state.taken_so_far, own.as_ref().map_or(0, |own| own.transaction));
        if let Some(own) = own.filter(|_| was_committed) {
            own.consumed.push((number, letter.clone()));
        }
        drop(guard);
        Ok(Some(Taken { letter, number, view, was_committed }))
    }

    /// For a letter that could not be handed to the program.
    #[cold]
    pub fn put_back(&self, taken: &Taken<T>) {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        match state.views.iter_mut().find(|own| own.transaction == taken.view) {
            _ if state.is_closed => {}
            Some(own) if !taken.was_committed => own.posted.push_front(taken.letter.clone()),
            own => {
                own.into_iter().for_each(|own| own.consumed.retain(|(number, _)| *number != taken.number));
                state.push_front(taken.letter.clone());
            }
        }
        drop(guard);
        self.events.wake_all();
    }

    /// Drops every letter, and refuses any more. Says whether some were waiting.
    pub fn close(&self) -> bool {
        let mut state = self.state.lock();
        (state.is_closed, state.weight) = (true, 0);
        let (waiting, _views) = (core::mem::take(&mut state.committed), core::mem::take(&mut state.views));
        drop(state);
        !waiting.is_empty()
    }

    fn view<'s>(self: &Arc<Self>, views: &'s mut Vec<View<T>>, own: &Transaction) -> Result<&'s mut View<T>> {
        let transaction = own.id();
        let index = views.iter().position(|view| view.transaction == transaction).unwrap_or(views.len());
        if index == views.len() {
            let mailbox = self.clone();
            own.at_end(move |committed| mailbox.settle(transaction, committed))?;
            views.push(View { transaction, posted: VecDeque::new(), consumed: Vec::new() });
        }
        Ok(&mut views[index])
    }

    fn settle(&self, transaction: u64, committed: bool) {
        let mut state = self.state.lock();
        let Some(index) = state.views.iter().position(|view| view.transaction == transaction) else { return };
        let mut view = state.views.swap_remove(index);
        if committed {
            view.posted.drain(..).for_each(|letter| state.push_back(letter));
        } else {
            view.consumed.drain(..).rev().for_each(|(_, letter)| state.push_front(letter));
        }
        drop(state);
        self.events.wake_all();
    }
}
