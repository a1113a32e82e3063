//! Ethernet: the trait for a device, the queue in front of it, and frames in and out.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use escrow_abi::Errno;
use smoltcp::wire::{ETHERNET_HEADER_LEN, EthernetAddress, EthernetFrame, EthernetProtocol};

use crate::dhcp::Dhcp;
use crate::interface::Interface;
use crate::ip::IpLayer;
use crate::neighbor::Neighbors;
use crate::{Result, Stack};

pub(crate) const ETHERNET_MTU: usize = 1500;
pub const MAX_FRAME_LEN: usize = ETHERNET_HEADER_LEN + ETHERNET_MTU;
/// The most frames that wait for room in a device. TCP stops at the first.
pub(crate) const MAX_QUEUED: usize = 1000;

/// A network card. No method waits.
pub trait Device: Send {
    fn mac(&self) -> [u8; 6];
    /// Takes the next frame that has arrived, and gives its length. A longer one is cut short.
    fn receive(&mut self, frame: &mut [u8; MAX_FRAME_LEN]) -> Option<usize>;
    /// False if it has no room. It then interrupts when it has.
    fn transmit(&mut self, frame: &[u8]) -> bool;
    /// Ends a batch of the other calls.
    fn flush(&mut self);
}

/// A whole frame, which is at least a header.
pub struct Frame<'a> {
    pub at: LinkAddress,
    pub is_outgoing: bool,
    pub bytes: &'a [u8],
}

/// An interface, as packet sockets know it.
#[derive(Clone, Copy, Default)]
pub struct LinkAddress {
    pub interface: u32,
    /// One of Linux's `ARPHRD_` numbers.
    pub hardware_type: u16,
    pub mac: [u8; 6],
}

impl Interface {
    fn link_address(&self) -> LinkAddress {
        LinkAddress { interface: self.index, hardware_type: self.hardware_type(), mac: self.mac() }
    }
}

impl Stack {
    pub fn link_address(&self, interface: u32) -> Result<LinkAddress> {
        self.ip.interface(interface).map(Interface::link_address)
    }

    /// Sends a frame as it is. One that is sent on `lo` arrives there.
    pub fn send_raw_frame(&mut self, index: u32, bytes: &[u8]) -> Result<()> {
        let (interface, frame) =
            (self.ip.interface(index)?, EthernetFrame::new_checked(bytes).map_err(|_| Errno::EINVAL)?);
        match interface.link {
            _ if !interface.is_up => return Err(Errno::ENETDOWN),
            _ if frame.payload().len() > interface.mtu => return Err(Errno::EMSGSIZE),
            Some(_) => return self.ip.queue_frame(index, bytes.into()),
            None => {}
        }
        for is_outgoing in [true, false] {
            self.ip.ports.capture(&Frame { at: interface.link_address(), is_outgoing, bytes });
        }
        let is_ip = matches!(frame.ethertype(), EthernetProtocol::Ipv4 | EthernetProtocol::Ipv6);
        if is_ip { self.ip.loop_back(frame.payload().into()) } else { Ok(()) }
    }
}

pub(crate) struct Link {
    pub mac: EthernetAddress,
    pub neighbors: Neighbors,
    pub dhcp: Option<Box<Dhcp>>,
    device: Box<dyn Device>,
    queue: VecDeque<Vec<u8>>,
}

impl Link {
    pub fn new(device: Box<dyn Device>) -> Self {
        let mac = EthernetAddress(device.mac());
        Self { mac, neighbors: Neighbors::default(), dhcp: None, device, queue: VecDeque::new() }
    }

    pub fn flush(&mut self) {
        self.device.flush();
    }
}

pub(crate) fn ethertype(address: IpAddr) -> EthernetProtocol {
    if address.is_ipv4() { EthernetProtocol::Ipv4 } else { EthernetProtocol::Ipv6 }
}

impl IpLayer {
    pub fn links(&mut self) -> impl Iterator<Item = &mut Link> {
        self.interfaces.iter_mut().flat_map(|interface| &mut interface.link)
    }

    pub fn link(&mut self, index: u32) -> Result<&mut Link> {
        self.interface_mut(index)?.link.as_mut().ok_or(Errno::ENODEV)
    }

