//! TCP sockets. A connection is the same pair of queues as between Unix sockets, under TCP's rules.

mod connect;
mod relay;
mod transfer;

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::net::SocketAddr;

use escrow_abi::Errno;
use escrow_net::ListenerId;
use escrow_txn::queue::Side;
use escrow_txn::{Transaction, TxId};
use linux_raw_sys::net;

use super::ports::{Binding, Listening};
use super::{Tables, decode, options, show, wildcard};
use crate::Result;
use crate::file::{Buffer, ConnectionEnd, Ready};
use crate::net::accept_queue::Listener;
use crate::net::connection::Endpoint;
use crate::net::diag::{Description, SocketState};
use crate::net::held_output::{HeldOutput, Visibility};
use crate::net::socket::State;
use crate::net::{Address, RecvMsg, SendMsg, Shutdown, Sock, SocketCall, SocketOps};

/// The size of the oldest `struct tcp_info`. Only its first field, the state, is kept.
const TCP_INFO_LEN: usize = 104;

pub struct TcpSocket {
    this: Weak<Self>,
    sock: Sock,
    status: State<Status>,
}

#[derive(Clone, Default)]
struct Status {
    /// An accepted socket shares its listener's.
    binding: Option<Arc<Binding<TcpSocket>>>,
    link: Link,
}

#[derive(Clone, Default)]
enum Link {
    #[default]
    Closed,
    Listening {
        listener: Arc<TcpListener>,
        capacity: usize,
    },
    /// No `connect` has reported the outcome yet.
    Connecting {
        endpoint: Arc<Endpoint>,
        chose_port: bool,
    },
    Connected(Arc<Endpoint>),
}

struct TcpListener {
    listener: Listener,
    visibility: Visibility,
    /// It has none if it is bound to loopback, or in a namespace with no device.
    in_stack: Option<ListenerId>,
    _listening: Listening<TcpSocket>,
}

impl Tables {
    /// Who takes a connection from another machine.
    pub fn listener(&self, addresses: [SocketAddr; 2]) -> Option<ListenerId> {
        connect::Server::find(self, None, addresses)?.in_stack
    }
}

impl Link {
    fn endpoint(&self) -> Option<&Arc<Endpoint>> {
        match self {
            Self::Connecting { endpoint, .. } | Self::Connected(endpoint) => Some(endpoint),
            Self::Closed | Self::Listening { .. } => None,
        }
    }
}

impl TcpSocket {
    pub fn new(creator: Option<TxId>, sock: Sock) -> Arc<Self> {
        Self::with_status(creator, sock, Status::default())
    }

    fn with_status(creator: Option<TxId>, sock: Sock, status: Status) -> Arc<Self> {
        Arc::new_cyclic(|this| Self { this: this.clone(), status: sock.new_state(creator, status), sock })
    }

    fn link(&self, tx: Option<&Transaction>) -> Link {
        self.status.peek(tx, |status| status.link.clone())
    }

    fn endpoint(&self, tx: Option<&Transaction>) -> Option<Arc<Endpoint>> {
        self.status.peek(tx, |status| status.link.endpoint().cloned())
    }

    /// Whether it is a listener that only others than `tx` still have open.
    fn is_closed_listener(&self, tx: Option<&Transaction>) -> bool {
        matches!(self.link(tx), Link::Listening { listener, .. } if !listener.listener.queue.is_open(tx))
    }

    fn take_port(&self, call: &SocketCall<'_>, address: SocketAddr) -> Result<Arc<Binding<Self>>> {
        self.sock
            .net
            .sockets
            .inet
            .tcp
            .bind(call, address, self.this.clone(), |other| other.is_closed_listener(call.tx))
    }

    fn show(&self, address: Address) -> Address {
        if let Address::Inet(address) = address { show(self.sock.family, address) } else { address }
    }
}

impl SocketOps for TcpSocket {
    fn sock(&self) -> &Sock {
        &self.sock
    }

