//! The form of a message: a header, a struct that depends on its type, and attributes. Each is padded to four bytes.

use alloc::vec::Vec;
use core::net::IpAddr;

use escrow_abi::Errno;
use linux_raw_sys::net::{AF_INET, AF_INET6};
use linux_raw_sys::netlink::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Result;

const ALIGNMENT: usize = 4;
const ATTRIBUTE_HEADER_LEN: usize = 4;
/// The two bits above are flags.
const ATTRIBUTE_KIND: u16 = 0x3fff;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    len: u32,
    kind: u16,
    flags: u16,
    sequence: u32,
    port: u32,
}

/// `ifinfomsg`.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct LinkInfo {
    pub family: u16,
    pub hardware_type: u16,
    pub index: u32,
    pub flags: u32,
    pub change: u32,
}

/// `ifaddrmsg`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct AddressInfo {
    pub family: u8,
    pub prefix_len: u8,
    pub flags: u8,
    pub scope: u8,
    pub index: u32,
}

/// `rtmsg`.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct RouteInfo {
    pub family: u8,
    pub destination_len: u8,
    pub source_len: u8,
    pub tos: u8,
    pub table: u8,
    pub protocol: u8,
    pub scope: u8,
    pub kind: u8,
    pub flags: u32,
}

pub struct Request<'a> {
    pub kind: u16,
    pub(super) sequence: u32,
    pub body: &'a [u8],
    header: Header,
}

/// The messages in a datagram. As on Linux, one with a bad length ends them.
pub fn requests(mut datagram: &[u8]) -> impl Iterator<Item = Request<'_>> {
    core::iter::from_fn(move || {
        let (header, _) = Header::read_from_prefix(datagram).ok()?;
        let body = datagram.get(size_of::<Header>()..header.len as usize)?;
        datagram = datagram.get((header.len as usize).next_multiple_of(ALIGNMENT)..).unwrap_or_default();
        Some(Request { kind: header.kind, sequence: header.sequence, body, header })
    })
}

impl<'a> Request<'a> {
    /// Of each four types, only the third reads.
    pub fn is_change(&self) -> bool {
        !self.is_ignored() && self.kind % 4 != 2
    }

    /// The reply that says how the request went, if one is due.
    pub fn acknowledge(&self, port: u32, outcome: Result<()>) -> Option<Vec<u8>> {
        let code = outcome.err().map_or(0, |error| -i32::from(error.0));
        let mut message = Message::new(NLMSG_ERROR as u16, &code);
        message.body.extend(self.header.as_bytes());
        (code != 0 || self.has(NLM_F_ACK)).then(|| message.finish(NLM_F_CAPPED as u16, self.sequence, port))
    }

    pub(super) fn is_ignored(&self) -> bool {
        !self.has(NLM_F_REQUEST) || u32::from(self.kind) < NLMSG_MIN_TYPE
    }

    pub fn asks_for_all(&self) -> bool {
        !self.is_ignored() && self.has(NLM_F_DUMP)
    }

    pub(super) fn is_dump(&self) -> bool {
        !self.is_change() && self.asks_for_all()
    }

    pub(super) fn has(&self, flags: u32) -> bool {
        u32::from(self.header.flags) & flags != 0
    }

    pub(super) fn parse<T: FromBytes>(&self) -> Result<(T, Vec<Attribute<'a>>)> {
        let (fixed, rest) = T::read_from_prefix(self.body).map_err(|_| Errno::EINVAL)?;
        Ok((fixed, attributes(rest)?))
    }
}

pub(super) fn attributes(mut bytes: &[u8]) -> Result<Vec<Attribute<'_>>> {
    let mut attributes = Vec::new();
    while let Ok(([len, kind], _)) = <[u16; 2]>::read_from_prefix(bytes) {
        let value = bytes.get(ATTRIBUTE_HEADER_LEN..len.into()).ok_or(Errno::EINVAL)?;
        attributes.push(Attribute { kind: (kind & ATTRIBUTE_KIND).into(), value });
        bytes = bytes.get(usize::from(len).next_multiple_of(ALIGNMENT)..).unwrap_or_default();
    }
    Ok(attributes)
}

pub(super) struct Attribute<'a> {
    pub kind: u32,
    pub value: &'a [u8],
}

impl Attribute<'_> {
    pub fn number(&self) -> Result<u32> {
        u32::read_from_bytes(self.value).map_err(|_| Errno::EINVAL)
    }

    pub fn address(&self, family: u8) -> Result<IpAddr> {
        let address = match family.into() {
            AF_INET => <[u8; 4]>::try_from(self.value).map(IpAddr::from),
            AF_INET6 => <[u8; 16]>::try_from(self.value).map(IpAddr::from),
            _ => return Err(Errno::EOPNOTSUPP),
        };
        address.map_err(|_| Errno::EINVAL)
    }
}

pub(super) fn family_of(address: IpAddr) -> u8 {
    (if address.is_ipv4() { AF_INET } else { AF_INET6 }) as u8
}

/// One that is being written.
pub struct Message {
    kind: u16,
    body: Vec<u8>,
}

impl Message {
    pub fn new(kind: u16, fixed: &(impl IntoBytes + Immutable + ?Sized)) -> Self {
        Self { kind, body: fixed.as_bytes().into() }
    }

    pub fn put(&mut self, kind: u32, value: &(impl IntoBytes + Immutable + ?Sized)) {
        self.body.extend([(ATTRIBUTE_HEADER_LEN + size_of_val(value)) as u16, kind as u16].as_bytes());
        self.body.extend(value.as_bytes());
        self.body.resize(self.body.len().next_multiple_of(ALIGNMENT), 0);
    }

    /// An attribute whose value is the attributes that `fill` puts.
    pub fn put_nested(&mut self, kind: u32, fill: impl FnOnce(&mut Self)) {
        let mut inner = Self::new(0, &());
        fill(&mut inner);
        self.put(kind, &inner.body[..]);
    }

    pub fn put_text(&mut self, kind: u32, text: &str) {
        self.put(kind, &[text.as_bytes(), b"\0"].concat()[..]);
    }

    pub fn put_address(&mut self, kind: u32, address: Option<IpAddr>) {
        match address {
            Some(IpAddr::V4(address)) => self.put(kind, &address.octets()),
            Some(IpAddr::V6(address)) => self.put(kind, &address.octets()),
            None => {}
        }
    }

    pub fn finish(self, flags: u16, sequence: u32, port: u32) -> Vec<u8> {
        let header = Header {
            len: (size_of::<Header>() + self.body.len()) as u32,
            kind: self.kind,
            flags,
            sequence,
            port,
        };
        [header.as_bytes(), &self.body].concat()
    }
}
