//! Internet sockets, of IPv4 and IPv6.
//!
//! Inside the kernel an IPv4 address is never in its IPv6-mapped form. Only programs see that.

mod options;
mod ports;
mod route;
mod tcp;
mod udp;

use alloc::sync::{Arc, Weak};
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use escrow_abi::{Capabilities, Errno};
use escrow_net::Protocol;
use linux_raw_sys::net;
pub use options::InetOptions;
pub use udp::Packet;

use self::ports::Ports;
use self::route::Route;
use self::tcp::TcpSocket;
use self::udp::UdpSocket;
use super::address::family_of;
use super::sockopt::{Options, Switches};
use super::taps::Taps;
use super::{Address, NetNamespace, Sock, SocketOps};
use crate::Result;
use crate::process::Caller;

/// The size of `struct sockaddr_in`, and of `struct sockaddr_in6` without its scope.
const ADDRESS_LENS: [usize; 2] = [16, 24];

/// The Internet sockets of one namespace.
#[derive(Default)]
pub struct Tables {
    tcp: Arc<Ports<TcpSocket>>,
    /// Indexed by [`Protocol`]. A raw socket's port means nothing.
    datagram: [Arc<Ports<UdpSocket>>; 3],
    raw: Arc<Taps<Weak<UdpSocket>>>,
}

pub fn create(caller: &Caller, sock: Sock, protocol: u32) -> Result<Arc<dyn SocketOps>> {
    let icmp = udp::protocol_number(Protocol::Icmp, sock.family);
    match (sock.kind, protocol) {
        (net::SOCK_STREAM, 0 | net::SOL_TCP) => Ok(TcpSocket::new(caller.tx_id(), sock)),
        (net::SOCK_DGRAM, 0 | net::SOL_UDP) => Ok(UdpSocket::new(caller, sock, Protocol::Udp)?),
        (net::SOCK_DGRAM, _) if protocol == icmp => Ok(UdpSocket::new(caller, sock, Protocol::Icmp)?),
        (net::SOCK_RAW, _) if protocol == icmp => {
            sock.net.require(caller, Capabilities::NET_RAW)?;
            Ok(UdpSocket::new(caller, sock, Protocol::RawIcmp)?)
        }
        (net::SOCK_STREAM | net::SOCK_DGRAM | net::SOCK_RAW, _) => Err(Errno::EPROTONOSUPPORT),
        _ => Err(Errno::ESOCKTNOSUPPORT),
    }
}

/// Reads a `struct sockaddr` that must be of `family`.
fn decode(family: u32, raw: &[u8]) -> Result<SocketAddr> {
    if raw.len() < ADDRESS_LENS[usize::from(family == net::AF_INET6)] {
        return Err(Errno::EINVAL);
    } else if family_of(raw) != Some(family) {
        return Err(Errno::EAFNOSUPPORT);
    }
    let ip = match family {
        net::AF_INET => raw[4..].first_chunk::<4>().copied().map(IpAddr::from),
        _ => raw[8..].first_chunk::<16>().copied().map(IpAddr::from),
    };
    Ok(SocketAddr::new(ip.ok_or(Errno::EINVAL)?.to_canonical(), u16::from_be_bytes([raw[2], raw[3]])))
}

/// `address` as a socket of `family` shows it.
fn show(family: u32, address: SocketAddr) -> Address {
    match address.ip() {
        IpAddr::V4(ip) if family == net::AF_INET6 => {
            Address::Inet((ip.to_ipv6_mapped(), address.port()).into())
        }
        _ => Address::Inet(address),
    }
}

/// The address of a socket that is not bound.
fn wildcard(family: u32) -> SocketAddr {
    if family == net::AF_INET { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() }
}

/// The two addresses of traffic that a socket bound to `bound` sends to `to`, by `interface` unless that is 0.
fn resolve(
    net: &NetNamespace,
    options: &Options,
    [bound, to]: [SocketAddr; 2],
    interface: u32,
) -> Result<([SocketAddr; 2], Route)> {
    let destination = match to.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(ip) if ip.is_unspecified() => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    let takes_both = bound.ip() == Ipv6Addr::UNSPECIFIED && !options.inet.is_v6_only();
    if destination.is_ipv4() != bound.is_ipv4() && !takes_both {
        return Err(if bound.is_ipv4() { Errno::EAFNOSUPPORT } else { Errno::ENETUNREACH });
    }
    let route = route::to(net, destination, interface)?;
    if bound.ip().is_loopback() && !route.is_local {
        return Err(Errno::EINVAL);
    } else if route.is_broadcast && !options.has(Switches::BROADCAST) {
        return Err(Errno::EACCES);
    }
    let source = if bound.ip().is_unspecified() { route.source } else { bound.ip() };
    Ok(([(source, bound.port()).into(), (destination, to.port()).into()], route))
}
