//! The messages of a System V or a POSIX queue, which a reader need not take from the front.
//!
//! Each has a place of its own, so one that an abort puts back is where it was. Held ones get their places at the
//! commit.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_txn::queue::{Buffer, Guard, HasQueue, Taken, View};

use crate::Result;
use crate::mm::quota::Charge;
use crate::process::{Caller, Pid};

/// What a message takes beside its text.
pub const MESSAGE_BYTES: usize = 192;
/// In the turn of a held message, which so comes after all others.
const HELD: u64 = 1 << 63;

static TURNS: AtomicU64 = AtomicU64::new(0);

/// A rank, and a turn within that. The least comes first.
pub type Place = (u32, u64);

pub struct Message {
    /// Its type, or its priority.
    pub label: i64,
    pub text: Vec<u8>,
    pub sender: (Pid, u32),
    _charge: Charge,
}

#[derive(Default)]
pub struct Mailbox {
    messages: BTreeMap<Place, Arc<Message>>,
    text_len: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Fill {
    pub count: usize,
    pub bytes: usize,
}

impl Message {
    pub fn from_user(caller: &Caller, label: i64, address: u64, len: usize) -> Result<Arc<Self>> {
        let _charge = caller.charge(MESSAGE_BYTES + len.next_power_of_two(), Errno::ENOMEM)?;
        let (mut text, sender) = (vec![0; len], (caller.process.pid, caller.credentials.user.real));
        caller.read_bytes(address, &mut text).map(|()| Arc::new(Self { label, text, sender, _charge }))
    }
}

impl Mailbox {
    pub fn iter(&self) -> impl Iterator<Item = (Place, &Arc<Message>)> {
        self.messages.iter().map(|(place, message)| (*place, message))
    }
}

impl Buffer for Mailbox {
    type Item = (Place, Arc<Message>);

    fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    fn bytes(&self) -> usize {
        self.messages.len() * MESSAGE_BYTES + self.text_len
    }

    fn cost((_, message): &Self::Item) -> usize {
        MESSAGE_BYTES + message.text.len()
    }

    fn push_back(&mut self, (place, message): Self::Item) {
        self.text_len += message.text.len();
        self.messages.insert(place, message);
    }

    fn push_front(&mut self, item: Self::Item) {
        self.push_back(item);
    }

    fn append(&mut self, later: &mut Self) {
        for ((rank, turn), message) in core::mem::take(later).messages {
            self.push_back(((rank, if turn < HELD { turn } else { TURNS.fetch_add(1, Relaxed) }), message));
        }
    }
}

impl Fill {
    fn and(self, part: &Mailbox) -> Self {
        Self { count: self.count + part.messages.len(), bytes: self.bytes + part.text_len }
    }

    /// All that the viewer could read.
    pub fn of(view: &View<'_, Mailbox>) -> Self {
        view.fold(Self::default(), Self::and)
    }
}

/// `EAGAIN` unless it `fits`. A sender that `may_wait` is not stopped by held messages alone, for which no reader
/// outside could make room.
pub fn send<O: HasQueue<Mailbox>>(
    queue: &mut Guard<'_, O, Mailbox>,
    (rank, message): (u32, &Arc<Message>),
    may_wait: bool,
    fits: impl Fn(Fill) -> bool,
) -> Result<()> {
    let is_stuck = || queue.held().is_some_and(|held| !held.is_empty() && !fits(Fill::default().and(held)));
    if !(fits(Fill::of(queue)) || may_wait && is_stuck()) {
        return Err(Errno::EAGAIN);
    }
    let turn = TURNS.fetch_add(1, Relaxed) | if queue.holds_output() { HELD } else { 0 };
    queue.write(((rank, turn), message.clone()))
}

/// The least of the messages that `choose` picks, one from each part of the queue, with the index of its part.
pub fn find<'a, K: Ord>(
    view: &'a View<'_, Mailbox>,
    choose: impl Fn(&'a Mailbox) -> Option<(K, Place)>,
) -> Option<(usize, Place, &'a Message)> {
    let chosen = view.parts().enumerate().filter_map(|(index, part)| Some((choose(part)?, index, part)));
    let ((_, place), index, part) = chosen.min_by(|one, other| one.0.cmp(&other.0))?;
    Some((index, place, part.messages.get(&place)?))
}

/// Takes what [`find`] has found.
pub fn take<O: HasQueue<Mailbox>>(
    queue: &mut Guard<'_, O, Mailbox>,
    index: usize,
    place: Place,
) -> Result<Taken<(Place, Arc<Message>)>> {
    queue.wake();
    let remove = |part: &mut Mailbox| {
        part.messages.remove_entry(&place).inspect(|(_, message)| part.text_len -= message.text.len())
    };
    queue.read_part(index, remove)?.ok_or(Errno::EAGAIN)
}
