//! Packet sockets, which send and receive frames. `SOCK_RAW` has the Ethernet header, and `SOCK_DGRAM` an address instead.
//!
//! A frame names no peer that could wait for a commit, so a member's is live or unsupported.

use alloc::sync::{Arc, Weak};
use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_net::{Frame, LinkAddress};
use escrow_txn::{Transaction, TxId};
use linux_raw_sys::net::{self, SOL_PACKET};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::message::{Header, Origin};
use super::receive_queue::{ReceiveQueue, Receiver};
use super::socket::State;
use super::sockopt::{Options, decode, encode};
use super::taps::{Tapped, Taps};
use super::{Address, ControlMessage, RecvMsg, SendMsg, Sock, SocketCall, SocketOps};
use crate::file::{Buffer, Ready};
use crate::mm::quota::Quota;
use crate::process::Caller;
use crate::tx::Peer;
use crate::{Result, tx};

const HEADER_LEN: usize = 14;
/// No interface's MTU is larger.
const MAX_FRAME_LEN: usize = HEADER_LEN + (64 << 10);
const ALL_PROTOCOLS: u16 = 3;
// Whom a frame is for.
const TO_HOST: u8 = 0;
const TO_ALL: u8 = 1;
const TO_GROUP: u8 = 2;
const OUTGOING: u8 = 4;
// The options.
const ADD_MEMBERSHIP: u32 = 1;
const DROP_MEMBERSHIP: u32 = 2;
const AUXILIARY_DATA: u32 = 8;
/// The memberships of one group, and of all.
const MULTICAST_KINDS: [u16; 2] = [0, 2];
const STATUS_USER: u32 = 1;

/// `struct sockaddr_ll`
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PacketAddress {
    family: u16,
    protocol: [u8; 2],
    interface: u32,
    hardware_type: u16,
    packet_type: u8,
    mac_len: u8,
    mac: [u8; 6],
    padding: [u8; 2],
}

/// What a socket is bound to. An interface of 0 stands for all, and a protocol of 0 for none.
pub struct Tap {
    protocol: u16,
    interface: u32,
    socket: Weak<PacketSocket>,
}

struct PacketSocket {
    this: Weak<Self>,
    sock: Sock,
    receiver: Receiver,
    quota: Quota,
    tap: State<Option<Arc<Tapped<Tap>>>>,
}

impl PacketAddress {
    fn new(protocol: u16, LinkAddress { interface, hardware_type, mac }: LinkAddress) -> Self {
        let (family, mac_len) = (net::AF_PACKET as u16, if interface == 0 { 0 } else { mac.len() as u8 });
        Self {
            family,
            protocol: protocol.to_be_bytes(),
            interface,
            hardware_type,
            mac_len,
            mac,
            ..Self::default()
        }
    }
}

/// `protocol` is in the network's byte order.
pub fn create(caller: &Caller, sock: Sock, protocol: u32) -> Result<Arc<dyn SocketOps>> {
    sock.net.require(caller, Capabilities::NET_RAW)?;
    if ![net::SOCK_RAW, net::SOCK_DGRAM].contains(&sock.kind) {
        return Err(Errno::ESOCKTNOSUPPORT);
    }
    let socket = Arc::new_cyclic(|this| PacketSocket {
        this: this.clone(),
        receiver: Receiver::new(ReceiveQueue::new(caller.tx_id(), sock.events.clone(), Arc::default())),
        quota: Quota::of(caller).clone(),
        tap: sock.new_state(caller.tx_id(), None),
        sock,
    });
    socket.listen_to(
        &SocketCall::on(&*socket, caller, caller.tx(), false),
        u16::from_be(protocol as u16),
        0,
    )?;
    Ok(socket)
}

