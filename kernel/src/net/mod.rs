//! Sockets.
//!
//! Each family implements [`SocketOps`]. Unix sockets and TCP share one kind of [`connection`], a pair of
//! transactional queues, so traffic within the machine builds no packet. Options, names and links to peers
//! are versioned data.

mod accept_queue;
mod address;
mod call;
mod connection;
pub mod diag;
mod filter;
mod held_output;
mod inet;
mod interfaces;
mod message;
mod namespace;
mod netlink;
mod packet;
mod receive_queue;
mod sock_diag;
mod socket;
mod sockopt;
pub mod stack;
mod taps;
mod unix;
mod workqueue;

pub use address::Address;
pub use call::{SOMAXCONN, SocketCall};
use escrow_abi::Errno;
use linux_raw_sys::net;
pub use message::{ControlMessage, RecvMsg, SendMsg, Ucred};
pub use namespace::NetNamespace;
pub use netlink::broadcast_uevent;
pub use socket::{KernelSender, Shutdown, Sock, Socket, SocketOps};

use crate::Result;
use crate::file::{OpenFile, OpenFlags};
use crate::process::Caller;
use crate::process::namespace::{Proxied, register};

/// Call it once, after the devices are probed.
pub fn start() -> Result<()> {
    register::<NetNamespace>();
    stack::start(NetNamespace::initial().sockets.clone())
}

/// Other families fail as on a Linux that was built without them.
pub fn socket(caller: &Caller, family: u32, kind: u32, protocol: u32, flags: OpenFlags) -> Result<OpenFile> {
    let sock = Sock::new(caller.tx_id(), caller.namespaces.share(), family, kind);
    let ops = match family {
        net::AF_UNIX => unix::create(caller, sock, protocol)?,
        net::AF_INET | net::AF_INET6 => inet::create(caller, sock, protocol)?,
        net::AF_NETLINK => netlink::create(caller, sock, protocol)?,
        net::AF_PACKET => packet::create(caller, sock, protocol)?,
        _ => return Err(Errno::EAFNOSUPPORT),
    };
    Ok(Socket::new(caller, ops, Socket::charge(caller, kind)?).into_file(caller, flags))
}

pub fn socketpair(
    caller: &Caller,
    family: u32,
    kind: u32,
    protocol: u32,
    flags: OpenFlags,
) -> Result<[OpenFile; 2]> {
    if family != net::AF_UNIX {
        return socket(caller, family, kind, protocol, flags).and(Err(Errno::EOPNOTSUPP));
    }
    let open = |ops| Ok(Socket::new(caller, ops, Socket::charge(caller, kind)?).into_file(caller, flags));
    let [first, second] = unix::create_pair(caller, kind, protocol)?;
    Ok([open(first)?, open(second)?])
}
