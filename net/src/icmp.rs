//! ICMP of both families: echo, and errors in both directions.
//!
//! A message is a type, a code, a checksum, four bytes that depend on the type, and a body.

use core::net::{IpAddr, SocketAddr};

use escrow_abi::Errno;
use smoltcp::wire::{ETHERNET_HEADER_LEN, IpProtocol, TcpSeqNumber};

use crate::ip::{Header, Packet};
use crate::{Datagram, Protocol, Result, Stack};

const HEADER_LEN: usize = 8;
/// How much of a packet an error quotes.
const MAX_QUOTE: usize = 512;
const NEIGHBOR_DISCOVERY: [u8; 2] = [135, 136];

/// The numbers in which the families differ.
struct Family {
    protocol: IpProtocol,
    echo_request: u8,
    echo_reply: u8,
    unreachable: u8,
    time_exceeded: u8,
    no_port: u8,
    /// What Linux makes of each code of `unreachable`. The rest are `EHOSTUNREACH`.
    errors: &'static [Errno],
}

fn family(address: IpAddr) -> &'static Family {
    const V4: Family = Family {
        protocol: IpProtocol::Icmp,
        echo_request: 8,
        echo_reply: 0,
        unreachable: 3,
        time_exceeded: 11,
        no_port: 3,
        errors: &[
            Errno::ENETUNREACH,
            Errno::EHOSTUNREACH,
            Errno::ENOPROTOOPT,
            Errno::ECONNREFUSED,
            Errno::EMSGSIZE,
        ],
    };
    const V6: Family = Family {
        protocol: IpProtocol::Icmpv6,
        echo_request: 128,
        echo_reply: 129,
        unreachable: 1,
        time_exceeded: 3,
        no_port: 4,
        errors: &[
            Errno::ENETUNREACH,
            Errno::EACCES,
            Errno::EHOSTUNREACH,
            Errno::EHOSTUNREACH,
            Errno::ECONNREFUSED,
        ],
    };
    if address.is_ipv4() { &V4 } else { &V6 }
}

impl Stack {
    pub(crate) fn icmp_input(&mut self, interface: u32, packet: &Packet) {
        let (header, family) = (packet.header, family(packet.header.source));
        let Some((&[kind, code, _, _, rest @ ..], body)) = packet.payload.split_first_chunk::<HEADER_LEN>()
        else {
            return;
        };
        if header.protocol != family.protocol || header.checksum(packet.payload) != 0 {
            return;
        }
        let raw = if header.source.is_ipv4() { packet.bytes } else { packet.payload };
        self.ip.ports.deliver(&Datagram::received(Protocol::RawIcmp, interface, header, [0; 2], raw));
        if kind == family.echo_request {
            self.answer(header, [family.echo_reply, 0], rest, body);
        } else if kind == family.echo_reply {
            let ports = [0, u16::from_be_bytes([rest[0], rest[1]])];
            self.ip.ports.deliver(&Datagram::received(
                Protocol::Icmp,
                interface,
                header,
                ports,
                packet.payload,
            ));
        } else if kind == family.unreachable {
            self.report(body, family.errors.get(usize::from(code)).copied().unwrap_or(Errno::EHOSTUNREACH));
        } else if kind == family.time_exceeded {
            self.report(body, Errno::EHOSTUNREACH);
        } else if header.source.is_ipv6() && NEIGHBOR_DISCOVERY.contains(&kind) {
            self.ip.ndisc_input(interface, packet);
        }
    }

    pub(crate) fn send_echo_request(&mut self, datagram: &Datagram) -> Result<()> {
        let family = family(datagram.destination.ip());
        let (&[kind, code, .., high, low], body) =
            datagram.payload.split_first_chunk::<HEADER_LEN>().ok_or(Errno::EINVAL)?;
        if [kind, code] != [family.echo_request, 0] {
            return Err(Errno::EINVAL);
        }
        let [id_high, id_low] = datagram.source.port().to_be_bytes();
        self.send_icmp(
            datagram.header(family.protocol),
            datagram.interface,
            [kind, code],
            [id_high, id_low, high, low],
            body,
        )
    }

    pub(crate) fn send_raw_icmp(&mut self, datagram: &Datagram) -> Result<()> {
        let (header, payload) =
            (datagram.header(family(datagram.destination.ip()).protocol), datagram.payload);
        if header.source.is_ipv4() {
            return self.ip.output(header, datagram.interface, payload.len(), |message| {
                message.copy_from_slice(payload)
            });
        }
        let (&[kind, code, _, _, rest @ ..], body) =
            payload.split_first_chunk::<HEADER_LEN>().ok_or(Errno::EINVAL)?;
        self.send_icmp(header, datagram.interface, [kind, code], rest, body)
    }

    pub(crate) fn send_port_unreachable(&mut self, packet: &Packet) {
        let (family, quote) =
            (family(packet.header.source), &packet.bytes[..packet.bytes.len().min(MAX_QUOTE)]);
        self.answer(packet.header, [family.unreachable, family.no_port], [0; 4], quote);
    }

    /// A packet that was sent to many gets no answer, since its source is not a local address.
    fn answer(&mut self, asked: Header, kind: [u8; 2], rest: [u8; 4], body: &[u8]) {
        let header = Header::new(asked.destination, asked.source, family(asked.source).protocol);
        if !self.ip.is_congested() {
            let _lost = self.send_icmp(header, 0, kind, rest, body);
        }
    }

    fn send_icmp(
        &mut self,
        header: Header,
        interface: u32,
        kind: [u8; 2],
        rest: [u8; 4],
        body: &[u8],
    ) -> Result<()> {
        self.ip.output(header, interface, HEADER_LEN + body.len(), |message| {
            message[..2].copy_from_slice(&kind);
            message[4..HEADER_LEN].copy_from_slice(&rest);
            message[HEADER_LEN..].copy_from_slice(body);
            let checksum = header.checksum(message);
            message[2..4].copy_from_slice(&checksum.to_be_bytes());
        })
    }

    pub(crate) fn report_unresolved(&mut self, frame: &[u8]) {
        self.report(&frame[ETHERNET_HEADER_LEN..], Errno::EHOSTUNREACH);
    }

    /// Tells the sender of the packet that begins with `quote`.
    fn report(&mut self, quote: &[u8], error: Errno) -> Option<()> {
        let Packet { header, fragment, payload, .. } = Packet::parse_start(quote)?;
        if fragment.is_some_and(|fragment| fragment.offset != 0) || !self.ip.is_local(header.source) {
            return None;
        }
        let &[a, b, c, d, e, f, g, h] = payload.first_chunk()?;
        let local = |port| SocketAddr::new(header.source, u16::from_be_bytes(port));
        let remote = |port| SocketAddr::new(header.destination, u16::from_be_bytes(port));
        match header.protocol {
            IpProtocol::Tcp => {
                let sequence = TcpSeqNumber(i32::from_be_bytes([e, f, g, h]));
                self.tcp.unreachable(&mut self.ip, local([a, b]), remote([c, d]), sequence, error);
            }
            IpProtocol::Udp => self.ip.ports.error(Protocol::Udp, local([a, b]), remote([c, d]), error),
            protocol
                if (protocol, a) == (family(header.source).protocol, family(header.source).echo_request) =>
            {
                self.ip.ports.error(Protocol::Icmp, local([e, f]), remote([0, 0]), error);
            }
            _ => {}
        }
        Some(())
    }
}
