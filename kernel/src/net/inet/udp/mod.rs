//! UDP sockets; ping sockets, whose port is the identifier of their echo requests; and raw sockets for ICMP.

mod options;
mod packet;
mod transfer;

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_net::Protocol;
use escrow_sync::Once;
use escrow_txn::queue::Side;
use escrow_txn::{Transaction, TxId};
use linux_raw_sys::net;
pub use packet::Packet;

use super::options::Opt;
use super::ports::Binding;
use super::route::Route;
use super::{Tables, decode, resolve, show, wildcard};
use crate::Result;
use crate::file::{Buffer, Ready};
use crate::mm::quota::Quota;
use crate::net::address::family_of;
use crate::net::diag::{Description, SocketState};
use crate::net::held_output::{HeldDatagrams, HeldOutput, Visibility};
use crate::net::message::{Header, Origin};
use crate::net::receive_queue::{ReceiveQueue, Receiver};
use crate::net::socket::State;
use crate::net::sockopt::Options;
use crate::net::taps::Tapped;
use crate::net::{Address, ControlMessage, RecvMsg, SendMsg, Shutdown, Sock, SocketCall, SocketOps};
use crate::process::Caller;

/// Where `struct sockaddr_in6` has the interface of an address that is only good on one link.
const SCOPE_OFFSET: usize = 24;

pub struct UdpSocket {
    this: Weak<Self>,
    sock: Sock,
    protocol: Protocol,
    receiver: Receiver,
    /// It pays for what it is sent, so that a socket that never reads costs senders nothing.
    quota: Quota,
    status: State<Status>,
    /// The latest error that the stack has reported, below a count of them.
    stack_error: AtomicU32,
    held: HeldDatagrams,
    /// A raw socket's place among those that get every message.
    tap: Once<Tapped<Weak<Self>>>,
}

#[derive(Clone, Default)]
struct Status {
    bound: Option<Bound>,
    /// Its own address, and its peer's.
    connected: Option<[SocketAddr; 2]>,
    /// The only interface that it uses, or 0.
    device: u32,
    /// A bit for each type of ICMPv6 message that a raw socket does not want.
    blocked_types: Option<Arc<[u8; 32]>>,
    begun: Option<Arc<transfer::Begun>>,
    has_shut_down_output: bool,
    error: Option<Errno>,
    /// The value of `stack_error` that the program has heard of.
    reported: u32,
}

#[derive(Clone)]
struct Bound {
    binding: Arc<Binding<UdpSocket>>,
    visibility: Visibility,
}

pub fn protocol_number(protocol: Protocol, family: u32) -> u32 {
    match protocol {
        Protocol::Udp => net::SOL_UDP,
        _ if family == net::AF_INET => net::IPPROTO_ICMP as u32,
        _ => net::IPPROTO_ICMPV6,
    }
}

