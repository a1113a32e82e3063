//! What a datagram's headers say, and the control messages that read and set that.

use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

use escrow_abi::Errno;
use escrow_net::{Datagram, Marks, Protocol};
use linux_raw_sys::net::{self, SOL_IP, SOL_IPV6};

use crate::Result;
use crate::net::inet::options::Opt;
use crate::net::inet::route;
use crate::net::sockopt::{Options, decode};
use crate::net::{ControlMessage, NetNamespace};

#[derive(Clone, Copy)]
pub struct Packet {
    pub(super) protocol: Protocol,
    pub(super) source: SocketAddr,
    pub(super) destination: SocketAddr,
    /// Where it arrived, or must leave. With 0 the routes decide.
    pub(super) interface: u32,
    marks: Marks,
}

impl Packet {
    pub(super) fn new(protocol: Protocol, [source, destination]: [SocketAddr; 2], marks: Marks) -> Self {
        Self { protocol, source, destination, interface: 0, marks }
    }

    pub(super) fn of(datagram: &Datagram) -> Self {
        let addresses = [datagram.source, datagram.destination];
        Self { interface: datagram.interface, ..Self::new(datagram.protocol, addresses, datagram.marks) }
    }

    pub(super) fn with_payload(self, payload: &[u8]) -> Datagram<'_> {
        let Self { protocol, source, destination, interface, marks } = self;
        Datagram { protocol, source, destination, interface, marks, payload }
    }

    /// Changes it as a control message of `sendmsg` asks.
    pub(super) fn apply(&mut self, net: &NetNamespace, control: &ControlMessage) -> Result<()> {
        let byte = || match (control.level, control.kind, &control.data[..]) {
            (SOL_IP, net::IP_TOS, &[byte]) => Ok(byte),
            (.., data) => u8::try_from(decode::<u32>(data)?).map_err(|_| Errno::EINVAL),
        };
        let (interface, ip): (u32, IpAddr) = match (control.level, control.kind) {
            (SOL_IP, net::IP_PKTINFO) => {
                let [interface, ip, _] = decode::<[[u8; 4]; 3]>(&control.data)?;
                (u32::from_le_bytes(interface), ip.into())
            }
            (SOL_IPV6, net::IPV6_PKTINFO) => {
                let ip = IpAddr::from(decode::<[u8; 16]>(&control.data)?);
                (decode(&control.data[16..])?, ip.to_canonical())
            }
            (SOL_IP, net::IP_TTL) | (SOL_IPV6, net::IPV6_HOPLIMIT) => {
                return byte().map(|limit| self.marks.hop_limit = limit);
            }
            (SOL_IP, net::IP_TOS) | (SOL_IPV6, net::IPV6_TCLASS) => {
                return byte().map(|class| self.marks.traffic_class = class);
            }
            (SOL_IP | SOL_IPV6 | net::SOL_UDP, _) => return Err(Errno::EINVAL),
            _ => return Ok(()),
        };
        if !ip.is_unspecified() {
            if ip.is_ipv4() != self.source.is_ipv4() || !route::is_local(net, ip) {
                return Err(Errno::EINVAL);
            }
            self.source.set_ip(ip);
        }
        if interface != 0 {
            self.interface = interface;
        }
        Ok(())
    }

    /// Those that a receiver with `options` asks for.
    pub(super) fn control_messages(&self, options: &Options) -> Vec<ControlMessage> {
        let Self { destination, interface, marks, .. } = *self;
        let (interface, hop_limit, mut all) =
            (interface.to_le_bytes(), u32::from(marks.hop_limit), Vec::new());
        let mut add = |option, message| all.extend(options.inet.is_on(option).then_some(message));
        let as_ipv6 = match destination.ip() {
            IpAddr::V4(ip) => {
                let info = [interface, ip.octets(), ip.octets()];
                add(Opt::PktInfo, ControlMessage::new(SOL_IP, net::IP_PKTINFO, &info));
                add(Opt::RecvTtl, ControlMessage::new(SOL_IP, net::IP_TTL, &hop_limit));
                ip.to_ipv6_mapped()
            }
            IpAddr::V6(ip) => {
                add(Opt::RecvHopLimit, ControlMessage::new(SOL_IPV6, net::IPV6_HOPLIMIT, &hop_limit));
                ip
            }
        };
        let info = [&as_ipv6.octets()[..], &interface].concat();
        add(Opt::PktInfo6, ControlMessage::new(SOL_IPV6, net::IPV6_PKTINFO, &info[..]));
        all
    }
}