    fn protocol(&self) -> u32 {
        net::SOL_TCP
    }

    fn bind(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()> {
        let address = decode(self.sock.family, address)?;
        let require_unbound =
            |status: &Status| if status.binding.is_none() { Ok(()) } else { Err(Errno::EINVAL) };
        self.status.peek(call.tx, require_unbound)?;
        let binding = Some(self.take_port(call, address)?);
        call.update(&self.status, |status| {
            require_unbound(status).map(|()| status.binding.clone_from(&binding))
        })
    }

    fn connect(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()> {
        self.connect_to(call, address)
    }

    fn listen(&self, call: &SocketCall<'_>, capacity: usize) -> Result<()> {
        self.start_listening(call, capacity)
    }

    fn accept(&self, call: &SocketCall<'_>) -> Result<(Arc<dyn SocketOps>, Address)> {
        let (endpoint, binding) = call.retry(Ready::IN, || match self.status.glance(call.tx) {
            Status { link: Link::Listening { listener, capacity }, binding } => {
                Ok((listener.listener.queue.accept(call.tx, capacity)?, binding))
            }
            _ => Err(Errno::EINVAL),
        })?;
        let (sock, peer) = (endpoint.near().sock.clone(), self.show(endpoint.peer_address(call.tx)));
        Ok((Self::with_status(call.tx_id(), sock, Status { binding, link: Link::Connected(endpoint) }), peer))
    }

    fn shutdown(&self, call: &SocketCall<'_>, how: Shutdown) -> Result<()> {
        let endpoint = match self.link(call.tx) {
            Link::Closed => return Err(Errno::ENOTCONN),
            Link::Listening { .. } if how == Shutdown::SEND => return Ok(()),
            Link::Listening { .. } => return self.disconnect(call),
            Link::Connecting { endpoint, .. } | Link::Connected(endpoint) => endpoint,
        };
        if transfer::has_ended(call.tx, &endpoint) {
            return Err(Errno::ENOTCONN);
        } else if !endpoint.is_established() {
            return self.disconnect(call);
        }
        if how.contains(Shutdown::RECEIVE) {
            call.set(&endpoint.near().status, |status| status.has_stopped_receiving = true)?;
        }
        if how.contains(Shutdown::SEND) {
            endpoint.output().shut_down(call.tx, Side::Writing)?;
            self.sock.events.wake_all();
        }
        Ok(())
    }

    fn local_address(&self, call: &SocketCall<'_>) -> Result<Address> {
        let Status { binding, link } = call.read(&self.status)?;
        let bound = binding.map_or(wildcard(self.sock.family), |binding| binding.address);
        let connected = link.endpoint().map(|endpoint| endpoint.near().status.glance(call.tx).address);
        Ok(self.show(connected.unwrap_or(Address::Inet(bound))))
    }

    fn peer_address(&self, call: &SocketCall<'_>) -> Result<Address> {
        let link = call.read(&self.status)?.link;
        let open = link.endpoint().filter(|end| end.is_established() && !transfer::has_ended(call.tx, end));
        Ok(self.show(open.ok_or(Errno::ENOTCONN)?.peer_address(call.tx)))
    }

    fn send(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, _: &mut SendMsg<'_>) -> Result<()> {
        transfer::send(call, &*self.endpoint(call.tx).ok_or(Errno::EPIPE)?, buffer)
    }

    fn receive(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut RecvMsg) -> Result<()> {
        transfer::receive(call, &*self.endpoint(call.tx).ok_or(Errno::ENOTCONN)?, buffer, msg)
    }

    fn poll(&self, tx: Option<&Transaction>) -> Ready {
        match self.link(tx) {
            Link::Closed => Ready::OUT | Ready::HUNG_UP,
            Link::Listening { listener, .. } if listener.listener.queue.is_empty(tx) => Ready::empty(),
            Link::Listening { .. } => Ready::IN,
            Link::Connecting { endpoint, .. } | Link::Connected(endpoint) => transfer::poll(tx, &endpoint),
        }
    }

    fn take_error(&self, call: &SocketCall<'_>) -> Result<Option<Errno>> {
        self.endpoint(call.tx).map_or(Ok(None), |endpoint| endpoint.take_error(call))
    }

    fn get_option(&self, call: &SocketCall<'_>, level: u32, name: u32) -> Result<Vec<u8>> {
        if (level, name) != (net::SOL_TCP, net::TCP_INFO) {
            return options::get(call, level, name);
        }
        let mut info = alloc::vec![0; TCP_INFO_LEN];
        info[0] = match call.read(&self.status)?.link {
            Link::Listening { .. } => SocketState::Listening,
            link => {
                link.endpoint().map_or(SocketState::Closed, |endpoint| transfer::state(call.tx, endpoint))
            }
        } as u8;
        Ok(info)
    }

    fn set_option(&self, call: &SocketCall<'_>, level: u32, name: u32, value: &[u8]) -> Result<()> {
        options::set(call, level, name, value, self.status.peek(call.tx, |status| status.binding.is_some()))
    }

    /// The peer may now have room, and a relay has options to pass on.
    fn options_changed(&self, tx: Option<&Transaction>) {
        if let Some(endpoint) = self.endpoint(tx) {
            let _relay = endpoint.claim_relay();
            endpoint.far().sock.events.wake_all();
        }
    }

    fn is_listening(&self, call: &SocketCall<'_>) -> Result<bool> {
        Ok(matches!(call.read(&self.status)?.link, Link::Listening { .. }))
    }

    fn input_len(&self, tx: Option<&Transaction>) -> Result<usize> {
        match self.link(tx) {
            Link::Listening { .. } => Err(Errno::EINVAL),
            link => Ok(link.endpoint().map_or(0, |endpoint| endpoint.input().len(tx, usize::MAX))),
        }
    }

    fn output_len(&self, tx: Option<&Transaction>) -> usize {
        self.endpoint(tx).map_or(0, |endpoint| transfer::unsent(tx, &endpoint))
    }

    fn describe(&self) -> Option<Description> {
        let Status { binding, link } = self.status.glance(None);
        if let Link::Listening { listener, capacity } = link {
            let [local, remote] =
                [binding?.address, wildcard(self.sock.family)].map(|own| show(self.sock.family, own));
            return Some(Description { remote, ..listener.listener.queue.describe(local, capacity) });
        }
        let endpoint = link.endpoint()?;
        let [local, remote] =
            [endpoint.near(), endpoint.far()].map(|half| self.show(half.status.glance(None).address));
        let queues = [endpoint.input().len(None, usize::MAX), transfer::unsent(None, endpoint)];
        let state = transfer::state(None, endpoint);
        (state != SocketState::Closed).then_some(Description { state, local, remote, peer: 0, queues })
    }

    fn held_output(&self, tx: &Transaction) -> Option<HeldOutput> {
        self.endpoint(Some(tx))?.held_output(tx)
    }

    fn release_output(&self, call: &SocketCall<'_>) -> Result<()> {
        self.endpoint(call.tx).zip(call.tx).inspect(|(endpoint, tx)| endpoint.release_output(tx));
        Ok(())
    }

    fn connection_end(&self, tx: Option<&Transaction>) -> Option<ConnectionEnd> {
        match self.link(tx) {
            Link::Listening { listener, .. } => Some(listener.listener.queue.connection_end()),
            link => link.endpoint().map(|endpoint| endpoint.connection_end()),
        }
    }

    fn set_closed_in(&self, tx: Option<&Transaction>, closer: Option<TxId>) {
        match self.link(tx) {
            Link::Listening { listener, .. } => listener.listener.set_closed_in(closer),
            link => link.endpoint().into_iter().for_each(|endpoint| endpoint.set_closed_in(closer)),
        }
    }
}
