//! The list of open sockets, for `/proc/net` and for `NETLINK_SOCK_DIAG`.
//!
//! It is in no transaction. It shows older sockets as committed, and those of members as they are now.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use core::net::SocketAddr;

use escrow_fs_api::Ino;
use escrow_sync::{SpinLock, cond_resched};

use super::{Address, NetNamespace, Sock, SocketOps};

/// By inode number, and then by address, since an abort may give a connection to a second socket.
static OPEN: SpinLock<BTreeMap<Key, Owned>> = SpinLock::new(BTreeMap::new());

type Key = (Ino, usize);
/// A socket and its user.
type Owned = (Weak<dyn SocketOps>, u32);

/// With Linux's numbers, which it uses for every family.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum SocketState {
    Established = 1,
    SynSent = 2,
    FinWait2 = 5,
    #[default]
    Closed = 7,
    CloseWait = 8,
    Listening = 10,
}

#[derive(Default)]
pub struct Description {
    pub state: SocketState,
    pub local: Address,
    pub remote: Address,
    /// Of a Unix socket.
    pub peer: Ino,
    /// The bytes to receive and to send. For a listener, the connections that wait and its backlog.
    pub queues: [usize; 2],
}

pub struct Listed {
    pub sock: Sock,
    pub uid: u32,
    pub description: Description,
}

/// Keeps a socket in the list.
pub(super) struct Listing(Key);

impl Listing {
    pub fn new(ops: &Arc<dyn SocketOps>, uid: u32) -> Self {
        let key = (ops.sock().ino, Arc::as_ptr(ops).addr());
        OPEN.lock().insert(key, (Arc::downgrade(ops), uid));
        Self(key)
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        OPEN.lock().remove(&self.0);
    }
}

impl Description {
    /// The local and the remote address of an Internet socket.
    pub fn inet_addresses(&self) -> Option<[SocketAddr; 2]> {
        let (Address::Inet(local), Address::Inet(remote)) = (&self.local, &self.remote) else { return None };
        Some([*local, *remote])
    }
}

/// Those that were open at the start, unless they close meanwhile.
pub fn sockets(net: &NetNamespace, family: u32, protocol: u32) -> impl Iterator<Item = Listed> {
    let (mut from, last) = ((0, 0), OPEN.lock().last_key_value().map_or((0, 0), |(key, _)| *key));
    let all = core::iter::from_fn(move || {
        cond_resched();
        let (key, entry) = OPEN.lock().range(from..).next().map(|(key, entry)| (*key, entry.clone()))?;
        from = (key.0, key.1 + 1);
        (key <= last).then_some(entry)
    });
    all.filter_map(move |(ops, uid)| {
        let ops = ops.upgrade().filter(|ops| ops.sock().family == family && ops.protocol() == protocol)?;
        let description = core::ptr::eq(&*ops.sock().net, net).then(|| ops.describe())??;
        Some(Listed { sock: ops.sock().clone(), uid, description })
    })
}
