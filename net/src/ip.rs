//! IPv4 and IPv6: parsing a packet, and sending one. Packets are never forwarded.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::net::{IpAddr, Ipv6Addr};
use core::time::Duration;

use escrow_abi::Errno;
use smoltcp::wire::{
    ETHERNET_HEADER_LEN, IPV4_HEADER_LEN, IPV6_HEADER_LEN, IPV6_LINK_LOCAL_ALL_NODES, IpProtocol, Ipv4Packet,
    Ipv6Packet, checksum,
};

use crate::fragments::Fragment;
use crate::interface::{Change, Interface, LOOPBACK};
use crate::neighbor::solicited_node;
use crate::netlink::NextHop;
use crate::route::Route;
use crate::{Ports, Result};

const DEFAULT_HOP_LIMIT: u8 = 64;
const MAX_LOOPED: usize = 64;
const FRAGMENT_HEADER_LEN: usize = 8;

/// All that lies below TCP and UDP.
pub(crate) struct IpLayer {
    pub now: Duration,
    /// In the order of their indices, which start at 1.
    pub interfaces: Vec<Interface>,
    pub routes: Vec<Route>,
    pub next_hops: Vec<NextHop>,
    /// Packets that this machine has sent to itself.
    pub looped: VecDeque<Vec<u8>>,
    /// For netlink's listeners.
    pub changes: Vec<Change>,
    /// No lifetime of an address or a route ends before this.
    pub next_expiry: Option<Duration>,
    pub ports: Arc<dyn Ports>,
    last_id: u32,
}

/// The two addresses are of one family.
#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: IpProtocol,
    pub marks: Marks,
}

/// What a sender chooses in a packet's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Marks {
    pub hop_limit: u8,
    /// IPv4's type of service.
    pub traffic_class: u8,
}

impl Default for Marks {
    fn default() -> Self {
        Self { hop_limit: DEFAULT_HOP_LIMIT, traffic_class: 0 }
    }
}

pub(crate) struct Packet<'a> {
    pub header: Header,
    pub fragment: Option<Fragment>,
    pub payload: &'a [u8],
    /// With the headers.
    pub bytes: &'a [u8],
}

impl Header {
    pub fn new(source: IpAddr, destination: IpAddr, protocol: IpProtocol) -> Self {
        Self { source, destination, protocol, marks: Marks::default() }
    }

    pub fn len(&self) -> usize {
        if self.source.is_ipv4() { IPV4_HEADER_LEN } else { IPV6_HEADER_LEN }
    }

    /// The most that a packet can carry.
    pub fn max_payload_len(&self) -> usize {
        usize::from(u16::MAX) - if self.source.is_ipv4() { IPV4_HEADER_LEN } else { 0 }
    }

    /// What to put in a payload's checksum field, if that is zero. It is zero for a payload that is right.
    pub fn checksum(&self, payload: &[u8]) -> u16 {
        let (source, destination) = (self.source.into(), self.destination.into());
        let pseudo_header = match self.protocol {
            IpProtocol::Icmp => 0,
            protocol => checksum::pseudo_header(&source, &destination, protocol, payload.len() as u32),
        };
        !checksum::combine(&[pseudo_header, sum(payload)])
    }

    pub fn packet(&self, payload: &[u8]) -> Vec<u8> {
        let mut packet = [&[0; IPV6_HEADER_LEN][..self.len()], payload].concat();
        self.emit(&mut packet, Fragment::default());
        packet
    }

    /// Fills in the start of `packet`, which is zero. IPv6 keeps `fragment` in a header of its own.
    pub fn emit(&self, packet: &mut [u8], fragment: Fragment) {
        let len = packet.len();
        match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let mut packet = Ipv4Packet::new_unchecked(packet);
                packet.set_version(4);
                packet.set_header_len(IPV4_HEADER_LEN as u8);
                packet.set_total_len(len as u16);
                packet.set_ident(fragment.id as u16);
                packet.set_more_frags(fragment.has_more);
                packet.set_frag_offset(fragment.offset as u16);
                packet.set_hop_limit(self.marks.hop_limit);
                packet.set_dscp(self.marks.traffic_class >> 2);
                packet.set_ecn(self.marks.traffic_class & 3);
                packet.set_next_header(self.protocol);
                packet.set_src_addr(source);
                packet.set_dst_addr(destination);
                packet.fill_checksum();
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let mut packet = Ipv6Packet::new_unchecked(packet);
                packet.set_version(6);
                packet.set_payload_len((len - IPV6_HEADER_LEN) as u16);
                packet.set_hop_limit(self.marks.hop_limit);
                packet.set_traffic_class(self.marks.traffic_class);
                packet.set_next_header(self.protocol);
                packet.set_src_addr(source);
                packet.set_dst_addr(destination);
            }
            _ => {}
        }
    }
}

