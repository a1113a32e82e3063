//! Which addresses are this machine's, and how to reach the others. Loopback needs no lock.

use core::net::{IpAddr, Ipv4Addr};

use crate::Result;
use crate::net::NetNamespace;

#[derive(Clone, Copy)]
pub struct Route {
    pub source: IpAddr,
    pub is_local: bool,
    pub is_broadcast: bool,
    /// The one that was asked for, or 0.
    pub interface: u32,
}

pub fn is_local(net: &NetNamespace, ip: IpAddr) -> bool {
    ip.is_loopback() && net.has_loopback() || net.with_stack(|stack| stack.is_local(ip))
}

/// An `interface` other than 0 is the only one to consider.
pub fn to(net: &NetNamespace, destination: IpAddr, interface: u32) -> Result<Route> {
    if destination.is_loopback() && net.has_loopback() {
        let source = if destination.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { destination };
        return Ok(Route { source, is_local: true, is_broadcast: false, interface });
    }
    let path = net.with_stack(|stack| stack.route_by(interface, destination))?;
    Ok(Route { source: path.source, is_local: path.is_local, is_broadcast: path.is_broadcast, interface })
}
