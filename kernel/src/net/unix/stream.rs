//! Unix sockets that connect: `SOCK_STREAM` and `SOCK_SEQPACKET`.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_txn::queue::Side;
use escrow_txn::{Transaction, TxId};
use linux_raw_sys::net;

use super::Route;
use super::names::{self, Name, Target};
use crate::Result;
use crate::file::loop_check::Nesting;
use crate::file::{Buffer, ConnectionEnd, Ready};
use crate::net::accept_queue::{AcceptQueue, Listener, Pending};
use crate::net::connection::{self, Endpoint, MAX_SEGMENT, Party};
use crate::net::diag::{Description, SocketState};
use crate::net::held_output::HeldOutput;
use crate::net::message::PeerCredentials;
use crate::net::receive_queue::Framing;
use crate::net::socket::State;
use crate::net::sockopt::{Options, Switches};
use crate::net::{Address, RecvMsg, SendMsg, Shutdown, Sock, SocketCall, SocketOps};
use crate::process::Caller;

pub struct UnixStream {
    this: Weak<Self>,
    sock: Sock,
    name: Name,
    link: State<Link>,
}

#[derive(Clone)]
enum Link {
    /// A shutdown counts for the connection that it may make.
    None(Shutdown),
    Listening {
        listener: Arc<Listener>,
        capacity: usize,
        credentials: PeerCredentials,
    },
    Connected(Arc<Endpoint>),
}

/// What a client needs of a listening socket, which it does not keep open while it waits.
struct Server {
    ino: u64,
    queue: Arc<AcceptQueue>,
    capacity: usize,
    address: Address,
    credentials: PeerCredentials,
    passes_credentials: Switches,
    /// The caller's transaction [intercepts](escrow_abi::tx::op::INTERCEPT) it, but the caller is the owner.
    is_intercepted: bool,
}

impl UnixStream {
    pub fn new(creator: Option<TxId>, sock: Sock) -> Arc<Self> {
        Self::with_link(creator, sock, Address::UnixUnnamed, Link::None(Shutdown::empty()))
    }

    fn with_link(creator: Option<TxId>, sock: Sock, address: Address, link: Link) -> Arc<Self> {
        let (name, link) = (Name::new(creator, address), sock.new_state(creator, link));
        Arc::new_cyclic(|this| Self { this: this.clone(), sock, name, link })
    }

    fn connected(creator: Option<TxId>, endpoint: Arc<Endpoint>) -> Arc<Self> {
        let address = endpoint.near().status.glance(None).address;
        Self::with_link(creator, endpoint.near().sock.clone(), address, Link::Connected(endpoint))
    }

    pub fn pair(caller: &Caller, socks: [Sock; 2]) -> Result<[Arc<Self>; 2]> {
        let party =
            |sock| Party { sock, address: Address::UnixUnnamed, credentials: PeerCredentials::of(caller) };
        let ends = Endpoint::pair(caller.tx_id(), socks.map(party), None, connection::charge(caller)?);
        Ok(ends.map(|end| Self::connected(caller.tx_id(), end)))
    }

    fn endpoint(&self, tx: Option<&Transaction>) -> Option<Arc<Endpoint>> {
        self.link
            .peek(tx, |link| if let Link::Connected(endpoint) = link { Some(endpoint.clone()) } else { None })
    }