impl<'a> Packet<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let len = match bytes.first()? >> 4 {
            4 => Ipv4Packet::new_checked(bytes).ok().filter(Ipv4Packet::verify_checksum)?.total_len().into(),
            _ => Ipv6Packet::new_checked(bytes).ok()?.total_len(),
        };
        Self::parse_start(&bytes[..len])
    }

    /// For the start of a packet, as an ICMP error quotes it.
    pub fn parse_start(bytes: &'a [u8]) -> Option<Self> {
        match bytes.first()? >> 4 {
            4 => Self::parse_v4(bytes),
            6 => Self::parse_v6(bytes),
            _ => None,
        }
    }

    fn parse_v4(bytes: &'a [u8]) -> Option<Self> {
        let packet = Ipv4Packet::new_unchecked(bytes.get(..IPV4_HEADER_LEN)?);
        let header = Header {
            marks: Marks { hop_limit: packet.hop_limit(), traffic_class: packet.dscp() << 2 | packet.ecn() },
            ..Header::new(packet.src_addr().into(), packet.dst_addr().into(), packet.next_header())
        };
        let (offset, has_more) = (packet.frag_offset().into(), packet.more_frags());
        let fragment = Some(Fragment { id: packet.ident().into(), offset, has_more });
        let payload = bytes.get(usize::from(packet.header_len()).max(IPV4_HEADER_LEN)..)?;
        Some(Self { header, fragment: fragment.filter(Fragment::is_partial), payload, bytes })
    }

    fn parse_v6(bytes: &'a [u8]) -> Option<Self> {
        let (fixed, mut payload) = bytes.split_at_checked(IPV6_HEADER_LEN)?;
        let packet = Ipv6Packet::new_unchecked(fixed);
        let (mut protocol, mut fragment) = (packet.next_header(), None);
        while matches!(protocol, IpProtocol::HopByHop | IpProtocol::Ipv6Opts) {
            let [next, words] = *payload.first_chunk()?;
            (protocol, payload) = (next.into(), payload.get((usize::from(words) + 1) * 8..)?);
        }
        if protocol == IpProtocol::Ipv6Frag {
            let (&[next, _, high, low, id @ ..], rest) =
                payload.split_first_chunk::<FRAGMENT_HEADER_LEN>()?;
            let offset = u16::from_be_bytes([high, low & !7]).into();
            fragment = Some(Fragment { id: u32::from_be_bytes(id), offset, has_more: low & 1 != 0 });
            (protocol, payload) = (next.into(), rest);
        }
        let header = Header {
            marks: Marks { hop_limit: packet.hop_limit(), traffic_class: packet.traffic_class() },
            ..Header::new(packet.src_addr().into(), packet.dst_addr().into(), protocol)
        };
        Some(Self { header, fragment: fragment.filter(Fragment::is_partial), payload, bytes })
    }
}

impl IpLayer {
    pub fn new(ports: Arc<dyn Ports>) -> Self {
        let (interfaces, routes, changes) = (vec![Interface::loopback()], Vec::new(), Vec::new());
        Self {
            now: Duration::ZERO,
            interfaces,
            routes,
            next_hops: Vec::new(),
            looped: VecDeque::new(),
            changes,
            next_expiry: None,
            ports,
            last_id: 0,
        }
    }

    /// A packet from the wire must not pass for one of this machine's own.
    pub fn is_valid_source(&self, interface: u32, source: IpAddr) -> bool {
        interface == LOOPBACK
            || is_unicast(source)
                && !source.is_loopback()
                && !self.is_local(source)
                && !self.is_broadcast(source)
    }

