//! The messages that describe a link, an address, a route, a neighbor and a rule.

use core::net::IpAddr;
use core::time::Duration;

use linux_raw_sys::net::AF_INET6;
use linux_raw_sys::netlink::rt_scope_t::*;
use linux_raw_sys::netlink::rtattr_type_t::*;
use linux_raw_sys::netlink::*;

use super::NEW_LINK;
use super::message::{AddressInfo, LinkInfo, Message, RouteInfo, family_of};
use crate::Cidr;
use crate::address::Address;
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
// How a link makes its IPv6 link-local address.
pub(super) const FROM_MAC: u8 = 0;
pub(super) const NOT_AT_ALL: u8 = 1;
/// A lifetime with no end.
pub(super) const FOREVER: u32 = u32::MAX;
const TICKS_PER_SECOND: u32 = 100;
// A rule's action, and its attributes.
const TO_TABLE: u8 = 1;
const RULE_PRIORITY: u32 = 6;
const RULE_TABLE: u32 = 15;
const RULE_PROTOCOL: u32 = 21;

fn seconds_until(end: Option<Duration>, now: Duration) -> u32 {
    end.map_or(FOREVER, |end| end.saturating_sub(now).as_millis().div_ceil(1000) as u32)
}

pub(super) fn link(interface: &Interface) -> Message {
    let (hardware_type, index, flags) = (interface.hardware_type(), interface.index, interface.flags());
    let mut message =
        Message::new(NEW_LINK, &LinkInfo { hardware_type, index, flags, ..LinkInfo::default() });
    let (state, broadcast) = if interface.link.is_some() { (UP, [0xff_u8; 6]) } else { (UNKNOWN, [0; 6]) };
    message.put_text(IFLA_IFNAME as u32, &interface.name);
    message.put(IFLA_TXQLEN as u32, &(MAX_QUEUED as u32));
    message.put(IFLA_OPERSTATE as u32, if interface.is_up { &state } else { &DOWN });
    message.put(IFLA_MTU as u32, &(interface.mtu as u32));
    message.put(IFLA_MIN_MTU as u32, &(*interface.mtus().start() as u32));
    message.put(IFLA_MAX_MTU as u32, &(*interface.mtus().end() as u32));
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
    let mode = if interface.makes_link_local { FROM_MAC } else { NOT_AT_ALL };
    message.put_nested(IFLA_AF_SPEC as u32, |families| {
        families.put_nested(AF_INET6, |ipv6| ipv6.put(IFLA_INET6_ADDR_GEN_MODE as u32, &mode));
    });
    message
}

pub(super) fn address(kind: u16, interface: &Interface, own: &Address, now: Duration) -> Message {
    let Cidr { address, prefix_len } = own.cidr;
    let scope = match () {
        _ if address.is_loopback() => RT_SCOPE_HOST,
        _ if is_link_local(address) => RT_SCOPE_LINK,
        _ => RT_SCOPE_UNIVERSE,
    };
    let (family, flags) = (family_of(address), own.flags | own.valid_until.map_or(IFA_F_PERMANENT, |_| 0));
    let mut message = Message::new(
        kind,
        &AddressInfo { family, prefix_len, flags: flags as u8, scope: scope as u8, index: interface.index },
    );
    message.put_address(IFA_ADDRESS as u32, Some(address));
    if address.is_ipv4() {
        message.put_address(IFA_LOCAL as u32, Some(address));
        message.put_address(IFA_BROADCAST as u32, own.broadcast());
        message.put_text(IFA_LABEL as u32, &interface.name);
    }
    message.put(IFA_FLAGS as u32, &flags);
    if own.metric != 0 {
        message.put(IFA_RT_PRIORITY as u32, &own.metric);
    }
    let [preferred, valid] = [own.preferred_until, own.valid_until].map(|end| seconds_until(end, now));
    message.put(IFA_CACHEINFO as u32, &[preferred, valid, 0, 0]);
    message
}

/// `route_kind` is one of the `RTN_` numbers.
pub(super) fn route(kind: u16, route: &Route, route_kind: u8, now: Duration) -> Message {
    let Cidr { address, prefix_len } = route.destination;
    let info = RouteInfo {
        family: family_of(address),
        destination_len: prefix_len,
        table: MAIN_TABLE,
        protocol: route.protocol,
        scope: route.scope,
        kind: route_kind,
        ..RouteInfo::default()
    };
    let mut message = Message::new(kind, &info);
    message.put(RTA_TABLE as u32, &u32::from(MAIN_TABLE));
    message.put_address(RTA_DST as u32, Some(address).filter(|_| prefix_len > 0));
    if route.metric != 0 {
        message.put(RTA_PRIORITY as u32, &route.metric);
    }
    if route.next_hop != 0 {
        message.put(RTA_NH_ID as u32, &route.next_hop);
    }
    message.put_address(RTA_PREFSRC as u32, route.source);
    message.put_address(RTA_GATEWAY as u32, route.gateway);
    message.put(RTA_OIF as u32, &route.interface);
    if address.is_ipv6() {
        let seconds = route.expires.map_or(0, |_| seconds_until(route.expires, now));
        let ticks = seconds.saturating_mul(TICKS_PER_SECOND).min(i32::MAX as u32);
        message.put(RTA_CACHEINFO as u32, &[0, 0, ticks, 0, 0, 0, 0, 0]);
        message.put(RTA_PREF as u32, &route.preference);
    }
    message
}

/// A `struct ndmsg`.
pub(super) fn neighbor(interface: u32, address: IpAddr, mac: Option<[u8; 6]>, is_fresh: bool) -> Message {
    let state = mac.map_or(NUD_INCOMPLETE, |_| if is_fresh { NUD_REACHABLE } else { NUD_STALE });
    let info = [family_of(address).into(), interface, state | (RTN_UNICAST as u32) << 24];
    let mut message = Message::new(RTM_NEWNEIGH as u16, &info);
    message.put_address(NDA_DST as u32, Some(address));
    mac.inspect(|mac| message.put(NDA_LLADDR as u32, mac));
    message
}

/// The only rule: every packet goes by the main table.
pub(super) fn main_rule(family: u8) -> Message {
    let info = RouteInfo { family, table: MAIN_TABLE, kind: TO_TABLE, ..RouteInfo::default() };
    let mut message = Message::new(RTM_NEWRULE as u16, &info);
    message.put(RULE_TABLE, &u32::from(MAIN_TABLE));
    message.put(RULE_PRIORITY, &32766_u32);
    message.put(RULE_PROTOCOL, &(RTPROT_KERNEL as u8));
    message
}
