//! The names of Unix sockets: paths, and abstract names, which start with a NUL.
//!
//! A path is a name like any other, which the VFS versions. An abstract name is taken at once, as a lock
//! is, but leads to its socket only for the members until the commit.

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::format;
use alloc::string::String;
use alloc::sync::{Arc, Weak};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_sync::{Ref, SpinLock};
use escrow_txn::{Transaction, TxId, Var};
use escrow_vfs::{Handle, NewNode, OpenOptions, Path, Rights};
use linux_raw_sys::net;

use super::datagram::UnixDatagram;
use super::stream::UnixStream;
use crate::Result;
use crate::net::address::family_of;
use crate::net::held_output::Visibility;
use crate::net::sockopt::Switches;
use crate::net::{Address, Sock, SocketCall};
use crate::process::namespace::Namespace;
use crate::tx::Peer;

/// The size of `struct sockaddr_un`.
const MAX_ADDRESS_LEN: usize = 110;
/// A name that the kernel chooses has five hexadecimal digits.
const CHOSEN_NAMES: u32 = 1 << 20;

static BOUND: SpinLock<BTreeMap<Key, (Target, Visibility)>> = SpinLock::new(BTreeMap::new());

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    /// The address of an inode, which the binding keeps in memory.
    Inode(usize),
    /// Each network namespace, and each type of socket in it, has abstract names of its own.
    Abstract { net: u64, kind: u32, name: Arc<[u8]> },
}

#[derive(Clone)]
pub enum Target {
    Stream(Weak<UnixStream>),
    Datagram(Weak<UnixDatagram>),
}

/// Keeps a name leading to its socket.
struct Binding {
    key: Key,
    visibility: Visibility,
    _inode: Option<Handle>,
}

/// One socket's name.
pub struct Name(Var<(Address, Option<Arc<Binding>>)>);

/// Gives `None` for an address that has only its family.
fn decode(raw: &[u8]) -> Result<Option<Arc<[u8]>>> {
    if family_of(raw) != Some(net::AF_UNIX) || raw.len() > MAX_ADDRESS_LEN {
        return Err(Errno::EINVAL);
    }
    let name = &raw[2..];
    let name = if name.starts_with(&[0]) { Some(name) } else { name.split(|&byte| byte == 0).next() };
    Ok(name.filter(|name| !name.is_empty()).map(Arc::from))
}

/// How the list of a transaction's peers shows the socket that has this name.
pub fn peer(address: &Address) -> Peer {
    let name = if let Address::Unix(name) = address { &name[..] } else { b"(unnamed)" };
    Peer::new("unix", String::from_utf8_lossy(name), true)
}

/// What the `struct sockaddr_un` in `raw` leads to.
pub fn find(call: &SocketCall<'_>, raw: &[u8]) -> Result<Target> {
    let (name, mut inode) = (decode(raw)?.ok_or(Errno::EINVAL)?, None);
    let key = if name.starts_with(&[0]) {
        Key::abstract_for(call.ops.sock(), name)
    } else {
        let (context, options) =
            (call.caller.context(), OpenOptions { follow: true, ..OpenOptions::default() });
        let handle = inode.insert(context.open(Path::new(&call.caller.fs.directory, &name), options)?);
        context.access(Path::of(handle), false, Rights::WRITE)?;
        Key::of(handle)
    };
    let found = BOUND.lock().get(&key).cloned().filter(|(_, visibility)| visibility.includes(call.tx));
    found.map(|(target, _)| target).ok_or(Errno::ECONNREFUSED)
}

impl Key {
    fn abstract_for(sock: &Sock, name: Arc<[u8]>) -> Self {
        Self::Abstract { net: sock.net.common().ino, kind: sock.kind, name }
    }

    fn of(handle: &Handle) -> Self {
        Self::Inode(Ref::as_ptr(handle).addr())
    }
}

