//! The older way to read and configure interfaces, for IPv4: `ioctl` with a `struct ifreq`.
//!
//! That is a name, and then a number or a socket address.

use alloc::vec::Vec;
use core::net::{IpAddr, Ipv4Addr};

use escrow_abi::Errno;
use linux_raw_sys::ioctl::*;
use linux_raw_sys::net::AF_INET;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::ethernet::MAX_QUEUED;
use crate::interface::Interface;
use crate::{Cidr, Result, Stack};

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct InterfaceRequest {
    pub name: [u8; 16],
    pub value: [u8; 24],
}

const SIOCETHTOOL: u32 = 0x8946;

/// Whether a request changes the interface. `None` if it is not one of these.
pub fn is_change(request: u32) -> Option<bool> {
    match request {
        SIOCGIFNAME | SIOCGIFINDEX | SIOCGIFFLAGS | SIOCGIFMTU | SIOCGIFMETRIC | SIOCGIFTXQLEN
        | SIOCGIFHWADDR | SIOCGIFMAP | SIOCGIFADDR | SIOCGIFDSTADDR | SIOCGIFBRDADDR | SIOCGIFNETMASK
        | SIOCETHTOOL => Some(false),
        SIOCSIFFLAGS | SIOCSIFMTU | SIOCSIFADDR | SIOCSIFNETMASK => Some(true),
        _ => None,
    }
}

impl InterfaceRequest {
    fn set_name(&mut self, interface: &Interface) {
        self.name = [0; 16];
        self.name.iter_mut().zip(interface.name.bytes()).for_each(|(to, byte)| *to = byte);
    }

    fn number(&self) -> u32 {
        let [a, b, c, d, ..] = self.value;
        u32::from_ne_bytes([a, b, c, d])
    }

    fn set(&mut self, parts: &[&[u8]]) {
        self.value = [0; 24];
        self.value.iter_mut().zip(parts.concat()).for_each(|(to, byte)| *to = byte);
    }

    fn address(&self) -> Result<Ipv4Addr> {
        let [_, _, _, _, a, b, c, d, ..] = self.value;
        if self.number() as u16 == AF_INET as u16 { Ok([a, b, c, d].into()) } else { Err(Errno::EINVAL) }
    }

    fn set_address(&mut self, address: Option<IpAddr>) {
        let octets = if let Some(IpAddr::V4(address)) = address { address.octets() } else { [0; 4] };
        self.set(&[AF_INET.as_bytes(), &octets]);
    }
}

impl Stack {
    /// The caller has checked the right to make a [change](is_change).
    pub fn interface_ioctl(&mut self, request: u32, data: &mut InterfaceRequest) -> Result<()> {
        let index = if request == SIOCGIFNAME { data.number() } else { self.ip.index_of(&data.name)? };
        let interface = self.ip.interface(index)?;
        let first = interface
            .addresses
            .iter()
            .map(|own| own.cidr)
            .find(|own| own.address.is_ipv4())
            .ok_or(Errno::EADDRNOTAVAIL);
        match request {
            SIOCGIFNAME => data.set_name(interface),
            SIOCGIFINDEX => data.set(&[index.as_bytes()]),
            SIOCGIFFLAGS => data.set(&[(interface.flags() as u16).as_bytes()]),
            SIOCGIFMTU => data.set(&[(interface.mtu as u32).as_bytes()]),
            SIOCGIFTXQLEN => data.set(&[(MAX_QUEUED as u32).as_bytes()]),
            SIOCGIFMETRIC | SIOCGIFMAP => data.set(&[]),
            SIOCGIFHWADDR => data.set(&[interface.hardware_type().as_bytes(), &interface.mac()]),
            SIOCGIFADDR | SIOCGIFDSTADDR => data.set_address(Some(first?.address)),
            SIOCGIFBRDADDR => data.set_address(first?.broadcast()),
            SIOCGIFNETMASK => data.set_address(Some(first?.mask().into())),
            SIOCSIFFLAGS => self.ip.set_flags(index, data.number(), u16::MAX.into())?,
            SIOCSIFMTU => self.ip.set_mtu(index, data.number() as usize)?,
            SIOCSIFADDR => {
                let address = data.address()?;
                let class_len =
                    [8, 16, 24].get(address.to_bits().leading_ones() as usize).ok_or(Errno::EINVAL)?;
                let new = Cidr::new(address.into(), *class_len)?;
                if !first.is_ok_and(|old| old.address == new.address) {
                    self.replace_address(index, first.ok(), new)?;
                }
            }
            SIOCSIFNETMASK => {
                let mask = data.address()?;
                let new = Cidr::new(first?.address, mask.to_bits().leading_ones() as u8)?;
                if new.mask() != mask {
                    return Err(Errno::EINVAL);
                }
                if first != Ok(new) {
                    self.replace_address(index, first.ok(), new)?;
                }
            }
            // As for a driver of Linux's that has no such operations.
            SIOCETHTOOL => return Err(Errno::EOPNOTSUPP),
            _ => return Err(Errno::ENOTTY),
        }
        Ok(())
    }

    /// The answer to `SIOCGIFCONF`.
    pub fn interface_addresses(&self) -> Vec<InterfaceRequest> {
        let mut list = Vec::new();
        for interface in &self.ip.interfaces {
            for own in interface.addresses.iter().filter(|own| own.address.is_ipv4()) {
                let mut entry = InterfaceRequest::new_zeroed();
                entry.set_name(interface);
                entry.set_address(Some(own.address));
                list.push(entry);
            }
        }
        list
    }

    /// The address 0.0.0.0 only removes.
    fn replace_address(&mut self, index: u32, old: Option<Cidr>, new: Cidr) -> Result<()> {
        if !new.address.is_unspecified() {
            self.ip.add_address(index, new.into())?;
        }
        old.map_or(Ok(()), |old| self.ip.remove_address(index, old))
    }
}
