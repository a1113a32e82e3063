//! A connection: two sockets, each of which writes to the other's receive queue.
//!
//! If a transaction is the connection's creator, its members use the queues directly: both ends are theirs,
//! or the connection is live. Any other transaction has its output held, and its input put back by an abort.

use alloc::sync::{Arc, Weak};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU16};

use escrow_abi::Errno;
use escrow_fs_api::Ino;
use escrow_sync::Once;
use escrow_txn::queue::{End, Side};
use escrow_txn::{Transaction, TxId};
use linux_raw_sys::net;

use super::accept_queue::AcceptQueue;
use super::held_output::HeldOutput;
use super::message::PeerCredentials;
use super::receive_queue::{Framing, ReceiveQueue, Receiver};
use super::socket::State;
use super::workqueue::{Claim, Work};
use super::{Address, RecvMsg, Sock, SocketCall};
use crate::file::{Buffer, ConnectionEnd, Ready};
use crate::mm::quota::{Charge, Quota};
use crate::process::Caller;
use crate::tx::Peer;
use crate::{Result, sched};

/// What a connection is taken to cost, besides its sockets.
pub const CONNECTION_BYTES: usize = 2048;
/// A stream is cut into messages no longer than this.
pub const MAX_SEGMENT: usize = 64 << 10;

struct Connection {
    /// The client's is first.
    halves: [Half; 2],
    request: Option<Request>,
    is_established: AtomicBool,
    is_accepted: AtomicBool,
    /// What runs the end that stands for another machine.
    relay: Once<Weak<Work>>,
    charge: Charge,
}

/// How a client asked for the connection.
pub struct Request {
    pub listener: Ino,
    pub queue: Weak<AcceptQueue>,
    /// Who listens, if that is outside the client's transaction.
    pub peer: Option<Peer>,
}

/// What belongs to one end, and stays for as long as the other is open.
pub struct Half {
    pub sock: Sock,
    pub credentials: PeerCredentials,
    pub status: State<Status>,
    /// Its last writer had used over half of its quota.
    pub is_short_of_quota: AtomicBool,
    input: Arc<ReceiveQueue>,
    /// Why the other end has gone, if that was no orderly close. Otherwise 0.
    error: AtomicU16,
}

#[derive(Clone, Default)]
pub struct Status {
    pub address: Address,
    /// TCP's `SHUT_RD`, which the peer does not notice.
    pub has_stopped_receiving: bool,
    /// TCP lets one write to a closed peer succeed. The peer answers it with a reset.
    pub wrote_after_close: bool,
    has_reported_error: bool,
}

/// Who is at one end of a new connection.
pub struct Party {
    pub sock: Sock,
    pub address: Address,
    pub credentials: PeerCredentials,
}

/// Keeps one end open.
pub struct Endpoint {
    connection: Arc<Connection>,
    is_server: bool,
    receiver: Receiver,
    writing: End,
}

pub fn charge(caller: &Caller) -> Result<Charge> {
    caller.charge(CONNECTION_BYTES, Errno::ENOBUFS)
}

impl Endpoint {
    /// The client's end, and the server's.
    pub fn pair(
        creator: Option<TxId>,
        parties: [Party; 2],
        request: Option<Request>,
        charge: Charge,
    ) -> [Arc<Self>; 2] {
        let half = |Party { sock, address, credentials }, other_events| Half {
            input: ReceiveQueue::new(creator, sock.events.clone(), other_events),
            status: sock.new_state(creator, Status { address, ..Status::default() }),
            error: AtomicU16::new(0),
            is_short_of_quota: AtomicBool::new(false),
            sock,
            credentials,
        };
        let [client, server] = parties;
        let [client_events, server_events] = [&client, &server].map(|party| party.sock.events.clone());
        let connection = Arc::new(Connection {
            halves: [half(client, server_events), half(server, client_events)],
            is_established: AtomicBool::new(request.is_none()),
            is_accepted: AtomicBool::new(request.is_none()),
            request,
            relay: Once::new(),
            charge,
        });
        [0, 1].map(|own| {
            Arc::new(Self {
                receiver: Receiver::new(connection.halves[own].input.clone()),
                writing: connection.halves[1 - own].input.lock(None).open(Side::Writing),
                connection: connection.clone(),
                is_server: own == 1,
            })
        })
    }

