//! Listening and connecting.

use alloc::sync::Arc;
use core::net::SocketAddr;

use escrow_abi::Errno;
use escrow_net::ListenerId;
use escrow_txn::{Transaction, TxId};
use linux_raw_sys::net;

use super::relay::{self, Acceptor};
use super::{Link, Status, TcpListener, TcpSocket};
use crate::Result;
use crate::file::Ready;
use crate::mm::quota::Quota;
use crate::net::accept_queue::{AcceptQueue, Listener, Pending};
use crate::net::address::family_of;
use crate::net::connection::{self, Endpoint, Party};
use crate::net::held_output::Visibility;
use crate::net::inet::{Tables, decode, resolve, wildcard};
use crate::net::message::PeerCredentials;
use crate::net::sockopt::Options;
use crate::net::{Address, NetNamespace, Sock, SocketCall, stack};
use crate::process::namespace::Namespace;
use crate::tx::Peer;

/// What a client needs of a listening socket.
pub struct Server {
    queue: Arc<AcceptQueue>,
    pub capacity: usize,
    pub in_stack: Option<ListenerId>,
    net: Arc<NetNamespace>,
    family: u32,
    /// Its connections inherit them.
    options: Options,
}

pub fn party(sock: Sock, address: SocketAddr) -> Party {
    Party { sock, address: Address::Inet(address), credentials: PeerCredentials::NOBODY }
}

impl Server {
    /// `socket`, if `viewer` finds that it listens.
    pub fn of(socket: &TcpSocket, viewer: Option<&Transaction>) -> Option<Self> {
        let Link::Listening { listener, capacity } = socket.link(viewer) else { return None };
        let (queue, in_stack) = (listener.listener.queue.clone(), listener.in_stack);
        let (family, options) = (socket.sock.family, socket.sock.options.glance(viewer));
        let is_found = listener.visibility.includes(viewer) && queue.is_open(viewer);
        is_found.then(|| Self { queue, capacity, in_stack, net: socket.sock.net.clone(), family, options })
    }

    /// Who `viewer` finds listening at the first of `addresses`.
    pub fn find(tables: &Tables, viewer: Option<&Transaction>, addresses: [SocketAddr; 2]) -> Option<Self> {
        tables.tcp.find(addresses, |entry, socket| {
            let is_bound =
                socket.status.peek(viewer, |own| own.binding.as_ref().is_some_and(|own| own.is(entry)));
            Some((false, Self::of(&socket, viewer).filter(|_| is_bound)?))
        })
    }

    pub fn party(&self, creator: Option<TxId>, address: SocketAddr) -> Party {
        party(
            Sock::with_options(
                creator,
                self.net.clone(),
                self.family,
                net::SOCK_STREAM,
                self.options.clone(),
            ),
            address,
        )
    }
}

impl TcpSocket {
    pub(super) fn start_listening(&self, call: &SocketCall<'_>, capacity: usize) -> Result<()> {
        let old = self.status.glance(call.tx);
        let binding =
            old.binding.clone().map_or_else(|| self.take_port(call, wildcard(self.sock.family)), Ok)?;
        let listener = match &old.link {
            Link::Closed => {
                let _listening = binding.listen(call, |other| other.is_closed_listener(call.tx))?;
                let (listener, visibility) = (Listener::open(call)?, Visibility::new(call)?);
                let is_reachable = self.sock.net.common().is_initial() && !binding.address.ip().is_loopback();
                let in_stack = is_reachable.then(|| {
                    Acceptor::start(self.this.clone(), &listener.queue, Quota::of(call.caller), capacity)
                });
                Arc::new(TcpListener { listener, visibility, in_stack, _listening })
            }
            Link::Listening { listener, .. } => {
                listener.in_stack.inspect(|&id| stack::with(|stack| stack.set_backlog(id, capacity)));
                listener.clone()
            }
            _ => return Err(Errno::EINVAL),
        };
        self.replace(
            call,
            &old,
            Status { binding: Some(binding), link: Link::Listening { listener, capacity } },
        )
    }

    /// `EINVAL` if another thread has changed the socket since it was `old`.
    fn replace(&self, call: &SocketCall<'_>, old: &Status, new: Status) -> Result<()> {
        let shape = |status: &Status| (status.binding.is_some(), core::mem::discriminant(&status.link));
        call.update(&self.status, |status| match shape(status) == shape(old) {
            true => Ok(core::mem::replace(status, new.clone())),
            false => Err(Errno::EINVAL),
        })
        .map(drop)
    }