/// As on Linux, only a socket for all protocols sees the frames that leave.
#[inline]
pub fn capture(taps: &Taps<Tap>, frame: &Frame) {
    let Some(&[.., high, low]) = frame.bytes.first_chunk::<HEADER_LEN>() else { return };
    let protocol = u16::from_be_bytes([high, low]);
    let is_wanted = |tap: &Tap| {
        (tap.protocol == ALL_PROTOCOLS || tap.protocol == protocol && protocol != 0 && !frame.is_outgoing)
            && [0, frame.at.interface].contains(&tap.interface)
    };
    for tap in taps.those(is_wanted) {
        let is_bound = |socket: &Arc<PacketSocket>| {
            socket.tap.peek(None, |own| own.as_ref().is_some_and(|own| core::ptr::eq(&***own, &*tap)))
        };
        tap.socket.upgrade().filter(is_bound).and_then(|socket| socket.deliver(protocol, frame));
    }
}

impl PacketSocket {
    fn has_headers(&self) -> bool {
        self.sock.kind == net::SOCK_RAW
    }

    /// Its protocol and its interface.
    fn bound(&self, tx: Option<&Transaction>) -> (u16, u32) {
        self.tap.peek(tx, |tap| tap.as_ref().map_or((0, 0), |tap| (tap.protocol, tap.interface)))
    }

    fn listen_to(&self, call: &SocketCall<'_>, protocol: u16, interface: u32) -> Result<()> {
        let tap = Arc::new(self.sock.net.sockets.packet.add(Tap {
            protocol,
            interface,
            socket: self.this.clone(),
        })?);
        call.set(&self.tap, |own| *own = Some(tap.clone()))
    }

    fn link_address(&self, interface: u32) -> Result<LinkAddress> {
        self.sock.net.with_stack(|stack| stack.link_address(interface))
    }

    /// A frame for which there is no room is dropped.
    fn deliver(&self, protocol: u16, &Frame { at, is_outgoing, bytes }: &Frame) -> Option<()> {
        let (to, rest) = bytes.split_first_chunk::<6>()?;
        let packet_type = match *to {
            _ if is_outgoing => OUTGOING,
            [0xff, 0xff, 0xff, 0xff, 0xff, 0xff] => TO_ALL,
            [first, ..] if first & 1 != 0 => TO_GROUP,
            _ => TO_HOST,
        };
        let from =
            PacketAddress { packet_type, mac: *rest.first_chunk()?, ..PacketAddress::new(protocol, at) };
        let (whole, options) =
            (if self.has_headers() { bytes } else { &bytes[HEADER_LEN..] }, self.sock.options.glance(None));
        let ancillary = [protocol.into(), packet_type.into(), at.interface, at.hardware_type.into()];
        let kept = options.filter.map_or(Some(whole), |filter| filter.apply(whole, ancillary))?;
        let origin = Origin::Frame { len: whole.len() as u32, kept: kept.len() as u32 };
        let (queue, header) =
            (&self.receiver.queue, Header { from: Address::Packet(from), origin, ..Header::default() });
        let has_room = queue.has_room(None, |weight| weight < options.receive_buffer as usize);
        has_room.then(|| queue.push_bytes(None, &self.quota, &mut kept.to_vec(), header.stamped()))?.ok()
    }

    fn send_frame(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, to: Option<&[u8]>) -> Result<()> {
        let (protocol, interface) = self.bound(call.tx);
        let bound = PacketAddress { interface, ..PacketAddress::new(protocol, LinkAddress::default()) };
        let (to, net) = (to.map_or(Ok(bound), decode)?, &self.sock.net);
        let from = self.link_address(to.interface).map_err(|_| Errno::ENXIO)?;
        let mut frame =
            if self.has_headers() { Vec::new() } else { [&to.mac[..], &from.mac, &to.protocol].concat() };
        let (start, len) = (frame.len(), frame.len() + buffer.remaining());
        if len > MAX_FRAME_LEN {
            return Err(Errno::EMSGSIZE);
        }
        call.caller.require_memory(len)?;
        frame.resize(len, 0);
        buffer.take(&mut frame[start..])?;
        if call.tx.is_some() && !net.is_created_by(call.caller) {
            if !call.has_live_connections() {
                tx::permit_unsupported(call.caller, "a send on a packet socket")?;
            }
            call.reach_now(&Peer::new("interface", to.interface, false))?;
        }
        net.with_stack(|stack| stack.send_raw_frame(to.interface, &frame))
    }
}

