//! The sysctls `hostname` and `domainname`. `poll` tells of a change, which journald follows.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Capabilities;
use escrow_sync::{SpinLock, WaitQueue};

use crate::file::{FileOps, OpenFlags};
use crate::fs::kernfs::{Attribute, Text};
use crate::process::Caller;
use crate::process::namespace::Namespace;
use crate::process::namespace::uts::{MAX_NAME_LEN, Name, UtsNamespace};
use crate::{Result, system};

type Field = fn(&UtsNamespace) -> &Name;

/// Reads and writes go to the caller's namespace, and `poll` is about the opener's.
struct NameFile {
    field: Field,
    watched: Name,
    events: Arc<WaitQueue>,
    /// The committed name at the last `poll`.
    seen: SpinLock<Vec<u8>>,
}

pub(super) fn open(caller: &Caller, flags: OpenFlags, field: Field) -> Result<Box<dyn FileOps>> {
    let watched = field(caller.namespaces.get::<UtsNamespace>()).clone();
    let (events, seen) = (watched.observer().clone(), SpinLock::new(watched.glance(None)));
    Text::open(caller, NameFile { field, watched, events, seen }, flags)
}

impl Attribute for NameFile {
    fn show(&self, caller: &Caller) -> Result<Vec<u8>> {
        let name = (self.field)(caller.namespaces.get::<UtsNamespace>()).glance(caller.tx());
        Ok([&name[..], b"\n"].concat())
    }

    /// It takes the first line, and cuts a long one short.
    fn store(&self, caller: &Caller, new: &[u8]) -> Result<()> {
        let namespace = caller.namespaces.get::<UtsNamespace>();
        caller.credentials.require_in(namespace.common().owner(), Capabilities::SYS_ADMIN)?;
        (self.field)(namespace).update(system::domain(), caller.actor(), |name| {
            *name =
                new.iter().copied().take_while(|byte| !b"\n\0".contains(byte)).take(MAX_NAME_LEN).collect();
            Ok(())
        })
    }

    fn take_change(&self) -> bool {
        let name = self.watched.glance(None);
        let before = core::mem::replace(&mut *self.seen.lock(), name.clone());
        before != name
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&*self.events)
    }
}
