//! The addresses of every family, as the kernel gives them to programs. Each family decodes its own.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::net::SocketAddr;

use linux_raw_sys::net;
use zerocopy::IntoBytes;

use super::packet::PacketAddress;

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Address {
    /// Not even a family.
    #[default]
    None,
    UnixUnnamed,
    /// A path without its NUL, or an abstract name, which starts with one.
    Unix(Arc<[u8]>),
    Inet(SocketAddr),
    Packet(PacketAddress),
    Netlink {
        port: u32,
        groups: u32,
    },
}

/// The `sa_family` of a `struct sockaddr`.
pub fn family_of(raw: &[u8]) -> Option<u32> {
    raw.first_chunk().map(|&family| u16::from_le_bytes(family).into())
}

impl Address {
    /// As a `struct sockaddr`.
    pub fn encode(&self) -> Vec<u8> {
        let with_family = |family: u32, fields: &[&[u8]]| {
            (family as u16).to_le_bytes().iter().chain(fields.iter().copied().flatten()).copied().collect()
        };
        match self {
            Self::None => Vec::new(),
            Self::UnixUnnamed => with_family(net::AF_UNIX, &[]),
            Self::Unix(name) if name.starts_with(&[0]) => with_family(net::AF_UNIX, &[name]),
            Self::Unix(path) => with_family(net::AF_UNIX, &[path, &[0]]),
            Self::Packet(address) => address.as_bytes().into(),
            Self::Netlink { port, groups } => {
                with_family(net::AF_NETLINK, &[&[0; 2], &port.to_le_bytes(), &groups.to_le_bytes()])
            }
            Self::Inet(SocketAddr::V4(inet)) => {
                with_family(net::AF_INET, &[&inet.port().to_be_bytes(), &inet.ip().octets(), &[0; 8]])
            }
            Self::Inet(SocketAddr::V6(inet)) => with_family(
                net::AF_INET6,
                &[&inet.port().to_be_bytes(), &[0; 4], &inet.ip().octets(), &inet.scope_id().to_le_bytes()],
            ),
        }
    }
}
