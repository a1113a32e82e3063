//! Route netlink: requests to list and change links, addresses and routes, and news of the changes.

mod change;
mod describe;
mod generic;
mod message;
mod next_hop;

use alloc::vec::Vec;

use escrow_abi::Errno;
pub use generic::answer_generic;
use linux_raw_sys::net::{AF_INET, AF_INET6};
use linux_raw_sys::netlink::*;
pub use message::{Message, Request, requests};

use self::message::family_of;
pub(crate) use self::next_hop::NextHop;
use crate::interface::Change;
use crate::ip::IpLayer;
use crate::route::Route;
use crate::{Cidr, Result, Stack};

/// The C library reads with a buffer of one page.
const MAX_DATAGRAM_LEN: usize = 3776;

const NEW_LINK: u16 = RTM_NEWLINK as u16;
const GET_LINK: u16 = RTM_GETLINK as u16;
const SET_LINK: u16 = RTM_SETLINK as u16;
const NEW_ADDRESS: u16 = RTM_NEWADDR as u16;
const DELETE_ADDRESS: u16 = RTM_DELADDR as u16;
const GET_ADDRESS: u16 = RTM_GETADDR as u16;
const NEW_ROUTE: u16 = RTM_NEWROUTE as u16;
const DELETE_ROUTE: u16 = RTM_DELROUTE as u16;
const GET_ROUTE: u16 = RTM_GETROUTE as u16;
const GET_NEIGHBOR: u16 = RTM_GETNEIGH as u16;
const GET_NEXT_HOP: u16 = RTM_GETNEXTHOP as u16;
const GET_RULE: u16 = RTM_GETRULE as u16;
/// What there are none of.
const EMPTY_LISTS: [u16; 3] = [RTM_GETQDISC as u16, RTM_GETTCLASS as u16, RTM_GETTFILTER as u16];

impl Stack {
    /// Carries out a request from the socket bound to `port`, and gives the datagrams of the reply. The caller has
    /// checked the right to make a [change](Request::is_change).
    pub fn answer_netlink(&mut self, request: &Request, port: u32) -> Vec<Vec<u8>> {
        if request.is_dump() {
            return match self.ip.dump(request) {
                Ok(messages) => multipart(messages, request, port),
                Err(error) => request.acknowledge(port, Err(error)).into_iter().collect(),
            };
        }
        let outcome = match request.kind {
            _ if request.is_ignored() => Ok(None),
            GET_LINK => self
                .ip
                .named_link(request)
                .and_then(|index| self.ip.interface(index))
                .map(describe::link)
                .map(Some),
            GET_ROUTE => self.ip.look_up(request).map(Some),
            _ => self.ip.change(request).map(|()| None),
        };
        reply(outcome, request, port)
    }

    pub fn has_netlink_news(&self) -> bool {
        !self.ip.changes.is_empty()
    }

    /// The changes since the last call, each with the bit of its multicast group.
    pub fn take_netlink_news(&mut self) -> Vec<(u32, Vec<u8>)> {
        let describe = |change| {
            let (group, message) = match change {
                Change::Link(index) => (RTMGRP_LINK, describe::link(self.ip.interface(index).ok()?)),
                Change::Address { interface, address, is_added } => (
                    if address.address.is_ipv4() { RTMGRP_IPV4_IFADDR } else { RTMGRP_IPV6_IFADDR },
                    describe::address(
                        if is_added { NEW_ADDRESS } else { DELETE_ADDRESS },
                        self.ip.interface(interface).ok()?,
                        &address,
                        self.ip.now,
                    ),
                ),
                Change::NextHop { next_hop, is_added } => (
                    next_hop::GROUP,
                    next_hop.describe(if is_added { next_hop::NEW } else { next_hop::DELETE }),
                ),
                Change::Route { route, is_added } => (
                    if route.destination.address.is_ipv4() { RTMGRP_IPV4_ROUTE } else { RTMGRP_IPV6_ROUTE },
                    describe::route(
                        if is_added { NEW_ROUTE } else { DELETE_ROUTE },
                        &route,
                        RTN_UNICAST as u8,
                        self.ip.now,
                    ),
                ),
            };
            Some((group, message.finish(0, 0, 0)))
        };
        let news = self.ip.changes.iter().copied().filter_map(describe).collect();
        self.ip.changes.clear();
        news
    }
}