impl SocketOps for PacketSocket {
    fn sock(&self) -> &Sock {
        &self.sock
    }

    fn bind(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()> {
        let PacketAddress { family, protocol, interface, .. } = decode(address)?;
        if u32::from(family) != net::AF_PACKET {
            return Err(Errno::EINVAL);
        } else if interface != 0 {
            self.link_address(interface)?;
        }
        let protocol = Some(u16::from_be_bytes(protocol)).filter(|&protocol| protocol != 0);
        self.listen_to(call, protocol.unwrap_or_else(|| self.bound(call.tx).0), interface)
    }

    fn connect(&self, _: &SocketCall<'_>, _: &[u8]) -> Result<()> {
        Err(Errno::EOPNOTSUPP)
    }

    fn local_address(&self, call: &SocketCall<'_>) -> Result<Address> {
        let (protocol, interface) = call.read(&self.tap)?.map_or((0, 0), |tap| (tap.protocol, tap.interface));
        Ok(Address::Packet(PacketAddress::new(protocol, self.link_address(interface).unwrap_or_default())))
    }

    fn peer_address(&self, _: &SocketCall<'_>) -> Result<Address> {
        Err(Errno::EOPNOTSUPP)
    }

    fn send(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut SendMsg<'_>) -> Result<()> {
        self.send_frame(call, buffer, msg.to).inspect_err(|_| buffer.set_done(0))
    }

    fn receive(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut RecvMsg) -> Result<()> {
        call.retry(Ready::IN, || self.receiver.receive_datagram(call.tx, buffer, msg))
    }

    /// A `struct tpacket_auxdata`, whose fourth word ends with where the Ethernet header does.
    fn control_messages(&self, options: &Options, header: &Header) -> Vec<ControlMessage> {
        match header.origin {
            Origin::Frame { len, kept } if options.describes_messages => {
                let offsets = if self.has_headers() { (HEADER_LEN as u32) << 16 } else { 0 };
                vec![ControlMessage::new(SOL_PACKET, AUXILIARY_DATA, &[STATUS_USER, len, kept, offsets, 0])]
            }
            _ => Vec::new(),
        }
    }

    fn poll(&self, tx: Option<&Transaction>) -> Ready {
        self.receiver.poll(tx) | Ready::OUT
    }

    fn get_option(&self, call: &SocketCall<'_>, level: u32, name: u32) -> Result<Vec<u8>> {
        match (level, name) {
            (SOL_PACKET, AUXILIARY_DATA) => {
                Ok(encode(u32::from(call.read(&self.sock.options)?.describes_messages)))
            }
            _ => Err(Errno::ENOPROTOOPT),
        }
    }

    fn set_option(&self, call: &SocketCall<'_>, level: u32, name: u32, value: &[u8]) -> Result<()> {
        match (level, name) {
            (SOL_PACKET, AUXILIARY_DATA) => {
                let is_on = decode::<u32>(value)? != 0;
                call.set(&self.sock.options, |options| options.describes_messages = is_on)
            }
            // Every interface passes on the frames of all groups, and none those of other machines.
            (SOL_PACKET, ADD_MEMBERSHIP | DROP_MEMBERSHIP) => {
                let [interface, kind, ..] = decode::<[u32; 4]>(value)?;
                self.link_address(interface)?;
                if MULTICAST_KINDS.contains(&(kind as u16)) { Ok(()) } else { Err(Errno::EOPNOTSUPP) }
            }
            _ => Err(Errno::ENOPROTOOPT),
        }
    }

    fn input_len(&self, tx: Option<&Transaction>) -> Result<usize> {
        Ok(self.receiver.queue.len(tx, 1))
    }

    fn set_closed_in(&self, _: Option<&Transaction>, closer: Option<TxId>) {
        self.receiver.set_closed_in(closer);
    }
}
