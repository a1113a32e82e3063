//! Interfaces, and changing their flags.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use core::ops::RangeInclusive;

use escrow_abi::Errno;
use linux_raw_sys::if_arp::{ARPHRD_ETHER, ARPHRD_LOOPBACK};
use linux_raw_sys::net::net_device_flags::*;
use smoltcp::wire::IPV6_MIN_MTU;

use crate::Result;
use crate::address::Address;
use crate::ethernet::{Device, ETHERNET_MTU, Link};
use crate::ip::{IpLayer, is_unicast};
use crate::netlink::NextHop;
use crate::route::{Cidr, Route, is_link_local};

pub(crate) const LOOPBACK: u32 = 1;
const LOOPBACK_MTU: usize = 65536;
/// Those that nobody has taken. One request makes fewer.
const MAX_CHANGES: usize = 1024;

pub(crate) struct Interface {
    pub index: u32,
    pub name: String,
    pub is_up: bool,
    pub mtu: usize,
    pub addresses: Vec<Address>,
    /// Whether it gives itself a link-local address when it comes up.
    pub makes_link_local: bool,
    pub received: Counters,
    pub sent: Counters,
    /// `None` for `lo`.
    pub link: Option<Link>,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub packets: u64,
    pub bytes: u64,
    pub dropped: u64,
}

impl Counters {
    pub fn count(&mut self, bytes: usize) {
        self.packets += 1;
        self.bytes += bytes as u64;
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Change {
    Link(u32),
    Address { interface: u32, address: Address, is_added: bool },
    NextHop { next_hop: NextHop, is_added: bool },
    Route { route: Route, is_added: bool },
}

impl Interface {
    fn new(index: u32, name: String, mtu: usize, link: Option<Link>) -> Self {
        let (received, sent) = Default::default();
        Self {
            index,
            name,
            is_up: false,
            mtu,
            addresses: Vec::new(),
            makes_link_local: true,
            received,
            sent,
            link,
        }
    }

    pub fn loopback() -> Self {
        Self::new(LOOPBACK, "lo".into(), LOOPBACK_MTU, None)
    }

    /// Linux's `IFF_` bits.
    pub fn flags(&self) -> u32 {
        let kind = if self.link.is_some() { IFF_BROADCAST as u32 } else { IFF_LOOPBACK as u32 };
        kind | if self.is_up { IFF_UP as u32 | IFF_RUNNING as u32 | IFF_LOWER_UP as u32 } else { 0 }
    }

    pub fn mtus(&self) -> RangeInclusive<usize> {
        IPV6_MIN_MTU..=if self.link.is_some() { ETHERNET_MTU } else { LOOPBACK_MTU }
    }

    pub fn hardware_type(&self) -> u16 {
        (if self.link.is_some() { ARPHRD_ETHER } else { ARPHRD_LOOPBACK }) as u16
    }

    pub fn mac(&self) -> [u8; 6] {
        self.link.as_ref().map_or([0; 6], |link| link.mac.0)
    }

    /// As on Linux, the whole of an IPv4 network on `lo` is local.
    pub fn has_address(&self, address: IpAddr) -> bool {
        let has_networks = self.link.is_none() && address.is_ipv4() && is_unicast(address);
        self.addresses.iter().any(|own| own.address == address || has_networks && own.contains(address))
    }

    pub fn source_for(&self, destination: IpAddr, next_hop: IpAddr) -> Option<IpAddr> {
        let stays_on_link = is_link_local(destination) || destination.is_multicast();
        let usable = self.addresses.iter().filter(|own| own.address.is_ipv4() == destination.is_ipv4());
        let best = usable.min_by_key(|own| {
            (is_link_local(own.address) != stays_on_link, own.is_deprecated(), !own.contains(next_hop))
        });
        best.map(|own| own.address)
    }

    /// Those that it gets when it comes up. A link's is the modified EUI-64 address.
    fn automatic_addresses(&self) -> Vec<Cidr> {
        if self.link.is_none() {
            return [
                Cidr { address: Ipv4Addr::LOCALHOST.into(), prefix_len: 8 },
                Cidr::host(Ipv6Addr::LOCALHOST.into()),
            ]
            .into();
        }
        let [a, b, c, d, e, f] = self.mac();
        let address = [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f].into();
        self.makes_link_local.then_some(Cidr { address, prefix_len: 64 }).into_iter().collect()
    }
}

impl IpLayer {
    pub fn indices(&self) -> RangeInclusive<u32> {
        LOOPBACK..=self.interfaces.len() as u32
    }

    pub fn interface(&self, index: u32) -> Result<&Interface> {
        self.interfaces.get((index as usize).wrapping_sub(1)).ok_or(Errno::ENODEV)
    }

    pub fn interface_mut(&mut self, index: u32) -> Result<&mut Interface> {
        self.interfaces.get_mut((index as usize).wrapping_sub(1)).ok_or(Errno::ENODEV)
    }

    /// `name` ends at its first NUL.
    pub fn index_of(&self, name: &[u8]) -> Result<u32> {
        let name = name.split(|&byte| byte == 0).next();
        let found = self.interfaces.iter().find(|interface| Some(interface.name.as_bytes()) == name);
        found.map(|interface| interface.index).ok_or(Errno::ENODEV)
    }

    pub fn add_device(&mut self, device: Box<dyn Device>) -> u32 {
        let index = self.interfaces.len() as u32 + 1;
        let name = format!("eth{}", index - LOOPBACK - 1);
        self.interfaces.push(Interface::new(index, name, ETHERNET_MTU, Some(Link::new(device))));
        index
    }

    pub fn note(&mut self, change: Change) {
        if self.changes.len() < MAX_CHANGES {
            self.changes.push(change);
        }
    }

    /// Takes the bits of `flags` that `mask` has. Of those that Linux lets a program set, only `IFF_UP` can change.
    pub fn set_flags(&mut self, index: u32, flags: u32, mask: u32) -> Result<()> {
        let fixed = IFF_LOOPBACK as u32 | IFF_BROADCAST as u32 | IFF_RUNNING as u32 | !u32::from(u16::MAX);
        match (self.interface(index)?.flags() ^ flags) & mask & !fixed {
            0 => Ok(()),
            changed if changed == IFF_UP as u32 => self.set_up(index, flags & changed != 0),
            _ => Err(Errno::EOPNOTSUPP),
        }
    }

    pub fn set_up(&mut self, index: u32, is_up: bool) -> Result<()> {
        let interface = self.interface_mut(index)?;
        if core::mem::replace(&mut interface.is_up, is_up) == is_up {
            return Ok(());
        }
        let mut missing = interface.automatic_addresses();
        missing.retain(|new| !interface.addresses.iter().any(|own| own.address == new.address));
        interface.link.iter_mut().for_each(|link| link.neighbors.clear());
        self.note(Change::Link(index));
        if !is_up {
            self.remove_routes(|route| route.interface == index);
            self.remove_next_hops(|next_hop| next_hop.interface == index);
            return Ok(());
        }
        self.add_network_routes(index)?;
        missing.into_iter().try_for_each(|new| self.add_address(index, new.into()))
    }

    pub fn set_mtu(&mut self, index: u32, mtu: usize) -> Result<()> {
        let interface = self.interface_mut(index)?;
        if !interface.mtus().contains(&mtu) {
            return Err(Errno::EINVAL);
        }
        interface.mtu = mtu;
        self.note(Change::Link(index));
        Ok(())
    }
}
