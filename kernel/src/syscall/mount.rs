//! The calls that change mounts.

use alloc::string::String;

use escrow_abi::{Capabilities, Errno, MS_PHANTOM_TARGET};
use escrow_vfs::{MountFlags, OpenOptions, PropagationType};
use linux_raw_sys::general as linux;

use super::require_only;
use super::signature::Text;
use super::user_path::HERE;
use super::user_path::Target;
use crate::Result;
use crate::fs::mount::{self as mounts, NewMount};
use crate::process::Caller;
use crate::process::namespace::mount::{self as namespace, may_mount};

pub(super) const PROPAGATIONS: [(u32, PropagationType); 4] = [
    (linux::MS_SHARED, PropagationType::Shared),
    (linux::MS_SLAVE, PropagationType::Slave),
    (linux::MS_PRIVATE, PropagationType::Private),
    (linux::MS_UNBINDABLE, PropagationType::Unbindable),
];

/// As on Linux, the first of these flags chooses what it does: remount, bind, a propagation, move.
pub fn mount(
    caller: &mut Caller,
    source: Text,
    target: Text,
    kind: Text,
    flags: u64,
    data: Text,
) -> Result<()> {
    let phantom = flags & MS_PHANTOM_TARGET != 0;
    let mut flags = u32::try_from(flags & !MS_PHANTOM_TARGET).map_err(|_| Errno::EINVAL)?;
    if flags & linux::MS_MGC_MSK == linux::MS_MGC_VAL {
        flags &= !linux::MS_MGC_MSK;
    }
    may_mount(caller)?;
    if phantom {
        // Every namespace sees the name.
        caller.credentials.require(Capabilities::SYS_ADMIN)?;
    }
    let (caller, has) = (&*caller, |flag| flags & flag != 0);
    let (context, namespace, target) =
        (caller.context(), &caller.fs.namespace, Target::at(caller, HERE, target, 0)?);
    let source_path = || match source.0 != 0 && !text(caller, source)?.is_empty() {
        true => Target::at(caller, HERE, source, 0),
        false => Err(Errno::EINVAL),
    };
    if has(linux::MS_REMOUNT) && has(linux::MS_BIND) {
        context.set_mount_flags(namespace, target.path(), mount_flags(flags & !linux::MS_BIND)?)
    } else if has(linux::MS_REMOUNT) {
        mounts::remount(caller, target.path(), mount_flags(flags)?, &utf8(caller, data)?)
    } else if has(linux::MS_BIND) && phantom {
        let source =
            context.open(source_path()?.path(), OpenOptions { follow: true, ..OpenOptions::default() })?;
        if source.synthetic().is_some_and(|it| it.label().is_some() && !it.can_be_bound()) {
            return Err(Errno::EINVAL);
        }
        context.mount(namespace, &source, target.path(), MountFlags::empty(), true)
    } else if has(linux::MS_BIND) {
        // The new mount has the flags of the old, whatever is asked. `mount -o bind,ro` goes on to remount it.
        let source = source_path()?;
        context.bind_mount(namespace, source.path(), target.path(), has(linux::MS_REC))
    } else if let Some((flag, propagation)) = PROPAGATIONS.into_iter().find(|&(flag, _)| has(flag)) {
        require_only(flags, flag | linux::MS_REC | linux::MS_SILENT)?;
        context.set_propagation(namespace, target.path(), propagation, has(linux::MS_REC))
    } else if has(linux::MS_MOVE) {
        let source = source_path()?;
        context.move_mount(namespace, (source.path(), true), (target.path(), true))
    } else if kind.0 == 0 {
        Err(Errno::EINVAL)
    } else {
        let source = (source.0 != 0).then(|| utf8(caller, source)).transpose()?;
        let source = source.as_deref();
        let (type_name, data) = (&utf8(caller, kind)?, &utf8(caller, data)?);
        let new = NewMount { type_name, source, flags: mount_flags(flags)?, data, phantom };
        mounts::mount(caller, &new, target.path())
    }
}

/// Access times are `relatime` unless it asks otherwise, or is a remount that says nothing of them.
pub(super) fn mount_flags(flags: u32) -> Result<MountFlags> {
    const DECODED_HERE: u32 = linux::MS_REMOUNT | linux::MS_NOATIME | linux::MS_SILENT | linux::MS_REC;
    let mut own = MountFlags::from_bits(flags & !DECODED_HERE).ok_or(Errno::EINVAL)?;
    let is_noatime = flags & linux::MS_NOATIME != 0;
    if flags & linux::MS_REMOUNT != 0 && !is_noatime && !own.intersects(MountFlags::ACCESS_TIMES) {
        return Ok(own | MountFlags::SAME_ACCESS_TIMES);
    }
    own.set(MountFlags::RELATIME, !is_noatime && !own.contains(MountFlags::STRICTATIME));
    Ok(own)
}

/// A null pointer is the empty text.
fn text(caller: &Caller, text: Text) -> Result<alloc::vec::Vec<u8>> {
    if text.0 == 0 { Ok([].into()) } else { caller.read_string(text.0, linux::PATH_MAX as usize) }
}

fn utf8(caller: &Caller, at: Text) -> Result<String> {
    String::from_utf8(text(caller, at)?).map_err(|_| Errno::EINVAL)
}

pub fn umount2(caller: &mut Caller, target: Text, flags: u32) -> Result<()> {
    /// It ends the requests that wait for a server, and no file system here has one that can go away.
    const FORCE: u32 = 1;
    const DETACH: u32 = 2;
    const NO_FOLLOW: u32 = 8;
    require_only(flags, FORCE | DETACH | NO_FOLLOW)?;
    may_mount(caller)?;
    let target = Target::at(caller, HERE, target, 0)?;
    caller.context().unmount(&caller.fs.namespace, target.path(), flags & NO_FOLLOW == 0, flags & DETACH != 0)
}

pub fn pivot_root(caller: &mut Caller, new_root: Text, put_old: Text) -> Result<()> {
    namespace::pivot_root(
        caller,
        Target::at(caller, HERE, new_root, 0)?.path(),
        Target::at(caller, HERE, put_old, 0)?.path(),
    )
}
