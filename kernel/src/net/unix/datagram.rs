//! Unix datagram sockets.

use alloc::sync::{Arc, Weak};
use alloc::task::Wake;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::Ino;
use escrow_sync::WaitQueue;
use escrow_txn::queue::Side;
use escrow_txn::{Transaction, TxId};
use linux_raw_sys::net;

use super::Route;
use super::names::{self, Name, Target};
use crate::file::{Buffer, ConnectionEnd, Ready};
use crate::net::address::family_of;
use crate::net::diag::{Description, SocketState};
use crate::net::held_output::{HeldDatagrams, HeldOutput};
use crate::net::message::PeerCredentials;
use crate::net::receive_queue::{ReceiveQueue, Receiver};
use crate::net::socket::State;
use crate::net::{Address, RecvMsg, SendMsg, Shutdown, Sock, SocketCall, SocketOps};
use crate::process::Caller;
use crate::{Result, system};

pub struct UnixDatagram {
    this: Weak<Self>,
    sock: Sock,
    name: Name,
    receiver: Receiver,
    status: State<Status>,
    held: HeldDatagrams,
}

#[derive(Clone, Default)]
struct Status {
    link: Option<Arc<Link>>,
    has_shut_down_output: bool,
}

/// A socket to send to, which this does not keep open.
#[derive(Clone)]
struct Destination {
    socket: Weak<UnixDatagram>,
    ino: Ino,
    queue: Arc<ReceiveQueue>,
    address: Address,
}

/// What `connect` makes. It passes the news that the peer has room on to the socket's own waiters.
struct Link {
    peer: Destination,
    credentials: PeerCredentials,
    ticket: u64,
}

struct Forward(Arc<WaitQueue>);

impl Wake for Forward {
    fn wake(self: Arc<Self>) {
        self.0.wake_all();
    }
}

impl Link {
    fn new(own: &Sock, peer: Destination, credentials: PeerCredentials) -> Arc<Self> {
        let ticket = peer.queue.writers.subscribe(Arc::new(Forward(own.events.clone())).into());
        Arc::new(Self { peer, credentials, ticket })
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.peer.queue.writers.unsubscribe(self.ticket);
    }
}

impl UnixDatagram {
    pub fn new(creator: Option<TxId>, sock: Sock) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            name: Name::new(creator, Address::UnixUnnamed),
            receiver: Receiver::new(ReceiveQueue::new(creator, sock.events.clone(), Arc::default())),
            status: sock.new_state(creator, Status::default()),
            held: HeldDatagrams::default(),
            sock,
        })
    }

    pub fn pair(caller: &Caller, socks: [Sock; 2]) -> Result<[Arc<Self>; 2]> {
        let ends = socks.map(|sock| Self::new(caller.tx_id(), sock));
        for (own, other) in [(&ends[0], &ends[1]), (&ends[1], &ends[0])] {
            let link = Link::new(&own.sock, other.as_destination(None), PeerCredentials::of(caller));
            own.status
                .update(system::domain(), caller.actor(), |status| Ok(status.link.replace(link.clone())))?;
        }
        Ok(ends)
    }

    fn as_destination(&self, tx: Option<&Transaction>) -> Destination {
        let queue = self.receiver.queue.clone();
        Destination { socket: self.this.clone(), ino: self.sock.ino, queue, address: self.name.glance(tx) }
    }

    fn find(call: &SocketCall<'_>, address: &[u8]) -> Result<Destination> {
        match names::find(call, address)? {
            Target::Datagram(found) => {
                Ok(found.upgrade().ok_or(Errno::ECONNREFUSED)?.as_destination(call.tx))
            }
            Target::Stream(_) => Err(Errno::EPROTOTYPE),
        }
    }

    fn link(&self, tx: Option<&Transaction>) -> Option<Arc<Link>> {
        self.status.peek(tx, |status| status.link.clone())
    }

    /// `ECONNREFUSED` if `to` has closed, and `EPERM` if it is connected to another socket.
    fn require_heard_by(&self, tx: Option<&Transaction>, to: &Destination) -> Result<()> {
        let other =
            to.socket.upgrade().filter(|other| !other.receiver.is_closed(tx)).ok_or(Errno::ECONNREFUSED)?;
        if other.link(tx).is_none_or(|link| link.peer.ino == self.sock.ino) {
            Ok(())
        } else {
            Err(Errno::EPERM)
        }
    }

    fn has_shut_down_output(&self, tx: Option<&Transaction>) -> bool {
        self.status.peek(tx, |status| status.has_shut_down_output)
    }

    fn can_send(&self, tx: Option<&Transaction>, to: &Destination) -> bool {
        let capacity = self.sock.options.peek(tx, |options| options.send_buffer) as usize;
        to.queue.has_room(tx, |weight| weight < capacity)
            || !to.queue.is_open(tx)
            || self.has_shut_down_output(tx)
    }
}

impl SocketOps for UnixDatagram {
    fn sock(&self) -> &Sock {
        &self.sock
    }

