//! Internet sockets, by their descriptors' numbers. [`crate::sockets`] has the calls that take no address.

use std::net::{IpAddr, SocketAddr};

use libc::*;

use crate::sys::Errno;
use crate::{sys, try_sys};

pub const V4: &str = "127.0.0.1";
pub const V6: &str = "::1";

pub fn at(ip: &str, port: u16) -> SocketAddr {
    (ip.parse::<IpAddr>().unwrap(), port).into()
}

/// A `struct sockaddr`.
pub fn encode(address: SocketAddr) -> Vec<u8> {
    let (family, rest) = match address.ip() {
        IpAddr::V4(ip) => (AF_INET, [&ip.octets()[..], &[0; 8]].concat()),
        IpAddr::V6(ip) => (AF_INET6, [&[0; 4], &ip.octets()[..], &[0; 4]].concat()),
    };
    [&(family as u16).to_ne_bytes(), &address.port().to_be_bytes(), &rest[..]].concat()
}

/// A socket of the family of `ip`.
pub fn socket(ip: &str, kind: i32) -> i32 {
    sys!(SYS_socket, if at(ip, 0).is_ipv4() { AF_INET } else { AF_INET6 }, kind, 0) as i32
}

pub fn bind(fd: i32, address: SocketAddr) -> Result<usize, Errno> {
    try_sys!(SYS_bind, fd, &encode(address)[..], encode(address).len())
}

pub fn connect(fd: i32, address: SocketAddr) -> Result<usize, Errno> {
    try_sys!(SYS_connect, fd, &encode(address)[..], encode(address).len())
}

pub fn send_to(fd: i32, text: &str, address: SocketAddr) -> Result<usize, Errno> {
    try_sys!(SYS_sendto, fd, text.as_bytes(), text.len(), 0, &encode(address)[..], encode(address).len())
}

/// What `getsockname` or `getpeername` gives.
pub fn name(number: i64, fd: i32) -> Result<SocketAddr, Errno> {
    let (mut bytes, mut len) = ([0u8; 28], 28u32);
    try_sys!(number, fd, bytes.as_mut_ptr(), &raw mut len)?;
    let ip: IpAddr = match len {
        16 => <[u8; 4]>::try_from(&bytes[4..8]).unwrap().into(),
        _ => <[u8; 16]>::try_from(&bytes[8..24]).unwrap().into(),
    };
    Ok((ip, u16::from_be_bytes([bytes[2], bytes[3]])).into())
}

pub fn local(fd: i32) -> SocketAddr {
    name(SYS_getsockname, fd).unwrap()
}

/// A socket on a port that the kernel chooses.
pub fn bound(ip: &str, kind: i32) -> i32 {
    let fd = socket(ip, kind);
    bind(fd, at(ip, 0)).unwrap();
    fd
}

/// Two connections can wait for it.
pub fn listener(ip: &str) -> i32 {
    let fd = bound(ip, SOCK_STREAM);
    sys!(SYS_listen, fd, 1);
    fd
}

pub fn client(address: SocketAddr) -> Result<i32, Errno> {
    let fd = socket(&address.ip().to_string(), SOCK_STREAM);
    connect(fd, address).map(|_| fd)
}

/// The client's end of a new connection, and the server's.
pub fn connection(ip: &str) -> [i32; 2] {
    let server = listener(ip);
    let ends = [client(local(server)), crate::sockets::accept(server)].map(Result::unwrap);
    sys!(SYS_close, server);
    ends
}

pub fn set(fd: i32, level: i32, name: i32, value: i32) -> Result<usize, Errno> {
    try_sys!(SYS_setsockopt, fd, level, name, &[value], 4)
}

pub fn get(fd: i32, level: i32, name: i32) -> Result<i32, Errno> {
    let (mut value, mut len) = (0, 4u32);
    try_sys!(SYS_getsockopt, fd, level, name, &raw mut value, &raw mut len).map(|_| value)
}

/// Waits for one of `events`, or for an error or a hang-up.
pub fn wait_for(fd: i32, events: i16) -> Result<usize, Errno> {
    try_sys!(SYS_poll, [pollfd { fd, events, revents: 0 }].as_mut_ptr(), 1, -1)
}

/// It waits for input.
pub fn read(fd: i32) -> Result<String, Errno> {
    let mut bytes = [0u8; 64];
    try_sys!(SYS_read, fd, bytes.as_mut_ptr(), 64).map(|len| String::from_utf8_lossy(&bytes[..len]).into())
}

/// Brings the caller's `lo` up.
pub fn raise_loopback() -> Result<usize, Errno> {
    let mut request = [u32::from_ne_bytes(*b"lo\0\0"), 0, 0, 0, IFF_UP as u32, 0, 0, 0, 0, 0];
    try_sys!(SYS_ioctl, socket(V4, SOCK_DGRAM), SIOCSIFFLAGS, &raw mut request)
}
