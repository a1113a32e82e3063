//! Netlink sockets, for routes, diagnostics, uevents and the generic controller. Each request is answered at once, so
//! the reply is queued before `send` returns.
//!
//! Interfaces are in no transaction: a member reads the present, and changing one is an unsupported call.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::{Capabilities, Errno};
use escrow_net::Stack;
use escrow_net::netlink::{Request, answer_generic, requests};
use escrow_sync::{SpinLock, cond_resched};
use escrow_txn::{Transaction, TxId};
use linux_raw_sys::net::{self, SOL_NETLINK};
use linux_raw_sys::netlink::{
    NETLINK_ADD_MEMBERSHIP, NETLINK_DROP_MEMBERSHIP, NETLINK_GENERIC, NETLINK_KOBJECT_UEVENT,
    NETLINK_LIST_MEMBERSHIPS, NETLINK_PKTINFO, NETLINK_ROUTE, NETLINK_SOCK_DIAG,
};

use super::message::{Header, Origin, Ucred};
use super::receive_queue::{ReceiveQueue, Receiver};
use super::socket::State;
use super::sockopt::{self, Options};
use super::{
    Address, ControlMessage, NetNamespace, RecvMsg, SendMsg, Sock, SocketCall, SocketOps, sock_diag,
};
use crate::file::{Buffer, Ready};
use crate::mm::quota::Quota;
use crate::process::Caller;
use crate::{Result, random};

const MAX_REQUEST_LEN: usize = 64 << 10;
const KERNEL: u32 = 0;
/// The group for the kernel's uevents. udev passes them on in the next.
const KERNEL_UEVENTS: u32 = 1;
const FROM_KERNEL: Sender = Sender { port: KERNEL, credentials: Ucred { pid: 0, uid: 0, gid: 0 } };

/// Those of one namespace.
#[derive(Default)]
pub struct Ports(SpinLock<BTreeMap<u32, Weak<NetlinkSocket>>>);

struct NetlinkSocket {
    this: Weak<Self>,
    sock: Sock,
    protocol: u32,
    receiver: Receiver,
    quota: Quota,
    status: State<Status>,
    /// A message was dropped for want of room, which the next call reports.
    has_overrun: AtomicBool,
}

#[derive(Clone, Default)]
struct Status {
    port: Option<Arc<Port>>,
    /// A bit for each multicast group that it hears.
    groups: u32,
}

#[derive(Clone, Copy)]
struct Sender {
    port: u32,
    credentials: Ucred,
}

/// An entry of [`Ports`].
struct Port(u32, Arc<Ports>);

impl Drop for Port {
    fn drop(&mut self) {
        self.1.0.lock().remove(&self.0);
    }
}

pub fn create(caller: &Caller, sock: Sock, protocol: u32) -> Result<Arc<dyn SocketOps>> {
    if ![net::SOCK_RAW, net::SOCK_DGRAM].contains(&sock.kind) {
        return Err(Errno::ESOCKTNOSUPPORT);
    }
    if ![NETLINK_ROUTE, NETLINK_SOCK_DIAG, NETLINK_KOBJECT_UEVENT, NETLINK_GENERIC].contains(&protocol) {
        return Err(Errno::EPROTONOSUPPORT);
    }
    Ok(Arc::new_cyclic(|this| NetlinkSocket {
        this: this.clone(),
        receiver: Receiver::new(ReceiveQueue::new(caller.tx_id(), sock.events.clone(), Arc::default())),
        quota: Quota::of(caller).clone(),
        status: sock.new_state(caller.tx_id(), Status::default()),
        has_overrun: AtomicBool::new(false),
        protocol,
        sock,
    }))
}

pub fn broadcast_uevent(namespace: &NetNamespace, tx: Option<&Transaction>, datagram: &[u8]) {
    let ports = &namespace.sockets.netlink;
    ports.broadcast(tx, NETLINK_KOBJECT_UEVENT, FROM_KERNEL, KERNEL_UEVENTS, datagram);
}

impl Ports {
    /// Tells the sockets that listen of changes to the interfaces and routes, each with its group.
    pub fn announce(&self, news: Vec<(u32, Vec<u8>)>) {
        for (group, datagram) in news {
            self.broadcast(None, NETLINK_ROUTE, FROM_KERNEL, group, &datagram);
        }
    }

    /// `group` is one bit. The sender does not hear itself.
    fn broadcast(&self, tx: Option<&Transaction>, protocol: u32, from: Sender, group: u32, datagram: &[u8]) {
        let first_from =
            |port| self.0.lock().range(port..).next().map(|(&port, socket)| (port, socket.clone()));
        let mut next = Some(0);
        while let Some((port, socket)) = next.and_then(first_from) {
            if let Some(socket) =
                socket.upgrade().filter(|socket| socket.protocol == protocol && port != from.port)
                && socket.status.peek(tx, |status| status.groups & group != 0)
            {
                socket.deliver(tx, from, group, datagram.into());
            }
            next = port.checked_add(1);
            cond_resched();
        }
    }
}