    pub fn is_for_us(&self, interface: u32, destination: IpAddr) -> bool {
        let is_solicited = |group: Ipv6Addr| {
            let mut addresses = self.interface(interface).into_iter().flat_map(|own| &own.addresses);
            addresses.any(|own| matches!(own.address, IpAddr::V6(own) if solicited_node(own) == group))
        };
        match destination {
            _ if destination.is_loopback() => interface == LOOPBACK,
            IpAddr::V6(group) if group.is_multicast() => {
                group == IPV6_LINK_LOCAL_ALL_NODES || is_solicited(group)
            }
            _ => self.is_local(destination) || self.is_broadcast(destination),
        }
    }

    /// Sends a packet whose payload `fill` writes over `len` zeros. An `interface` of 0 leaves the choice to the routes.
    pub fn output(
        &mut self,
        header: Header,
        interface: u32,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<()> {
        if header.source.is_ipv4() != header.destination.is_ipv4() || !self.is_local(header.source) {
            return Err(Errno::EINVAL);
        }
        if len > header.max_payload_len() {
            return Err(Errno::EMSGSIZE);
        }
        let (path, next_hop) = self.route(header.destination, interface)?;
        if header.source.is_loopback() && !path.is_local {
            return Err(Errno::EINVAL);
        }
        self.last_id = self.last_id.wrapping_add(1);
        let whole = Fragment { id: self.last_id, ..Fragment::default() };
        let headroom = if path.is_local { 0 } else { ETHERNET_HEADER_LEN };
        let mut buffer = vec![0; headroom + header.len() + len];
        let (_, payload) = buffer.split_at_mut(headroom + header.len());
        fill(payload);
        if !path.is_local && header.len() + len > path.mtu {
            let step = (path.mtu - header.len() - FRAGMENT_HEADER_LEN) & !7;
            return payload.chunks(step).enumerate().try_for_each(|(number, piece)| {
                let fragment =
                    Fragment { offset: number * step, has_more: (number + 1) * step < len, ..whole };
                self.send_frame(path.interface, next_hop, fragment_frame(header, fragment, piece))
            });
        }
        header.emit(&mut buffer[headroom..], whole);
        if path.is_local { self.loop_back(buffer) } else { self.send_frame(path.interface, next_hop, buffer) }
    }

    pub fn loop_back(&mut self, packet: Vec<u8>) -> Result<()> {
        if self.looped.len() >= MAX_LOOPED {
            return Err(Errno::ENOBUFS);
        }
        let loopback = self.interface_mut(LOOPBACK)?;
        loopback.sent.count(packet.len());
        loopback.received.count(packet.len());
        self.looped.push_back(packet);
        Ok(())
    }
}

/// RFC 1071's sum. It adds eight bytes at a time, where `smoltcp` adds two.
fn sum(bytes: &[u8]) -> u16 {
    let (blocks, rest) = bytes.as_chunks::<64>();
    let words = |block: &[u8; 64]| {
        block.as_chunks().0.iter().map(|&word| u128::from(u64::from_le_bytes(word))).sum::<u128>()
    };
    let mut total: u128 = blocks.iter().map(words).sum();
    for bits in [64, 32, 32, 16, 16, 16] {
        total = (total >> bits) + (total & ((1 << bits) - 1));
    }
    checksum::combine(&[(total as u16).swap_bytes(), checksum::data(rest)])
}

/// With room for the Ethernet header.
fn fragment_frame(mut header: Header, fragment: Fragment, piece: &[u8]) -> Vec<u8> {
    let mut frame = vec![0; ETHERNET_HEADER_LEN + header.len()];
    if header.source.is_ipv6() {
        frame.extend([header.protocol.into(), 0]);
        frame.extend((fragment.offset as u16 | u16::from(fragment.has_more)).to_be_bytes());
        frame.extend(fragment.id.to_be_bytes());
        header.protocol = IpProtocol::Ipv6Frag;
    }
    frame.extend(piece);
    header.emit(&mut frame[ETHERNET_HEADER_LEN..], fragment);
    frame
}

/// Whether one machine could have this address.
pub(crate) fn is_unicast(address: IpAddr) -> bool {
    let is_special = match address {
        IpAddr::V4(address) => address.is_broadcast(),
        IpAddr::V6(address) => address.to_ipv4_mapped().is_some(),
    };
    !(is_special || address.is_unspecified() || address.is_multicast())
}
