//! The names of sockets: paths, and abstract names, which start with a NUL.
//!
//! A path is a name like any other, which the VFS versions. An abstract name is taken at once, as a lock
//! is, but leads to its socket only for the members until the commit.

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::format;
use alloc::sync::{Arc, Weak};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_sync::SpinLock;
use escrow_vfs::{Handle, NewNode, OpenOptions, Path, Rights};

use super::Socket;
use crate::file::Attached;
use crate::file::undo::{Within, view_of};
use crate::process::Caller;
use crate::{Result, tx};

/// A name that the kernel chooses has five hexadecimal digits.
const CHOSEN_NAMES: u32 = 1 << 20;

/// What follows the family in a `sockaddr_un`, without a path's NUL. It is empty if there is no name.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address(Option<Arc<[u8]>>);

type Key = (super::Style, Address);

/// Each with the transaction that bound it, or 0.
static ABSTRACT: SpinLock<BTreeMap<Key, (Weak<Socket>, u64)>> = SpinLock::new(BTreeMap::new());

/// Keeps a name leading to its socket.
pub(super) enum Binding {
    Path { _kept_in_memory: Handle },
    Abstract(Key),
}

impl Address {
    pub fn new(raw: &[u8]) -> Self {
        let name = if raw.starts_with(&[0]) { Some(raw) } else { raw.split(|&byte| byte == 0).next() };
        Self(name.filter(|name| !name.is_empty()).map(Arc::from))
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.as_deref().unwrap_or_default()
    }

    pub fn is_path(&self) -> bool {
        self.bytes().first().is_some_and(|&first| first != 0)
    }

    fn path<'a>(&'a self, caller: &'a Caller) -> Path<'a> {
        Path::new(&caller.fs.directory, self.bytes())
    }
}

impl Socket {
    /// Given an empty address, it chooses an abstract name unless the socket has a name.
    pub fn bind(self: &Arc<Self>, caller: &Caller, within: Within<'_>, address: Address) -> Result<()> {
        if self.address().0.is_some() {
            return if address.0.is_some() { Err(Errno::EINVAL) } else { Ok(()) };
        }
        // Whatever could fail for want of memory does so before the name is made.
        self.change(within, |_| Ok(()))?;
        let (binding, address) = match address.0 {
            None => self.bind_any(within)?,
            Some(_) if address.is_path() => (self.bind_path(caller, &address)?, address),
            Some(_) => (self.bind_abstract(within, &address)?, address),
        };
        let binding = Arc::new(binding);
        self.change(within, |settings| {
            if settings.address.0.is_some() {
                return Err(Errno::EINVAL);
            }
            (settings.address, settings.binding) = (address, Some(binding.clone()));
            Ok(())
        })
    }

    fn bind_path(self: &Arc<Self>, caller: &Caller, address: &Address) -> Result<Binding> {
        let node = NewNode::Special(Kind::Socket, Default::default());
        let made = caller.context().create_masked(address.path(caller), node, 0o777, caller.fs.umask);
        let handle = made.map_err(|errno| if errno == Errno::EEXIST { Errno::EADDRINUSE } else { errno })?;
        *handle.attachment::<Attached>().socket.lock() = Arc::downgrade(self);
        Ok(Binding::Path { _kept_in_memory: handle })
    }

    fn bind_abstract(self: &Arc<Self>, within: Within<'_>, address: &Address) -> Result<Binding> {
        let key = (self.style, address.clone());
        match ABSTRACT.lock().entry(key.clone()) {
            Entry::Occupied(_) => return Err(Errno::EADDRINUSE),
            Entry::Vacant(entry) => entry.insert((Arc::downgrade(self), view_of(within))),
        };
        Ok(Binding::Abstract(key))
    }

    fn bind_any(self: &Arc<Self>, within: Within<'_>) -> Result<(Binding, Address)> {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let attempt = |_| {
            escrow_sync::cond_resched();
            let address =
                Address::new(format!("\0{:05x}", NEXT.fetch_add(1, Relaxed) % CHOSEN_NAMES).as_bytes());
            Some((self.bind_abstract(within, &address).ok()?, address))
        };
        (0..CHOSEN_NAMES).find_map(attempt).ok_or(Errno::ENOSPC)
    }

    /// The open socket of the same style that `address` leads to.
    pub(super) fn find(&self, caller: &Caller, address: &Address) -> Result<Arc<Self>> {
        let view = caller.transaction_id();
        let found = match address.0 {
            None => return Err(Errno::EINVAL),
            Some(_) if address.is_path() => {
                let context = caller.context();
                let options = OpenOptions { follow: true, ..OpenOptions::default() };
                let handle = context.open(address.path(caller), options)?;
                context.access(Path::of(&handle), false, Rights::WRITE)?;
                handle.existing_attachment::<Attached>().and_then(|attached| attached.socket.lock().upgrade())
            }
            Some(_) => {
                let entry = ABSTRACT.lock().get(&(self.style, address.clone())).cloned();
                let is_visible =
                    |(_, bound_in): &(_, u64)| *bound_in == view || tx::find(*bound_in).is_none();
                entry.filter(is_visible).and_then(|(socket, _)| socket.upgrade())
            }
        };
        let found = found.filter(|found| !found.is_closed(view)).ok_or(Errno::ECONNREFUSED)?;
        if found.style == self.style { Ok(found) } else { Err(Errno::EPROTOTYPE) }
    }
}

impl Drop for Binding {
    fn drop(&mut self) {
        if let Self::Abstract(key) = self {
            ABSTRACT.lock().remove(key);
        }
    }
}