/// The port and the groups of a `struct sockaddr_nl`.
fn decode(address: &[u8]) -> Result<(u32, u32)> {
    let [family, port, groups] = sockopt::decode::<[u32; 3]>(address)?;
    if family as u16 == net::AF_NETLINK as u16 { Ok((port, groups)) } else { Err(Errno::EINVAL) }
}

/// Programs can send each other only uevents.
fn require_kernel(address: &[u8]) -> Result<()> {
    if decode(address)? == (KERNEL, 0) { Ok(()) } else { Err(Errno::EPERM) }
}

impl NetlinkSocket {
    fn ports(&self) -> &Arc<Ports> {
        &self.sock.net.sockets.netlink
    }

    fn answer(&self, caller: &Caller, request: &Request<'_>, port: u32) -> Result<Vec<Vec<u8>>> {
        let (net, answer) = (&self.sock.net, |stack: &mut Stack| stack.answer_netlink(request, port));
        match self.protocol {
            NETLINK_ROUTE if request.is_change() => net.change(caller, answer),
            NETLINK_ROUTE => Ok(net.with_stack(answer)),
            NETLINK_GENERIC => Ok(answer_generic(request, port)),
            _ => sock_diag::answer(caller, net, request, port),
        }
    }

    /// As on Linux, a socket that asks for no particular port gets its process's id if that is free.
    fn bind_to(&self, call: &SocketCall<'_>, wanted: Option<u32>) -> Result<u32> {
        if let Some(port) = self.status.glance(call.tx).port {
            return if wanted.is_none_or(|wanted| wanted == port.0) {
                Ok(port.0)
            } else {
                Err(Errno::EINVAL)
            };
        }
        let (mut ports, mut number) = (self.ports().0.lock(), wanted.unwrap_or(call.caller.own_pid()));
        while ports.contains_key(&number) {
            number = wanted.map_or(Ok(random::number() as u32 | 1 << 31), |_| Err(Errno::EADDRINUSE))?;
        }
        ports.insert(number, self.this.clone());
        drop(ports);
        let port = Arc::new(Port(number, self.ports().clone()));
        call.update(&self.status, |status| Ok(status.port.get_or_insert_with(|| port.clone()).0))
    }

    fn deliver(&self, tx: Option<&Transaction>, from: Sender, groups: u32, mut datagram: Vec<u8>) {
        let Options { receive_buffer, filter, .. } = self.sock.options.glance(tx);
        let (queue, capacity) = (&self.receiver.queue, receive_buffer as usize);
        let kept = filter.map_or(Some(&datagram[..]), |filter| filter.apply(&datagram, [0; 4]));
        let Some(len) = kept.map(<[u8]>::len) else { return };
        let origin = Origin::Process(from.credentials);
        let header =
            Header { from: Address::Netlink { port: from.port, groups }, sender: None, origin, time: None };
        // A dump is queued whole, so only the quota bounds a reply.
        let is_queued = (groups == 0 && from.port == KERNEL
            || queue.has_room(tx, |weight| weight < capacity))
            && queue.push_bytes(tx, &self.quota, &mut datagram[..len], header).is_ok();
        if !is_queued {
            self.has_overrun.store(true, Relaxed);
            self.sock.events.wake_all();
        }
    }

    /// Passes a program's uevent to the lowest of `groups`, and to `port`. The kernel itself takes none.
    fn send_uevent(
        &self,
        call: &SocketCall<'_>,
        from: Sender,
        (port, groups): (u32, u32),
        datagram: Vec<u8>,
    ) -> Result<()> {
        if (port, groups) == (KERNEL, 0) {
            return Err(Errno::ECONNREFUSED);
        }
        self.sock.net.require(call.caller, Capabilities::NET_ADMIN)?;
        if groups != 0 {
            self.ports().broadcast(call.tx, self.protocol, from, 1 << groups.trailing_zeros(), &datagram);
        }
        if port != KERNEL {
            let peer = self.ports().0.lock().get(&port).cloned().and_then(|peer| peer.upgrade());
            let is_bound = |peer: &Self| peer.status.peek(call.tx, |status| status.port.is_some());
            let peer = peer.filter(|peer| peer.protocol == self.protocol && is_bound(peer));
            peer.ok_or(Errno::ECONNREFUSED)?.deliver(call.tx, from, 0, datagram);
        }
        Ok(())
    }
}

impl SocketOps for NetlinkSocket {
    fn sock(&self) -> &Sock {
        &self.sock
    }

    fn protocol(&self) -> u32 {
        self.protocol
    }

    fn kernel_sender(&self) -> Option<super::KernelSender> {
        let this = self.this.clone();
        Some(alloc::boxed::Box::new(move |tx, datagram| {
            this.upgrade().into_iter().for_each(|socket| socket.deliver(tx, FROM_KERNEL, 0, datagram.clone()))
        }))
    }

