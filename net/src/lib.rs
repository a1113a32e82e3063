//! The network stack: TCP, UDP and ICMP echo over IPv4 and IPv6, with interfaces and routes.
//!
//! `smoltcp` gives the packet formats, the TCP state machine and the DHCP client. The tables are here, since
//! it searches all its sockets for each packet, and has no accept queue.
//!
//! A [`Stack`] never sleeps, reads no clock and binds no port. Its user locks it, tells it the time, and answers
//! for the sockets through [`Ports`]. It knows nothing of transactions.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod address;
mod datagram;
mod dhcp;
mod ethernet;
mod fragments;
mod icmp;
mod interface;
pub mod ioctl;
mod ip;
mod neighbor;
pub mod netlink;
mod phy;
pub mod proc;
mod route;
mod stack;
pub mod sysfs;
mod tcp;

use alloc::boxed::Box;
use core::net::SocketAddr;

pub use datagram::{Datagram, Protocol};
use escrow_abi::Errno;
pub use ethernet::{Device, Frame, LinkAddress, MAX_FRAME_LEN};
pub use ip::Marks;
pub use route::{Cidr, Path};
pub use stack::Stack;
pub use tcp::{ConnectionId, KeepAlive, ListenerId, Status, TcpOptions, TcpState};

pub type Result<T> = core::result::Result<T, Errno>;

/// The table of bound sockets. It is called with the stack locked.
pub trait Ports: Send + Sync {
    /// Who takes a new connection. With `None` the peer gets a reset.
    fn listener(&self, local: SocketAddr, remote: SocketAddr) -> Option<ListenerId>;
    /// Hands over a UDP datagram or an ICMP message. False if no socket is bound there.
    fn deliver(&self, datagram: &Datagram) -> bool;
    /// Shows packet sockets a frame that arrives or leaves.
    fn capture(&self, frame: &Frame);
    /// A datagram from `local` did not reach `remote`.
    fn error(&self, protocol: Protocol, local: SocketAddr, remote: SocketAddr, error: Errno);
}

/// The socket behind a connection or a listener. Dropping one must not use the stack.
pub trait Owner: Send + Sync {
    /// Something has changed. For the user of [`Stack::take_wakeups`] to call, with the stack unlocked.
    fn wake(&self);
    /// Counts a connection's memory against its user, until the result is dropped. The stack is locked.
    fn charge(&self, bytes: usize) -> Option<Box<dyn Send>>;
}
