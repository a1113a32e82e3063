//! Calls that read and set a socket's options.

use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use linux_raw_sys::net;
use zerocopy::{FromBytes, IntoBytes};

use super::sockets::{socket_at, write_within};
use crate::Result;
use crate::file::Fd;
use crate::mm::user::Pointer;
use crate::net::unix::{BUFFER_SIZE, Identity};
use crate::process::Caller;
use crate::time::clock::Timeval;

/// Linux keeps these for a Unix socket, and they have no effect there.
const SWITCHES: [u32; 5] =
    [net::SO_REUSEADDR, net::SO_DONTROUTE, net::SO_BROADCAST, net::SO_KEEPALIVE, net::SO_OOBINLINE];
const SMALLEST_SEND_BUFFER: usize = 4608;
const SMALLEST_RECEIVE_BUFFER: usize = 2304;
/// Not even root may force more.
const LARGEST_BUFFER: usize = 8 << 20;
const NOBODY: Identity = Identity { pid: 0, user: u32::MAX, group: u32::MAX };

fn require_socket_level(level: u32) -> Result<()> {
    if level == net::SOL_SOCKET { Ok(()) } else { Err(Errno::EOPNOTSUPP) }
}

pub fn getsockopt(
    caller: &mut Caller,
    fd: Fd,
    level: u32,
    name: u32,
    into: u64,
    len: Pointer<i32>,
) -> Result<()> {
    let ((file, socket), room) = (socket_at(caller, fd)?, caller.read(len)?);
    require_socket_level(level)?;
    let options = socket.options();
    let number = |value: usize| (value as u32).as_bytes().to_vec();
    let value: Vec<u8> = match name {
        net::SO_TYPE => number(socket.style as usize),
        net::SO_DOMAIN => number(net::AF_UNIX as usize),
        net::SO_PROTOCOL => number(0),
        net::SO_ERROR => {
            number(socket.take_error(file.transaction(caller))?.map_or(0, |errno| errno.0.into()))
        }
        net::SO_ACCEPTCONN => number(socket.is_listening().into()),
        net::SO_SNDBUF => number(options.send_buffer),
        net::SO_RCVBUF => number(options.receive_buffer),
        net::SO_SNDLOWAT | net::SO_RCVLOWAT => number(1),
        net::SO_PASSCRED => number(options.passes_identity.into()),
        net::SO_PEERCRED => socket.peer_identity().unwrap_or(NOBODY).as_bytes().into(),
        net::SO_LINGER => options.linger.as_bytes().into(),
        net::SO_SNDTIMEO_OLD | net::SO_SNDTIMEO_NEW => {
            Timeval::from_nanos(options.send_limit).as_bytes().into()
        }
        net::SO_RCVTIMEO_OLD | net::SO_RCVTIMEO_NEW => {
            Timeval::from_nanos(options.receive_limit).as_bytes().into()
        }
        _ if SWITCHES.contains(&name) => number(options.switches as usize >> name & 1),
        _ => return Err(Errno::ENOPROTOOPT),
    };
    caller.write(len, &(write_within(caller, &value, into, room)? as i32))
}

fn read_value<T: FromBytes + IntoBytes>(caller: &Caller, value: u64, len: i32) -> Result<T> {
    if len < size_of::<T>() as i32 { Err(Errno::EINVAL) } else { caller.read(Pointer::new(value)) }
}

pub fn setsockopt(caller: &mut Caller, fd: Fd, level: u32, name: u32, value: u64, len: i32) -> Result<()> {
    let (file, socket) = socket_at(caller, fd)?;
    require_socket_level(level)?;
    let (number, mut new) = (read_value::<u32>(caller, value, len)?, socket.options());
    let nanos = || read_value::<Timeval>(caller, value, len)?.to_nanos().map_err(|_| Errno::EDOM);
    // Linux doubles what is asked for, to allow for its own overhead, and programs expect to read that back.
    let size = |smallest: usize| match name {
        net::SO_SNDBUF | net::SO_RCVBUF => Ok(((number as usize).min(BUFFER_SIZE) * 2).max(smallest)),
        _ => caller
            .credentials
            .require(Capabilities::NET_ADMIN)
            .map(|()| (number as usize * 2).clamp(smallest, LARGEST_BUFFER)),
    };
    match name {
        net::SO_SNDBUF | net::SO_SNDBUFFORCE => new.send_buffer = size(SMALLEST_SEND_BUFFER)?,
        net::SO_RCVBUF | net::SO_RCVBUFFORCE => new.receive_buffer = size(SMALLEST_RECEIVE_BUFFER)?,
        net::SO_PASSCRED => new.passes_identity = number != 0,
        net::SO_LINGER => new.linger = read_value(caller, value, len)?,
        net::SO_SNDTIMEO_OLD | net::SO_SNDTIMEO_NEW => new.send_limit = nanos()?,
        net::SO_RCVTIMEO_OLD | net::SO_RCVTIMEO_NEW => new.receive_limit = nanos()?,
        _ if SWITCHES.contains(&name) => {
            new.switches = new.switches & !(1 << name) | u64::from(number != 0) << name
        }
        _ => return Err(Errno::ENOPROTOOPT),
    }
    socket.set_options(file.transaction(caller), |options| *options = new)
}
