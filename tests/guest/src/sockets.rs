//! Unix sockets, by their descriptors' numbers.

use libc::*;

use crate::sys::Errno;
use crate::{sys, try_sys};

/// A `sockaddr_un`. A name that starts with a NUL is abstract.
pub fn address(name: &str) -> Vec<u8> {
    [&(AF_UNIX as u16).to_ne_bytes(), name.as_bytes()].concat()
}

pub fn socket(kind: i32) -> i32 {
    sys!(SYS_socket, AF_UNIX, kind, 0) as i32
}

pub fn pair(kind: i32) -> [i32; 2] {
    let mut ends = [0; 2];
    sys!(SYS_socketpair, AF_UNIX, kind, 0, &raw mut ends);
    ends
}

pub fn bind(fd: i32, name: &str) -> Result<usize, Errno> {
    try_sys!(SYS_bind, fd, &address(name)[..], address(name).len())
}

pub fn connect(fd: i32, name: &str) -> Result<usize, Errno> {
    try_sys!(SYS_connect, fd, &address(name)[..], address(name).len())
}

pub fn listener(kind: i32, name: &str) -> i32 {
    let fd = socket(kind);
    bind(fd, name).unwrap();
    sys!(SYS_listen, fd, 1);
    fd
}

pub fn accept(fd: i32) -> Result<i32, Errno> {
    try_sys!(SYS_accept, fd, 0, 0).map(|fd| fd as i32)
}

/// It neither waits nor raises `SIGPIPE`.
pub fn send(fd: i32, text: &str) -> Result<usize, Errno> {
    try_sys!(SYS_sendto, fd, text.as_bytes(), text.len(), MSG_DONTWAIT | MSG_NOSIGNAL, 0, 0)
}

/// It does not wait.
pub fn receive(fd: i32, room: usize) -> Result<String, Errno> {
    let mut bytes = vec![0u8; room];
    let len = try_sys!(SYS_recvfrom, fd, bytes.as_mut_ptr(), room, MSG_DONTWAIT, 0, 0)?;
    Ok(String::from_utf8_lossy(&bytes[..len]).into())
}

/// What `getsockname` or `getpeername` gives, without the family.
pub fn name(number: i64, fd: i32) -> Result<String, Errno> {
    let (mut bytes, mut len) = ([0u8; 128], 128u32);
    try_sys!(number, fd, bytes.as_mut_ptr(), &raw mut len)?;
    Ok(String::from_utf8_lossy(&bytes[2..len as usize]).into())
}

pub fn option<const N: usize>(fd: i32, name: i32) -> Result<[i32; N], Errno> {
    let (mut value, mut len) = ([0; N], 4 * N as u32);
    try_sys!(SYS_getsockopt, fd, SOL_SOCKET, name, value.as_mut_ptr(), &raw mut len).map(|_| value)
}

/// Sends one byte with one control message.
pub fn send_control(fd: i32, kind: i32, words: &[i32]) -> Result<usize, Errno> {
    let control = [&[16 + 4 * words.len() as i32, 0, SOL_SOCKET, kind], words].concat();
    let segment = [c"x".as_ptr() as usize, 1];
    let header = [0, 0, segment.as_ptr() as usize, 1, control.as_ptr() as usize, 4 * control.len(), 0];
    try_sys!(SYS_sendmsg, fd, &header, MSG_DONTWAIT)
}

/// Receives with room for `room` words of one control message. Gives the length, those words and the flags.
pub fn receive_control(fd: i32, room: usize) -> Result<(usize, Vec<i32>, i32), Errno> {
    let (mut control, mut bytes) = (vec![0i32; 4 + room], [0u8; 64]);
    let segment = [bytes.as_mut_ptr() as usize, bytes.len()];
    let mut header =
        [0, 0, segment.as_ptr() as usize, 1, control.as_mut_ptr() as usize, 4 * control.len(), 0];
    let len = try_sys!(SYS_recvmsg, fd, &raw mut header, MSG_DONTWAIT)?;
    Ok((len, control[4..(control[0] as usize / 4).max(4)].into(), header[6] as i32))
}

/// What `poll` says of `fd` now.
pub fn readiness(fd: i32) -> i16 {
    let mut watched = pollfd { fd, events: POLLIN | POLLOUT | POLLRDHUP, revents: 0 };
    sys!(SYS_poll, &raw mut watched, 1, 0);
    watched.revents
}
