//! Network namespaces. Each has its own stack, ports and abstract names.
//!
//! All devices stay in the initial one, so only its stack needs a thread. Any other has just `lo`, and is polled
//! by whoever uses it.

use alloc::sync::Arc;
use core::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use escrow_abi::{Capabilities, Errno};
use escrow_hal::time;
use escrow_net::{Datagram, Frame, ListenerId, Protocol, Stack};
use escrow_sync::{Once, SpinLock};

use super::taps::Taps;
use super::{inet, netlink, packet, stack};
use crate::mm::quota::Charge;
use crate::process::Caller;
use crate::process::namespace::{Namespace, NsCommon, NsKind, Proxied};
use crate::{Result, random, tx};

/// What a stack with only `lo` can come to.
const STACK_BYTES: usize = 16 << 10;

pub struct NetNamespace {
    common: NsCommon,
    pub(super) sockets: Arc<Sockets>,
    /// The initial one's is in [`stack`].
    stack: Option<(SpinLock<Stack>, Charge)>,
    /// `lo` is up, with its usual addresses. Traffic to those then needs no lock.
    has_loopback: AtomicBool,
}

/// The sockets that packets are for. The stack finds them in no transaction.
#[derive(Default)]
pub(super) struct Sockets {
    pub inet: inet::Tables,
    pub packet: Arc<Taps<packet::Tap>>,
    pub netlink: Arc<netlink::Ports>,
}

impl Namespace for NetNamespace {
    fn common(&self) -> &NsCommon {
        &self.common
    }
}

impl Proxied for NetNamespace {
    const KIND: NsKind = NsKind::Net;

    fn initial() -> &'static Arc<Self> {
        static INITIAL: Once<Arc<NetNamespace>> = Once::new();
        INITIAL.call_once(|| {
            let (common, sockets) = (NsCommon::initial(Self::KIND), Arc::default());
            Arc::new(Self { common, sockets, stack: None, has_loopback: AtomicBool::new(true) })
        })
    }

    fn create(caller: &Caller, common: NsCommon) -> Result<Arc<Self>> {
        let (charge, sockets) = (caller.charge(STACK_BYTES, Errno::ENOSPC)?, Arc::<Sockets>::default());
        let stack = Some((SpinLock::new(Stack::unconfigured(random::number(), sockets.clone())), charge));
        Ok(Arc::new(Self { common, sockets, stack, has_loopback: AtomicBool::new(false) }))
    }
}

impl NetNamespace {
    /// Runs `work` under the stack's spin lock.
    pub fn with_stack<T>(&self, work: impl FnOnce(&mut Stack) -> T) -> T {
        let Some((stack, _)) = &self.stack else { return stack::with(work) };
        let (mut stack, now) = (stack.lock(), Duration::from_nanos(time::now()));
        let catch_up = |stack: &mut Stack| {
            if stack.next_poll().is_some_and(|due| due <= now) {
                stack.poll();
            }
        };
        stack.set_time(now);
        catch_up(&mut stack);
        let result = work(&mut stack);
        catch_up(&mut stack);
        result
    }

    pub(super) fn has_loopback(&self) -> bool {
        self.has_loopback.load(Relaxed)
    }

    pub(super) fn require(&self, caller: &Caller, capability: Capabilities) -> Result<()> {
        caller.credentials.require_in(self.common.owner(), capability)
    }

    /// Whether an abort of the caller's transaction ends it, and so undoes whatever was done in it.
    pub(super) fn is_created_by(&self, caller: &Caller) -> bool {
        caller.tx().zip(self.common.creator).is_some_and(|(tx, creator)| tx.owns(creator))
    }

    /// Runs what changes an interface, an address or a route, if the caller may.
    pub(super) fn change<T>(&self, caller: &Caller, work: impl FnOnce(&mut Stack) -> T) -> Result<T> {
        self.require(caller, Capabilities::NET_ADMIN)?;
        if !self.is_created_by(caller) {
            tx::permit_unsupported(caller, "netlink or ioctl to change an interface")?;
        }
        let outcome = self.with_stack(work);
        self.announce();
        Ok(outcome)
    }

    /// Follows every change to the interfaces and routes.
    pub(super) fn announce(&self) {
        let news = self.with_stack(|stack| {
            let addresses = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
            self.has_loopback
                .store(addresses.into_iter().all(|address| stack.route(address).is_ok()), Relaxed);
            stack.take_netlink_news()
        });
        self.sockets.netlink.announce(news);
    }
}

impl escrow_net::Ports for Sockets {
    fn listener(&self, local: SocketAddr, remote: SocketAddr) -> Option<ListenerId> {
        self.inet.listener([local, remote])
    }

    fn deliver(&self, datagram: &Datagram) -> bool {
        self.inet.deliver(datagram)
    }

    fn capture(&self, frame: &Frame) {
        packet::capture(&self.packet, frame);
    }

    fn error(&self, protocol: Protocol, local: SocketAddr, remote: SocketAddr, error: Errno) {
        self.inet.report(protocol, [local, remote], error);
    }
}
