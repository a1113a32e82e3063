//! The ports of one protocol, and the sockets that are bound to each.
//!
//! A port is taken at once, as a lock is, and is free again when its [`Binding`] is dropped: by a close, or
//! with the version of the socket that an aborted transaction made. The table knows nothing of
//! transactions. Whoever finds a socket in it asks that socket whether the finder can see it there.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::net::{IpAddr, Ipv6Addr, SocketAddr};
use core::ops::{Deref, RangeInclusive};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::SpinLock;

use super::options::Opt;
use super::route;
use crate::net::SocketCall;
use crate::net::sockopt::Switches;
use crate::{Result, random};

/// As on Linux.
const EPHEMERAL: RangeInclusive<u16> = 32768..=60999;
const FIRST_UNPRIVILEGED: u16 = 1024;

pub struct Ports<S>(SpinLock<Table<S>>);

struct Table<S> {
    bound: BTreeMap<u16, Vec<Arc<Entry<S>>>>,
    /// The ephemeral port last given, or 0.
    last_chosen: u16,
}

pub struct Entry<S> {
    pub address: SocketAddr,
    pub socket: Weak<S>,
    /// It is bound to `::`, and takes IPv4 too.
    is_dual_stack: bool,
    switches: Switches,
    uid: u32,
    /// How many versions of the socket listen.
    listeners: AtomicUsize,
}

/// Keeps an entry in its table.
pub struct Binding<S> {
    ports: Arc<Ports<S>>,
    entry: Arc<Entry<S>>,
}

/// Keeps `SO_REUSEADDR` from sharing a port.
pub struct Listening<S>(Arc<Entry<S>>);

impl<S> Entry<S> {
    fn covers(&self, ip: IpAddr) -> bool {
        let own = self.address.ip();
        own == ip || self.is_dual_stack || own.is_unspecified() && own.is_ipv4() == ip.is_ipv4()
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        let shared = self.switches & other.switches;
        (self.covers(other.address.ip()) || other.covers(self.address.ip()))
            && !(shared.contains(Switches::REUSE_ADDRESS) && other.listeners.load(SeqCst) == 0)
            && !(shared.contains(Switches::REUSE_PORT) && self.uid == other.uid)
    }

    /// The higher, the more exactly it names the addresses that it covers.
    fn rank(&self) -> u8 {
        if self.address.ip().is_unspecified() { (!self.is_dual_stack).into() } else { 2 }
    }
}

impl<S> Table<S> {
    /// Ports come round in turn, so that one is not soon used again for the same peer.
    fn choose(&mut self) -> Option<u16> {
        let (first, last) = EPHEMERAL.into_inner();
        if self.last_chosen == 0 {
            self.last_chosen = first + (random::number() % u64::from(last - first)) as u16;
        }
        let free_in = |ports: RangeInclusive<u16>| {
            let mut taken = self.bound.range(ports.start()..).map(|(port, _)| port);
            ports.into_iter().find(|port| taken.next() != Some(port))
        };
        self.last_chosen = free_in(self.last_chosen + 1..=last).or_else(|| free_in(EPHEMERAL))?;
        Some(self.last_chosen)
    }

    /// `closed` are the entries that count for nothing.
    fn require_free(&self, entry: &Entry<S>, closed: &[Arc<Entry<S>>]) -> Result<()> {
        let counts = |other: &&Arc<Entry<S>>| {
            !core::ptr::eq(entry, &***other) && !closed.iter().any(|closed| Arc::ptr_eq(closed, other))
        };
        let mut others = self.bound.get(&entry.address.port()).into_iter().flatten().filter(counts);
        if others.any(|other| entry.conflicts_with(other)) { Err(Errno::EADDRINUSE) } else { Ok(()) }
    }
}

impl<S> Default for Ports<S> {
    fn default() -> Self {
        Self(SpinLock::new(Table { bound: BTreeMap::new(), last_chosen: 0 }))
    }
}

impl<S> Ports<S> {
    fn entries(&self, port: u16) -> Vec<Arc<Entry<S>>> {
        self.0.lock().bound.get(&port).cloned().unwrap_or_default()
    }

    /// The entries of the sockets that `is_closed` says the caller's transaction has closed.
    fn closed(&self, call: &SocketCall<'_>, port: u16, is_closed: impl Fn(&S) -> bool) -> Vec<Arc<Entry<S>>> {
        let mut entries = call.tx.map(|_| self.entries(port)).unwrap_or_default();
        entries.retain(|entry| entry.socket.upgrade().is_some_and(|socket| is_closed(&socket)));
        entries
    }

