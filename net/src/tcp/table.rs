//! All connections and listeners: which one a segment is for, and whose turn it is to send.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::net::SocketAddr;
use core::time::Duration;

use escrow_abi::Errno;
use smoltcp::socket::tcp::State;
use smoltcp::wire::{TcpControl, TcpRepr, TcpSeqNumber};

use super::connection::{Connection, Holder};
use super::engine::{self, Engine};
use super::time_wait::TimeWait;
use super::{ConnectionId, ListenerId, Tuple, segment};
use crate::Owner;
use crate::ip::{IpLayer, Marks, Packet};
use crate::stack::BATCH;

/// A handshake that has taken this long gives way to a new one, so that silent peers cannot fill a backlog.
const SLOW_HANDSHAKE: Duration = Duration::from_secs(2);
/// Keeps a machine that wants to send, and does not, from spinning.
const MIN_TIMER: Duration = Duration::from_millis(1);

pub(crate) struct Tcp {
    pub(super) engine: Engine,
    pub(super) connections: BTreeMap<ConnectionId, Box<Connection>>,
    pub(super) listeners: BTreeMap<ListenerId, Listener>,
    /// Those that are not closed.
    pub(super) by_tuple: BTreeMap<Tuple, ConnectionId>,
    pub(super) time_wait: TimeWait,
    /// Those that may have something to send.
    queue: VecDeque<ConnectionId>,
    /// A timer is moved only to an earlier time, so it may fire with nothing to do.
    timers: BTreeSet<(Duration, ConnectionId)>,
    pub wakeups: Vec<Arc<dyn Owner>>,
    last_id: u64,
}

pub(super) struct Listener {
    pub owner: Arc<dyn Owner>,
    pub backlog: usize,
    /// Oldest first.
    pub opening: BTreeSet<ConnectionId>,
    pub ready: VecDeque<ConnectionId>,
}

impl Tcp {
    pub fn new(seed: u64) -> Self {
        let (connections, listeners, by_tuple, time_wait, queue, timers, wakeups) = Default::default();
        Self {
            engine: Engine::new(seed),
            connections,
            listeners,
            by_tuple,
            time_wait,
            queue,
            timers,
            wakeups,
            last_id: 0,
        }
    }

    pub(super) fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(super) fn insert(&mut self, connection: Box<Connection>) -> ConnectionId {
        let id = ConnectionId(self.new_id());
        self.time_wait.forget(connection.tuple);
        self.by_tuple.insert(connection.tuple, id);
        self.connections.insert(id, connection);
        id
    }

    pub fn input(&mut self, ip: &mut IpLayer, packet: &Packet) {
        let header = packet.header;
        let Some(segment) = engine::parse(packet) else { return };
        if header.checksum(packet.payload) != 0 || !ip.is_local(header.destination) {
            return;
        }
        let (local, remote) =
            ((header.destination, segment.dst_port).into(), (header.source, segment.src_port).into());
        let tuple = Tuple::new(local, remote);
        if let Some(&id) = self.by_tuple.get(&tuple) {
            return self.deliver(ip, id, segment);
        }
        let opens = segment.control == TcpControl::Syn && segment.ack_number.is_none();
        let answer = match self.time_wait.last_ack(tuple, ip.now) {
            _ if opens => match ip.ports.listener(local, remote).filter(|id| self.listeners.contains_key(id))
            {
                Some(listener) => {
                    return self
                        .admit(ip, listener, tuple)
                        .into_iter()
                        .for_each(|id| self.deliver(ip, id, segment));
                }
                None => segment::reset_for(&segment),
            },
            Some(last_ack) => Some(last_ack).filter(|_| segment.segment_len() > 0),
            None => segment::reset_for(&segment),
        };
        answer.into_iter().for_each(|answer| segment::send(ip, tuple, Marks::default(), answer));
    }

    /// With no room the SYN is dropped, and the peer tries again. As on Linux, a backlog holds one more than it says.
    fn admit(&mut self, ip: &mut IpLayer, id: ListenerId, tuple: Tuple) -> Option<ConnectionId> {
        let listener = self.listeners.get(&id)?;
        let owner = listener.owner.clone();
        if listener.opening.len() + listener.ready.len() > listener.backlog {
            let oldest = *listener.opening.first()?;
            let slow = self
                .connections
                .get_mut(&oldest)
                .filter(|slow| slow.quiet_since + SLOW_HANDSHAKE <= ip.now)?;
            slow.fail(Errno::ETIMEDOUT);
            self.serve(ip, oldest);
        }
        let mut connection =
            Connection::new(tuple, Holder::Listener(id), owner, self.connections.len(), ip.now).ok()?;
        connection.machine.socket_mut().listen(tuple.local_port).ok()?;
        let new = self.insert(connection);
        self.listeners.get_mut(&id)?.opening.insert(new);
        Some(new)
    }

