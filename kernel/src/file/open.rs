//! From a path to an open file of the right kind.

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_vfs::{Context, Events, Handle, OpenOptions, Path, Rights};

use super::{OpenFile, OpenFlags};
use crate::Result;
use crate::fs::{devfs, procfs};
use crate::ipc::pipe;
use crate::process::Caller;

impl Caller {
    pub fn open(&self, path: Path<'_>, flags: OpenFlags, mode: u16) -> Result<OpenFile> {
        self.open_in(&self.context(), path, flags, mode)
    }

    /// `context` is the caller's, perhaps with another root or a confinement.
    pub fn open_in(
        &self,
        context: &Context<'_>,
        path: Path<'_>,
        flags: OpenFlags,
        mode: u16,
    ) -> Result<OpenFile> {
        let kept_by_path = OpenFlags::PATH | OpenFlags::DIRECTORY | OpenFlags::NO_FOLLOW;
        let flags =
            if flags.contains(OpenFlags::PATH) { flags & kept_by_path } else { flags | OpenFlags::LARGE };
        // Before the file is made or truncated.
        let charge = self.charge_for_open_file()?;
        let handle = find(context, path, flags, mode & 0o7777, self.place.umask)?;
        let stream = match handle.kind {
            _ if flags.contains(OpenFlags::PATH) => None,
            Kind::File if handle.synthetic().is_some() => Some(procfs::open(self, &handle, flags)?),
            Kind::File | Kind::Directory => None,
            Kind::Fifo => Some(pipe::open_fifo(self, &handle, flags)?),
            Kind::CharDevice => Some(devfs::open(self, &handle, flags)?),
            Kind::BlockDevice | Kind::Socket | Kind::Symlink => return Err(Errno::ENXIO),
        };
        if !flags.contains(OpenFlags::PATH) {
            context.report(&handle, Events::OPEN);
        }
        Ok(OpenFile::new(self, handle, flags, stream).paid_with(charge))
    }

    /// A regular file as it is outside the caller's transaction, to read.
    pub fn open_committed(&self, path: Path<'_>) -> Result<OpenFile> {
        let handle = self.context().open_committed(path, true)?;
        if !matches!(handle.kind, Kind::File | Kind::Directory) || handle.synthetic().is_some() {
            return Err(Errno::EINVAL);
        }
        let mut file = OpenFile::new(self, handle, OpenFlags::LARGE, None);
        file.ignores_transaction = true;
        Ok(file)
    }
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
    };
    context.open_masked(path, options, umask)
}
