//! TCP as sockets use it. No call waits: it gives `EAGAIN`, and the owner is woken later.
//!
//! An id is never used twice. One that was closed gives `EBADF`, or does nothing.

mod connection;
mod cork;
mod engine;
mod segment;
mod table;
mod time_wait;

use alloc::sync::Arc;
use core::net::{IpAddr, SocketAddr};
use core::time::Duration;

use escrow_abi::Errno;
use smoltcp::socket::tcp::State;
pub(crate) use table::Tcp;

use self::connection::{Connection, Holder};
use self::table::Listener;
use crate::{Marks, Owner, Result, Stack};

/// Linux's `somaxconn`.
const MAX_BACKLOG: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListenerId(u64);

/// The ports come first, since they settle most comparisons.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Tuple {
    remote_port: u16,
    local_port: u16,
    remote: IpAddr,
    local: IpAddr,
}

impl Tuple {
    fn new(local: SocketAddr, remote: SocketAddr) -> Self {
        Self { remote_port: remote.port(), local_port: local.port(), remote: remote.ip(), local: local.ip() }
    }
}

/// With Linux's numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TcpState {
    Established = 1,
    SynSent = 2,
    SynReceived = 3,
    FinWait1 = 4,
    FinWait2 = 5,
    #[default]
    Closed = 7,
    CloseWait = 8,
    LastAck = 9,
    Closing = 11,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub state: TcpState,
    pub readable: usize,
    pub writable: usize,
    pub unacknowledged: usize,
    /// Nothing will come after what is readable.
    pub peer_closed: bool,
    pub error: Option<Errno>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TcpOptions {
    pub no_delay: bool,
    /// Only full segments leave, for up to 200 ms.
    pub is_corked: bool,
    /// No acknowledgement waits for data to go with it.
    pub acks_at_once: bool,
    pub keep_alive: Option<KeepAlive>,
    /// How long the peer may leave what was sent unanswered.
    pub user_timeout: Option<Duration>,
    pub marks: Marks,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeepAlive {
    pub idle: Duration,
    pub interval: Duration,
    pub probes: u32,
}

impl Stack {
    /// It gets the connections for which [`crate::Ports::listener`] names it. `owner` pays for their buffers.
    pub fn listen(&mut self, backlog: usize, owner: Arc<dyn Owner>) -> ListenerId {
        let (id, (opening, ready)) = (ListenerId(self.tcp.new_id()), Default::default());
        self.tcp.listeners.insert(id, Listener { owner, backlog: backlog.min(MAX_BACKLOG), opening, ready });
        id
    }

    pub fn set_backlog(&mut self, id: ListenerId, backlog: usize) {
        self.tcp.listeners.entry(id).and_modify(|listener| listener.backlog = backlog.min(MAX_BACKLOG));
    }

    pub fn acceptable(&self, id: ListenerId) -> usize {
        self.tcp.listeners.get(&id).map_or(0, |listener| listener.ready.len())
    }

    /// The connection wakes the listener's owner until it has its own.
    pub fn accept(&mut self, id: ListenerId) -> Option<ConnectionId> {
        let accepted = self.tcp.listeners.get_mut(&id)?.ready.pop_front()?;
        self.connection(accepted).ok()?.holder = Holder::Socket;
        Some(accepted)
    }

    /// Resets the connections that were not accepted.
    pub fn close_listener(&mut self, id: ListenerId) {
        if let Some(Listener { opening, ready, .. }) = self.tcp.listeners.remove(&id) {
            opening.into_iter().chain(ready).for_each(|connection| self.abort(connection));
        }
    }

    /// Begins to connect. `EADDRNOTAVAIL` if a connection between these two exists.
    pub fn connect(
        &mut self,
        local: SocketAddr,
        remote: SocketAddr,
        options: TcpOptions,
        owner: Arc<dyn Owner>,
    ) -> Result<ConnectionId> {
        let (tuple, path) = (Tuple::new(local, remote), self.route(remote.ip())?);
        if path.is_broadcast || remote.ip().is_multicast() {
            return Err(Errno::ENETUNREACH);
        }
        if remote.port() == 0 {
            return Err(Errno::ECONNREFUSED);
        }
        if local.ip().is_loopback() && !path.is_local {
            return Err(Errno::EINVAL);
        }
        if !self.is_local(local.ip()) || self.tcp.by_tuple.contains_key(&tuple) {
            return Err(Errno::EADDRNOTAVAIL);
        }
        let mut connection =
            Connection::new(tuple, Holder::Socket, owner, self.tcp.connections.len(), self.ip.now)?;
        self.tcp.engine.connect(&mut connection.machine, tuple)?;
        connection.set_options(options);
        let id = self.tcp.insert(connection);
        self.tcp.serve(&mut self.ip, id);
        Ok(id)
    }

    pub fn set_owner(&mut self, id: ConnectionId, owner: Arc<dyn Owner>) {
        self.tcp.connections.entry(id).and_modify(|connection| connection.owner = Some(owner));
    }

    pub fn set_options(&mut self, id: ConnectionId, options: TcpOptions) {
        self.change(id, |connection| connection.set_options(options));
    }

    /// The local one, and the remote one.
    pub fn endpoints(&self, id: ConnectionId) -> Option<(SocketAddr, SocketAddr)> {
        let tuple = self.tcp.connections.get(&id)?.tuple;
        Some(((tuple.local, tuple.local_port).into(), (tuple.remote, tuple.remote_port).into()))
    }

    pub fn status(&self, id: ConnectionId) -> Status {
        let Some(connection) = self.tcp.connections.get(&id) else { return Status::default() };
        let socket = connection.machine.socket();
        let state = match socket.state() {
            State::Established => TcpState::Established,
            State::SynSent => TcpState::SynSent,
            State::SynReceived => TcpState::SynReceived,
            State::FinWait1 => TcpState::FinWait1,
            State::FinWait2 => TcpState::FinWait2,
            State::CloseWait => TcpState::CloseWait,
            State::LastAck => TcpState::LastAck,
            State::Closing => TcpState::Closing,
            State::Closed | State::Listen | State::TimeWait => TcpState::Closed,
        };
        Status {
            state,
            readable: socket.recv_queue(),
            writable: connection.cork.room(socket),
            unacknowledged: if state == TcpState::Closed { 0 } else { socket.send_queue() },
            peer_closed: connection.peer_closed || state == TcpState::Closed,
            error: connection.error,
        }
    }

    pub fn take_error(&mut self, id: ConnectionId) -> Option<Errno> {
        self.connection(id).ok()?.error.take()
    }

    /// Takes as much as fits.
    pub fn send(&mut self, id: ConnectionId, data: &[u8]) -> Result<usize> {
        let now = self.ip.now;
        self.change(id, |connection| connection.send(data, now)).ok_or(Errno::EBADF)?
    }

    /// Gives 0 at the end. What arrived before an error is read before it.
    pub fn recv(&mut self, id: ConnectionId, buffer: &mut [u8]) -> Result<usize> {
        if !self.has_data(id)? {
            return Ok(0);
        }
        self.change(id, |connection| connection.machine.socket_mut().recv_slice(buffer).ok())
            .flatten()
            .ok_or(Errno::EBADF)
    }

    pub fn peek(&mut self, id: ConnectionId, buffer: &mut [u8]) -> Result<usize> {
        if !self.has_data(id)? {
            return Ok(0);
        }
        self.connection(id)?.machine.socket_mut().peek_slice(buffer).map_err(|_| Errno::EBADF)
    }

    /// Ends the output, after what has been sent. As on Linux, it gives up an attempt to connect.
    pub fn shutdown(&mut self, id: ConnectionId) {
        match self.tcp.connections.get_mut(&id) {
            Some(connection) if connection.is_opening() => connection.reset(&mut self.ip, Errno::ECONNRESET),
            _ => {}
        }
        self.change(id, Connection::end_output);
    }

    /// The rest of the output is still sent, unless input is left unread: then the peer gets a reset.
    pub fn close(&mut self, id: ConnectionId) {
        if self.status(id).readable > 0 {
            return self.abort(id);
        }
        self.shutdown(id);
        self.abandon(id);
    }

    /// Closes it with a reset.
    pub fn abort(&mut self, id: ConnectionId) {
        self.tcp
            .connections
            .entry(id)
            .and_modify(|connection| connection.reset(&mut self.ip, Errno::ECONNRESET));
        self.abandon(id);
    }

    fn abandon(&mut self, id: ConnectionId) {
        let now = self.ip.now;
        self.change(id, |own| (own.holder, own.owner, own.quiet_since) = (Holder::Nobody, None, now));
    }

    /// False at the end of the input.
    fn has_data(&mut self, id: ConnectionId) -> Result<bool> {
        let connection = self.connection(id)?;
        match connection.machine.socket().can_recv() {
            false if connection.peer_closed => Ok(false),
            false if connection.state() == State::Closed => connection.error.take().map_or(Ok(false), Err),
            false => Err(Errno::EAGAIN),
            true => Ok(true),
        }
    }

    fn connection(&mut self, id: ConnectionId) -> Result<&mut Connection> {
        self.tcp.connections.get_mut(&id).map(|connection| &mut **connection).ok_or(Errno::EBADF)
    }

    fn change<T>(&mut self, id: ConnectionId, change: impl FnOnce(&mut Connection) -> T) -> Option<T> {
        let connection = self.tcp.connections.get_mut(&id)?;
        let was_idle = !connection.awaits_peer();
        let result = change(connection);
        if was_idle && connection.awaits_peer() {
            connection.quiet_since = self.ip.now;
        }
        self.tcp.serve(&mut self.ip, id);
        Some(result)
    }
}