    fn find_server(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<Server> {
        let server = match names::find(call, address)? {
            Target::Stream(server) => server.upgrade().ok_or(Errno::ECONNREFUSED)?,
            Target::Datagram(_) => return Err(Errno::EPROTOTYPE),
        };
        match server.link.glance(call.tx) {
            _ if server.sock.kind != self.sock.kind => Err(Errno::EPROTOTYPE),
            Link::Listening { listener, capacity, credentials } if listener.queue.is_open(call.tx) => {
                Ok(Server {
                    ino: server.sock.ino,
                    queue: listener.queue.clone(),
                    capacity,
                    address: server.name.glance(call.tx),
                    credentials,
                    passes_credentials: server.sock.options.glance(call.tx).switches
                        & Switches::PASS_CREDENTIALS,
                    is_intercepted: false,
                })
            }
            _ => Err(Errno::ECONNREFUSED),
        }
    }

    fn find_server_or_stand_in(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<Server> {
        let server = self.find_server(call, address)?;
        let (Some(group), Address::Unix(path)) = (call.caller.tx_group(), &server.address) else {
            return Ok(server);
        };
        match group.stand_in_for(path).filter(|_| server.queue.is_outside(call.caller.tx())) {
            None => Ok(server),
            Some(_) if call.caller.process.pid == group.owner_pid() => {
                Ok(Server { is_intercepted: true, ..server })
            }
            Some(name) => {
                self.find_server(call, &[&(net::AF_UNIX as u16).to_ne_bytes()[..], &[0], &name].concat())
            }
        }
    }

    fn connect_to(&self, call: &SocketCall<'_>, server: &Server) -> Result<()> {
        let credentials = PeerCredentials::of(call.caller);
        let client = Party { sock: self.sock.clone(), address: self.name.glance(call.tx), credentials };
        let Sock { family, kind, .. } = self.sock;
        let options = Options { switches: server.passes_credentials, ..Options::new(family, kind) };
        let far_party = |creator| Party {
            sock: Sock::with_options(creator, self.sock.net.clone(), family, kind, options),
            address: server.address.clone(),
            credentials: server.credentials.clone(),
        };
        let [near, far] = server.queue.new_connection(call, client, far_party, || {
            names::peer(&server.address).vouched_for(server.is_intercepted)
        })?;
        let nesting = Nesting::new(server.ino, far.near().sock.ino).ok_or(Errno::ETOOMANYREFS)?;
        let shut_down =
            call.update(&self.link, |link| match core::mem::replace(link, Link::Connected(near.clone())) {
                Link::None(shut_down) => Ok(shut_down),
                Link::Listening { .. } => Err(Errno::EINVAL),
                Link::Connected(_) => Err(Errno::EISCONN),
            })?;
        let pending = Pending { endpoint: far, _nesting: Some(Arc::new(nesting)) };
        if let Err(errno) = server.queue.push(call.tx, &pending, usize::MAX) {
            return call.set(&self.link, |link| *link = Link::None(shut_down)).and(Err(errno));
        }
        shut_down_connection(call, &near, shut_down)
    }

    fn can_send(&self, tx: Option<&Transaction>, endpoint: &Endpoint) -> bool {
        let capacity = self.sock.options.peek(tx, |options| options.send_buffer) as usize;
        endpoint.output().has_room(tx, |weight| weight < capacity) || is_output_over(tx, endpoint)
    }
}

fn is_output_over(tx: Option<&Transaction>, endpoint: &Endpoint) -> bool {
    let output = endpoint.output().view(tx);
    output.is_shut_down(Side::Writing) || !output.is_open(Side::Reading)
}

fn shut_down_connection(call: &SocketCall<'_>, endpoint: &Endpoint, how: Shutdown) -> Result<()> {
    if how.contains(Shutdown::RECEIVE) {
        endpoint.input().shut_down(call.tx, Side::Reading)?;
    }
    if how.contains(Shutdown::SEND) {
        endpoint.output().shut_down(call.tx, Side::Writing)?;
    }
    Ok(())
}

impl SocketOps for UnixStream {
    fn sock(&self) -> &Sock {
        &self.sock
    }

    fn bind(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()> {
        self.name.bind(call, Target::Stream(self.this.clone()), address)?;
        let Some(endpoint) = self.endpoint(call.tx) else { return Ok(()) };
        let address = self.name.glance(call.tx);
        call.set(&endpoint.near().status, |status| status.address = address.clone())
    }

    fn connect(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()> {
        loop {
            let server = self.find_server_or_stand_in(call, address)?;
            self.name.bind_if_identified(call, || Target::Stream(self.this.clone()))?;
            let has_room = || server.queue.has_room(call.tx, server.capacity);
            if has_room() {
                return self.connect_to(call, &server);
            }
            call.wait(Ready::OUT, &server.queue.room, || has_room() || !server.queue.is_open(call.tx))?;
        }
    }

    fn listen(&self, call: &SocketCall<'_>, capacity: usize) -> Result<()> {
        let (new, credentials) = (Arc::new(Listener::open(call)?), PeerCredentials::of(call.caller));
        call.update(&self.link, |link| {
            let listener = match link {
                Link::None(_) if self.name.is_bound(call.tx) => new.clone(),
                Link::Listening { listener, .. } => listener.clone(),
                _ => return Err(Errno::EINVAL),
            };
            *link = Link::Listening { listener, capacity, credentials: credentials.clone() };
            Ok(())
        })
    }

    fn accept(&self, call: &SocketCall<'_>) -> Result<(Arc<dyn SocketOps>, Address)> {
        let endpoint = call.retry(Ready::IN, || match self.link.glance(call.tx) {
            Link::Listening { listener, capacity, .. } => match listener.queue.accept(call.tx, capacity) {
                Err(Errno::EAGAIN) if !listener.queue.is_open(call.tx) => Err(Errno::EINVAL),
                outcome => outcome,
            },
            _ => Err(Errno::EINVAL),
        })?;
        let peer = endpoint.peer_address(call.tx);
        Ok((Self::connected(call.tx_id(), endpoint), peer))
    }

    fn shutdown(&self, call: &SocketCall<'_>, how: Shutdown) -> Result<()> {
        match self.link.glance(call.tx) {
            Link::Connected(endpoint) => shut_down_connection(call, &endpoint, how),
            Link::Listening { listener, .. } if how.contains(Shutdown::RECEIVE) => {
                listener.queue.shut_down(call.tx)
            }
            Link::Listening { .. } => Ok(()),
            Link::None(_) => call.set(&self.link, |link| {
                if let Link::None(shut_down) = link {
                    *shut_down |= how;
                }
            }),
        }
    }

    fn local_address(&self, call: &SocketCall<'_>) -> Result<Address> {
        self.name.read(call)
    }

    fn peer_address(&self, call: &SocketCall<'_>) -> Result<Address> {
        let Link::Connected(endpoint) = call.read(&self.link)? else { return Err(Errno::ENOTCONN) };
        Ok(endpoint.peer_address(call.tx))
    }

    fn send(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut SendMsg<'_>) -> Result<()> {
        let (tx, is_stream) = (call.tx, self.sock.kind == net::SOCK_STREAM);
        let endpoint = match (self.endpoint(tx), is_stream && msg.to.is_some()) {
            (Some(_), true) => return Err(Errno::EISCONN),
            (None, true) => return Err(Errno::EOPNOTSUPP),
            (endpoint, false) => endpoint.ok_or(Errno::ENOTCONN)?,
        };
        if !is_stream {
            super::require_fit(buffer, call.options().send_buffer as usize)?;
        }
        let from = &self.name.glance(tx);
        let route = Route { from, receiver: endpoint.far().sock.ino, queue: endpoint.output() };
        loop {
            let len = if is_stream { buffer.remaining().min(MAX_SEGMENT) } else { buffer.remaining() };
            if is_output_over(tx, &endpoint) {
                return Err(Errno::EPIPE);
            } else if is_stream && len == 0 {
                return Ok(());
            } else if !self.can_send(tx, &endpoint) {
                call.wait(Ready::OUT, &self.sock.events, || self.can_send(tx, &endpoint))?;
                continue;
            }
            route.send(call, buffer, len, msg)?;
            if buffer.remaining() == 0 {
                return Ok(());
            }
        }
    }

    fn receive(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut RecvMsg) -> Result<()> {
        let by_sender = || self.sock.options.peek(call.tx, |options| options.has(Switches::PASS_CREDENTIALS));
        let (framing, if_idle) = match self.sock.kind {
            net::SOCK_STREAM if by_sender() => (Framing::StreamBySender, Errno::EINVAL),
            net::SOCK_STREAM => (Framing::Stream, Errno::EINVAL),
            _ => (Framing::Datagram, Errno::ENOTCONN),
        };
        self.endpoint(call.tx).ok_or(if_idle)?.receive(call, buffer, msg, framing)
    }

    fn poll(&self, tx: Option<&Transaction>) -> Ready {
        let input_over = Ready::IN | Ready::PEER_DONE;
        match self.link.glance(tx) {
            Link::None(shut) if shut.contains(Shutdown::RECEIVE) => Ready::OUT | Ready::HUNG_UP | input_over,
            Link::None(_) => Ready::OUT | Ready::HUNG_UP,
            Link::Listening { listener, .. } if !listener.queue.is_open(tx) => input_over,
            Link::Listening { listener, .. } if listener.queue.is_empty(tx) => Ready::empty(),
            Link::Listening { .. } => Ready::IN,
            Link::Connected(endpoint) => {
                let mut ready = endpoint.poll_input(tx);
                ready.set(Ready::OUT, self.can_send(tx, &endpoint));
                ready.set(Ready::HUNG_UP, ready.contains(Ready::PEER_DONE) && is_output_over(tx, &endpoint));
                ready
            }
        }
    }

    fn take_error(&self, call: &SocketCall<'_>) -> Result<Option<Errno>> {
        self.endpoint(call.tx).map_or(Ok(None), |endpoint| endpoint.take_error(call))
    }

    fn get_option(&self, call: &SocketCall<'_>, level: u32, name: u32) -> Result<Vec<u8>> {
        super::get_option(call.caller, level, name, || match call.read(&self.link)? {
            Link::None(_) => Ok(PeerCredentials::NOBODY),
            Link::Listening { credentials, .. } => Ok(credentials),
            Link::Connected(endpoint) => Ok(endpoint.far().credentials.clone()),
        })
    }

    fn set_option(&self, _: &SocketCall<'_>, level: u32, _: u32, _: &[u8]) -> Result<()> {
        Err(super::no_option(level))
    }

    fn is_listening(&self, call: &SocketCall<'_>) -> Result<bool> {
        Ok(matches!(call.read(&self.link)?, Link::Listening { .. }))
    }

    fn input_len(&self, tx: Option<&Transaction>) -> Result<usize> {
        match self.link.glance(tx) {
            Link::None(_) => Ok(0),
            Link::Listening { .. } => Err(Errno::EINVAL),
            Link::Connected(endpoint) => Ok(endpoint.input().len(tx, usize::MAX)),
        }
    }

    fn output_len(&self, tx: Option<&Transaction>) -> usize {
        self.endpoint(tx).map_or(0, |endpoint| endpoint.output().weight())
    }

    fn describe(&self) -> Option<Description> {
        let local = self.name.glance(None);
        Some(match self.link.glance(None) {
            Link::None(_) => Description { local, ..Description::default() },
            Link::Listening { listener, capacity, .. } => listener.queue.describe(local, capacity),
            Link::Connected(endpoint) => Description {
                state: SocketState::Established,
                local,
                remote: endpoint.peer_address(None),
                peer: endpoint.far().sock.ino,
                queues: [endpoint.input().len(None, usize::MAX), endpoint.output().weight()],
            },
        })
    }

    fn held_output(&self, tx: &Transaction) -> Option<HeldOutput> {
        self.endpoint(Some(tx))?.held_output(tx)
    }

    fn release_output(&self, call: &SocketCall<'_>) -> Result<()> {
        self.endpoint(call.tx).zip(call.tx).inspect(|(endpoint, tx)| endpoint.release_output(tx));
        Ok(())
    }

    fn connection_end(&self, tx: Option<&Transaction>) -> Option<ConnectionEnd> {
        match self.link.glance(tx) {
            Link::None(_) => None,
            Link::Listening { listener, .. } => Some(listener.queue.connection_end()),
            Link::Connected(endpoint) => Some(endpoint.connection_end()),
        }
    }

    fn set_closed_in(&self, tx: Option<&Transaction>, closer: Option<TxId>) {
        match self.link.glance(tx) {
            Link::None(_) => {}
            Link::Listening { listener, .. } => listener.set_closed_in(closer),
            Link::Connected(endpoint) => endpoint.set_closed_in(closer),
        }
    }
}