    fn bind(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()> {
        self.name.bind(call, Target::Datagram(self.this.clone()), address)
    }

    fn connect(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()> {
        let mut link = None;
        if family_of(address) != Some(net::AF_UNSPEC) {
            let peer = Self::find(call, address)?;
            self.name.bind_if_identified(call, || Target::Datagram(self.this.clone()))?;
            self.require_heard_by(call.tx, &peer)?;
            link = Some(Link::new(&self.sock, peer, PeerCredentials::NOBODY));
        }
        call.set(&self.status, |status| status.link.clone_from(&link))
    }

    fn shutdown(&self, call: &SocketCall<'_>, how: Shutdown) -> Result<()> {
        if how.contains(Shutdown::SEND) {
            call.set(&self.status, |status| status.has_shut_down_output = true)?;
            self.link(call.tx).inspect(|link| link.peer.queue.writers.wake_all());
        }
        if how.contains(Shutdown::RECEIVE) {
            self.receiver.queue.shut_down(call.tx, Side::Reading)?;
        }
        Ok(())
    }

    fn local_address(&self, call: &SocketCall<'_>) -> Result<Address> {
        self.name.read(call)
    }

    fn peer_address(&self, call: &SocketCall<'_>) -> Result<Address> {
        let peer = &call.read(&self.status)?.link.ok_or(Errno::ENOTCONN)?.peer;
        Ok(peer.socket.upgrade().map_or_else(|| peer.address.clone(), |peer| peer.name.glance(call.tx)))
    }

    fn send(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut SendMsg<'_>) -> Result<()> {
        let to = match msg.to {
            Some(address) => Self::find(call, address)?,
            None => self.link(call.tx).ok_or(Errno::ENOTCONN)?.peer.clone(),
        };
        super::require_fit(buffer, call.options().send_buffer as usize)?;
        self.name.bind_if_identified(call, || Target::Datagram(self.this.clone()))?;
        self.require_heard_by(call.tx, &to)?;
        while !self.can_send(call.tx, &to) {
            call.wait(Ready::OUT, &to.queue.writers, || self.can_send(call.tx, &to))?;
            self.require_heard_by(call.tx, &to)?;
        }
        if self.has_shut_down_output(call.tx) {
            return Err(Errno::EPIPE);
        }
        let from = &self.name.glance(call.tx);
        if to.queue.view(call.tx).holds_output() {
            self.held.note(call, &self.receiver, (to.ino, &to.queue), || names::peer(&to.address))?;
        }
        Route { from, receiver: to.ino, queue: &to.queue }.send(call, buffer, buffer.remaining(), msg)
    }

    fn receive(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut RecvMsg) -> Result<()> {
        call.retry(Ready::IN, || self.receiver.receive_datagram(call.tx, buffer, msg))
    }

    fn poll(&self, tx: Option<&Transaction>) -> Ready {
        let (status, mut ready) = (self.status.glance(tx), self.receiver.poll(tx));
        ready.set(Ready::OUT, status.link.is_none_or(|link| self.can_send(tx, &link.peer)));
        ready.set(Ready::HUNG_UP, ready.contains(Ready::PEER_DONE) && status.has_shut_down_output);
        ready
    }

    fn get_option(&self, call: &SocketCall<'_>, level: u32, name: u32) -> Result<Vec<u8>> {
        super::get_option(call.caller, level, name, || {
            Ok(call.read(&self.status)?.link.map_or(PeerCredentials::NOBODY, |link| link.credentials.clone()))
        })
    }

    fn set_option(&self, _: &SocketCall<'_>, level: u32, _: u32, _: &[u8]) -> Result<()> {
        Err(super::no_option(level))
    }

    fn input_len(&self, tx: Option<&Transaction>) -> Result<usize> {
        Ok(self.receiver.queue.len(tx, 1))
    }

    fn output_len(&self, tx: Option<&Transaction>) -> usize {
        self.link(tx).map_or(0, |link| link.peer.queue.weight())
    }

    fn describe(&self) -> Option<Description> {
        let queues = [self.receiver.queue.len(None, 1), self.output_len(None)];
        let unconnected = Description { local: self.name.glance(None), queues, ..Description::default() };
        Some(match self.link(None) {
            Some(link) => Description { state: SocketState::Established, peer: link.peer.ino, ..unconnected },
            None => unconnected,
        })
    }

    fn held_output(&self, tx: &Transaction) -> Option<HeldOutput> {
        self.held.get(tx, self.sock.ino)
    }

    fn release_output(&self, call: &SocketCall<'_>) -> Result<()> {
        self.name.show_now(call).map(|()| self.held.release(call, self.sock.ino))
    }

    fn connection_end(&self, tx: Option<&Transaction>) -> Option<ConnectionEnd> {
        let (own, peer) = (self.sock.ino, self.link(tx)?.peer.ino);
        Some(ConnectionEnd { connection: own.min(peer) as usize, side: own < peer })
    }

    fn set_closed_in(&self, _: Option<&Transaction>, closer: Option<TxId>) {
        self.receiver.set_closed_in(closer);
    }
}
