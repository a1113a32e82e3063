//! TCP connections that leave the machine.
//!
//! A program's socket has the same connection as on loopback, so it rolls back in the same way. The other
//! end is a relay, which is in no transaction, and copies between the queues and the network stack.

use alloc::sync::{Arc, Weak};
use core::net::SocketAddr;
use core::time::Duration;

use escrow_abi::Errno;
use escrow_net::{ConnectionId, KeepAlive, ListenerId, Status, TcpOptions, TcpState};
use escrow_sync::memory;
use escrow_txn::TxId;
use escrow_txn::queue::Side;
use linux_raw_sys::net;
use spin::Once;

use super::connect::{Server, party};
use super::{TcpSocket, transfer};
use crate::Result;
use crate::file::Buffer;
use crate::mm::quota::Quota;
use crate::net::accept_queue::{AcceptQueue, Listener, Pending};
use crate::net::connection::{CONNECTION_BYTES, Endpoint, Party};
use crate::net::inet::options::Opt;
use crate::net::message::Header;
use crate::net::receive_queue::Framing;
use crate::net::sockopt::{Options, Switches};
use crate::net::workqueue::{Job, Next, Work};
use crate::net::{Address, NetNamespace, RecvMsg, Sock, stack};
use crate::process::namespace::Proxied;

/// Every other machine, as one listener. A transaction's connections are held in its queue as in any other.
pub fn outbound() -> &'static Arc<AcceptQueue> {
    static OUTBOUND: Once<Listener> = Once::new();
    let new = || {
        let sock = Sock::new(None, NetNamespace::initial().clone(), net::AF_INET, net::SOCK_STREAM);
        let listener = Listener::new(None, &sock, None);
        Work::new(None).start(&sock.events, Connector(listener.queue.clone()));
        listener
    };
    &OUTBOUND.call_once(new).queue
}

/// The relay's end. It has no buffers of its own.
pub fn remote_party(creator: Option<TxId>, net: &Arc<NetNamespace>, address: SocketAddr) -> Party {
    party(
        Sock::with_options(creator, net.clone(), net::AF_INET, net::SOCK_STREAM, Options::default()),
        address,
    )
}

/// Those of the program's socket, which is at the far end of the relay's `endpoint`.
fn wanted_options(endpoint: &Endpoint, remote: SocketAddr) -> TcpOptions {
    endpoint.far().sock.options.peek(None, |options| {
        let number = |option| options.inet.get(option) as u64;
        let keep_alive = || KeepAlive {
            idle: Duration::from_secs(number(Opt::KeepIdle)),
            interval: Duration::from_secs(number(Opt::KeepInterval)),
            probes: number(Opt::KeepCount) as u32,
        };
        TcpOptions {
            no_delay: options.inet.is_on(Opt::NoDelay),
            is_corked: options.inet.is_on(Opt::Cork),
            acks_at_once: options.inet.get(Opt::QuickAck) == 1,
            keep_alive: options.has(Switches::KEEP_ALIVE).then(keep_alive),
            user_timeout: Some(number(Opt::UserTimeout)).filter(|&time| time != 0).map(Duration::from_millis),
            marks: options.inet.marks(remote.ip()),
        }
    })
}

struct Connector(Arc<AcceptQueue>);

impl Job for Connector {
    fn run(&mut self, _: &mut [u8]) -> Next {
        let Ok(endpoint) = self.0.take(None) else { return Next::Wait };
        let addresses = [endpoint.far(), endpoint.near()].map(|half| half.status.glance(None).address);
        if let [Address::Inet(local), Address::Inet(remote)] = addresses {
            let work = Work::new(Some(endpoint.quota().clone()));
            let options = wanted_options(&endpoint, remote);
            match stack::with(|stack| stack.connect(local, remote, options, work.owner())) {
                Ok(id) => Relay::start(&work, id, endpoint, remote, options),
                Err(errno) => endpoint.fail(errno),
            }
        }
        Next::Again
    }
}

/// Moves the connections that the stack has accepted for a listener to that listener's queue.
pub struct Acceptor {
    id: ListenerId,
    socket: Weak<TcpSocket>,
    queue: Arc<AcceptQueue>,
    quota: Quota,
}

impl Acceptor {
    pub fn start(
        socket: Weak<TcpSocket>,
        queue: &Arc<AcceptQueue>,
        quota: &Quota,
        backlog: usize,
    ) -> ListenerId {
        let work = Work::new(Some(quota.clone()));
        let id = stack::with(|stack| stack.listen(backlog, work.owner()));
        work.start(&queue.room, Self { id, socket, queue: queue.clone(), quota: quota.clone() });
        id
    }

    fn admit(&self, server: &Server, id: ConnectionId) -> Result<()> {
        let (local, remote) = stack::with(|stack| stack.endpoints(id)).ok_or(Errno::ECONNRESET)?;
        let charge = self.quota.charge(CONNECTION_BYTES)?;
        memory::require(CONNECTION_BYTES).map_err(|_| Errno::ENOMEM)?;
        let parties = [remote_party(None, NetNamespace::initial(), remote), server.party(None, local)];
        let [near, far] = Endpoint::pair(None, parties, Some(self.queue.request(None)), charge);
        self.queue.push(None, &Pending { endpoint: far, _nesting: None }, usize::MAX)?;
        let work = Work::new(Some(self.quota.clone()));
        stack::with(|stack| stack.set_owner(id, work.owner()));
        Relay::start(&work, id, near, remote, TcpOptions::default());
        Ok(())
    }
}

