//! Getting a datagram to its receiver. One for this machine goes straight to that socket's queue.
//!
//! As on a network, a datagram for which there is no room is dropped.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::net::SocketAddr;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_net::{Datagram, Protocol};
use escrow_sync::{WaitQueue, memory};
use escrow_txn::Transaction;
use linux_raw_sys::net::AF_INET;
use spin::Once;

use super::{Bound, Packet, UdpSocket};
use crate::Result;
use crate::file::Buffer;
use crate::mm::quota::{Charge, Quota};
use crate::net::inet::options::Opt;
use crate::net::inet::{Tables, route, show};
use crate::net::message::{Header, Message, Origin};
use crate::net::receive_queue::{ReceiveQueue, Receiver};
use crate::net::workqueue::{Job, Next, Work};
use crate::net::{Address, RecvMsg, SendMsg, SocketCall, stack};
use crate::tx::Peer;

/// What fits in a packet of IPv4, and of IPv6.
const MAX_PAYLOADS: [usize; 2] = [65507, 65527];
const LOOPBACK_INTERFACE: u32 = 1;

/// A datagram that `MSG_MORE` keeps open. It goes where its first part was sent.
pub(super) struct Begun {
    to: Option<Vec<u8>>,
    payload: Vec<u8>,
    _charge: Charge,
}

/// Where a transaction's datagrams for other machines are held.
fn outbound() -> &'static Receiver {
    static OUTBOUND: Once<Receiver> = Once::new();
    OUTBOUND.call_once(|| {
        let events = Arc::<WaitQueue>::default();
        Work::new(None).start(&events, Transmitter);
        Receiver::new(ReceiveQueue::new(None, events, Arc::default()))
    })
}

struct Transmitter;

impl Job for Transmitter {
    fn run(&mut self, scratch: &mut [u8]) -> Next {
        let (mut buffer, mut msg) = (Buffer::of_kernel(scratch), RecvMsg::default());
        if outbound().receive_datagram(None, &mut buffer, &mut msg).is_err() {
            return Next::Wait;
        }
        if let Some(Header { origin: Origin::Packet(packet), .. }) = msg.header() {
            let _lost =
                stack::with(|stack| stack.send_datagram(&packet.with_payload(&scratch[..msg.full_len])));
        }
        Next::Again
    }
}

impl Packet {
    fn peer(&self, is_local: bool) -> Peer {
        match self.protocol {
            Protocol::Udp => Peer::new("udp", self.destination, is_local),
            Protocol::Icmp | Protocol::RawIcmp => Peer::new("icmp", self.destination.ip(), is_local),
        }
    }
}

impl UdpSocket {
    /// As on Linux, a part that makes the datagram too long drops it.
    pub(super) fn send_part(
        &self,
        call: &SocketCall<'_>,
        buffer: &mut Buffer<'_>,
        msg: &mut SendMsg<'_>,
    ) -> Result<()> {
        let begun = call.update(&self.status, |status| Ok(status.begun.take()))?;
        let (to, mut payload) = begun
            .map_or((msg.to.map(Vec::from), Vec::new()), |begun| (begun.to.clone(), begun.payload.clone()));
        let (start, len) = (payload.len(), payload.len() + buffer.remaining());
        if len > MAX_PAYLOADS[usize::from(self.sock.family != AF_INET)] {
            return Err(Errno::EMSGSIZE);
        }
        let _charge = call.caller.charge(Message::cost(len), Errno::ENOBUFS)?;
        payload.reserve_exact(len - start);
        payload.resize(len, 0);
        buffer.take(&mut payload[start..])?;
        if msg.has_more {
            let begun = Some(Arc::new(Begun { to, payload, _charge }));
            return call.set(&self.status, |status| status.begun.clone_from(&begun));
        }
        let whole =
            SendMsg { to: to.as_deref(), control: core::mem::take(&mut msg.control), ..SendMsg::default() };
        self.send_datagram(call, &mut Buffer::of_kernel(&mut payload), &whole)
    }

