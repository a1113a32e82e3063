//! `NETLINK_SOCK_DIAG`: dumps of the open sockets, as `ss` asks for them.

use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

use escrow_abi::Errno;
use escrow_net::netlink::{Message, Request, multipart};
use linux_raw_sys::net::{AF_INET, AF_INET6, AF_UNIX, SOL_TCP, SOL_UDP};
use zerocopy::{FromBytes, IntoBytes};

use super::diag::{self, Listed};
use super::{Address, NetNamespace};
use crate::Result;
use crate::process::Caller;

const SOCK_DIAG_BY_FAMILY: u16 = 20;
/// The size of `struct inet_diag_req_v2`. A filter would follow it.
const INET_REQUEST_LEN: usize = 56;
const INET_V6_ONLY: u32 = 11;
/// For each attribute of a Unix socket, the bit that asks for it and its type.
const UNIX_NAME: (u32, u32) = (1, 0);
const UNIX_PEER: (u32, u32) = (4, 2);
const UNIX_QUEUES: (u32, u32) = (16, 4);
const UNIX_UID: (u32, u32) = (64, 7);
/// What the copies of one socket's message take, at most, until the reply is queued.
const BYTES_PER_SOCKET: usize = 768;

/// Gives the datagrams of the reply. `ENOENT` is how Linux says that it does not know the kind of socket.
pub fn answer(caller: &Caller, net: &NetNamespace, request: &Request<'_>, port: u32) -> Result<Vec<Vec<u8>>> {
    if request.kind != SOCK_DIAG_BY_FAMILY || !request.asks_for_all() {
        return Err(Errno::EOPNOTSUPP);
    }
    let ([kind, states, _, wanted], _) =
        <[u32; 4]>::read_from_prefix(request.body).map_err(|_| Errno::EINVAL)?;
    let (family, protocol) = (kind & 0xff, kind >> 8 & 0xff);
    let describe: fn(&Listed, u32) -> Option<Message> = match (family, protocol) {
        (AF_UNIX, 0) => describe_unix,
        (AF_INET | AF_INET6, _) if request.body.len() > INET_REQUEST_LEN => return Err(Errno::EOPNOTSUPP),
        (AF_INET | AF_INET6, SOL_TCP | SOL_UDP) => |socket, _| describe_inet(socket),
        _ => return Err(Errno::ENOENT),
    };
    let (mut messages, mut charge) = (Vec::new(), None);
    for socket in diag::sockets(net, family, protocol)
        .filter(|socket| states >> socket.description.state as u32 & 1 != 0)
    {
        caller.extend_charge(&mut charge, (messages.len() + 1) * BYTES_PER_SOCKET)?;
        messages.extend(describe(&Listed { uid: caller.uid_to_user(socket.uid), ..socket }, wanted));
    }
    Ok(multipart(messages, request, port))
}

/// A `struct inet_diag_msg`.
fn describe_inet(Listed { sock, uid, description }: &Listed) -> Option<Message> {
    let addresses = description.inet_addresses()?;
    let ip = |address: SocketAddr| match address.ip() {
        IpAddr::V4(ip) => [&ip.octets()[..], &[0; 12]].concat(),
        IpAddr::V6(ip) => ip.octets().into(),
    };
    let [receive_queue, send_queue] = description.queues.map(|len| len as u32);
    let fields: [&[u8]; 7] = [
        &[sock.family as u8, description.state as u8, 0, 0],
        &addresses.map(|address| address.port().to_be_bytes()).concat(),
        &addresses.map(ip).concat(),
        // The interface, the cookie, and when a timer expires.
        &[0; 4],
        &sock.ino.to_le_bytes(),
        &[0; 4],
        &[receive_queue, send_queue, *uid, sock.ino as u32].map(u32::to_le_bytes).concat(),
    ];
    let mut message = Message::new(SOCK_DIAG_BY_FAMILY, &fields.concat()[..]);
    if sock.family == AF_INET6 {
        message.put(INET_V6_ONLY, &u8::from(sock.options.peek(None, |options| options.inet.is_v6_only())));
    }
    Some(message)
}

/// A `struct unix_diag_msg`, with the attributes that are `wanted`.
fn describe_unix(Listed { sock, uid, description }: &Listed, wanted: u32) -> Option<Message> {
    let kind = [AF_UNIX as u8, sock.kind as u8, description.state as u8, 0];
    let fixed = [&kind, (sock.ino as u32).as_bytes(), sock.ino.as_bytes()].concat();
    let mut message = Message::new(SOCK_DIAG_BY_FAMILY, &fixed[..]);
    let mut put = |(bit, kind): (u32, u32), value: &[u8]| {
        if wanted & bit != 0 {
            message.put(kind, value);
        }
    };
    if let Address::Unix(_) = description.local {
        put(UNIX_NAME, &description.local.encode()[2..]);
    }
    if description.peer != 0 {
        put(UNIX_PEER, (description.peer as u32).as_bytes());
    }
    put(UNIX_QUEUES, description.queues.map(|len| len as u32).as_bytes());
    put(UNIX_UID, uid.as_bytes());
    Some(message)
}
