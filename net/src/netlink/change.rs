//! The requests that change a link, an address or a route. What they ask for and cannot have is `EOPNOTSUPP`.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use core::time::Duration;

use escrow_abi::Errno;
use linux_raw_sys::net::{AF_INET, AF_INET6};
use linux_raw_sys::netlink::rtattr_type_t::*;
use linux_raw_sys::netlink::*;

use zerocopy::FromBytes;

use super::describe::{FOREVER, FROM_MAC, MAIN_TABLE, NOT_AT_ALL};
use super::message::{AddressInfo, LinkInfo, RouteInfo, attributes};
use super::{DELETE_ADDRESS, DELETE_ROUTE, NEW_ADDRESS, NEW_LINK, NEW_ROUTE, Request, SET_LINK, next_hop};
use crate::address::Address;
use crate::ip::IpLayer;
use crate::route::{Rival, Route};
use crate::{Cidr, Result};

const DEFAULT_IPV6_METRIC: u32 = 1024;
/// No duplicate is ever looked for, and no temporary address made, as on a Linux that is not set to.
const ADDRESS_FLAGS: u32 = IFA_F_NODAD | IFA_F_NOPREFIXROUTE | IFA_F_MANAGETEMPADDR;

fn end_after(seconds: u32, now: Duration) -> Option<Duration> {
    (seconds != FOREVER).then(|| now + Duration::from_secs(seconds.into()))
}

/// Of a link's settings for each family, only one can be set: whether it makes a link-local address.
fn parse_families(value: &[u8]) -> Result<Option<bool>> {
    let mut makes_link_local = None;
    for family in attributes(value)? {
        for setting in attributes(family.value)? {
            let is_mode = (family.kind, setting.kind) == (AF_INET6, IFLA_INET6_ADDR_GEN_MODE as u32);
            match setting.value {
                &[mode @ (FROM_MAC | NOT_AT_ALL)] if is_mode => makes_link_local = Some(mode == FROM_MAC),
                _ => return Err(Errno::EOPNOTSUPP),
            }
        }
    }
    Ok(makes_link_local)
}

