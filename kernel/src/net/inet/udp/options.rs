//! The options that only datagram sockets have: a device, groups, and a filter of ICMPv6 types.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::net::Ipv6Addr;

use escrow_abi::{Capabilities, Errno};
use escrow_net::Protocol;
use linux_raw_sys::net::{self, SOL_ICMPV6, SOL_IPV6, SOL_SOCKET};

use super::UdpSocket;
use crate::Result;
use crate::net::SocketCall;
use crate::net::inet::options;
use crate::net::sockopt::{decode, encode};

const ICMP6_FILTER: u32 = 1;
/// The one group that every interface is in, and so that a socket can join.
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

impl UdpSocket {
    fn takes_type_filter(&self) -> bool {
        self.protocol == Protocol::RawIcmp && self.sock.family == net::AF_INET6
    }

    pub(super) fn read_option(&self, call: &SocketCall<'_>, level: u32, name: u32) -> Result<Vec<u8>> {
        match (level, name) {
            (SOL_SOCKET, net::SO_BINDTOIFINDEX) => Ok(encode(call.read(&self.status)?.device)),
            (SOL_SOCKET, net::SO_BINDTODEVICE) => match call.read(&self.status)?.device {
                0 => Ok(Vec::new()),
                device => self
                    .sock
                    .net
                    .with_stack(|stack| Ok([stack.interface_name(device)?.as_bytes(), &[0]].concat())),
            },
            (SOL_ICMPV6, ICMP6_FILTER) if self.takes_type_filter() => {
                Ok(encode(call.read(&self.status)?.blocked_types.map_or([0; 32], |types| *types)))
            }
            _ => options::get(call, level, name),
        }
    }

    pub(super) fn write_option(
        &self,
        call: &SocketCall<'_>,
        level: u32,
        name: u32,
        value: &[u8],
    ) -> Result<()> {
        let net = &self.sock.net;
        match (level, name) {
            (SOL_SOCKET, net::SO_BINDTOIFINDEX) => {
                self.bind_to_device(call, decode::<i32>(value)?.try_into().map_err(|_| Errno::EINVAL)?)
            }
            (SOL_SOCKET, net::SO_BINDTODEVICE) if matches!(value, [] | [0, ..]) => {
                self.bind_to_device(call, 0)
            }
            (SOL_SOCKET, net::SO_BINDTODEVICE) => {
                self.bind_to_device(call, net.with_stack(|stack| stack.interface_index(value))?)
            }
            (SOL_ICMPV6, ICMP6_FILTER) if self.takes_type_filter() => {
                let types = Some(Arc::new(decode(value)?));
                call.set(&self.status, |status| status.blocked_types.clone_from(&types))
            }
            (SOL_IPV6, net::IPV6_ADD_MEMBERSHIP | net::IPV6_DROP_MEMBERSHIP)
                if self.sock.family == net::AF_INET6 =>
            {
                let [group @ .., a, b, c, d] = decode::<[u8; 20]>(value)?;
                match u32::from_le_bytes([a, b, c, d]) {
                    _ if group != ALL_NODES.octets() => Err(Errno::ENOPROTOOPT),
                    0 => Ok(()),
                    interface => net.with_stack(|stack| stack.link_address(interface)).map(drop),
                }
            }
            _ => options::set(
                call,
                level,
                name,
                value,
                self.status.peek(call.tx, |status| status.bound.is_some()),
            ),
        }
    }

    /// As on Linux, anybody may choose one, but not change it.
    fn bind_to_device(&self, call: &SocketCall<'_>, device: u32) -> Result<()> {
        call.update(&self.status, |status| {
            if status.device != 0 {
                self.sock.net.require(call.caller, Capabilities::NET_RAW)?;
            }
            status.device = device;
            Ok(())
        })
    }
}