    pub(super) fn send_datagram(
        &self,
        call: &SocketCall<'_>,
        buffer: &mut Buffer<'_>,
        msg: &SendMsg<'_>,
    ) -> Result<()> {
        let (bound, status, options) =
            (self.bind_if_unbound(call)?, self.status.glance(call.tx), call.options());
        let net = &self.sock.net;
        let (addresses, route) = match (msg.to, status.connected) {
            (Some(to), _) if self.decode_destination(to)?.port() == 0 && self.protocol == Protocol::Udp => {
                return Err(Errno::EINVAL);
            }
            (Some(to), _) => self.resolve(call, &bound, to)?,
            (None, Some(addresses)) => (addresses, route::to(net, addresses[1].ip(), status.device)?),
            (None, None) => return Err(Errno::EDESTADDRREQ),
        };
        let mut packet = Packet::new(self.protocol, addresses, options.inet.marks(addresses[1].ip()));
        packet.interface = route.interface;
        msg.control.iter().try_for_each(|control| packet.apply(net, control))?;
        if buffer.remaining() > MAX_PAYLOADS[usize::from(packet.destination.is_ipv6())] {
            return Err(Errno::EMSGSIZE);
        }
        self.require_no_error(call)?;
        if status.has_shut_down_output {
            return Err(Errno::EPIPE);
        }
        call.caller.require_memory(Message::cost(buffer.remaining()))?;
        match (route.is_local, self.protocol) {
            (true, Protocol::Udp) => self.send_locally(call, &bound, buffer, packet),
            (false, _) if call.tx.is_some() && !self.is_live(call) => self.hold(call, buffer, packet),
            // The kernel itself answers a ping of this machine, so no peer is reached.
            (is_local, _) => {
                let mut payload = vec![0; buffer.remaining()];
                buffer.take(&mut payload)?;
                if !is_local && call.tx.is_some() {
                    call.reach_now(&packet.peer(false))?;
                }
                bound.visibility.show_now(call)?;
                net.with_stack(|stack| stack.send_datagram(&packet.with_payload(&payload)))
            }
        }
    }

    /// What an older socket sends is an answer, which waits for the commit.
    fn is_live(&self, call: &SocketCall<'_>) -> bool {
        call.has_live_connections() && !self.receiver.queue.view(call.tx).holds_output()
    }

    fn hold(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, packet: Packet) -> Result<()> {
        let peer = packet.peer(false);
        call.reach(&peer)?;
        self.held.note(call, &self.receiver, (0, &outbound().queue), || peer)?;
        let header = Header {
            from: Address::None,
            sender: Some(self.sock.ino),
            origin: Origin::Packet(packet),
            time: None,
        };
        outbound()
            .queue
            .push(call.tx, &Message::new(Quota::of(call.caller), buffer, buffer.remaining(), header)?)
    }

    fn send_locally(
        &self,
        call: &SocketCall<'_>,
        bound: &Bound,
        buffer: &mut Buffer<'_>,
        mut packet: Packet,
    ) -> Result<()> {
        let addresses = [packet.destination, packet.source];
        let find = |viewer| Self::find(self.tables(), viewer, self.protocol, addresses, LOOPBACK_INTERFACE);
        let Some(to) = find(call.tx) else {
            return match self.hears_errors(call.tx, packet.destination) {
                true => call.set(&self.status, |status| status.error = Some(Errno::ECONNREFUSED)),
                false => Ok(()),
            };
        };
        let (queue, mut tx) = (&to.receiver.queue, call.tx);
        let is_held = queue.view(tx).holds_output();
        if is_held && find(None).is_some_and(|found| Arc::ptr_eq(&found, &to)) {
            if self.is_live(call) {
                call.reach_now(&packet.peer(true)).and_then(|()| bound.visibility.show_now(call))?;
                tx = None;
            } else {
                self.held.note(call, &self.receiver, (to.sock.ino, queue), || packet.peer(true))?;
            }
        }
        packet.interface = LOOPBACK_INTERFACE;
        to.deliver(tx, buffer, packet, Some(self))
    }