impl Job for Acceptor {
    fn run(&mut self, _: &mut [u8]) -> Next {
        if !self.queue.is_open(None) {
            stack::with(|stack| stack.close_listener(self.id));
            return Next::Done;
        }
        let server = self.socket.upgrade().and_then(|socket| Server::of(&socket, None));
        let Some(server) = server.filter(|server| self.queue.has_room(None, server.capacity)) else {
            return Next::Wait;
        };
        let Some(id) = stack::with(|stack| stack.accept(self.id)) else { return Next::Wait };
        if self.admit(&server, id).is_err() {
            stack::with(|stack| stack.abort(id));
        }
        Next::Again
    }
}

struct Relay {
    id: ConnectionId,
    /// Its input is what the program has sent.
    endpoint: Arc<Endpoint>,
    remote: SocketAddr,
    options: TcpOptions,
    has_sent_fin: bool,
}

impl Relay {
    /// `options` are those that the stack has now.
    fn start(
        work: &Arc<Work>,
        id: ConnectionId,
        endpoint: Arc<Endpoint>,
        remote: SocketAddr,
        options: TcpOptions,
    ) {
        let events = endpoint.near().sock.events.clone();
        endpoint.set_relay(work);
        work.start(&events, Self { id, endpoint, remote, options, has_sent_fin: false });
    }

    /// Says whether it left something that it could move next.
    fn receive(&self, status: &Status, scratch: &mut [u8]) -> Result<bool> {
        let (quota, output) = (self.endpoint.quota(), self.endpoint.output());
        if status.readable == 0 {
            if status.peer_closed && status.error.is_none() && !self.endpoint.has_shut_down_output(None) {
                output.shut_down(None, Side::Writing)?;
            }
            return Ok(false);
        }
        // A program that only writes must still hear of an error, which comes after the last input.
        let len = match status.error {
            Some(_) => Some(status.readable.min(scratch.len())),
            None => transfer::next_segment(None, &self.endpoint, quota, status.readable),
        };
        let Some(len) = len else { return Ok(false) };
        let len = stack::with(|stack| stack.recv(self.id, &mut scratch[..len]))?;
        output
            .push_bytes(None, quota, &mut scratch[..len], Header::default())
            .map(|()| len < status.readable || status.peer_closed)
    }

    /// The stack takes no more than one `scratch`, and wakes the relay when it has room again.
    fn send(&mut self, status: &Status, scratch: &mut [u8]) -> Result<()> {
        let room = status.writable.min(scratch.len());
        let mut buffer = Buffer::of_kernel(&mut scratch[..room]);
        if room == 0
            || !self.endpoint.input().receive(None, &mut buffer, &mut RecvMsg::default(), Framing::Stream)?
        {
            return Ok(());
        }
        // The program may have set options, and then written, since this step began.
        let (len, options) = (buffer.done(), wanted_options(&self.endpoint, self.remote));
        stack::with(|stack| {
            if core::mem::replace(&mut self.options, options) != options {
                stack.set_options(self.id, options);
            }
            // A connection that has broken meanwhile keeps its error until its input has been received.
            match stack.status(self.id).writable {
                0 => Ok(()),
                _ => stack.send(self.id, &scratch[..len]).map(drop),
            }
        })
    }

    /// An error resets the connection.
    fn step(&mut self, scratch: &mut [u8]) -> Result<Next> {
        let (id, options) = (self.id, wanted_options(&self.endpoint, self.remote));
        let status = stack::with(|stack| {
            if core::mem::replace(&mut self.options, options) != options {
                stack.set_options(id, options);
            }
            stack.status(id)
        });
        // The program's last output comes before its close, and its reason for a reset before both.
        let is_closed = !self.endpoint.output().is_open(None);
        let is_over = self.endpoint.is_input_over(None);
        if self.endpoint.failure(None).is_some() || is_closed && !self.endpoint.is_established() {
            return Err(Errno::ECONNRESET);
        }
        match (status.state, status.error) {
            (TcpState::SynSent | TcpState::SynReceived, _) => return Ok(Next::Wait),
            (_, Some(errno)) if status.readable == 0 => return Err(errno),
            _ => self.endpoint.establish(),
        }
        let has_more = self.receive(&status, scratch)?;
        self.send(&status, scratch)?;
        if is_over && self.endpoint.input().view(None).is_empty() {
            if is_closed {
                stack::with(|stack| stack.close(id));
                return Ok(Next::Done);
            } else if !core::mem::replace(&mut self.has_sent_fin, true) {
                stack::with(|stack| stack.shutdown(id));
            }
        }
        Ok(if has_more { Next::Again } else { Next::Wait })
    }
}

impl Job for Relay {
    fn run(&mut self, scratch: &mut [u8]) -> Next {
        self.step(scratch).unwrap_or_else(|errno| {
            self.endpoint.fail(errno);
            stack::with(|stack| stack.abort(self.id));
            Next::Done
        })
    }
}
