//! From a path to an open file of the right kind.

use alloc::boxed::Box;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_vfs::{Context, Events, Handle, OpenOptions, Path, Rights};
use spin::Once;

use super::{FileOps, OpenFile, OpenFlags, lease};
use crate::Result;
use crate::process::Caller;

/// Opens one kind of file whose data the VFS does not hold.
pub type Opener = fn(&Caller, &Handle, OpenFlags) -> Result<Box<dyn FileOps>>;

/// Indexed by [`Kind`].
static OPENERS: [Once<Opener>; 16] = [const { Once::new() }; 16];

/// The opener of [`Kind::File`] gets the files of synthetic file systems.
pub fn register_opener(kind: Kind, opener: Opener) {
    OPENERS[kind as usize].call_once(|| opener);
}

#[inline]
pub fn open(caller: &Caller, path: Path<'_>, flags: OpenFlags, mode: u16) -> Result<OpenFile> {
    open_in(caller, &caller.context(), path, flags, mode)
}

/// `context` is the caller's, perhaps with another root or a confinement.
#[inline]
pub fn open_in(
    caller: &Caller,
    context: &Context<'_>,
    path: Path<'_>,
    flags: OpenFlags,
    mode: u16,
) -> Result<OpenFile> {
    let kept_by_path = OpenFlags::PATH | OpenFlags::DIRECTORY | OpenFlags::NO_FOLLOW;
    let flags = if flags.contains(OpenFlags::PATH) { flags & kept_by_path } else { flags | OpenFlags::LARGE };
    // Before the file is made or truncated.
    let charge = OpenFile::charge(caller)?;
    let (follow, may_wait) =
        (!flags.contains(OpenFlags::NO_FOLLOW), !flags.contains(OpenFlags::NON_BLOCKING));
    let cuts =
        flags.contains(OpenFlags::TRUNCATE) && !flags.intersects(OpenFlags::EXCLUSIVE | OpenFlags::DIRECTORY);
    let _unleased =
        cuts.then(|| lease::break_for_truncate(caller, context, path, follow, may_wait)).transpose()?;
    let handle = find(context, path, flags, mode & 0o7777, caller.fs.umask)?;
    let ops = match handle.kind {
        _ if flags.contains(OpenFlags::PATH) => None,
        Kind::File if handle.synthetic().is_none() && !handle.sb.holds_objects => {
            lease::break_for_open(caller, &handle, flags.writes(), may_wait)?;
            None
        }
        Kind::Directory => None,
        kind => Some(OPENERS[kind as usize].get().ok_or(Errno::ENXIO)?(caller, &handle, flags)?),
    };
    if !flags.contains(OpenFlags::PATH) {
        context.report(&handle, Events::OPEN);
    }
    Ok(OpenFile::new(caller, handle, flags, ops).paid_with(charge))
}

/// A regular file as it is outside the caller's transaction, to read.
pub fn open_committed(caller: &Caller, path: Path<'_>) -> Result<OpenFile> {
    let handle = caller.context().open_committed(path, true)?;
    if !matches!(handle.kind, Kind::File | Kind::Directory) || handle.synthetic().is_some() {
        return Err(Errno::EINVAL);
    }
    let mut file = OpenFile::new(caller, handle, OpenFlags::LARGE, None);
    file.ignores_transaction = true;
    Ok(file)
}

/// A file of any kind as it is outside the caller's transaction, to look at.
pub fn find_committed(caller: &Caller, path: Path<'_>) -> Result<OpenFile> {
    let handle =
        caller.context().outside().open(path, OpenOptions { follow: false, ..OpenOptions::default() })?;
    let mut file = OpenFile::new(caller, handle, OpenFlags::PATH, None).paid_with(OpenFile::charge(caller)?);
    file.ignores_transaction = true;
    Ok(file)
}

fn find(context: &Context<'_>, path: Path<'_>, flags: OpenFlags, mode: u16, umask: u16) -> Result<Handle> {
    let has = |flag| flags.contains(flag);
    if has(OpenFlags::CREATE | OpenFlags::DIRECTORY) {
        return Err(Errno::EINVAL);
    } else if has(OpenFlags::UNNAMED) {
        return if has(OpenFlags::DIRECTORY) && flags.writes() {
            context.open_unnamed_masked(path, mode, umask, has(OpenFlags::EXCLUSIVE))
        } else {
            Err(Errno::EINVAL)
        };
    }
    let mut rights = Rights::empty();
    rights.set(Rights::READ, flags.reads() || has(OpenFlags::ACCESS));
    rights.set(Rights::WRITE, flags.intersects(OpenFlags::ACCESS));
    let options = OpenOptions {
        rights,
        follow: !has(OpenFlags::NO_FOLLOW),
        directory: has(OpenFlags::DIRECTORY),
        create: has(OpenFlags::CREATE).then_some(mode),
        exclusive: has(OpenFlags::EXCLUSIVE),
        truncate: has(OpenFlags::TRUNCATE),
        append: has(OpenFlags::APPEND),
        no_access_time: has(OpenFlags::NO_ACCESS_TIME),
    };
    context.open_masked(path, options, umask)
}