impl Binding {
    fn new(key: Key, target: &Target, visibility: &Visibility, inode: Option<Handle>) -> Result<Self> {
        match BOUND.lock().entry(key.clone()) {
            Entry::Occupied(_) => return Err(Errno::EADDRINUSE),
            Entry::Vacant(entry) => entry.insert((target.clone(), visibility.clone())),
        };
        Ok(Self { key, visibility: visibility.clone(), _inode: inode })
    }
}

impl Drop for Binding {
    fn drop(&mut self) {
        let _dropped_unlocked = BOUND.lock().remove(&self.key);
    }
}

impl Name {
    pub fn new(creator: Option<TxId>, address: Address) -> Self {
        Self(Var::new("a socket's name", creator, (address, None)))
    }

    pub fn glance(&self, tx: Option<&Transaction>) -> Address {
        self.0.peek(tx, |(address, _)| address.clone())
    }

    pub fn read(&self, call: &SocketCall<'_>) -> Result<Address> {
        call.read(&self.0).map(|(address, _)| address)
    }

    pub fn is_bound(&self, tx: Option<&Transaction>) -> bool {
        self.0.peek(tx, |(_, binding)| binding.is_some())
    }

    /// Lets parties outside the caller's transaction send to an abstract name.
    pub fn show_now(&self, call: &SocketCall<'_>) -> Result<()> {
        self.0.glance(call.tx).1.map_or(Ok(()), |binding| binding.visibility.show_now(call))
    }

    pub fn bind(&self, call: &SocketCall<'_>, target: Target, raw: &[u8]) -> Result<()> {
        self.take(call, target, decode(raw)?)
    }

    /// As on Linux, `SO_PASSCRED` gives a socket a name before it first speaks.
    pub fn bind_if_identified(&self, call: &SocketCall<'_>, target: impl FnOnce() -> Target) -> Result<()> {
        if call.options().has(Switches::PASS_CREDENTIALS) { self.take(call, target(), None) } else { Ok(()) }
    }

    /// With no `name` it chooses an abstract one, unless the socket has a name.
    fn take(&self, call: &SocketCall<'_>, target: Target, name: Option<Arc<[u8]>>) -> Result<()> {
        if self.glance(call.tx) != Address::UnixUnnamed {
            return if name.is_some() { Err(Errno::EINVAL) } else { Ok(()) };
        }
        // Whatever could fail for want of memory, or wait, does so before the name is made.
        call.set(&self.0, |_| ())?;
        let visibility = Visibility::new(call)?;
        let bind_abstract = |name: Arc<[u8]>| {
            Binding::new(Key::abstract_for(call.ops.sock(), name.clone()), &target, &visibility, None)
                .map(|binding| (name, binding))
        };
        let (name, binding) = match name {
            None => (0..CHOSEN_NAMES).find_map(|_| bind_abstract(choose()).ok()).ok_or(Errno::ENOSPC)?,
            Some(name) if name.starts_with(&[0]) => bind_abstract(name)?,
            Some(path) => {
                let inode = make_inode(call, &path)?;
                (path, Binding::new(Key::of(&inode), &target, &visibility, Some(inode))?)
            }
        };
        let new = (Address::Unix(name), Some(Arc::new(binding)));
        call.update(&self.0, |old| match old.0 {
            Address::UnixUnnamed => {
                old.clone_from(&new);
                Ok(())
            }
            _ => Err(Errno::EINVAL),
        })
    }
}

fn choose() -> Arc<[u8]> {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    escrow_sync::cond_resched();
    format!("\0{:05x}", NEXT.fetch_add(1, Relaxed) % CHOSEN_NAMES).as_bytes().into()
}

fn make_inode(call: &SocketCall<'_>, path: &[u8]) -> Result<Handle> {
    let (fs, node) = (&call.caller.fs, NewNode::Special(Kind::Socket, Default::default()));
    let made = call.caller.context().create_masked(Path::new(&fs.directory, path), node, 0o777, fs.umask);
    made.map_err(|errno| if errno == Errno::EEXIST { Errno::EADDRINUSE } else { errno })
}
