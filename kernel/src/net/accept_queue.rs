//! The connections that wait for a listener to accept them.
//!
//! `connect` makes both ends at once, so a client can send before anybody has accepted.

use alloc::sync::Arc;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_fs_api::Ino;
use escrow_sync::WaitQueue;
use escrow_txn::queue::{End, HasQueue, Message, Messages, Queue, Side, View};
use escrow_txn::{Transaction, TxId};

use super::connection::{self, Endpoint, Party, Request};
use super::diag::{Description, SocketState};
use super::socket::QUEUE_BYTES;
use super::{Address, Sock, SocketCall};
use crate::file::ConnectionEnd;
use crate::file::loop_check::Nesting;
use crate::mm::quota::Charge;
use crate::tx::Peer;
use crate::{Result, sched};

pub struct AcceptQueue {
    /// The listener's.
    ino: Ino,
    queue: Queue<Messages<Pending>>,
    events: Arc<WaitQueue>,
    /// Woken when a client that found it full may be able to go on.
    pub room: Arc<WaitQueue>,
    was_found_full: AtomicBool,
}

/// The server's end of a connection.
#[derive(Clone)]
pub struct Pending {
    pub endpoint: Arc<Endpoint>,
    /// Files may be in flight to it, and so in the listener.
    pub _nesting: Option<Arc<Nesting>>,
}

/// Keeps a queue open. Dropping it resets the connections that wait.
pub struct Listener {
    pub queue: Arc<AcceptQueue>,
    end: End,
    _charge: Option<Charge>,
}

impl Message for Pending {}

impl HasQueue<Messages<Pending>> for AcceptQueue {
    fn queue(&self) -> &Queue<Messages<Pending>> {
        &self.queue
    }

    fn wake(&self) {
        self.events.wake_all();
    }

    fn settled(self: &Arc<Self>, _: bool) {
        self.events.wake_all();
        self.room.wake_all();
    }
}

fn len(view: &View<'_, Messages<Pending>>) -> usize {
    view.sum_shared(Messages::weight)
}

impl AcceptQueue {
    pub fn is_open(&self, tx: Option<&Transaction>) -> bool {
        self.queue.view(tx).is_open(Side::Reading)
    }

    pub fn is_empty(&self, tx: Option<&Transaction>) -> bool {
        self.queue.view(tx).is_empty()
    }

    /// `capacity` is the listener's.
    pub fn describe(&self, local: Address, capacity: usize) -> Description {
        let queues = [len(&self.queue.view(None)).min(capacity), capacity - 1];
        Description { state: SocketState::Listening, local, queues, ..Description::default() }
    }

    /// Whether the listener is not one that `tx` made.
    pub fn is_outside(&self, tx: Option<&Transaction>) -> bool {
        self.queue.view(tx).holds_output()
    }

    pub fn has_room(&self, tx: Option<&Transaction>, capacity: usize) -> bool {
        let view = self.queue.view(tx);
        let has_room = view.holds_output() || len(&view) < capacity;
        if !has_room {
            self.was_found_full.store(true, SeqCst);
        }
        has_room
    }

    pub fn request(self: &Arc<Self>, peer: Option<Peer>) -> Request {
        Request { listener: self.ino, queue: Arc::downgrade(self), peer }
    }

    /// Makes a connection for the caller, which has yet to be pushed. `server` is given the creator.
    /// `peer` names the listener, and is used if that is outside the caller's transaction.
    pub fn new_connection(
        self: &Arc<Self>,
        call: &SocketCall<'_>,
        client: Party,
        server: impl FnOnce(Option<TxId>) -> Party,
        peer: impl FnOnce() -> Peer,
    ) -> Result<[Arc<Endpoint>; 2]> {
        let peer = self.is_outside(call.tx).then(peer);
        peer.iter().try_for_each(|peer| call.reach(peer))?;
        let creator = call.tx_id().filter(|_| peer.is_none() || call.has_live_connections());
        let request = self.request(peer);
        Ok(Endpoint::pair(
            creator,
            [client, server(creator)],
            Some(request),
            connection::charge(call.caller)?,
        ))
    }