    /// With port 0 it chooses one that no socket has.
    pub fn bind(
        self: &Arc<Self>,
        call: &SocketCall<'_>,
        mut address: SocketAddr,
        socket: Weak<S>,
        is_closed: impl Fn(&S) -> bool,
    ) -> Result<Arc<Binding<S>>> {
        let (options, credentials, ip) = (call.options(), &call.caller.credentials, address.ip());
        let (is_v6_only, net) = (options.inet.is_v6_only(), &call.ops.sock().net);
        if is_v6_only && ip.is_ipv4() {
            return Err(Errno::EINVAL);
        } else if !ip.is_unspecified() && !options.inet.is_on(Opt::FreeBind) && !route::is_local(net, ip) {
            return Err(Errno::EADDRNOTAVAIL);
        } else if (1..FIRST_UNPRIVILEGED).contains(&address.port()) {
            net.require(call.caller, Capabilities::NET_BIND_SERVICE).map_err(|_| Errno::EACCES)?;
        }
        let (closed, mut table) = (self.closed(call, address.port(), is_closed), self.0.lock());
        if address.port() == 0 {
            address.set_port(table.choose().ok_or(Errno::EADDRINUSE)?);
        }
        let entry = Arc::new(Entry {
            address,
            socket,
            is_dual_stack: ip == Ipv6Addr::UNSPECIFIED && !is_v6_only,
            switches: options.switches,
            uid: credentials.user.effective,
            listeners: AtomicUsize::new(0),
        });
        table.require_free(&entry, &closed)?;
        table.bound.entry(address.port()).or_insert_with(|| Vec::with_capacity(1)).push(entry.clone());
        Ok(Arc::new(Binding { ports: self.clone(), entry }))
    }

    /// Who gets what `remote` sends to `local`. `accepts` is given each entry that covers `local`, and gives
    /// a rank that counts before the entry's own. Equals that share a port are chosen among by `remote`.
    pub fn find<T>(
        &self,
        [local, remote]: [SocketAddr; 2],
        accepts: impl Fn(&Entry<S>, Arc<S>) -> Option<(bool, T)>,
    ) -> Option<T> {
        let rank = |entry: Arc<Entry<S>>| {
            let (is_preferred, found) = accepts(&entry, entry.socket.upgrade()?)?;
            Some(((is_preferred, entry.rank()), entry.switches.contains(Switches::REUSE_PORT), found))
        };
        let covering = self.entries(local.port()).into_iter().filter(|entry| entry.covers(local.ip()));
        let mut found: Vec<_> = covering.filter_map(rank).collect();
        let best = found.iter().map(|(rank, ..)| *rank).max()?;
        found.retain(|(rank, ..)| *rank == best);
        let is_group = found.iter().all(|(_, shares_port, _)| *shares_port);
        let index = if is_group { usize::from(remote.port()) % found.len() } else { found.len() - 1 };
        Some(found.swap_remove(index).2)
    }
}

impl<S> Binding<S> {
    /// `EADDRINUSE` if a socket that shares the port has begun to listen since this was bound.
    pub fn listen(&self, call: &SocketCall<'_>, is_closed: impl Fn(&S) -> bool) -> Result<Listening<S>> {
        let (closed, table) = (self.ports.closed(call, self.address.port(), is_closed), self.ports.0.lock());
        table.require_free(&self.entry, &closed)?;
        self.entry.listeners.fetch_add(1, SeqCst);
        Ok(Listening(self.entry.clone()))
    }

    pub fn is(&self, entry: &Entry<S>) -> bool {
        core::ptr::eq(&*self.entry, entry)
    }
}

impl<S> Deref for Binding<S> {
    type Target = Entry<S>;

    fn deref(&self) -> &Entry<S> {
        &self.entry
    }
}

impl<S> Drop for Binding<S> {
    fn drop(&mut self) {
        let (bound, port) = (&mut self.ports.0.lock().bound, self.address.port());
        let Some(entries) = bound.get_mut(&port) else { return };
        entries.retain(|entry| !Arc::ptr_eq(entry, &self.entry));
        if entries.is_empty() {
            bound.remove(&port);
        }
    }
}

impl<S> Drop for Listening<S> {
    fn drop(&mut self) {
        self.0.listeners.fetch_sub(1, SeqCst);
    }
}
