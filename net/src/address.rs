//! An interface's addresses, and their lifetimes. While the interface is up, each brings the route to its network.

use alloc::vec::Vec;
use core::ops::Deref;
use core::time::Duration;

use escrow_abi::Errno;
use linux_raw_sys::netlink::{IFA_F_DEPRECATED, IFA_F_NOPREFIXROUTE, RTPROT_KERNEL};

use crate::Result;
use crate::interface::{Change, LOOPBACK};
use crate::ip::{IpLayer, is_unicast};
use crate::route::{Cidr, Route};

const MAX_ADDRESSES: usize = 32;
const IPV6_NETWORK_METRIC: u32 = 256;

#[derive(Clone, Copy)]
pub(crate) struct Address {
    pub cidr: Cidr,
    /// Linux's `IFA_F_` bits.
    pub flags: u32,
    /// Of the route to its network. With 0 that has the default.
    pub metric: u32,
    /// After this it is a source only if there is no other.
    pub preferred_until: Option<Duration>,
    pub valid_until: Option<Duration>,
}

impl From<Cidr> for Address {
    fn from(cidr: Cidr) -> Self {
        Self { cidr, flags: 0, metric: 0, preferred_until: None, valid_until: None }
    }
}

impl Deref for Address {
    type Target = Cidr;

    fn deref(&self) -> &Cidr {
        &self.cidr
    }
}

impl Address {
    pub fn is_deprecated(&self) -> bool {
        self.flags & IFA_F_DEPRECATED != 0
    }

    fn next_expiry(&self) -> Option<Duration> {
        self.preferred_until.filter(|_| !self.is_deprecated()).or(self.valid_until)
    }

    fn network_route(&self, interface: u32) -> Option<Route> {
        let (default, source) =
            if self.address.is_ipv4() { (0, Some(self.address)) } else { (IPV6_NETWORK_METRIC, None) };
        let metric = if self.metric == 0 { default } else { self.metric };
        let has_one = self.flags & IFA_F_NOPREFIXROUTE == 0 && self.cidr != Cidr::host(self.address);
        has_one.then(|| Route {
            metric,
            source,
            ..Route::new(self.network(), None, interface, RTPROT_KERNEL)
        })
    }
}

impl IpLayer {
    pub fn add_address(&mut self, index: u32, address: Address) -> Result<()> {
        let interface = self.interface_mut(index)?;
        if !is_unicast(address.address) || address.address.is_loopback() && index != LOOPBACK {
            return Err(Errno::EINVAL);
        }
        if interface.addresses.iter().any(|own| own.cidr == address.cidr) {
            return Err(Errno::EEXIST);
        }
        if interface.addresses.len() >= MAX_ADDRESSES {
            return Err(Errno::ENOBUFS);
        }
        self.add_network_route(index, address)?;
        self.interface_mut(index)?.addresses.push(address);
        self.note(Change::Address { interface: index, address, is_added: true });
        self.expire_by(address.next_expiry());
        Ok(())
    }

    /// Gives an address that the interface has new flags and lifetimes.
    pub fn renew_address(&mut self, index: u32, address: Address) -> Result<()> {
        let own = self.interface_mut(index)?.addresses.iter_mut().find(|own| own.cidr == address.cidr);
        let old = core::mem::replace(own.ok_or(Errno::EADDRNOTAVAIL)?, address).network_route(index);
        self.note(Change::Address { interface: index, address, is_added: true });
        self.expire_by(address.next_expiry());
        if old != address.network_route(index) {
            self.remove_routes(|route| Some(*route) == old);
        }
        self.add_network_routes(index)
    }

    /// The routes that depend on it go too.
    pub fn remove_address(&mut self, index: u32, cidr: Cidr) -> Result<()> {
        let addresses = &mut self.interface_mut(index)?.addresses;
        let address =
            addresses.remove(addresses.iter().position(|own| own.cidr == cidr).ok_or(Errno::EADDRNOTAVAIL)?);
        let left = addresses.clone();
        self.note(Change::Address { interface: index, address, is_added: false });
        let is_gone = !self.is_local(cidr.address);
        let is_cut_off = |gateway| cidr.contains(gateway) && !left.iter().any(|own| own.contains(gateway));
        self.remove_routes(|route| {
            Some(*route) == address.network_route(index)
                || is_gone && route.source == Some(cidr.address)
                || route.interface == index && route.gateway.is_some_and(is_cut_off)
        });
        self.add_network_routes(index)
    }

    pub fn add_network_routes(&mut self, index: u32) -> Result<()> {
        self.interface(index)?
            .addresses
            .clone()
            .into_iter()
            .try_for_each(|own| self.add_network_route(index, own))
    }

    fn add_network_route(&mut self, index: u32, address: Address) -> Result<()> {
        let interface = self.interface(index)?;
        let is_new = |route: &Route| {
            !self.routes.iter().any(|other| Route { source: route.source, ..*other } == *route)
        };
        match address
            .network_route(index)
            .filter(|_| interface.is_up && interface.link.is_some())
            .filter(is_new)
        {
            Some(route) => self.insert_route(route),
            None => Ok(()),
        }
    }

    pub fn expire_by(&mut self, time: Option<Duration>) {
        self.next_expiry = self.next_expiry.into_iter().chain(time).min();
    }

    /// Ends the lifetimes, of addresses and of routes, that are over.
    pub fn expire(&mut self) {
        let now = self.now;
        let is_past = |time: Option<Duration>| time.is_some_and(|time| time <= now);
        if !is_past(self.next_expiry) {
            return;
        }
        self.next_expiry = None;
        let all =
            self.interfaces.iter().flat_map(|own| own.addresses.iter().map(|&address| (own.index, address)));
        for (index, address) in all.collect::<Vec<_>>() {
            if is_past(address.valid_until) {
                _ = self.remove_address(index, address.cidr);
            } else if is_past(address.next_expiry()) {
                _ = self.renew_address(index, Address { flags: address.flags | IFA_F_DEPRECATED, ..address });
            } else {
                self.expire_by(address.next_expiry());
            }
        }
        self.remove_routes(|route| is_past(route.expires));
        self.expire_by(self.routes.iter().filter_map(|route| route.expires).min());
    }
}
