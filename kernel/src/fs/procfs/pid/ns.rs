//! A process's namespaces: `ns`.

use escrow_abi::Errno;
use escrow_vfs::{Context, Link};

use super::{inspect, viewer};
use crate::Result;
use crate::fs::kernfs::{Row, Subject};
use crate::fs::nsfs::NamespaceFile;
use crate::process::namespace::NsKind;

macro_rules! link {
    ($kind:ident) => {
        Row::link(NsKind::$kind.name(), |caller, subject| link(caller, subject, NsKind::$kind))
    };
}

pub(super) static ROWS: &[Row] =
    &[link!(Cgroup), link!(Ipc), link!(Mount), link!(Net), link!(User), link!(Uts)];

fn link(caller: &Context<'_>, subject: Subject, kind: NsKind) -> Result<Link> {
    let namespace = inspect(caller, subject)?.1.namespace(viewer(caller), kind).ok_or(Errno::ENOENT)?;
    Ok(Link::Direct(NamespaceFile(namespace).into_handle()))
}