    /// Queues the rest of `buffer`. Only held output fails for want of room.
    fn deliver(
        &self,
        tx: Option<&Transaction>,
        buffer: &mut Buffer<'_>,
        packet: Packet,
        sender: Option<&Self>,
    ) -> Result<()> {
        let (queue, len) = (&self.receiver.queue, buffer.remaining());
        let capacity = self.sock.options.peek(tx, |options| options.receive_buffer) as usize;
        let (mut from, sender) =
            (show(self.sock.family, packet.source), sender.map(|sender| sender.sock.ino));
        if let Address::Inet(SocketAddr::V6(from)) = &mut from
            && from.ip().is_unicast_link_local()
        {
            from.set_scope_id(packet.interface);
        }
        if !queue.has_room(tx, |weight| weight < capacity) {
            return Ok(());
        }
        let message = Message::new(
            &self.quota,
            buffer,
            len,
            Header { from, sender, origin: Origin::Packet(packet), time: None }.stamped(),
        );
        match message.and_then(|message| queue.push(tx, &message)) {
            Err(Errno::ENOBUFS) if !queue.view(tx).holds_output() => Ok(()),
            Err(Errno::EPIPE) => Ok(()),
            outcome => outcome,
        }
    }

    fn deliver_from_stack(&self, datagram: &Datagram) {
        if memory::require(Message::cost(datagram.payload.len())).is_ok() {
            let mut payload = datagram.payload.to_vec();
            let _lost = self.deliver(None, &mut Buffer::of_kernel(&mut payload), Packet::of(datagram), None);
        }
    }

    /// For a raw socket.
    fn wants(&self, &Datagram { source, destination, interface, payload, .. }: &Datagram) -> bool {
        let is_blocked = |types: &[u8; 32]| {
            payload.first().is_some_and(|kind| types[usize::from(kind / 8)] >> (kind % 8) & 1 != 0)
        };
        source.is_ipv4() == (self.sock.family == AF_INET)
            && self.status.peek(None, |status| {
                let bound = status.bound.as_ref().map(|bound| bound.binding.address.ip());
                bound.is_none_or(|own| own.is_unspecified() || own == destination.ip())
                    && status.connected.is_none_or(|[_, peer]| peer.ip() == source.ip())
                    && [0, interface].contains(&status.device)
                    && !status.blocked_types.as_deref().is_some_and(is_blocked)
            })
    }

    /// As on Linux, an error about a datagram goes only to a socket that is connected, or asks for all.
    fn hears_errors(&self, tx: Option<&Transaction>, remote: SocketAddr) -> bool {
        let option = if remote.is_ipv4() { Opt::RecvErr } else { Opt::RecvErr6 };
        self.status.peek(tx, |status| status.connected.is_some_and(|[_, peer]| peer == remote))
            || self.sock.options.peek(tx, |options| options.inet.is_on(option))
    }
}

impl Tables {
    /// False if no socket is bound there.
    pub fn deliver(&self, datagram: &Datagram) -> bool {
        let &Datagram { protocol, source, destination, interface, .. } = datagram;
        if protocol == Protocol::RawIcmp {
            let sockets = self.raw.those(|_| true).into_iter().filter_map(|socket| socket.upgrade());
            sockets
                .filter(|socket| socket.wants(datagram))
                .for_each(|socket| socket.deliver_from_stack(datagram));
            return true;
        }
        let found = UdpSocket::find(self, None, protocol, [destination, source], interface);
        found.inspect(|socket| socket.deliver_from_stack(datagram)).is_some()
    }

    pub fn report(&self, protocol: Protocol, addresses: [SocketAddr; 2], errno: Errno) {
        let found = UdpSocket::find(self, None, protocol, addresses, 0);
        if let Some(socket) = found.filter(|found| found.hears_errors(None, addresses[1])) {
            // The stack is locked, so nobody else stores.
            let count = (socket.stack_error.load(SeqCst) >> 16) + 1;
            socket.stack_error.store(count << 16 | u32::from(errno.0), SeqCst);
            socket.sock.events.wake_all();
        }
    }
}