    /// Whether a device has run out of room.
    pub fn is_congested(&self) -> bool {
        self.interfaces.iter().flat_map(|interface| &interface.link).any(|link| !link.queue.is_empty())
    }

    pub fn next_timer(&self) -> Option<Duration> {
        let links = self.interfaces.iter().flat_map(|interface| &interface.link);
        links
            .flat_map(|link| [link.neighbors.next_probe, link.dhcp.as_ref().and_then(|dhcp| dhcp.next_poll)])
            .flatten()
            .chain(self.next_expiry)
            .min()
    }

    pub fn receive_frame(&mut self, index: u32, frame: &mut [u8; MAX_FRAME_LEN]) -> Option<usize> {
        self.link(index).ok()?.device.receive(frame).map(|len| len.min(MAX_FRAME_LEN))
    }

    /// Gives the IP packet in the frame, if there is one for this interface.
    pub fn ethernet_input<'a>(&mut self, index: u32, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let interface = self.interface_mut(index).ok()?;
        let is_for_us = |frame: &EthernetFrame<_>| {
            frame.dst_addr().0 == interface.mac() || !frame.dst_addr().is_unicast()
        };
        let Some(frame) =
            EthernetFrame::new_checked(bytes).ok().filter(|frame| interface.is_up && is_for_us(frame))
        else {
            interface.received.dropped += 1;
            return None;
        };
        interface.received.count(bytes.len());
        let at = interface.link_address();
        self.ports.capture(&Frame { at, is_outgoing: false, bytes });
        match frame.ethertype() {
            EthernetProtocol::Ipv4 | EthernetProtocol::Ipv6 => return Some(frame.payload()),
            EthernetProtocol::Arp => _ = self.arp_input(index, frame.payload()),
            _ => {}
        }
        None
    }

    /// Feeds the device, and runs the link's timer. Gives the frames whose next hop did not answer.
    pub fn poll_link(&mut self, index: u32) -> Vec<Vec<u8>> {
        let Ok(link) = self.link(index) else { return Vec::new() };
        while link.queue.pop_front_if(|frame| link.device.transmit(frame)).is_some() {}
        self.probe_neighbors(index)
    }

    /// `frame` is an IP packet, after room for the Ethernet header.
    pub fn send_frame(&mut self, index: u32, next_hop: IpAddr, frame: Vec<u8>) -> Result<()> {
        let mac = match next_hop {
            IpAddr::V4(group) if group.is_multicast() => {
                let [_, a, b, c] = group.octets();
                EthernetAddress([1, 0, 0x5e, a & 0x7f, b, c])
            }
            IpAddr::V6(group) if group.is_multicast() => {
                let [.., a, b, c, d] = group.octets();
                EthernetAddress([0x33, 0x33, a, b, c, d])
            }
            _ if self.is_broadcast(next_hop) => EthernetAddress::BROADCAST,
            _ => return self.send_to_neighbor(index, next_hop, frame),
        };
        self.transmit(index, mac, ethertype(next_hop), frame)
    }

    pub fn transmit(
        &mut self,
        index: u32,
        to: EthernetAddress,
        kind: EthernetProtocol,
        mut frame: Vec<u8>,
    ) -> Result<()> {
        let mut header = EthernetFrame::new_unchecked(&mut frame);
        header.set_dst_addr(to);
        header.set_src_addr(EthernetAddress(self.interface(index)?.mac()));
        header.set_ethertype(kind);
        self.queue_frame(index, frame)
    }

    fn queue_frame(&mut self, index: u32, frame: Vec<u8>) -> Result<()> {
        if let Some(interface) = self.interface(index).ok().filter(|interface| interface.is_up) {
            self.ports.capture(&Frame { at: interface.link_address(), is_outgoing: true, bytes: &frame });
        }
        let interface = self.interface_mut(index)?;
        let link = interface.link.as_mut().filter(|_| interface.is_up).ok_or(Errno::ENETDOWN)?;
        if link.queue.len() >= MAX_QUEUED {
            interface.sent.dropped += 1;
            return Err(Errno::ENOBUFS);
        }
        interface.sent.count(frame.len());
        if !link.queue.is_empty() || !link.device.transmit(&frame) {
            link.queue.push_back(frame);
        }
        Ok(())
    }
}
