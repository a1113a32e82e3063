//! The messages that describe a link, an address and a route.

use linux_raw_sys::netlink::rt_scope_t::*;
use linux_raw_sys::netlink::rtattr_type_t::*;
use linux_raw_sys::netlink::*;

use super::NEW_LINK;
use super::message::{AddressInfo, LinkInfo, Message, RouteInfo, family_of};
use crate::Cidr;
use crate::ethernet::MAX_QUEUED;
use crate::interface::Interface;
use crate::route::{Route, is_link_local};

pub(super) const MAIN_TABLE: u8 = rt_class_t::RT_TABLE_MAIN as u8;
/// The fields of `rtnl_link_stats`.
const STATISTICS: usize = 24;
// RFC 2863's states.
const UNKNOWN: u8 = 0;
const DOWN: u8 = 2;
const UP: u8 = 6;

pub(super) fn link(interface: &Interface) -> Message {
    let (hardware_type, index, flags) = (interface.hardware_type(), interface.index, interface.flags());
    let mut message =
        Message::new(NEW_LINK, &LinkInfo { hardware_type, index, flags, ..LinkInfo::default() });
    let (state, broadcast) = if interface.link.is_some() { (UP, [0xff_u8; 6]) } else { (UNKNOWN, [0; 6]) };
    message.put_text(IFLA_IFNAME as u32, &interface.name);
    message.put(IFLA_TXQLEN as u32, &(MAX_QUEUED as u32));
    message.put(IFLA_OPERSTATE as u32, if interface.is_up { &state } else { &DOWN });
    message.put(IFLA_MTU as u32, &(interface.mtu as u32));
    message.put(IFLA_ADDRESS as u32, &interface.mac());
    message.put(IFLA_BROADCAST as u32, &broadcast);
    let (received, sent, mut counts) = (&interface.received, &interface.sent, [0; STATISTICS]);
    counts[..8].copy_from_slice(&[
        received.packets,
        sent.packets,
        received.bytes,
        sent.bytes,
        0,
        0,
        received.dropped,
        sent.dropped,
    ]);
    message.put(IFLA_STATS64 as u32, &counts);
    message.put(IFLA_STATS as u32, &counts.map(|count| count as u32));
    message
}

pub(super) fn address(kind: u16, interface: &Interface, cidr: Cidr) -> Message {
    let Cidr { address, prefix_len } = cidr;
    let scope = match () {
        _ if address.is_loopback() => RT_SCOPE_HOST,
        _ if is_link_local(address) => RT_SCOPE_LINK,
        _ => RT_SCOPE_UNIVERSE,
    };
    let (family, flags) = (family_of(address), IFA_F_PERMANENT as u8);
    let mut message = Message::new(
        kind,
        &AddressInfo { family, prefix_len, flags, scope: scope as u8, index: interface.index },
    );
    message.put_address(IFA_ADDRESS as u32, Some(address));
    if address.is_ipv4() {
        message.put_address(IFA_LOCAL as u32, Some(address));
        message.put_address(IFA_BROADCAST as u32, cidr.broadcast());
        message.put_text(IFA_LABEL as u32, &interface.name);
    }
    // It is preferred and valid for ever.
    message.put(IFA_CACHEINFO as u32, &[u32::MAX, u32::MAX, 0, 0]);
    message
}

/// `route_kind` is one of the `RTN_` numbers.
pub(super) fn route(kind: u16, route: &Route, route_kind: u8) -> Message {
    let Cidr { address, prefix_len } = route.destination;
    let info = RouteInfo {
        family: family_of(address),
        destination_len: prefix_len,
        table: MAIN_TABLE,
        protocol: route.protocol,
        scope: if route.gateway.is_none() && address.is_ipv4() { RT_SCOPE_LINK } else { RT_SCOPE_UNIVERSE }
            as u8,
        kind: route_kind,
        ..RouteInfo::default()
    };
    let mut message = Message::new(kind, &info);
    message.put(RTA_TABLE as u32, &u32::from(MAIN_TABLE));
    message.put_address(RTA_DST as u32, Some(address).filter(|_| prefix_len > 0));
    if route.metric != 0 {
        message.put(RTA_PRIORITY as u32, &route.metric);
    }
    message.put_address(RTA_PREFSRC as u32, route.source);
    message.put_address(RTA_GATEWAY as u32, route.gateway);
    message.put(RTA_OIF as u32, &route.interface);
    message
}
