//! The routing table, and the choice of a source address.

use alloc::vec::Vec;
use core::cmp::Reverse;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use core::time::Duration;

use escrow_abi::Errno;
use linux_raw_sys::netlink::rt_scope_t::{RT_SCOPE_LINK, RT_SCOPE_UNIVERSE};

use crate::Result;
use crate::interface::{Change, Interface, LOOPBACK};
use crate::ip::{IpLayer, is_unicast};

/// Each packet searches them all.
const MAX_ROUTES: usize = 256;

/// An address with the length of its network's prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cidr {
    pub(crate) address: IpAddr,
    pub(crate) prefix_len: u8,
}

impl Cidr {
    pub fn new(address: IpAddr, prefix_len: u8) -> Result<Self> {
        let host = Self::host(address);
        if prefix_len <= host.prefix_len { Ok(Self { address, prefix_len }) } else { Err(Errno::EINVAL) }
    }

    pub(crate) fn host(address: IpAddr) -> Self {
        Self { address, prefix_len: if address.is_ipv4() { 32 } else { 128 } }
    }

    /// For IPv4.
    pub(crate) fn mask(self) -> Ipv4Addr {
        Ipv4Addr::from_bits(!u32::MAX.unbounded_shr(self.prefix_len.into()))
    }

    pub(crate) fn network(self) -> Self {
        let address = match self.address {
            IpAddr::V4(address) => (address & self.mask()).into(),
            IpAddr::V6(address) => {
                (address & Ipv6Addr::from_bits(!u128::MAX.unbounded_shr(self.prefix_len.into()))).into()
            }
        };
        Self { address, ..self }
    }

    pub(crate) fn contains(self, address: IpAddr) -> bool {
        Self { address, ..self }.network() == self.network()
    }

    pub(crate) fn broadcast(self) -> Option<IpAddr> {
        match self.address {
            IpAddr::V4(address) if self.prefix_len < 31 && !address.is_loopback() => {
                Some((address | !self.mask()).into())
            }
            _ => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Route {
    pub destination: Cidr,
    pub gateway: Option<IpAddr>,
    pub interface: u32,
    /// The id of the next hop from which it has those two, or 0.
    pub next_hop: u32,
    pub metric: u32,
    pub source: Option<IpAddr>,
    /// Who made it, as one of Linux's `RTPROT_` numbers.
    pub protocol: u8,
    /// One of the `RT_SCOPE_` numbers. It is only reported.
    pub scope: u8,
    /// RFC 4191's two bits, which settle a tie between IPv6 routes.
    pub preference: u8,
    pub expires: Option<Duration>,
}

/// What becomes of a route with the same destination and metric as a new one.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rival {
    Refuses,
    IsReplaced,
    /// Unless it goes the same way too.
    Stays,
}

impl Route {
    pub fn new(destination: Cidr, gateway: Option<IpAddr>, interface: u32, protocol: u32) -> Self {
        let is_on_link = gateway.is_none() && destination.address.is_ipv4();
        let (protocol, scope) =
            (protocol as u8, if is_on_link { RT_SCOPE_LINK } else { RT_SCOPE_UNIVERSE } as u8);
        Self {
            destination,
            gateway,
            interface,
            next_hop: 0,
            metric: 0,
            source: None,
            protocol,
            scope,
            preference: 0,
            expires: None,
        }
    }

    /// The least is the best. A preference is a signed number.
    fn rank(&self) -> impl Ord + use<> {
        (Reverse(self.destination.prefix_len), self.metric, Reverse(self.preference ^ 2))
    }
}

/// How packets reach an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub interface: u32,
    pub source: IpAddr,
    /// The address is one of this machine's.
    pub is_local: bool,
    pub is_broadcast: bool,
    pub mtu: usize,
}

pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

impl IpLayer {
    pub fn is_local(&self, address: IpAddr) -> bool {
        self.interfaces.iter().any(|interface| interface.has_address(address))
    }

    pub fn is_broadcast(&self, address: IpAddr) -> bool {
        let mut addresses = self.interfaces.iter().flat_map(|interface| &interface.addresses);
        address == Ipv4Addr::BROADCAST || addresses.any(|own| own.broadcast() == Some(address))
    }

