//! Mounting a file system by the name of its type, and remounting one.

use escrow_abi::Errno;

use escrow_vfs::{MountFlags, Path, Superblock};

use super::options::Options;
use super::types::{self, Request};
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

pub fn mount(caller: &Caller, new: &NewMount<'_>, target: Path<'_>) -> Result<()> {
    let kind = types::find(new.type_name)?;
    let options = Options::parse(kind.options, new.data, new.flags.contains(MountFlags::READ_ONLY))?;
    caller.require_memory(SUPERBLOCK_BYTES)?;
    let root = (kind.open)(&Request { caller, kind, source: new.source, options })?;
    let outcome = caller.context().mount(&caller.fs.namespace, &root, target, new.flags, new.phantom);
    let sb = root.sb.clone();
    drop(root);
    outcome.and(system::vfs().close_if_unused(&sb))
}

/// A file system keeps the options that it was mounted with, so `data` may only repeat them.
pub fn remount(caller: &Caller, target: Path<'_>, flags: MountFlags, data: &str) -> Result<()> {
    caller.context().remount(&caller.fs.namespace, target, flags, &|sb: &Superblock| {
        let known = types::find(&sb.options.type_name)?.options;
        let asked = Options::parse(known, data, flags.contains(MountFlags::READ_ONLY))?;
        let is_same = asked.are_among(&Options::parse(known, &sb.options.data, false)?);
        if is_same { Ok(asked.read_only) } else { Err(Errno::EINVAL) }
    })
}