impl UdpSocket {
    pub fn new(caller: &Caller, sock: Sock, protocol: Protocol) -> Result<Arc<Self>> {
        let socket = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            receiver: Receiver::new(ReceiveQueue::new(caller.tx_id(), sock.events.clone(), Arc::default())),
            quota: Quota::of(caller).clone(),
            status: sock.new_state(caller.tx_id(), Status::default()),
            stack_error: AtomicU32::new(0),
            held: HeldDatagrams::default(),
            tap: Once::new(),
            protocol,
            sock,
        });
        if protocol == Protocol::RawIcmp {
            let tap = socket.tables().raw.add(socket.this.clone())?;
            socket.tap.call_once(|| tap);
        }
        Ok(socket)
    }

    fn tables(&self) -> &Tables {
        &self.sock.net.sockets.inet
    }

    /// The socket that `viewer` finds for what the second of `addresses` sends to the first. An `interface` of 0 is any.
    fn find(
        tables: &Tables,
        viewer: Option<&Transaction>,
        protocol: Protocol,
        addresses: [SocketAddr; 2],
        interface: u32,
    ) -> Option<Arc<Self>> {
        tables.datagram[protocol as usize].find(addresses, |entry, socket| {
            let Status { bound, connected, device, .. } = socket.status.glance(viewer);
            let Bound { binding, visibility } = bound?;
            let hears = connected.is_none_or(|own| own == addresses)
                && (interface == 0 || [0, interface].contains(&device))
                && !socket.receiver.is_closed(viewer);
            (hears && binding.is(entry) && visibility.includes(viewer))
                .then_some((connected.is_some(), socket))
        })
    }

    /// Gives what it is bound to now, which is not `address` if it was bound before.
    fn bind_to(&self, call: &SocketCall<'_>, address: SocketAddr) -> Result<(Bound, bool)> {
        if let Some(bound) = self.status.glance(call.tx).bound {
            return Ok((bound, false));
        }
        let binding = self.tables().datagram[self.protocol as usize].bind(
            call,
            address,
            self.this.clone(),
            |other| other.receiver.is_closed(call.tx),
        )?;
        let new = Bound { binding, visibility: Visibility::new(call)? };
        call.update(&self.status, |status| {
            let is_new = status.bound.is_none();
            Ok((status.bound.get_or_insert_with(|| new.clone()).clone(), is_new))
        })
    }

    fn bind_if_unbound(&self, call: &SocketCall<'_>) -> Result<Bound> {
        let bound = self.bind_to(call, wildcard(self.sock.family));
        bound
            .map(|(bound, _)| bound)
            .map_err(|errno| if errno == Errno::EADDRINUSE { Errno::EAGAIN } else { errno })
    }

    fn decode_destination(&self, raw: &[u8]) -> Result<SocketAddr> {
        match self.protocol {
            Protocol::Udp if family_of(raw) == Some(net::AF_INET) => decode(net::AF_INET, raw),
            Protocol::Udp => decode(self.sock.family, raw),
            Protocol::Icmp | Protocol::RawIcmp => match decode(self.sock.family, raw)? {
                to if to.is_ipv4() != (self.sock.family == net::AF_INET) => Err(Errno::EINVAL),
                to => Ok((to.ip(), 0).into()),
            },
        }
    }

    /// The two addresses of what it sends to the `struct sockaddr` in `raw`, and the way there.
    fn resolve(&self, call: &SocketCall<'_>, bound: &Bound, raw: &[u8]) -> Result<([SocketAddr; 2], Route)> {
        let (to, options) = (self.decode_destination(raw)?, call.options());
        let scope = raw
            .get(SCOPE_OFFSET..)
            .and_then(|scope| scope.first_chunk())
            .copied()
            .map_or(0, u32::from_le_bytes);
        let named = match to.ip() {
            IpAddr::V6(ip) if ip.is_multicast() => [scope, options.inet.get(Opt::MulticastInterface) as u32],
            IpAddr::V6(ip) if ip.is_unicast_link_local() => [scope, 0],
            _ => [0; 2],
        };
        let device = self.status.peek(call.tx, |status| status.device);
        let interface = named.into_iter().find(|&interface| interface != 0).unwrap_or(device);
        resolve(&self.sock.net, &options, [bound.binding.address, to], interface)
    }

    /// The error that the program has yet to hear of, given the value of `stack_error`.
    fn pending_error(status: &Status, latest: u32) -> Option<Errno> {
        status.error.or((latest != status.reported).then_some(Errno(latest as u16)))
    }

    fn require_no_error(&self, call: &SocketCall<'_>) -> Result<()> {
        self.take_error(call)?.map_or(Ok(()), Err)
    }
}

impl SocketOps for UdpSocket {
    fn sock(&self) -> &Sock {
        &self.sock
    }

    fn protocol(&self) -> u32 {
        protocol_number(self.protocol, self.sock.family)
    }

