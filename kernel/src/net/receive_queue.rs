//! The messages that wait for one socket to receive them.
//!
//! A message may hold open files, so its last copy is never dropped under the queue's lock.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicUsize};

use escrow_abi::Errno;
use escrow_sync::{WaitQueue, cond_resched, memory};
use escrow_txn::queue::{Buffer as _, End, Guard, HasQueue, Messages, Queue, Side, View};
use escrow_txn::{Transaction, TxId};

use super::RecvMsg;
use super::message::{Header, Message, Origin};
use crate::file::{Buffer, Ready};
use crate::mm::quota::Quota;
use crate::{Result, sched};

pub struct ReceiveQueue {
    queue: Queue<Messages<Message>>,
    readers: Arc<WaitQueue>,
    /// Woken when there may be room.
    pub writers: Arc<WaitQueue>,
    was_found_full: AtomicBool,
    /// A writer that found it full is woken only when it weighs no more than this.
    pub low_water: AtomicUsize,
}

/// Keeps a queue open for reading. Dropping it drops what was not read.
pub struct Receiver {
    pub queue: Arc<ReceiveQueue>,
    end: End,
}

/// What one call may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    Datagram,
    Stream,
    /// A stream whose reader asks for credentials, and so takes from one sender at a time.
    StreamBySender,
    /// A stream whose bytes are dropped, not copied.
    Discard,
}

impl HasQueue<Messages<Message>> for ReceiveQueue {
    fn queue(&self) -> &Queue<Messages<Message>> {
        &self.queue
    }

    fn wake(&self) {
        self.readers.wake_all();
    }

    fn settled(self: &Arc<Self>, _: bool) {
        self.wake_all();
    }
}

impl ReceiveQueue {
    pub fn new(creator: Option<TxId>, readers: Arc<WaitQueue>, writers: Arc<WaitQueue>) -> Arc<Self> {
        Arc::new(Self {
            queue: Queue::new(creator),
            readers,
            writers,
            was_found_full: AtomicBool::new(false),
            low_water: AtomicUsize::new(usize::MAX),
        })
    }

    pub fn view<'a>(&'a self, tx: Option<&'a Transaction>) -> View<'a, Messages<Message>> {
        self.queue.view(tx)
    }

    pub fn lock<'a>(self: &'a Arc<Self>, tx: Option<&'a Transaction>) -> Guard<'a, Self, Messages<Message>> {
        Queue::lock(self, tx)
    }

    fn wake_all(&self) {
        self.readers.wake_all();
        self.writers.wake_all();
    }

    pub fn is_open(&self, tx: Option<&Transaction>) -> bool {
        self.view(tx).is_open(Side::Reading)
    }

    /// What counts against a capacity.
    pub fn weight(&self) -> usize {
        self.view(None).sum_shared(Messages::weight)
    }

    /// The bytes of the first `count` messages.
    pub fn len(&self, tx: Option<&Transaction>, count: usize) -> usize {
        self.view(tx).parts().flat_map(Messages::iter).take(count).map(Message::len).sum()
    }

    /// Whether a writer need not wait. `fits` is given the weight. No reader can make room for held output,
    /// so only the writer's quota bounds that.
    pub fn has_room(&self, tx: Option<&Transaction>, fits: impl FnOnce(usize) -> bool) -> bool {
        let view = self.view(tx);
        let has_room = view.holds_output() || fits(view.sum_shared(Messages::weight));
        if !has_room {
            self.was_found_full.store(true, SeqCst);
        }
        has_room
    }

    /// `EPIPE` if nobody will read it.
    pub fn push(self: &Arc<Self>, tx: Option<&Transaction>, message: &Message) -> Result<()> {
        let _kicks = sched::defer_kicks();
        let mut queue = self.lock(tx);
        if queue.is_open(Side::Reading) { queue.write(message.clone()) } else { Err(Errno::EPIPE) }
    }

    /// The same for bytes of the kernel's own. `ENOBUFS` if there is no memory for them.
    pub fn push_bytes(
        self: &Arc<Self>,
        tx: Option<&Transaction>,
        quota: &Quota,
        bytes: &mut [u8],
        header: Header,
    ) -> Result<()> {
        let len = bytes.len();
        memory::require(Message::cost(len)).map_err(|_| Errno::ENOBUFS)?;
        self.push(tx, &Message::new(quota, &mut Buffer::of_kernel(bytes), len, header)?)
    }

    pub fn shut_down(self: &Arc<Self>, tx: Option<&Transaction>, side: Side) -> Result<()> {
        let _kicks = sched::defer_kicks();
        self.lock(tx).shut_down(side)?;
        self.writers.wake_all();
        Ok(())
    }

