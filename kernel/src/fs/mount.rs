//! Opening a file system by its type, mounting it, and changing its options.

use escrow_abi::{Capabilities, Errno};
use escrow_vfs::{Handle, MountFlags, Path, Reconfiguration, Superblock};

use super::options::Options;
use super::tmpfs;
use super::types::{self, FileSystemType, Request};
use crate::process::Caller;
use crate::process::namespace::Namespace;
use crate::{Result, system};

/// What an empty one is taken to cost, with the longest source and options.
const SUPERBLOCK_BYTES: usize = 16 << 10;

pub struct NewMount<'a> {
    pub type_name: &'a str,
    pub source: Option<&'a str>,
    pub flags: MountFlags,
    pub data: &'a str,
    /// The target's last name need not exist.
    pub phantom: bool,
}

/// The root of a superblock, which is new or else already open.
pub(super) fn open(
    caller: &Caller,
    kind: &'static FileSystemType,
    source: Option<&str>,
    options: Options,
) -> Result<Handle> {
    let owner = kind.owner_for(caller);
    caller.credentials.require_in(&owner, Capabilities::SYS_ADMIN)?;
    let source = source.or((!kind.needs_device).then_some("none")).ok_or(Errno::EINVAL)?;
    caller.require_memory(SUPERBLOCK_BYTES)?;
    (kind.open)(&Request { caller, kind, source, options: options.with_kernel_ids(caller)?, owner })
}

/// `flags`, and those of them that a new mount of `kind` must keep. `EPERM` if it would show what the caller's
/// namespace has been kept from.
pub(super) fn with_locked(
    caller: &Caller,
    kind: &FileSystemType,
    flags: MountFlags,
) -> Result<[MountFlags; 2]> {
    let namespace = &caller.fs.namespace;
    match kind.name {
        "proc" | "sysfs" if namespace.owner != 0 => {
            Ok([flags, caller.context().find_full_view(namespace, kind.name, flags)?])
        }
        _ => Ok([flags, MountFlags::empty()]),
    }
}

/// `EPERM` unless the caller has rights over the user namespace that opened `sb`.
fn may_reconfigure(caller: &Caller, sb: &Superblock) -> Result<()> {
    match caller.fs.namespace.common().owner().ancestry().find(|owner| owner.id() == sb.options.owner) {
        Some(owner) => caller.credentials.require_in(owner, Capabilities::SYS_ADMIN),
        None => caller.credentials.require(Capabilities::SYS_ADMIN),
    }
}

pub fn mount(caller: &Caller, new: &NewMount<'_>, target: Path<'_>) -> Result<()> {
    let kind = types::find(new.type_name)?;
    let options = Options::parse(kind.options, new.data, new.flags.contains(MountFlags::READ_ONLY))?;
    let flags = with_locked(caller, kind, new.flags)?;
    let root = open(caller, kind, new.source, options)?;
    let outcome = caller.context().mount_locking(&caller.fs.namespace, &root, target, flags, new.phantom);
    let sb = root.sb.clone();
    drop(root);
    outcome.and(system::vfs().close_if_unused(&sb))
}

pub fn remount(caller: &Caller, target: Path<'_>, flags: MountFlags, data: &str) -> Result<()> {
    let read_only = Some(flags.contains(MountFlags::READ_ONLY));
    let choose = |sb: &Superblock, now: &str| reconfiguration(caller, sb, now, data, read_only);
    caller.context().remount(&caller.fs.namespace, target, flags, &choose)
}

/// From the options that `sb` has `now` to those of `data`, whose `ro` or `rw` overrides `read_only`. Only the size
/// of a tmpfs can change, so others may only be repeated.
pub(super) fn reconfiguration(
    caller: &Caller,
    sb: &Superblock,
    now: &str,
    data: &str,
    read_only: Option<bool>,
) -> Result<Reconfiguration> {
    may_reconfigure(caller, sb)?;
    let known = types::find(&sb.options.type_name)?.options;
    let (mut options, asked) =
        (Options::parse(known, now, false)?, Options::parse(known, data, read_only == Some(true))?);
    let is_resized = options.take_from(&asked, &tmpfs::CAPACITY);
    if !asked.are_among(&options) {
        return Err(Errno::EINVAL);
    }
    let says_which = read_only.is_some() || data.split(',').any(|option| matches!(option, "ro" | "rw"));
    Ok(Reconfiguration {
        read_only: says_which.then_some(asked.read_only),
        capacity: is_resized.then(|| tmpfs::capacity(&options, sb.statistics_for(caller.tx()).inodes)),
    })
}