    /// A connection that is never established, so that dropping the server's end refuses it.
    pub fn refused(creator: Option<TxId>, parties: [Party; 2], charge: Charge) -> [Arc<Self>; 2] {
        let request = Request { listener: parties[1].sock.ino, queue: Weak::new(), peer: None };
        Self::pair(creator, parties, Some(request), charge)
    }

    pub fn near(&self) -> &Half {
        &self.connection.halves[usize::from(self.is_server)]
    }

    pub fn far(&self) -> &Half {
        &self.connection.halves[usize::from(!self.is_server)]
    }

    /// That of whoever pays for the connection.
    pub fn quota(&self) -> &Quota {
        self.connection.charge.quota()
    }

    pub fn input(&self) -> &Arc<ReceiveQueue> {
        &self.near().input
    }

    pub fn output(&self) -> &Arc<ReceiveQueue> {
        &self.far().input
    }

    pub fn peer_address(&self, tx: Option<&Transaction>) -> Address {
        self.far().status.peek(tx, |status| status.address.clone())
    }

    pub fn is_established(&self) -> bool {
        self.connection.is_established.load(SeqCst)
    }

    /// Ends the client's `connect`.
    pub fn establish(&self) {
        if !self.connection.is_established.swap(true, SeqCst) {
            self.connection.halves[0].sock.events.wake_all();
        }
    }

    pub fn set_relay(&self, relay: &Arc<Work>) {
        self.connection.relay.call_once(|| Arc::downgrade(relay));
    }

    /// For a caller that is about to give the relay work, and will not sleep before it drops this.
    pub fn claim_relay(&self) -> Option<Claim> {
        self.connection.relay.get()?.upgrade()?.claim()
    }

    pub fn set_accepted(&self) {
        self.connection.is_accepted.store(true, SeqCst);
    }

    /// Has the other end fail with `errno` once this one is dropped.
    pub fn fail(&self, errno: Errno) {
        _ = self.far().error.compare_exchange(0, errno.0, SeqCst, SeqCst);
    }

    /// Why the connection has broken, if it has. Output that is held for a commit comes before the error.
    pub fn failure(&self, tx: Option<&Transaction>) -> Option<Errno> {
        match self.near().error.load(SeqCst) {
            0 => self.near().status.peek(tx, |status| status.wrote_after_close).then_some(Errno::EPIPE),
            errno => (!self.input().view(tx).is_held_by_others()).then_some(Errno(errno)),
        }
    }

    /// The same, until it has been reported.
    pub fn error(&self, tx: Option<&Transaction>) -> Option<Errno> {
        self.failure(tx).filter(|_| !self.near().status.peek(tx, |status| status.has_reported_error))
    }

    pub fn take_error(&self, call: &SocketCall<'_>) -> Result<Option<Errno>> {
        let Some(errno) = self.error(call.tx) else { return Ok(None) };
        let report = |status: &mut Status| Ok(core::mem::replace(&mut status.has_reported_error, true));
        Ok((!call.update(&self.near().status, report)?).then_some(errno))
    }

    /// Whether nothing will come but what is queued.
    pub fn is_input_over(&self, tx: Option<&Transaction>) -> bool {
        let input = self.input().view(tx);
        let is_over = !input.is_open(Side::Writing) || input.is_shut_down(Side::Reading);
        drop(input);
        is_over || self.near().status.peek(tx, |status| status.has_stopped_receiving)
    }

    pub fn has_shut_down_output(&self, tx: Option<&Transaction>) -> bool {
        self.output().view(tx).is_shut_down(Side::Writing)
    }

