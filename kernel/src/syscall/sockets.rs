//! Calls that make, name, connect and shut down sockets, and read and set their options.

use alloc::vec::Vec;

use escrow_abi::Errno;
use linux_raw_sys::general as linux;
use linux_raw_sys::net::{SO_PEERGROUPS, SOL_NETLINK, SOL_SOCKET};
use linux_raw_sys::netlink::NETLINK_LIST_MEMBERSHIPS;

use super::fcntl::add_pair;
use super::require_only;
use crate::file::fd_table;
use crate::file::{Fd, OpenFlags};
use crate::mm::uaccess::Pointer;
use crate::net::{Address, Shutdown, SocketCall};
use crate::process::Caller;
use crate::{Result, net};

/// The size of `struct sockaddr_storage`.
const MAX_ADDRESS_LEN: u32 = 128;
/// No option's value is longer.
const MAX_OPTION_LEN: usize = 64;
/// The other bits of a socket's type are flags.
const TYPE_BITS: u32 = 0xf;

/// The flags of the calls that make a descriptor for something with no name.
pub(super) fn descriptor_flags(flags: u32) -> Result<OpenFlags> {
    require_only(flags, linux::O_CLOEXEC | linux::O_NONBLOCK).map(|()| OpenFlags::from_bits_retain(flags))
}

pub(super) fn on_socket<T>(
    caller: &Caller,
    fd: Fd,
    operation: impl FnOnce(&mut SocketCall<'_>) -> Result<T>,
) -> Result<T> {
    operation(&mut SocketCall::new(caller, &*caller.file(fd)?)?)
}

pub(super) fn read_address(caller: &Caller, address: u64, len: u32) -> Result<Vec<u8>> {
    if len > MAX_ADDRESS_LEN {
        Err(Errno::EINVAL)
    } else {
        caller.read_array(Pointer::new(address), len as usize)
    }
}

/// Writes as much of `bytes` as `room` says will fit, and gives how much that was.
pub(super) fn write_within(caller: &Caller, bytes: &[u8], into: u64, room: i32) -> Result<usize> {
    let len = usize::try_from(room).map_err(|_| Errno::EINVAL)?.min(bytes.len());
    caller.write_bytes(into, &bytes[..len]).map(|()| len)
}

/// `len` holds the room, and is given the whole length.
pub(super) fn write_address(caller: &Caller, address: &Address, into: u64, len: Pointer<i32>) -> Result<()> {
    let encoded = address.encode();
    write_within(caller, &encoded, into, caller.read(len)?)?;
    caller.write(len, &(encoded.len() as i32))
}

pub fn socket(caller: &mut Caller, family: u32, kind: u32, protocol: u32) -> Result<Fd> {
    let flags = descriptor_flags(kind & !TYPE_BITS)?;
    fd_table::install(caller, net::socket(caller, family, kind & TYPE_BITS, protocol, flags)?, flags)
}

pub fn socketpair(
    caller: &mut Caller,
    family: u32,
    kind: u32,
    protocol: u32,
    into: Pointer<[Fd; 2]>,
) -> Result<()> {
    let flags = descriptor_flags(kind & !TYPE_BITS)?;
    add_pair(caller, net::socketpair(caller, family, kind & TYPE_BITS, protocol, flags)?, flags, into)
}

pub fn bind(caller: &mut Caller, fd: Fd, address: u64, len: u32) -> Result<()> {
    on_socket(caller, fd, |call| call.bind(&read_address(caller, address, len)?))
}

pub fn listen(caller: &mut Caller, fd: Fd, backlog: u32) -> Result<()> {
    on_socket(caller, fd, |call| call.listen(backlog))
}

pub fn connect(caller: &mut Caller, fd: Fd, address: u64, len: u32) -> Result<()> {
    on_socket(caller, fd, |call| call.connect(&read_address(caller, address, len)?))
}

pub fn accept(caller: &mut Caller, fd: Fd, into: u64, len: Pointer<i32>) -> Result<Fd> {
    accept4(caller, fd, into, len, 0)
}

pub fn accept4(caller: &mut Caller, fd: Fd, into: u64, len: Pointer<i32>, flags: u32) -> Result<Fd> {
    let flags = descriptor_flags(flags)?;
    let (file, peer) =
        on_socket(caller, fd, |call| fd_table::require_free_fd(caller).and_then(|()| call.accept(flags)))?;
    if into != 0 {
        write_address(caller, &peer, into, len)?;
    }
    fd_table::install(caller, file, flags)
}

pub fn shutdown(caller: &mut Caller, fd: Fd, how: u32) -> Result<()> {
    let how = [Shutdown::RECEIVE, Shutdown::SEND, Shutdown::all()].get(how as usize).copied();
    on_socket(caller, fd, |call| call.shutdown(how.ok_or(Errno::EINVAL)?))
}

pub fn getsockname(caller: &mut Caller, fd: Fd, into: u64, len: Pointer<i32>) -> Result<()> {
    write_address(caller, &on_socket(caller, fd, |call| call.local_address())?, into, len)
}

pub fn getpeername(caller: &mut Caller, fd: Fd, into: u64, len: Pointer<i32>) -> Result<()> {
    write_address(caller, &on_socket(caller, fd, |call| call.peer_address())?, into, len)
}

pub fn getsockopt(
    caller: &mut Caller,
    fd: Fd,
    level: u32,
    name: u32,
    into: u64,
    len: Pointer<i32>,
) -> Result<()> {
    let (room, value) = on_socket(caller, fd, |call| Ok((caller.read(len)?, call.get_option(level, name)?)))?;
    // Two lists give their whole length, so that a program can ask again with enough room.
    let is_groups = (level, name) == (SOL_SOCKET, SO_PEERGROUPS);
    if is_groups && usize::try_from(room).is_ok_and(|room| room < value.len()) {
        return caller.write(len, &(value.len() as i32)).and(Err(Errno::ERANGE));
    }
    let written = write_within(caller, &value, into, room)?;
    let is_memberships = (level, name) == (SOL_NETLINK, NETLINK_LIST_MEMBERSHIPS);
    caller.write(len, &(if is_memberships { value.len() } else { written } as i32))
}

pub fn setsockopt(caller: &mut Caller, fd: Fd, level: u32, name: u32, value: u64, len: i32) -> Result<()> {
    on_socket(caller, fd, |call| {
        let len = usize::try_from(len).map_err(|_| Errno::EINVAL)?.min(MAX_OPTION_LEN);
        call.set_option(level, name, &caller.read_array::<u8>(Pointer::new(value), len)?)
    })
}
