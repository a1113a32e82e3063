//! Unix sockets.

mod datagram;
mod names;
mod stream;

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::Ino;
use linux_raw_sys::net;

use self::datagram::UnixDatagram;
use self::stream::UnixStream;
use super::message::{Header, Message, Origin, PeerCredentials};
use super::receive_queue::ReceiveQueue;
use super::sockopt::encode;
use super::{Address, SendMsg, Sock, SocketCall, SocketOps, Ucred};
use crate::Result;
use crate::file::Buffer;
use crate::mm::quota::Quota;
use crate::process::Caller;

/// As on Linux, a whole message must be this much shorter than the sender's buffer.
const SLACK: usize = 32;

/// Gives the type that `kind` stands for.
fn check(kind: u32, protocol: u32) -> Result<u32> {
    match kind {
        _ if ![0, net::AF_UNIX].contains(&protocol) => Err(Errno::EPROTONOSUPPORT),
        net::SOCK_STREAM | net::SOCK_SEQPACKET => Ok(kind),
        net::SOCK_DGRAM | net::SOCK_RAW => Ok(net::SOCK_DGRAM),
        _ => Err(Errno::ESOCKTNOSUPPORT),
    }
}

pub fn create(caller: &Caller, sock: Sock, protocol: u32) -> Result<Arc<dyn SocketOps>> {
    Ok(match check(sock.kind, protocol)? {
        kind @ net::SOCK_DGRAM => UnixDatagram::new(caller.tx_id(), Sock { kind, ..sock }),
        _ => UnixStream::new(caller.tx_id(), sock),
    })
}

pub fn create_pair(caller: &Caller, kind: u32, protocol: u32) -> Result<[Arc<dyn SocketOps>; 2]> {
    let kind = check(kind, protocol)?;
    let socks = [(); 2].map(|()| Sock::new(caller.tx_id(), caller.namespaces.share(), net::AF_UNIX, kind));
    Ok(match kind {
        net::SOCK_DGRAM => UnixDatagram::pair(caller, socks)?.map(|end| end as _),
        _ => UnixStream::pair(caller, socks)?.map(|end| end as _),
    })
}

/// Where a socket's messages go.
struct Route<'a> {
    from: &'a Address,
    receiver: Ino,
    queue: &'a Arc<ReceiveQueue>,
}

impl Route<'_> {
    /// Sends the next `len` bytes as one message. The files of `msg` go only once.
    fn send(
        &self,
        call: &SocketCall<'_>,
        buffer: &mut Buffer<'_>,
        len: usize,
        msg: &mut SendMsg<'_>,
    ) -> Result<()> {
        let (quota, before) = (Quota::of(call.caller), buffer.done());
        let credentials = msg.credentials.unwrap_or_else(|| Ucred::real(call.caller));
        let from = if *self.from == Address::UnixUnnamed { Address::None } else { self.from.clone() };
        call.caller.require_memory(Message::cost(len))?;
        let (sock, origin) = (call.ops.sock(), Origin::Process(credentials));
        let header = Header { from, sender: Some(sock.ino), origin, time: None };
        Message::new(
            quota,
            buffer,
            len,
            if sock.kind == net::SOCK_STREAM { header } else { header.stamped() },
        )
        .and_then(|message| message.with_files(quota, &msg.files, self.receiver))
        .and_then(|message| self.queue.push(call.tx, &message))
        .inspect(|()| msg.files.clear())
        .inspect_err(|_| buffer.set_done(before))
    }
}

/// `EMSGSIZE` if the buffer cannot go as one message.
fn require_fit(buffer: &Buffer<'_>, capacity: usize) -> Result<()> {
    if buffer.remaining() + SLACK > capacity { Err(Errno::EMSGSIZE) } else { Ok(()) }
}

fn get_option(
    caller: &Caller,
    level: u32,
    name: u32,
    peer: impl FnOnce() -> Result<PeerCredentials>,
) -> Result<Vec<u8>> {
    match (level, name) {
        (net::SOL_SOCKET, net::SO_PEERCRED) => Ok(encode(peer()?.ucred.as_seen_by(caller))),
        (net::SOL_SOCKET, net::SO_PEERGROUPS) => {
            let groups = peer()?.groups.ok_or(Errno::ENODATA)?;
            caller.require_memory(size_of_val(&*groups))?;
            Ok(groups.iter().flat_map(|&group| caller.gid_to_user(group).to_le_bytes()).collect())
        }
        _ => Err(no_option(level)),
    }
}

fn no_option(level: u32) -> Errno {
    if level == net::SOL_SOCKET { Errno::ENOPROTOOPT } else { Errno::EOPNOTSUPP }
}