impl IpLayer {
    pub(super) fn change(&mut self, request: &Request) -> Result<()> {
        match request.kind {
            NEW_LINK if request.has(NLM_F_CREATE) => Err(Errno::EOPNOTSUPP),
            NEW_LINK | SET_LINK => self.change_link(request),
            NEW_ADDRESS | DELETE_ADDRESS => self.change_address(request),
            NEW_ROUTE => {
                let mut route = parse_route(request, self.now)?;
                if route.metric == 0 && route.destination.address.is_ipv6() {
                    route.metric = DEFAULT_IPV6_METRIC;
                }
                if route.next_hop != 0 {
                    let named = self
                        .next_hop(route.next_hop)
                        .filter(|_| route.gateway.is_none())
                        .ok_or(Errno::EINVAL)?;
                    (route.gateway, route.interface) = (Some(named.gateway), named.interface);
                }
                let rival = match () {
                    _ if request.has(NLM_F_REPLACE) => Rival::IsReplaced,
                    _ if request.has(NLM_F_APPEND) && !request.has(NLM_F_EXCL) => Rival::Stays,
                    _ => Rival::Refuses,
                };
                self.add_route(route, rival)
            }
            next_hop::NEW | next_hop::DELETE => self.change_next_hop(request),
            DELETE_ROUTE => self.delete_route(parse_route(request, self.now)?),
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
        let (mut mtu, mut makes_link_local) = (None, None);
        for attribute in attributes {
            match attribute.kind {
                kind if kind == IFLA_MTU as u32 => mtu = Some(attribute.number()? as usize),
                kind if kind == IFLA_IFNAME as u32 && self.index_of(attribute.value) == Ok(index) => {}
                kind if kind == IFLA_MASTER as u32 && attribute.number()? == 0 => {}
                kind if kind == IFLA_AF_SPEC as u32 => makes_link_local = parse_families(attribute.value)?,
                _ => return Err(Errno::EOPNOTSUPP),
            }
        }
        mtu.map_or(Ok(()), |mtu| self.set_mtu(index, mtu))?;
        if let Some(makes_link_local) = makes_link_local {
            self.interface_mut(index)?.makes_link_local = makes_link_local;
        }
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
        let metric = find(IFA_RT_PRIORITY as u32).map_or(Ok(0), |metric| metric.number())?;
        let lifetimes = find(IFA_CACHEINFO as u32).map(|times| <[u32; 2]>::read_from_prefix(times.value));
        let [preferred, valid] =
            lifetimes.transpose().map_err(|_| Errno::EINVAL)?.map_or([FOREVER; 2], |it| it.0);
        if valid == 0 || preferred > valid {
            return Err(Errno::EINVAL);
        }
        if peer.is_some_and(|peer| peer != cidr.address && !peer.is_unspecified())
            || address_at(IFA_BROADCAST as u32)?.is_some_and(|broadcast| Some(broadcast) != cidr.broadcast())
            || find(IFA_LABEL as u32).is_some_and(|label| self.index_of(label.value) != Ok(info.index))
            || flags & !(IFA_F_PERMANENT | IFA_F_DEPRECATED | ADDRESS_FLAGS) != 0
        {
            return Err(Errno::EOPNOTSUPP);
        }
        let [preferred_until, valid_until] = [preferred, valid].map(|seconds| end_after(seconds, self.now));
        let address = Address { cidr, flags: flags & ADDRESS_FLAGS, metric, preferred_until, valid_until };
        match self.add_address(info.index, address) {
            Err(Errno::EEXIST) if request.has(NLM_F_REPLACE) => self.renew_address(info.index, address),
            added => added,
        }
    }
}

pub(super) fn parse_route(request: &Request, now: Duration) -> Result<Route> {
    let (info, attributes) = request.parse::<RouteInfo>()?;
    let any: IpAddr = match info.family.into() {
        AF_INET => Ipv4Addr::UNSPECIFIED.into(),
        AF_INET6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return Err(Errno::EOPNOTSUPP),
    };
    let destination = Cidr::new(any, info.destination_len)?;
    let mut route = Route::new(destination, None, 0, info.protocol.into());
    if any.is_ipv4() {
        route.scope = info.scope;
    }
    for attribute in attributes {
        match attribute.kind {
            kind if kind == RTA_DST as u32 => route.destination.address = attribute.address(info.family)?,
            kind if kind == RTA_GATEWAY as u32 => route.gateway = Some(attribute.address(info.family)?),
            kind if kind == RTA_PREFSRC as u32 => route.source = Some(attribute.address(info.family)?),
            kind if kind == RTA_OIF as u32 => route.interface = attribute.number()?,
            kind if kind == RTA_NH_ID as u32 => route.next_hop = attribute.number()?,
            kind if kind == RTA_PRIORITY as u32 => route.metric = attribute.number()?,
            kind if kind == RTA_TABLE as u32 && attribute.number()? == MAIN_TABLE.into() => {}
            kind if kind == RTA_METRICS as u32 && attribute.value.is_empty() => {}
            // As on Linux, these two mean nothing to IPv4.
            kind if [RTA_PREF as u32, RTA_EXPIRES as u32].contains(&kind) && any.is_ipv4() => {}
            kind if kind == RTA_EXPIRES as u32 => route.expires = end_after(attribute.number()?, now),
            kind if kind == RTA_PREF as u32 => match *attribute.value {
                [preference @ (1 | 3)] => route.preference = preference,
                [_] => {}
                _ => return Err(Errno::EINVAL),
            },
            _ => return Err(Errno::EOPNOTSUPP),
        }
    }
    let is_plain = (info.source_len, info.tos) == (0, 0)
        && info.flags & !RTM_F_LOOKUP_TABLE == 0
        && [0, MAIN_TABLE].contains(&info.table)
        && info.kind <= RTN_UNICAST as u8;
    if is_plain { Ok(route) } else { Err(Errno::EOPNOTSUPP) }
}