    fn bind(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()> {
        let (port, groups) = decode(address)?;
        self.bind_to(call, Some(port).filter(|&port| port != 0))?;
        call.set(&self.status, |status| status.groups = groups)
    }

    fn connect(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()> {
        require_kernel(address).and_then(|()| self.bind_to(call, None)).map(drop)
    }

    fn local_address(&self, call: &SocketCall<'_>) -> Result<Address> {
        let Status { port, groups } = call.read(&self.status)?;
        Ok(Address::Netlink { port: port.map_or(0, |port| port.0), groups })
    }

    fn peer_address(&self, _: &SocketCall<'_>) -> Result<Address> {
        Ok(Address::Netlink { port: KERNEL, groups: 0 })
    }

    fn send(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut SendMsg<'_>) -> Result<()> {
        let is_uevent = self.protocol == NETLINK_KOBJECT_UEVENT;
        msg.to.filter(|_| !is_uevent).map_or(Ok(()), require_kernel)?;
        let (port, len) = (self.bind_to(call, None)?, buffer.remaining());
        if len > MAX_REQUEST_LEN {
            return Err(Errno::EMSGSIZE);
        }
        call.caller.require_memory(2 * MAX_REQUEST_LEN)?;
        let mut datagram = vec![0; len];
        buffer.take(&mut datagram).inspect_err(|_| buffer.set_done(0))?;
        if is_uevent {
            let from =
                Sender { port, credentials: msg.credentials.unwrap_or_else(|| Ucred::real(call.caller)) };
            let to = msg.to.map_or(Ok((KERNEL, 0)), decode);
            return to
                .and_then(|to| self.send_uevent(call, from, to, datagram))
                .inspect_err(|_| buffer.set_done(0));
        }
        for request in requests(&datagram) {
            let replies = self.answer(call.caller, &request, port);
            let replies =
                replies.unwrap_or_else(|errno| request.acknowledge(port, Err(errno)).into_iter().collect());
            replies.into_iter().for_each(|reply| self.deliver(call.tx, FROM_KERNEL, 0, reply));
            cond_resched();
        }
        Ok(())
    }

    fn receive(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut RecvMsg) -> Result<()> {
        call.retry(Ready::IN, || {
            self.take_error(call)?.map_or_else(|| self.receiver.receive_datagram(call.tx, buffer, msg), Err)
        })
    }

    fn control_messages(&self, options: &Options, header: &Header) -> Vec<ControlMessage> {
        match header.from {
            Address::Netlink { groups, .. } if options.describes_messages => {
                vec![ControlMessage::new(SOL_NETLINK, NETLINK_PKTINFO, &(u32::BITS - groups.leading_zeros()))]
            }
            _ => Vec::new(),
        }
    }

    fn poll(&self, tx: Option<&Transaction>) -> Ready {
        let error = if self.has_overrun.load(Relaxed) { Ready::ERROR } else { Ready::empty() };
        self.receiver.poll(tx) | Ready::OUT | error
    }

    fn take_error(&self, _: &SocketCall<'_>) -> Result<Option<Errno>> {
        Ok(self.has_overrun.swap(false, Relaxed).then_some(Errno::ENOBUFS))
    }

    fn get_option(&self, call: &SocketCall<'_>, level: u32, name: u32) -> Result<Vec<u8>> {
        Ok(sockopt::encode(match (level, name) {
            (SOL_NETLINK, NETLINK_PKTINFO) => call.read(&self.sock.options)?.describes_messages.into(),
            (SOL_NETLINK, NETLINK_LIST_MEMBERSHIPS) => call.read(&self.status)?.groups,
            _ => return Err(Errno::ENOPROTOOPT),
        }))
    }

    fn set_option(&self, call: &SocketCall<'_>, level: u32, name: u32, value: &[u8]) -> Result<()> {
        match (level, name) {
            (SOL_NETLINK, NETLINK_PKTINFO) => {
                let is_on = sockopt::decode::<u32>(value)? != 0;
                call.set(&self.sock.options, |options| options.describes_messages = is_on)
            }
            (SOL_NETLINK, NETLINK_ADD_MEMBERSHIP | NETLINK_DROP_MEMBERSHIP) => {
                let group =
                    1u32.checked_shl(sockopt::decode::<u32>(value)?.wrapping_sub(1)).ok_or(Errno::EINVAL)?;
                let joined = if name == NETLINK_ADD_MEMBERSHIP { group } else { 0 };
                call.set(&self.status, |status| status.groups = status.groups & !group | joined)
            }
            _ => Err(Errno::ENOPROTOOPT),
        }
    }

    fn input_len(&self, _: Option<&Transaction>) -> Result<usize> {
        Err(Errno::ENOTTY)
    }

    fn set_closed_in(&self, _: Option<&Transaction>, closer: Option<TxId>) {
        self.receiver.set_closed_in(closer);
    }
}