    fn bind(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()> {
        let (_, is_new) = self.bind_to(call, decode(self.sock.family, address)?)?;
        if is_new { Ok(()) } else { Err(Errno::EINVAL) }
    }

    fn connect(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()> {
        let mut connected = None;
        if family_of(address) != Some(net::AF_UNSPEC) {
            self.decode_destination(address)?;
            connected = Some(self.resolve(call, &self.bind_if_unbound(call)?, address)?.0);
        }
        call.set(&self.status, |status| status.connected = connected)
    }

    /// As on Linux, it takes effect even when it gives `ENOTCONN`.
    fn shutdown(&self, call: &SocketCall<'_>, how: Shutdown) -> Result<()> {
        if how.contains(Shutdown::RECEIVE) {
            self.receiver.queue.shut_down(call.tx, Side::Reading)?;
        }
        let connected = call.update(&self.status, |status| {
            status.has_shut_down_output |= how.contains(Shutdown::SEND);
            Ok(status.connected)
        })?;
        connected.map(drop).ok_or(Errno::ENOTCONN)
    }

    fn local_address(&self, call: &SocketCall<'_>) -> Result<Address> {
        let Status { bound, connected, .. } = call.read(&self.status)?;
        let address = connected.map(|[local, _]| local).or(bound.map(|bound| bound.binding.address));
        Ok(show(self.sock.family, address.unwrap_or(wildcard(self.sock.family))))
    }

    fn peer_address(&self, call: &SocketCall<'_>) -> Result<Address> {
        Ok(show(self.sock.family, call.read(&self.status)?.connected.ok_or(Errno::ENOTCONN)?[1]))
    }

    fn send(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut SendMsg<'_>) -> Result<()> {
        let has_parts = msg.has_more && self.protocol == Protocol::Udp
            || self.status.peek(call.tx, |status| status.begun.is_some());
        let len = buffer.remaining();
        let sent =
            if has_parts { self.send_part(call, buffer, msg) } else { self.send_datagram(call, buffer, msg) };
        buffer.set_done(if sent.is_ok() { len } else { 0 });
        sent
    }

    fn receive(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut RecvMsg) -> Result<()> {
        call.retry(Ready::IN, || {
            self.require_no_error(call).and_then(|()| self.receiver.receive_datagram(call.tx, buffer, msg))
        })
    }

    fn control_messages(&self, options: &Options, header: &Header) -> Vec<ControlMessage> {
        if let Origin::Packet(packet) = &header.origin {
            packet.control_messages(options)
        } else {
            Vec::new()
        }
    }

    fn poll(&self, tx: Option<&Transaction>) -> Ready {
        let (status, mut ready) = (self.status.glance(tx), self.receiver.poll(tx) | Ready::OUT);
        ready.set(Ready::ERROR, Self::pending_error(&status, self.stack_error.load(SeqCst)).is_some());
        ready.set(Ready::HUNG_UP, ready.contains(Ready::PEER_DONE) && status.has_shut_down_output);
        ready
    }

    fn take_error(&self, call: &SocketCall<'_>) -> Result<Option<Errno>> {
        let latest = self.stack_error.load(SeqCst);
        if self.status.peek(call.tx, |status| Self::pending_error(status, latest)).is_none() {
            return Ok(None);
        }
        call.update(&self.status, |status| {
            let error = Self::pending_error(status, latest);
            (status.error, status.reported) = (None, latest);
            Ok(error)
        })
    }

    fn get_option(&self, call: &SocketCall<'_>, level: u32, name: u32) -> Result<Vec<u8>> {
        self.read_option(call, level, name)
    }

    fn set_option(&self, call: &SocketCall<'_>, level: u32, name: u32, value: &[u8]) -> Result<()> {
        self.write_option(call, level, name, value)
    }

    fn input_len(&self, tx: Option<&Transaction>) -> Result<usize> {
        Ok(self.receiver.queue.len(tx, 1))
    }

    fn describe(&self) -> Option<Description> {
        let Status { bound, connected, .. } = self.status.glance(None);
        let addresses = connected.unwrap_or([bound?.binding.address, wildcard(self.sock.family)]);
        let [local, remote] = addresses.map(|address| show(self.sock.family, address));
        let state = if connected.is_some() { SocketState::Established } else { SocketState::Closed };
        Some(Description { state, local, remote, peer: 0, queues: [self.receiver.queue.weight(), 0] })
    }

    fn held_output(&self, tx: &Transaction) -> Option<HeldOutput> {
        self.held.get(tx, self.sock.ino)
    }

    fn release_output(&self, call: &SocketCall<'_>) -> Result<()> {
        self.status.glance(call.tx).bound.iter().try_for_each(|bound| bound.visibility.show_now(call))?;
        self.held.release(call, self.sock.ino);
        Ok(())
    }

    fn set_closed_in(&self, _: Option<&Transaction>, closer: Option<TxId>) {
        self.receiver.set_closed_in(closer);
    }
}