    /// Receives what there is, and says whether that was anything.
    pub fn receive(
        self: &Arc<Self>,
        tx: Option<&Transaction>,
        buffer: &mut Buffer<'_>,
        msg: &mut RecvMsg,
        framing: Framing,
    ) -> Result<bool> {
        let mut count = 0;
        let outcome = loop {
            match self.receive_next(tx, buffer, msg, framing, count) {
                Ok(true) if !msg.is_complete => count += 1,
                outcome => break outcome,
            }
            cond_resched();
        };
        let took_some = count != 0 || outcome == Ok(true);
        if took_some
            && self.was_found_full.load(SeqCst)
            && (self.view(tx).is_empty() || self.weight() <= self.low_water.load(Relaxed))
            && self.was_found_full.swap(false, SeqCst)
        {
            let _kicks = sched::defer_kicks();
            self.writers.wake_all();
        }
        outcome.map(|_| took_some)
    }

    fn receive_next(
        self: &Arc<Self>,
        tx: Option<&Transaction>,
        buffer: &mut Buffer<'_>,
        msg: &mut RecvMsg,
        framing: Framing,
        index: usize,
    ) -> Result<bool> {
        let (room, before, is_datagram) = (buffer.remaining(), buffer.done(), framing == Framing::Datagram);
        let limit = if is_datagram { usize::MAX } else { room };
        let sender = |message: &Message| match message.header().origin {
            Origin::Process(sender) if framing == Framing::StreamBySender => Some(sender),
            _ => None,
        };
        let only_from = msg.last.as_ref().and_then(sender);
        let mut belongs = |next: &&Message| {
            msg.is_complete = only_from.is_some() && only_from != sender(next);
            !msg.is_complete
        };
        let (mut peeked, mut taken) = (None, None);
        if msg.peeks {
            peeked = self.view(tx).parts().flat_map(Messages::iter).nth(index).filter(belongs).cloned();
            peeked.iter_mut().for_each(|message| drop(message.split_off(limit)));
        } else {
            taken = self.lock(tx).read(|messages| {
                messages.front().filter(&mut belongs)?;
                let mut first = messages.pop_front()?;
                first.split_off(limit).into_iter().for_each(|rest| messages.push_front(rest));
                Some(first)
            })?;
        }
        let Some(message) = peeked.or_else(|| taken.as_ref().map(|taken| taken.item.clone())) else {
            return Ok(false);
        };
        if framing == Framing::Discard {
            buffer.set_done(before + message.len());
        } else if let Err(errno) = message.copy_to(buffer) {
            buffer.set_done(before);
            taken.into_iter().for_each(|taken| self.lock(tx).unread(taken));
            return Err(errno);
        }
        msg.full_len = if is_datagram { message.len() } else { 0 };
        msg.is_complete = is_datagram || buffer.remaining() == 0 || message.has_files();
        msg.last = Some(message);
        Ok(true)
    }
}

impl Receiver {
    pub fn new(queue: Arc<ReceiveQueue>) -> Self {
        let end = queue.lock(None).open(Side::Reading);
        Self { queue, end }
    }

    /// Receives one datagram, or nothing after a shutdown. `EAGAIN` if there is none.
    pub fn receive_datagram(
        &self,
        tx: Option<&Transaction>,
        buffer: &mut Buffer<'_>,
        msg: &mut RecvMsg,
    ) -> Result<()> {
        let took_one = self.queue.receive(tx, buffer, msg, Framing::Datagram)?;
        if took_one || self.queue.view(tx).is_shut_down(Side::Reading) { Ok(()) } else { Err(Errno::EAGAIN) }
    }

    /// Whether the members of `tx` have closed it.
    pub fn is_closed(&self, tx: Option<&Transaction>) -> bool {
        let queue = self.queue.view(tx);
        !queue.is_open(Side::Reading) && !queue.is_shut_down(Side::Reading)
    }

    /// The events of a datagram socket's input.
    pub fn poll(&self, tx: Option<&Transaction>) -> Ready {
        match self.queue.view(tx) {
            queue if queue.is_shut_down(Side::Reading) => Ready::IN | Ready::PEER_DONE,
            queue if queue.is_empty() => Ready::empty(),
            _ => Ready::IN,
        }
    }

    pub fn set_closed_in(&self, closer: Option<TxId>) {
        self.queue.lock(None).set_closed_in(&self.end, closer);
        self.queue.writers.wake_all();
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        let mut queue = self.queue.lock(None);
        queue.close(&self.end);
        let _dropped_unlocked = queue.clear();
        drop(queue);
        let _kicks = sched::defer_kicks();
        self.queue.writers.wake_all();
    }
}