    /// Data is acknowledged at the end of the poll, once for all that has come.
    fn deliver(&mut self, ip: &mut IpLayer, id: ConnectionId, segment: TcpRepr) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        let look = |own: &Connection| {
            (own.state(), own.machine.socket().recv_queue(), own.machine.socket().send_queue())
        };
        let before = look(connection);
        connection.input(&mut self.engine, ip, segment);
        let after = look(connection);
        if after != before && matches!(connection.holder, Holder::Socket) {
            wake(&mut self.wakeups, &connection.owner);
        }
        if after.0 != before.0 {
            self.serve(ip, id);
        } else if !core::mem::replace(&mut connection.is_queued, true) {
            self.queue.push_back(id);
        }
    }

    /// An ICMP error ends only an attempt to connect. Later the path may come back.
    pub fn unreachable(
        &mut self,
        ip: &mut IpLayer,
        local: SocketAddr,
        remote: SocketAddr,
        sequence: TcpSeqNumber,
        error: Errno,
    ) {
        let Some(&id) = self.by_tuple.get(&Tuple::new(local, remote)) else { return };
        let is_meant =
            |own: &&mut Box<Connection>| own.state() == State::SynSent && own.sequence.snd_una == sequence;
        if let Some(connection) = self.connections.get_mut(&id).filter(is_meant) {
            connection.fail(error);
            self.serve(ip, id);
        }
    }

    pub fn poll(&mut self, ip: &mut IpLayer) {
        for _ in 0..BATCH {
            let Some(&(at, id)) = self.timers.first().filter(|&&(at, _)| at <= ip.now) else { break };
            self.timers.remove(&(at, id));
            self.connections.entry(id).and_modify(|connection| connection.timer = None);
            self.serve(ip, id);
        }
        for _ in 0..BATCH {
            let Some(id) = self.queue.pop_front_if(|_| !ip.is_congested()) else { break };
            self.connections.entry(id).and_modify(|connection| connection.is_queued = false);
            self.serve(ip, id);
        }
    }

    pub fn next_poll(&self, ip: &IpLayer) -> Option<Duration> {
        if !self.queue.is_empty() && !ip.is_congested() {
            return Some(Duration::ZERO);
        }
        self.timers.first().map(|&(at, _)| at)
    }

    /// Follows any change to a connection: sends what is due, and brings the tables up to date.
    pub(super) fn serve(&mut self, ip: &mut IpLayer, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        if connection.state() == State::TimeWait {
            let last_ack = connection.sequence.bare(TcpControl::None);
            segment::send(ip, connection.tuple, connection.options.marks, last_ack);
            self.time_wait.add(connection.tuple, &last_ack, ip.now);
            connection.machine.socket_mut().abort();
        }
        let Some(next) = connection.output(&mut self.engine, ip) else { return self.settle(id) };
        let next = if next <= ip.now && ip.is_congested() {
            if !core::mem::replace(&mut connection.is_queued, true) {
                self.queue.push_back(id);
            }
            None
        } else {
            Some(next.max(ip.now + MIN_TIMER))
        };
        if let Some(next) = next.filter(|&next| connection.timer.is_none_or(|old| next < old)) {
            connection.timer.replace(next).inspect(|&old| _ = self.timers.remove(&(old, id)));
            self.timers.insert((next, id));
        }
        self.settle(id);
    }

    /// Moves on a connection that has opened or closed.
    fn settle(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        let is_closed = connection.state() == State::Closed;
        if is_closed && self.by_tuple.get(&connection.tuple) == Some(&id) {
            self.by_tuple.remove(&connection.tuple);
            connection.timer.take().inspect(|&old| _ = self.timers.remove(&(old, id)));
            wake(&mut self.wakeups, &connection.owner);
        }
        let is_abandoned = match connection.holder {
            Holder::Listener(listener) if !connection.is_opening() => {
                let listener = self.listeners.get_mut(&listener);
                let opened = listener.and_then(|listener| listener.opening.remove(&id).then_some(listener));
                opened.is_some_and(|listener| {
                    if !is_closed {
                        listener.ready.push_back(id);
                        wake(&mut self.wakeups, &connection.owner);
                    }
                    is_closed
                })
            }
            Holder::Nobody => is_closed,
            _ => false,
        };
        if is_abandoned {
            self.connections.remove(&id);
        }
    }
}

fn wake(wakeups: &mut Vec<Arc<dyn Owner>>, owner: &Option<Arc<dyn Owner>>) {
    let is_last = |owner| wakeups.last().is_some_and(|last| Arc::ptr_eq(last, owner));
    let new = owner.as_ref().filter(|owner| !is_last(owner)).cloned();
    wakeups.extend(new);
}
