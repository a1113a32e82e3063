//! The requests that change a link, an address or a route. What they ask for and cannot have is `EOPNOTSUPP`.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use escrow_abi::Errno;
use linux_raw_sys::net::{AF_INET, AF_INET6};
use linux_raw_sys::netlink::rtattr_type_t::*;
use linux_raw_sys::netlink::*;

use super::describe::MAIN_TABLE;
use super::message::{AddressInfo, LinkInfo, RouteInfo};
use super::{DELETE_ADDRESS, DELETE_ROUTE, NEW_ADDRESS, NEW_LINK, NEW_ROUTE, Request, SET_LINK};
use crate::ip::IpLayer;
use crate::route::Route;
use crate::{Cidr, Result};

const DEFAULT_IPV6_METRIC: u32 = 1024;

impl IpLayer {
    pub(super) fn change(&mut self, request: &Request) -> Result<()> {
        match request.kind {
            NEW_LINK if request.has(NLM_F_CREATE) => Err(Errno::EOPNOTSUPP),
            NEW_LINK | SET_LINK => self.change_link(request),
            NEW_ADDRESS | DELETE_ADDRESS => self.change_address(request),
            NEW_ROUTE => {
                let mut route = parse_route(request)?;
                if route.metric == 0 && route.destination.address.is_ipv6() {
                    route.metric = DEFAULT_IPV6_METRIC;
                }
                self.add_route(route, request.has(NLM_F_REPLACE))
            }
            DELETE_ROUTE => self.delete_route(parse_route(request)?),
            _ => Err(Errno::EOPNOTSUPP),
        }
    }

    pub(super) fn named_link(&self, request: &Request) -> Result<u32> {
        let (info, attributes) = request.parse::<LinkInfo>()?;
        match attributes.iter().find(|attribute| attribute.kind == IFLA_IFNAME as u32) {
            _ if info.index != 0 => Ok(info.index),
            Some(name) => self.index_of(name.value),
            None => Err(Errno::ENODEV),
        }
    }

    fn change_link(&mut self, request: &Request) -> Result<()> {
        let (index, (info, attributes)) = (self.named_link(request)?, request.parse::<LinkInfo>()?);
        let mut mtu = None;
        for attribute in attributes {
            match attribute.kind {
                kind if kind == IFLA_MTU as u32 => mtu = Some(attribute.number()? as usize),
                kind if kind == IFLA_IFNAME as u32 && self.index_of(attribute.value) == Ok(index) => {}
                _ => return Err(Errno::EOPNOTSUPP),
            }
        }
        mtu.map_or(Ok(()), |mtu| self.set_mtu(index, mtu))?;
        self.set_flags(
            index,
            info.flags,
            if info.change == 0 && info.flags != 0 { u32::MAX } else { info.change },
        )
    }

    fn change_address(&mut self, request: &Request) -> Result<()> {
        let (info, attributes) = request.parse::<AddressInfo>()?;
        let find = |kind| attributes.iter().find(|attribute| attribute.kind == kind);
        let address_at = |kind| find(kind).map(|attribute| attribute.address(info.family)).transpose();
        let (local, peer) = (address_at(IFA_LOCAL as u32)?, address_at(IFA_ADDRESS as u32)?);
        let cidr = Cidr::new(local.or(peer).ok_or(Errno::EINVAL)?, info.prefix_len)?;
        if request.kind == DELETE_ADDRESS {
            return self.remove_address(info.index, cidr);
        }
        let flags = find(IFA_FLAGS as u32).map_or(Ok(info.flags.into()), |flags| flags.number())?;
        let expires = find(IFA_CACHEINFO as u32).is_some_and(|times| !times.value.starts_with(&[0xff; 8]));
        if peer.is_some_and(|peer| peer != cidr.address)
            || address_at(IFA_BROADCAST as u32)?.is_some_and(|broadcast| Some(broadcast) != cidr.broadcast())
            || find(IFA_LABEL as u32).is_some_and(|label| self.index_of(label.value) != Ok(info.index))
            || flags & !(IFA_F_PERMANENT | IFA_F_NODAD) != 0
            || expires
        {
            return Err(Errno::EOPNOTSUPP);
        }
        match self.add_address(info.index, cidr) {
            Err(Errno::EEXIST) if request.has(NLM_F_REPLACE) => Ok(()),
            added => added,
        }
    }
}

pub(super) fn parse_route(request: &Request) -> Result<Route> {
    let (info, attributes) = request.parse::<RouteInfo>()?;
    let any: IpAddr = match info.family.into() {
        AF_INET => Ipv4Addr::UNSPECIFIED.into(),
        AF_INET6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return Err(Errno::EOPNOTSUPP),
    };
    let destination = Cidr::new(any, info.destination_len)?;
    let mut route =
        Route { destination, gateway: None, interface: 0, metric: 0, source: None, protocol: info.protocol };
    for attribute in attributes {
        match attribute.kind {
            kind if kind == RTA_DST as u32 => route.destination.address = attribute.address(info.family)?,
            kind if kind == RTA_GATEWAY as u32 => route.gateway = Some(attribute.address(info.family)?),
            kind if kind == RTA_PREFSRC as u32 => route.source = Some(attribute.address(info.family)?),
            kind if kind == RTA_OIF as u32 => route.interface = attribute.number()?,
            kind if kind == RTA_PRIORITY as u32 => route.metric = attribute.number()?,
            kind if kind == RTA_TABLE as u32 && attribute.number()? == MAIN_TABLE.into() => {}
            _ => return Err(Errno::EOPNOTSUPP),
        }
    }
    let is_plain = (info.source_len, info.tos) == (0, 0)
        && info.flags & !RTM_F_LOOKUP_TABLE == 0
        && [0, MAIN_TABLE].contains(&info.table)
        && info.kind <= RTN_UNICAST as u8;
    if is_plain { Ok(route) } else { Err(Errno::EOPNOTSUPP) }
}
