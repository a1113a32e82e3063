//! A process's namespaces: `ns`, and the files that set up its user namespace.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_vfs::{Context, Link};

use super::{find, inspect, viewer};
use crate::file::{FileOps, OpenFlags};
use crate::fs::kernfs::{Attribute, Row, Subject, Text, line};
use crate::fs::nsfs::NamespaceFile;
use crate::process::namespace::{IdKind, Namespace, NsKind, PidNamespace, UserNs};
use crate::process::{Caller, Credentials};
use crate::{Result, tx};

macro_rules! link {
    ($kind:ident) => {
        Row::link(NsKind::$kind.name(), |caller, subject| link(caller, subject, NsKind::$kind))
    };
}

pub(super) static ROWS: &[Row] = &[
    link!(Cgroup),
    link!(Ipc),
    link!(Mount),
    link!(Net),
    Row::link("pid", |caller, subject| Ok(direct(inspect(caller, subject)?.0.pid_ns().clone()))),
    Row::link("pid_for_children", |caller, subject| {
        let namespace = inspect(caller, subject)?.1.namespaces(viewer(caller)).share::<PidNamespace>();
        // So nobody else can fork its process 1.
        namespace.init().map(|_| direct(namespace)).ok_or(Errno::ENOENT)
    }),
    link!(User),
    link!(Uts),
];

fn link(caller: &Context<'_>, subject: Subject, kind: NsKind) -> Result<Link> {
    inspect(caller, subject)?.1.namespace(viewer(caller), kind).map(direct).ok_or(Errno::ENOENT)
}

fn direct(namespace: Arc<dyn Namespace>) -> Link {
    Link::Direct(NamespaceFile(namespace).into_handle())
}

/// `uid_map`, `gid_map` or `setgroups`. It stays with the namespace that the process had when it was opened.
pub(super) struct Setup {
    namespace: UserNs,
    opener: Arc<Credentials>,
    /// `None` for `setgroups`.
    map: Option<IdKind>,
}

impl Setup {
    pub fn open(
        caller: &Caller,
        subject: Subject,
        flags: OpenFlags,
        map: Option<IdKind>,
    ) -> Result<Box<dyn FileOps>> {
        let thread = find(subject.pid)?.1;
        let namespace = thread.credentials(caller.tx()).user_ns.clone();
        let is_uncommitted = thread.transaction().is_some_and(|own| namespace.common().is_created_in(&own));
        let may_write = map.is_some() || caller.credentials.has_in(&namespace, Capabilities::SYS_ADMIN);
        if is_uncommitted && thread.is_in_other_than(caller.tx()) || flags.writes() && !may_write {
            return Err(Errno::EACCES);
        }
        Text::open(caller, Self { namespace, opener: caller.credentials.clone(), map }, flags)
    }
}

impl Attribute for Setup {
    fn show(&self, _: &Caller) -> Result<Vec<u8>> {
        match self.map {
            Some(kind) => Ok(self.namespace.show_map(kind, &self.opener.user_ns)),
            None => line(if self.namespace.denies_setgroups() { "deny" } else { "allow" }),
        }
    }

    /// These are written once, so only the end of the namespace undoes that.
    fn store(&self, caller: &Caller, text: &[u8]) -> Result<()> {
        if caller.tx().is_some_and(|own| !self.namespace.common().is_created_in(own))
            && !self.namespace.is_initial()
        {
            tx::permit_unsupported(caller, "setting up a user namespace that was made outside")?;
        }
        match (self.map, text) {
            (Some(kind), _) => self.namespace.write_map(kind, text, &self.opener, &caller.credentials),
            (None, b"allow" | b"deny") => self.namespace.set_denies_setgroups(text == b"deny"),
            (None, _) => Err(Errno::EINVAL),
        }
    }
}
