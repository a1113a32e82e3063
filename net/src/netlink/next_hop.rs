//! Next hops as objects of their own: a gateway on an interface, with an id by which routes name it.

use core::net::IpAddr;

use escrow_abi::Errno;
use linux_raw_sys::netlink::rt_scope_t::RT_SCOPE_LINK;
use linux_raw_sys::netlink::{NLM_F_REPLACE, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};

use super::message::family_of;
use super::{Message, Request};
use crate::Result;
use crate::interface::Change;
use crate::ip::{IpLayer, is_unicast};
use crate::route::Route;

pub(super) const NEW: u16 = RTM_NEWNEXTHOP as u16;
pub(super) const DELETE: u16 = RTM_DELNEXTHOP as u16;
/// The bit of its multicast group.
pub(super) const GROUP: u32 = 1 << 31;
const MAX_NEXT_HOPS: usize = 256;
// The attributes.
const ID: u32 = 1;
const INTERFACE: u32 = 5;
const GATEWAY: u32 = 6;

#[derive(Clone, Copy)]
pub(crate) struct NextHop {
    pub id: u32,
    pub gateway: IpAddr,
    pub interface: u32,
    protocol: u8,
}

impl NextHop {
    /// A `struct nhmsg`.
    pub(super) fn describe(&self, kind: u16) -> Message {
        let mut message =
            Message::new(kind, &[family_of(self.gateway), RT_SCOPE_LINK as u8, self.protocol, 0, 0, 0, 0, 0]);
        message.put(ID, &self.id);
        message.put(INTERFACE, &self.interface);
        message.put_address(GATEWAY, Some(self.gateway));
        message
    }
}

impl IpLayer {
    pub fn next_hop(&self, id: u32) -> Option<NextHop> {
        self.next_hops.iter().copied().find(|own| own.id == id)
    }

    /// The routes that name them go too.
    pub fn remove_next_hops(&mut self, is_doomed: impl Fn(&NextHop) -> bool) {
        while let Some(at) = self.next_hops.iter().position(&is_doomed) {
            let next_hop = self.next_hops.remove(at);
            self.remove_routes(|route| route.next_hop == next_hop.id);
            self.note(Change::NextHop { next_hop, is_added: false });
        }
    }

    pub(super) fn change_next_hop(&mut self, request: &Request) -> Result<()> {
        let ([family, _, protocol, _, flags @ ..], attributes) = request.parse::<[u8; 8]>()?;
        let find = |kind| attributes.iter().find(|attribute| attribute.kind == kind).ok_or(Errno::EOPNOTSUPP);
        let id = find(ID)?.number()?;
        let old = self.next_hop(id);
        if request.kind == DELETE {
            return old.map(|_| self.remove_next_hops(|own| own.id == id)).ok_or(Errno::ENOENT);
        }
        let (gateway, interface) = (find(GATEWAY)?.address(family)?, find(INTERFACE)?.number()?);
        match old {
            _ if id == 0 || flags != [0; 4] || attributes.len() != 3 => return Err(Errno::EOPNOTSUPP),
            _ if interface == 0 || !is_unicast(gateway) => return Err(Errno::EINVAL),
            _ if self.link_of(gateway, interface).is_none() => return Err(Errno::ENETUNREACH),
            Some(_) if !request.has(NLM_F_REPLACE) => return Err(Errno::EEXIST),
            Some(old) if old.gateway.is_ipv4() != gateway.is_ipv4() => return Err(Errno::EINVAL),
            None if self.next_hops.len() >= MAX_NEXT_HOPS => return Err(Errno::ENOBUFS),
            _ => self.next_hops.retain(|own| own.id != id),
        }
        let next_hop = NextHop { id, gateway, interface, protocol };
        self.next_hops.push(next_hop);
        for route in self.routes.iter_mut().filter(|route| route.next_hop == id) {
            *route = Route { gateway: Some(gateway), interface, ..*route };
        }
        self.note(Change::NextHop { next_hop, is_added: true });
        Ok(())
    }
}