    /// With the next hop. An `interface` other than 0 is the only one to consider.
    pub fn route(&self, destination: IpAddr, interface: u32) -> Result<(Path, IpAddr)> {
        let (is_local, is_broadcast) = (self.is_local(destination), self.is_broadcast(destination));
        let is_for_many = is_broadcast || destination.is_multicast();
        let (interface, next_hop, source) = match destination {
            IpAddr::V4(address) if is_local && address.is_loopback() => {
                (LOOPBACK, destination, Some(Ipv4Addr::LOCALHOST.into()))
            }
            _ if is_local => (LOOPBACK, destination, Some(destination)),
            _ if destination.is_loopback() || !(is_for_many || is_unicast(destination)) => {
                return Err(Errno::ENETUNREACH);
            }
            _ if is_for_many && interface > LOOPBACK => (interface, destination, None),
            _ => {
                let route = self.best_route(destination, interface).ok_or(Errno::ENETUNREACH)?;
                (route.interface, route.gateway.filter(|_| !is_for_many).unwrap_or(destination), route.source)
            }
        };
        let own = self.interface(interface).ok().filter(|own| own.is_up).ok_or(Errno::ENETUNREACH)?;
        let source = source.or_else(|| own.source_for(destination, next_hop)).ok_or(Errno::ENETUNREACH)?;
        Ok((Path { interface, source, is_local, is_broadcast, mtu: own.mtu }, next_hop))
    }

    fn best_route(&self, destination: IpAddr, interface: u32) -> Option<&Route> {
        let fits = |route: &&Route| {
            route.destination.contains(destination) && [0, route.interface].contains(&interface)
        };
        self.routes.iter().filter(fits).min_by_key(|route| route.rank())
    }

    /// The interface on whose link `gateway` is.
    pub fn link_of(&self, gateway: IpAddr, interface: u32) -> Option<u32> {
        let mut direct = self.routes.iter().filter(|route| route.gateway.is_none());
        let fits =
            |route: &&Route| route.destination.contains(gateway) && [0, route.interface].contains(&interface);
        direct.find(fits).map(|route| route.interface)
    }

    /// Its interface may be 0, if it has a gateway.
    pub fn add_route(&mut self, mut route: Route, rival: Rival) -> Result<()> {
        let is_sound =
            |address: IpAddr| is_unicast(address) && address.is_ipv4() == route.destination.address.is_ipv4();
        if route.destination != route.destination.network()
            || !route.gateway.is_none_or(is_sound)
            || !route.source.is_none_or(|source| is_sound(source) && self.is_local(source))
        {
            return Err(Errno::EINVAL);
        }
        if let Some(gateway) = route.gateway {
            route.interface = self.link_of(gateway, route.interface).ok_or(Errno::ENETUNREACH)?;
        }
        match self.interface(route.interface)? {
            Interface { link: None, .. } => return Err(Errno::EOPNOTSUPP),
            Interface { is_up: false, .. } => return Err(Errno::ENETDOWN),
            _ => {}
        }
        let is_rival = |other: &Route| (other.destination, other.metric) == (route.destination, route.metric);
        let is_same = |other: &Route| {
            is_rival(other) && (other.gateway, other.interface) == (route.gateway, route.interface)
        };
        self.expire_by(route.expires);
        match self.routes.iter().position(is_same) {
            _ if rival == Rival::IsReplaced => self.remove_routes(is_rival),
            // As on Linux, this is how a route's lifetime is renewed.
            Some(same) => {
                self.routes[same].expires = self.routes[same].expires.and(route.expires);
                return Err(Errno::EEXIST);
            }
            None if rival == Rival::Refuses && self.routes.iter().any(is_rival) => return Err(Errno::EEXIST),
            None => {}
        }
        self.insert_route(route)
    }

    /// Removes the first route that has all that `pattern` gives.
    pub fn delete_route(&mut self, pattern: Route) -> Result<()> {
        let fits = |route: &Route| {
            route.destination == pattern.destination
                && [None, route.gateway].contains(&pattern.gateway)
                && [0, route.interface].contains(&pattern.interface)
                && [0, route.next_hop].contains(&pattern.next_hop)
                && [0, route.metric].contains(&pattern.metric)
        };
        let doomed = self.sorted_routes().into_iter().find(fits).ok_or(Errno::ESRCH)?;
        self.remove_routes(|route| *route == doomed);
        Ok(())
    }

    pub fn sorted_routes(&self) -> Vec<Route> {
        let mut routes = self.routes.clone();
        routes.sort_by_key(|route| (route.destination.address, route.rank()));
        routes
    }

    pub fn insert_route(&mut self, route: Route) -> Result<()> {
        if self.routes.len() >= MAX_ROUTES {
            return Err(Errno::ENOBUFS);
        }
        self.routes.push(route);
        self.note(Change::Route { route, is_added: true });
        Ok(())
    }

    pub fn remove_routes(&mut self, is_doomed: impl Fn(&Route) -> bool) {
        while let Some(at) = self.routes.iter().position(&is_doomed) {
            let route = self.routes.remove(at);
            self.note(Change::Route { route, is_added: false });
        }
    }
}