    /// The events that do not depend on the protocol.
    pub fn poll_input(&self, tx: Option<&Transaction>) -> Ready {
        let (is_over, mut ready) = (self.is_input_over(tx), Ready::empty());
        ready.set(Ready::IN, is_over || !self.input().view(tx).is_empty());
        ready.set(Ready::PEER_DONE, is_over);
        ready.set(Ready::ERROR, self.error(tx).is_some());
        ready
    }

    pub fn receive(
        &self,
        call: &SocketCall<'_>,
        buffer: &mut Buffer<'_>,
        msg: &mut RecvMsg,
        framing: Framing,
    ) -> Result<()> {
        let (tx, input, events) = (call.tx, self.input(), &self.near().sock.events);
        let wants_more = msg.waits_for_all && !msg.peeks;
        let mut was_over = false;
        loop {
            let took_some = input.receive(tx, buffer, msg, framing)?;
            if msg.is_complete || took_some && !wants_more {
                return Ok(());
            } else if was_over {
                break;
            }
            // The last message may have come just before the end, so it looks once more.
            was_over = self.is_input_over(tx);
            if !was_over {
                call.wait(Ready::IN, events, || self.poll_input(tx).contains(Ready::IN))?;
            }
        }
        // `EPIPE` means that the peer had ended its output in order.
        if buffer.done() != 0 || self.error(tx) == Some(Errno::EPIPE) {
            return Ok(());
        }
        self.take_error(call)?.map_or(Ok(()), Err)
    }

    pub fn held_output(&self, tx: &Transaction) -> Option<HeldOutput> {
        match self.held_request(tx) {
            Some((request, _)) => Some(HeldOutput { receiver: request.listener, peer: request.peer.clone() }),
            None => {
                let is_held = self.output().view(Some(tx)).has_held_output();
                is_held.then(|| HeldOutput { receiver: self.far().sock.ino, peer: None })
            }
        }
    }

    /// The client's request, if the server will not hear of it until `tx` commits.
    fn held_request(&self, tx: &Transaction) -> Option<(&Request, Arc<AcceptQueue>)> {
        let request = self.connection.request.as_ref().filter(|request| request.peer.is_some())?;
        let queue = request.queue.upgrade().filter(|_| !self.connection.is_accepted.load(SeqCst))?;
        queue.holds(tx, self.far().sock.ino).then_some((request, queue))
    }

    pub fn release_output(&self, tx: &Transaction) {
        self.output().lock(Some(tx)).release_held();
        if let Some((_, queue)) = self.held_request(tx) {
            queue.release(tx, self.far().sock.ino);
        }
    }

    /// Until it is accepted, a client depends on whoever has the listener.
    pub fn connection_end(&self) -> ConnectionEnd {
        let request = self.connection.request.as_ref().filter(|_| !self.connection.is_accepted.load(SeqCst));
        let server = request.map_or(self.connection.halves[1].sock.ino, |request| request.listener);
        ConnectionEnd { connection: server as usize, side: self.is_server }
    }

    pub fn set_closed_in(&self, closer: Option<TxId>) {
        self.receiver.set_closed_in(closer);
        self.output().lock(None).set_closed_in(&self.writing, closer);
    }

    /// What the other end is told if this one closes now.
    fn error_on_close(&self) -> Option<Errno> {
        let (sock, is_unread) = (&self.near().sock, !self.input().view(None).is_empty());
        let is_tcp = sock.family != net::AF_UNIX;
        let resets = is_unread
            || self.is_server && !self.connection.is_accepted.load(SeqCst)
            || is_tcp && sock.options.peek(None, |options| options.linger == Some(0));
        match resets {
            _ if !self.is_established() => Some(Errno::ECONNREFUSED).filter(|_| self.is_server),
            true if is_tcp && self.has_shut_down_output(None) => Some(Errno::EPIPE),
            true => Some(Errno::ECONNRESET),
            false => None,
        }
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        let _kicks = sched::defer_kicks();
        self.error_on_close().into_iter().for_each(|errno| self.fail(errno));
        self.output().lock(None).close(&self.writing);
    }
}
