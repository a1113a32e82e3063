//! UDP, and what it shares with ping sockets. Nothing is queued here: the sockets have the queues.

use core::net::SocketAddr;

use escrow_abi::Errno;
use smoltcp::wire::{IpProtocol, UDP_HEADER_LEN, UdpPacket};

use crate::ip::{Header, Marks, Packet};
use crate::{Result, Stack};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    Udp,
    /// Echo, of either family. The payload is the whole message, and the local port is its identifier.
    Icmp,
    /// Any ICMP message, with no ports. For IPv4 one that arrives has its IP header, and the sender fills in the checksum.
    RawIcmp,
}

#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    pub protocol: Protocol,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// Where it arrived, or must leave. With 0 the routes decide.
    pub interface: u32,
    pub marks: Marks,
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    pub(crate) fn received(
        protocol: Protocol,
        interface: u32,
        header: Header,
        ports: [u16; 2],
        payload: &'a [u8],
    ) -> Self {
        let (source, destination) = ((header.source, ports[0]).into(), (header.destination, ports[1]).into());
        Self { protocol, source, destination, interface, marks: header.marks, payload }
    }

    pub(crate) fn header(&self, protocol: IpProtocol) -> Header {
        Header { marks: self.marks, ..Header::new(self.source.ip(), self.destination.ip(), protocol) }
    }
}

impl Stack {
    /// The source must be an address of this machine. `ENOBUFS` if the device's queue is full.
    pub fn send_datagram(&mut self, datagram: &Datagram) -> Result<()> {
        match datagram.protocol {
            Protocol::Icmp => return self.send_echo_request(datagram),
            Protocol::RawIcmp => return self.send_raw_icmp(datagram),
            Protocol::Udp => {}
        }
        let (header, len) = (datagram.header(IpProtocol::Udp), UDP_HEADER_LEN + datagram.payload.len());
        if datagram.destination.port() == 0 {
            return Err(Errno::EINVAL);
        }
        self.ip.output(header, datagram.interface, len, |bytes| {
            bytes[UDP_HEADER_LEN..].copy_from_slice(datagram.payload);
            let mut packet = UdpPacket::new_unchecked(bytes);
            packet.set_src_port(datagram.source.port());
            packet.set_dst_port(datagram.destination.port());
            packet.set_len(len as u16);
            packet.fill_checksum(&header.source.into(), &header.destination.into());
        })
    }

    pub(crate) fn udp_input(&mut self, interface: u32, packet: &Packet) {
        let (header, Ok(udp)) = (packet.header, UdpPacket::new_checked(packet.payload)) else { return };
        if !udp.verify_checksum(&header.source.into(), &header.destination.into()) {
            return;
        }
        let ports = [udp.src_port(), udp.dst_port()];
        if !self.ip.ports.deliver(&Datagram::received(Protocol::Udp, interface, header, ports, udp.payload()))
        {
            self.send_port_unreachable(packet);
        }
    }
}
