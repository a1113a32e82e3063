//! Which addresses are this machine's, and how to reach the others. Loopback needs no lock.

use core::net::{IpAddr, Ipv4Addr};

use crate::Result;
use crate::net::stack;

#[derive(Clone, Copy)]
pub struct Route {
    pub source: IpAddr,
    pub is_local: bool,
    pub is_broadcast: bool,
}

pub fn is_local(ip: IpAddr) -> bool {
    ip.is_loopback() || stack::with(|stack| stack.is_local(ip))
}

pub fn to(destination: IpAddr) -> Result<Route> {
    if destination.is_loopback() {
        let source = if destination.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { destination };
        return Ok(Route { source, is_local: true, is_broadcast: false });
    }
    let path = stack::with(|stack| stack.route(destination))?;
    Ok(Route { source: path.source, is_local: path.is_local, is_broadcast: path.is_broadcast })
}
