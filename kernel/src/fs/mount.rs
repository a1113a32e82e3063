//! Opening a file system by its type, mounting it, and changing its options.

use escrow_abi::Errno;
use escrow_vfs::{Handle, MountFlags, Path, Reconfiguration, Superblock};

use super::options::Options;
use super::tmpfs;
use super::types::{self, FileSystemType, Request};
use crate::process::Caller;
use crate::{Result, system};

/// What an empty one is taken to cost, with the longest source and options.
const SUPERBLOCK_BYTES: usize = 16 << 10;

pub struct NewMount<'a> {
    pub type_name: &'a str,
    pub source: &'a str,
    pub flags: MountFlags,
    pub data: &'a str,
    /// The target's last name need not exist.
    pub phantom: bool,
}

/// The root of a superblock, which is new or else already open.
pub(super) fn open(
    caller: &Caller,
    kind: &'static FileSystemType,
    source: &str,
    options: Options,
) -> Result<Handle> {
    caller.require_memory(SUPERBLOCK_BYTES)?;
    (kind.open)(&Request { caller, kind, source, options })
}

pub fn mount(caller: &Caller, new: &NewMount<'_>, target: Path<'_>) -> Result<()> {
    let kind = types::find(new.type_name)?;
    let options = Options::parse(kind.options, new.data, new.flags.contains(MountFlags::READ_ONLY))?;
    let root = open(caller, kind, new.source, options)?;
    let outcome = caller.context().mount(&caller.fs.namespace, &root, target, new.flags, new.phantom);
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
