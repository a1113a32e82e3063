//! Calls that make, name, connect and shut down sockets.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use linux_raw_sys::{general as linux, net};

use super::descriptors::add_pair;
use super::require_only;
use crate::Result;
use crate::file::{Fd, OpenFile, OpenFlags};
use crate::mm::user::Pointer;
use crate::net::unix::{Address, Directions, Socket, Style};
use crate::process::Caller;

const FAMILY: [u8; 2] = (net::AF_UNIX as u16).to_le_bytes();
const NO_FAMILY: [u8; 2] = (net::AF_UNSPEC as u16).to_le_bytes();
/// The size of `struct sockaddr_un`.
const MAX_ADDRESS_LEN: u32 = 110;
/// The other bits of a socket's type are flags.
const STYLE_BITS: u32 = 0xf;

/// The flags of the calls that make a descriptor for something with no name.
pub(super) fn descriptor_flags(flags: u32) -> Result<OpenFlags> {
    require_only(flags, linux::O_CLOEXEC | linux::O_NONBLOCK).map(|()| OpenFlags::from_bits_retain(flags))
}

/// Other families fail as on a Linux that was built without them.
fn decode_kind(family: u32, kind: u32, protocol: u32) -> Result<(Style, OpenFlags)> {
    let flags = descriptor_flags(kind & !STYLE_BITS)?;
    match kind & STYLE_BITS {
        _ if family != net::AF_UNIX => Err(Errno::EAFNOSUPPORT),
        _ if ![0, net::AF_UNIX].contains(&protocol) => Err(Errno::EPROTONOSUPPORT),
        net::SOCK_STREAM => Ok((Style::Stream, flags)),
        net::SOCK_DGRAM | net::SOCK_RAW => Ok((Style::Datagram, flags)),
        net::SOCK_SEQPACKET => Ok((Style::Packets, flags)),
        _ => Err(Errno::ESOCKTNOSUPPORT),
    }
}

pub(super) fn socket_at(caller: &Caller, fd: Fd) -> Result<(Arc<OpenFile>, Arc<Socket>)> {
    let file = caller.file(fd)?;
    Socket::of(&file).cloned().map(|socket| (file, socket))
}

fn read_raw_address(caller: &Caller, address: u64, len: u32) -> Result<Vec<u8>> {
    if len > MAX_ADDRESS_LEN {
        Err(Errno::EINVAL)
    } else {
        caller.read_array(Pointer::new(address), len as usize)
    }
}

pub(super) fn read_address(caller: &Caller, address: u64, len: u32) -> Result<Address> {
    read_raw_address(caller, address, len)?.strip_prefix(&FAMILY).map(Address::new).ok_or(Errno::EINVAL)
}

pub(super) fn encode_address(address: &Address) -> Vec<u8> {
    [&FAMILY[..], address.bytes(), if address.is_path() { &[0] } else { &[] }].concat()
}

/// Writes as much of `bytes` as `room` says will fit, and gives how much that was.
pub(super) fn write_within(caller: &Caller, bytes: &[u8], into: u64, room: i32) -> Result<usize> {
    let len = usize::try_from(room).map_err(|_| Errno::EINVAL)?.min(bytes.len());
    caller.write_bytes(into, &bytes[..len]).map(|()| len)
}

/// `len` holds the room, and is given the whole length.
pub(super) fn write_address(caller: &Caller, encoded: &[u8], into: u64, len: Pointer<i32>) -> Result<()> {
    write_within(caller, encoded, into, caller.read(len)?)?;
    caller.write(len, &(encoded.len() as i32))
}

pub fn socket(caller: &mut Caller, family: u32, kind: u32, protocol: u32) -> Result<Fd> {
    let (style, flags) = decode_kind(family, kind, protocol)?;
    caller.add_descriptor(Socket::create(caller, style, flags)?, flags)
}

pub fn socketpair(
    caller: &mut Caller,
    family: u32,
    kind: u32,
    protocol: u32,
    into: Pointer<[Fd; 2]>,
) -> Result<()> {
    let (style, flags) = decode_kind(family, kind, protocol)?;
    add_pair(caller, Socket::create_pair(caller, style, flags)?, flags, into)
}

pub fn bind(caller: &mut Caller, fd: Fd, address: u64, len: u32) -> Result<()> {
    let (file, socket) = socket_at(caller, fd)?;
    socket.bind(caller, file.transaction(caller), read_address(caller, address, len)?)
}

pub fn listen(caller: &mut Caller, fd: Fd, backlog: u32) -> Result<()> {
    let (file, socket) = socket_at(caller, fd)?;
    socket.listen(caller, file.transaction(caller), backlog)
}

pub fn connect(caller: &mut Caller, fd: Fd, address: u64, len: u32) -> Result<()> {
    let (file, socket) = socket_at(caller, fd)?;
    if socket.style == Style::Datagram && read_raw_address(caller, address, len)?.starts_with(&NO_FAMILY) {
        return socket.disconnect(file.transaction(caller));
    }
    socket.connect(caller, &file, &read_address(caller, address, len)?)
}

pub fn accept(caller: &mut Caller, fd: Fd, into: u64, len: Pointer<i32>) -> Result<Fd> {
    accept4(caller, fd, into, len, 0)
}

pub fn accept4(caller: &mut Caller, fd: Fd, into: u64, len: Pointer<i32>, flags: u32) -> Result<Fd> {
    let (flags, (file, socket)) = (descriptor_flags(flags)?, socket_at(caller, fd)?);
    socket.accept(caller, &file, flags, |address| {
        if into == 0 { Ok(()) } else { write_address(caller, &encode_address(address), into, len) }
    })
}

pub fn shutdown(caller: &mut Caller, fd: Fd, how: u32) -> Result<()> {
    let (file, socket) = socket_at(caller, fd)?;
    let directions = [Directions::IN, Directions::OUT, Directions::all()].get(how as usize).copied();
    socket.shut_down(file.transaction(caller), directions.ok_or(Errno::EINVAL)?)
}

pub fn getsockname(caller: &mut Caller, fd: Fd, into: u64, len: Pointer<i32>) -> Result<()> {
    write_address(caller, &encode_address(&socket_at(caller, fd)?.1.address()), into, len)
}

pub fn getpeername(caller: &mut Caller, fd: Fd, into: u64, len: Pointer<i32>) -> Result<()> {
    let peer = socket_at(caller, fd)?.1.peer().ok_or(Errno::ENOTCONN)?;
    write_address(caller, &encode_address(&peer.address()), into, len)
}
