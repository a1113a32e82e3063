//! Finds the Ethernet address of a next hop, by ARP or by IPv6's neighbor discovery. Frames wait meanwhile.

use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;
use core::net::{IpAddr, Ipv6Addr};
use core::time::Duration;

use escrow_abi::Errno;
use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, ETHERNET_HEADER_LEN, EthernetAddress, EthernetProtocol,
    IPV6_LINK_LOCAL_ALL_NODES, Icmpv6Message, Icmpv6Packet, IpProtocol, NdiscNeighborFlags, NdiscRepr,
};

use crate::Result;
use crate::ethernet::ethertype;
use crate::ip::{Header, IpLayer, Marks, Packet, is_unicast};

const MAX_NEIGHBORS: usize = 256;
/// For all neighbors together.
const MAX_WAITING_FRAMES: usize = 256;
/// After this long an address is still used, but checked.
const FRESH: Duration = Duration::from_secs(60);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const PROBES: u8 = 4;
/// No router can have passed on a packet that still has this hop limit.
const ON_LINK: u8 = 255;

#[derive(Default)]
pub(crate) struct Neighbors {
    entries: BTreeMap<IpAddr, Neighbor>,
    /// With their next hops.
    waiting: Vec<(IpAddr, Vec<u8>)>,
    pub next_probe: Option<Duration>,
}

struct Neighbor {
    mac: Option<EthernetAddress>,
    updated: Duration,
    /// Those sent since the last answer.
    probes: u8,
}

impl Neighbors {
    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// Each with its Ethernet address if that is known, and whether it has answered lately.
    pub fn list(&self, now: Duration) -> impl Iterator<Item = (IpAddr, Option<[u8; 6]>, bool)> {
        self.entries
            .iter()
            .map(move |(&address, own)| (address, own.mac.map(|mac| mac.0), now <= own.updated + FRESH))
    }

    /// A full table drops the oldest entry that no frame waits for.
    fn entry(&mut self, address: IpAddr, now: Duration) -> Option<&mut Neighbor> {
        if self.entries.len() >= MAX_NEIGHBORS && !self.entries.contains_key(&address) {
            let known = self.entries.iter().filter(|(_, neighbor)| neighbor.mac.is_some());
            let (&oldest, _) = known.min_by_key(|(_, neighbor)| neighbor.updated)?;
            self.entries.remove(&oldest);
        }
        Some(self.entries.entry(address).or_insert(Neighbor { mac: None, updated: now, probes: 0 }))
    }
}

pub(crate) fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0) | Ipv6Addr::from_bits(address.to_bits() & 0xff_ffff)
}

impl IpLayer {
    pub fn send_to_neighbor(&mut self, index: u32, address: IpAddr, frame: Vec<u8>) -> Result<()> {
        let now = self.now;
        let neighbors = &mut self.link(index)?.neighbors;
        let neighbor = neighbors.entry(address, now).ok_or(Errno::ENOBUFS)?;
        let mac = neighbor.mac;
        if neighbor.probes == 0 && (mac.is_none() || now > neighbor.updated + FRESH) {
            neighbor.probes = 1;
            neighbors.next_probe.get_or_insert(now + PROBE_INTERVAL);
            self.probe(index, address);
        }
        if let Some(mac) = mac {
            return self.transmit(index, mac, ethertype(address), frame);
        }
        let waiting = &mut self.link(index)?.neighbors.waiting;
        waiting.drain(..waiting.len().saturating_sub(MAX_WAITING_FRAMES - 1));
        waiting.push((address, frame));
        Ok(())
    }

    /// Asks again for those that have not answered, or gives up and returns their frames.
    pub fn probe_neighbors(&mut self, index: u32) -> Vec<Vec<u8>> {
        let now = self.now;
        let neighbors = self.link(index).ok().map(|link| &mut link.neighbors);
        let Some(Neighbors { entries, waiting, next_probe }) =
            neighbors.filter(|neighbors| neighbors.next_probe.is_some_and(|at| at <= now))
        else {
            return Vec::new();
        };
        entries.retain(|_, neighbor| neighbor.probes < PROBES);
        let lost = waiting.extract_if(.., |(address, _)| !entries.contains_key(address));
        let lost = lost.map(|(_, frame)| frame).collect();
        let mut silent = Vec::new();
        for (&address, neighbor) in entries.iter_mut().filter(|(_, neighbor)| neighbor.probes > 0) {
            neighbor.probes += 1;
            silent.push(address);
        }
        *next_probe = (!silent.is_empty()).then_some(now + PROBE_INTERVAL);
        silent.into_iter().for_each(|address| _ = self.probe(index, address));
        lost
    }

    fn probe(&mut self, index: u32, target: IpAddr) -> Option<()> {
        let interface = self.interface(index).ok()?;
        let (source, mac) = (interface.source_for(target, target)?, EthernetAddress(interface.mac()));
        match target {
            IpAddr::V4(_) => {
                self.send_arp(index, ArpOperation::Request, source, (target, EthernetAddress::BROADCAST))
            }
            IpAddr::V6(target_addr) => {
                let message = NdiscRepr::NeighborSolicit { target_addr, lladdr: Some(mac.into()) };
                self.send_ndisc(index, source, solicited_node(target_addr).into(), message)
            }
        }
    }