impl IpLayer {
    fn dump(&self, request: &Request) -> Result<Vec<Message>> {
        let family = request.body.first().copied().unwrap_or(0);
        let is_wanted = |cidr: Cidr| [0, family_of(cidr.address)].contains(&family);
        let addresses =
            self.interfaces.iter().flat_map(|own| own.addresses.iter().map(move |&address| (own, address)));
        Ok(match request.kind {
            GET_LINK => self.interfaces.iter().map(describe::link).collect(),
            GET_ADDRESS => {
                let mut addresses: Vec<_> =
                    addresses.filter(|&(_, address)| is_wanted(address.cidr)).collect();
                addresses.sort_by_key(|(_, address)| address.address.is_ipv6());
                addresses
                    .into_iter()
                    .map(|(own, address)| describe::address(NEW_ADDRESS, own, &address, self.now))
                    .collect()
            }
            GET_ROUTE => {
                let routes = self.sorted_routes().into_iter().filter(|route| is_wanted(route.destination));
                routes.map(|route| describe::route(NEW_ROUTE, &route, RTN_UNICAST as u8, self.now)).collect()
            }
            GET_NEIGHBOR => {
                let links = self.interfaces.iter().filter_map(|own| Some((own.index, own.link.as_ref()?)));
                let all =
                    links.flat_map(|(index, link)| link.neighbors.list(self.now).map(move |it| (index, it)));
                let wanted = all.filter(|(_, (address, ..))| is_wanted(Cidr::host(*address)));
                wanted
                    .map(|(index, (address, mac, is_fresh))| {
                        describe::neighbor(index, address, mac, is_fresh)
                    })
                    .collect()
            }
            GET_NEXT_HOP => {
                let wanted = self.next_hops.iter().filter(|own| is_wanted(Cidr::host(own.gateway)));
                wanted.map(|own| own.describe(next_hop::NEW)).collect()
            }
            GET_RULE => {
                let families =
                    [AF_INET as u8, AF_INET6 as u8].into_iter().filter(|&own| [0, own].contains(&family));
                families.map(describe::main_rule).collect()
            }
            kind if EMPTY_LISTS.contains(&kind) => Vec::new(),
            _ => return Err(Errno::EOPNOTSUPP),
        })
    }

    fn look_up(&self, request: &Request) -> Result<Message> {
        let asked = change::parse_route(request, self.now)?;
        let (path, next_hop) = self.route(asked.destination.address, asked.interface)?;
        let route = Route {
            destination: Cidr::host(asked.destination.address),
            gateway: Some(next_hop).filter(|&next_hop| next_hop != asked.destination.address),
            interface: path.interface,
            source: Some(path.source),
            protocol: RTPROT_BOOT as u8,
            ..asked
        };
        Ok(describe::route(
            NEW_ROUTE,
            &route,
            if path.is_local { RTN_LOCAL } else { RTN_UNICAST } as u8,
            self.now,
        ))
    }
}

/// The datagrams that answer a request that is no dump.
fn reply(outcome: Result<Option<Message>>, request: &Request, port: u32) -> Vec<Vec<u8>> {
    let acknowledgement = request.acknowledge(port, outcome.as_ref().map(drop).map_err(|&error| error));
    let reply = outcome.ok().flatten().map(|message| message.finish(0, request.sequence, port));
    reply.into_iter().chain(acknowledgement).collect()
}

/// The datagrams of a dump.
pub fn multipart(messages: Vec<Message>, request: &Request, port: u32) -> Vec<Vec<u8>> {
    let finish = |message: Message| message.finish(NLM_F_MULTI as u16, request.sequence, port);
    let mut datagrams = Vec::<Vec<u8>>::new();
    for message in messages.into_iter().map(finish) {
        match datagrams.last_mut() {
            Some(last) if last.len() + message.len() <= MAX_DATAGRAM_LEN => last.extend(message),
            _ => datagrams.push(message),
        }
    }
    datagrams.push(finish(Message::new(NLMSG_DONE as u16, &0i32)));
    datagrams
}