    /// Stops listening, or resets the connection.
    pub(super) fn disconnect(&self, call: &SocketCall<'_>) -> Result<()> {
        call.set(&self.status, |status| {
            if let Link::Connecting { chose_port: true, .. } = core::mem::take(&mut status.link) {
                status.binding = None;
            }
        })
    }

    pub(super) fn connect_to(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()> {
        let old = self.status.glance(call.tx);
        let (endpoint, if_pending) = match &old.link {
            _ if family_of(address) == Some(net::AF_UNSPEC) => return self.disconnect(call),
            Link::Listening { .. } | Link::Connected(_) => return Err(Errno::EISCONN),
            Link::Connecting { endpoint, .. } => (endpoint.clone(), Errno::EALREADY),
            Link::Closed => (self.start(call, &old, decode(self.sock.family, address)?)?, Errno::EINPROGRESS),
        };
        // As on Linux, the first call never gives the outcome unless it may wait for it.
        if !call.may_wait && if_pending == Errno::EINPROGRESS {
            return Err(if_pending);
        }
        let is_given_up = || self.endpoint(call.tx).is_none_or(|own| !Arc::ptr_eq(&own, &endpoint));
        let is_over = || endpoint.is_established() || endpoint.failure(call.tx).is_some() || is_given_up();
        while !is_over() {
            let waited = call.wait(Ready::OUT, &self.sock.events, is_over);
            waited.map_err(|errno| if errno == Errno::EAGAIN { if_pending } else { errno })?;
        }
        if is_given_up() {
            return Err(Errno::ECONNABORTED);
        } else if !endpoint.is_established() {
            let errno = endpoint.error(call.tx).unwrap_or(Errno::ECONNABORTED);
            return self.disconnect(call).and(Err(errno));
        }
        call.set(&self.status, |status| {
            if let Link::Connecting { endpoint, .. } = &status.link {
                status.link = Link::Connected(endpoint.clone());
            }
        })
    }

    /// Asks for a connection. If nobody listens, the server's end is dropped, which refuses it.
    fn start(&self, call: &SocketCall<'_>, old: &Status, to: SocketAddr) -> Result<Arc<Endpoint>> {
        let bound = old.binding.as_ref().map_or(wildcard(self.sock.family), |binding| binding.address);
        let ([mut local, remote], route) = resolve(&self.sock.net, &call.options(), [bound, to], 0)?;
        let choose_port = || self.take_port(call, local).map_err(|_| Errno::EADDRNOTAVAIL);
        let binding = old.binding.clone().map_or_else(choose_port, Ok)?;
        local.set_port(binding.address.port());

        let (client, peer) = (party(self.sock.clone(), local), || Peer::new("tcp", remote, route.is_local));
        let server = route
            .is_local
            .then(|| Server::find(&self.sock.net.sockets.inet, call.tx, [remote, local]))
            .flatten();
        // With no capacity, only the relay establishes a connection.
        let queue = match &server {
            Some(server) => Some((&server.queue, server.capacity)),
            None => (!route.is_local).then(|| (relay::outbound(), 0)),
        };
        let far_party = |creator| {
            server.as_ref().map_or_else(
                || relay::remote_party(creator, &self.sock.net, remote),
                |server| server.party(creator, remote),
            )
        };
        let [near, far] = match queue {
            Some((queue, _)) => queue.new_connection(call, client, far_party, peer)?,
            None => {
                Endpoint::refused(call.tx_id(), [client, far_party(None)], connection::charge(call.caller)?)
            }
        };
        let link = Link::Connecting { endpoint: near.clone(), chose_port: old.binding.is_none() };
        self.replace(call, old, Status { binding: Some(binding), link })?;
        let Some((queue, capacity)) = queue else { return Ok(near) };

        let is_live = queue.is_outside(call.tx) && call.has_live_connections();
        if is_live {
            call.reach_now(&peer())?;
        }
        let pending = Pending { endpoint: far, _nesting: None };
        if let Err(errno) = queue.push(call.tx.filter(|_| !is_live), &pending, capacity) {
            pending.endpoint.fail(errno);
        }
        Ok(near)
    }
}