    /// A machine that is not in the table enters it only if it `asked` for us.
    fn learn(&mut self, index: u32, address: IpAddr, mac: EthernetAddress, asked: bool) -> Option<()> {
        let now = self.now;
        let neighbors = &mut self.link(index).ok()?.neighbors;
        if !mac.is_unicast() || !is_unicast(address) || !(asked || neighbors.entries.contains_key(&address)) {
            return None;
        }
        *neighbors.entry(address, now)? = Neighbor { mac: Some(mac), updated: now, probes: 0 };
        let ready: Vec<_> = neighbors.waiting.extract_if(.., |(next_hop, _)| *next_hop == address).collect();
        ready.into_iter().try_for_each(|(_, frame)| self.transmit(index, mac, ethertype(address), frame)).ok()
    }

    pub fn arp_input(&mut self, index: u32, bytes: &[u8]) -> Option<()> {
        let ArpRepr::EthernetIpv4 {
            operation,
            source_hardware_addr: mac,
            source_protocol_addr,
            target_protocol_addr,
            ..
        } = ArpRepr::parse(&ArpPacket::new_checked(bytes).ok()?).ok()?
        else {
            return None;
        };
        let (source, target) = (source_protocol_addr.into(), target_protocol_addr.into());
        let asks_us = operation == ArpOperation::Request && self.interface(index).ok()?.has_address(target);
        self.learn(index, source, mac, asks_us);
        if asks_us && mac.is_unicast() {
            self.send_arp(index, ArpOperation::Reply, target, (source, mac))
        } else {
            None
        }
    }

    fn send_arp(
        &mut self,
        index: u32,
        operation: ArpOperation,
        source: IpAddr,
        (target, to): (IpAddr, EthernetAddress),
    ) -> Option<()> {
        let (IpAddr::V4(source_protocol_addr), IpAddr::V4(target_protocol_addr)) = (source, target) else {
            return None;
        };
        let message = ArpRepr::EthernetIpv4 {
            operation,
            source_hardware_addr: self.link(index).ok()?.mac,
            source_protocol_addr,
            target_hardware_addr: if to.is_unicast() { to } else { EthernetAddress::default() },
            target_protocol_addr,
        };
        let mut frame = vec![0; ETHERNET_HEADER_LEN + message.buffer_len()];
        message.emit(&mut ArpPacket::new_unchecked(&mut frame[ETHERNET_HEADER_LEN..]));
        self.transmit(index, to, EthernetProtocol::Arp, frame).ok()
    }

    /// For a neighbor solicitation or advertisement whose checksum is right.
    pub fn ndisc_input(&mut self, index: u32, packet: &Packet) -> Option<()> {
        let (&[kind, _, _, _, _, _, _, _, target @ ..], mut options) =
            packet.payload.split_first_chunk::<24>()?;
        let (source, target_addr) = (packet.header.source, Ipv6Addr::from(target));
        let mut mac = None;
        while let Some(&[option, words, address @ ..]) = options.first_chunk::<8>() {
            // The link-layer address of the source, or of the target.
            mac = mac.or(matches!((option, words), (1 | 2, 1)).then_some(EthernetAddress(address)));
            options = options.get(usize::from(words) * 8..).filter(|_| words > 0)?;
        }
        let interface = self.interface(index).ok().filter(|_| packet.header.marks.hop_limit == ON_LINK)?;
        if Icmpv6Message::from(kind) == Icmpv6Message::NeighborAdvert {
            return self.learn(index, target_addr.into(), mac?, false);
        }
        let lladdr = Some(EthernetAddress(interface.mac()).into());
        if !interface.has_address(target_addr.into()) {
            return None;
        }
        let (to, flags) = match mac.and_then(|mac| self.learn(index, source, mac, true)) {
            Some(()) => (source, NdiscNeighborFlags::SOLICITED | NdiscNeighborFlags::OVERRIDE),
            None if self.link(index).ok()?.neighbors.entries.contains_key(&source) => {
                (source, NdiscNeighborFlags::SOLICITED)
            }
            None => (IPV6_LINK_LOCAL_ALL_NODES.into(), NdiscNeighborFlags::OVERRIDE),
        };
        self.send_ndisc(
            index,
            target_addr.into(),
            to,
            NdiscRepr::NeighborAdvert { flags, target_addr, lladdr },
        )
    }

    fn send_ndisc(
        &mut self,
        index: u32,
        source: IpAddr,
        destination: IpAddr,
        message: NdiscRepr,
    ) -> Option<()> {
        let marks = Marks { hop_limit: ON_LINK, ..Marks::default() };
        let header = Header { marks, ..Header::new(source, destination, IpProtocol::Icmpv6) };
        let mut payload = vec![0; message.buffer_len()];
        message.emit(&mut Icmpv6Packet::new_unchecked(&mut payload));
        let checksum = header.checksum(&payload);
        Icmpv6Packet::new_unchecked(&mut payload).set_checksum(checksum);
        self.send_frame(
            index,
            destination,
            [&[0; ETHERNET_HEADER_LEN], &header.packet(&payload)[..]].concat(),
        )
        .ok()
    }
}