    /// Past `capacity` the connection is not established until there is room. `ECONNREFUSED` if the listener
    /// has closed.
    pub fn push(
        self: &Arc<Self>,
        tx: Option<&Transaction>,
        pending: &Pending,
        capacity: usize,
    ) -> Result<()> {
        let _kicks = sched::defer_kicks();
        let mut queue = Queue::lock(self, tx);
        if !queue.is_open(Side::Reading) {
            return Err(Errno::ECONNREFUSED);
        }
        let fits = queue.holds_output() || len(&queue) < capacity;
        queue.write(pending.clone())?;
        if fits {
            pending.endpoint.establish();
        }
        Ok(())
    }

    /// `EAGAIN` if it is empty.
    pub fn take(self: &Arc<Self>, tx: Option<&Transaction>) -> Result<Arc<Endpoint>> {
        let taken = Queue::lock(self, tx).read(Messages::pop_front)?.ok_or(Errno::EAGAIN)?.item;
        taken.endpoint.set_accepted();
        Ok(taken.endpoint)
    }

    /// The same, and it establishes the connection for which that makes room.
    pub fn accept(self: &Arc<Self>, tx: Option<&Transaction>, capacity: usize) -> Result<Arc<Endpoint>> {
        let taken = self.take(tx)?;
        taken.establish();
        let queue = self.queue.view(tx);
        queue.parts().flat_map(Messages::iter).nth(capacity - 1).inspect(|next| next.endpoint.establish());
        drop(queue);
        if self.was_found_full.swap(false, SeqCst) {
            self.room.wake_all();
        }
        Ok(taken)
    }

    /// Whether the connection whose server's end is `ino` waits for `tx` to commit.
    pub fn holds(&self, tx: &Transaction, ino: Ino) -> bool {
        let is_it = |pending: &Pending| pending.endpoint.near().sock.ino == ino;
        self.queue.view(Some(tx)).held().is_some_and(|held| held.iter().rev().any(is_it))
    }

    /// Shows that connection to the listener now.
    pub fn release(self: &Arc<Self>, tx: &Transaction, ino: Ino) {
        Queue::lock(self, Some(tx)).release_held_if(|pending| pending.endpoint.near().sock.ino == ino);
    }

    pub fn shut_down(self: &Arc<Self>, tx: Option<&Transaction>) -> Result<()> {
        Queue::lock(self, tx).shut_down(Side::Reading)?;
        self.room.wake_all();
        Ok(())
    }

    pub fn connection_end(&self) -> ConnectionEnd {
        ConnectionEnd { connection: self.ino as usize, side: true }
    }
}

impl Listener {
    pub fn new(creator: Option<TxId>, sock: &Sock, charge: Option<Charge>) -> Self {
        let queue = Arc::new(AcceptQueue {
            ino: sock.ino,
            queue: Queue::new(creator),
            events: sock.events.clone(),
            room: Arc::default(),
            was_found_full: AtomicBool::new(false),
        });
        let end = Queue::lock(&queue, None).open(Side::Reading);
        Self { queue, end, _charge: charge }
    }

    /// For the socket of `call`.
    pub fn open(call: &SocketCall<'_>) -> Result<Self> {
        Ok(Self::new(call.tx_id(), call.ops.sock(), Some(call.caller.charge(QUEUE_BYTES, Errno::ENOBUFS)?)))
    }

    pub fn set_closed_in(&self, closer: Option<TxId>) {
        Queue::lock(&self.queue, None).set_closed_in(&self.end, closer);
        self.queue.room.wake_all();
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let mut queue = Queue::lock(&self.queue, None);
        queue.close(&self.end);
        let refused = queue.clear();
        drop(queue);
        for mut connections in refused {
            while connections.pop_front().is_some() {
                escrow_sync::cond_resched();
            }
        }
        self.queue.room.wake_all();
    }
}
