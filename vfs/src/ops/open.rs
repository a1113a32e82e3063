//! Getting a handle on an inode.

use escrow_abi::Errno;
use escrow_fs_api::{FileFlags, Kind};
use escrow_txn::{Call, Result};

use super::create::Naming;
use crate::inode::Access;
use crate::path::ResolvedPath;
use crate::{Context, Handle, Inode, MountFlags, NewNode, Path, Rights};

#[derive(Clone, Copy, Default)]
pub struct OpenOptions {
    /// Empty for a handle that only names the inode.
    pub rights: Rights,
    pub follow: bool,
    pub directory: bool,
    /// The mode to make it with, if it is absent.
    pub create: Option<u16>,
    pub exclusive: bool,
    pub truncate: bool,
    pub append: bool,
    /// The caller must own the file.
    pub no_access_time: bool,
}

impl Context<'_> {
    pub fn open(&self, path: Path<'_>, options: OpenOptions) -> crate::Result<Handle> {
        self.open_masked(path, options, 0)
    }

    /// With `umask` as for [`Context::create_masked`].
    pub fn open_masked(&self, path: Path<'_>, options: OpenOptions, umask: u16) -> crate::Result<Handle> {
        let (handle, truncate_outside) = self.run(|call| self.open_step(call, path, options, umask))?;
        if truncate_outside {
            self.set_size(&handle, 0)?;
        }
        Ok(handle)
    }

    /// Also says whether the file, which the transaction has left outside, is yet to be emptied.
    fn open_step(
        &self,
        call: &mut Call<'_>,
        path: Path<'_>,
        options: OpenOptions,
        umask: u16,
    ) -> Result<(Handle, bool)> {
        let exclusive = options.exclusive && options.create.is_some();
        let found = match options.create {
            Some(_) => self.find(call, path, options.follow && !exclusive && !path.has_trailing_slash())?,
            None => self.find_target(call, path, options.follow)?,
        };
        match (options.create, &found.inode, &found.dentry) {
            (Some(_), ..) if found.trailing_slash => return Err(Errno::EISDIR.into()),
            (Some(mode), None, Some(dentry)) => {
                let dir = (&*found.mount, &*found.dir);
                let mut handle = self.create_at(call, dir, Naming::As(dentry), NewNode::File, mode, umask)?;
                if !options.rights.contains(Rights::WRITE) {
                    handle.stop_writing();
                }
                return Ok((handle, false));
            }
            (_, Some(_), _) if exclusive => return Err(Errno::EEXIST.into()),
            (Some(_), Some(inode), _) => self.may_open_instead(call, &found.dir, inode)?,
            _ => {}
        }
        let path = found.into_path()?;
        let inode = &path.inode;
        let rights = options.rights | if options.truncate { Rights::WRITE } else { Rights::empty() };
        let writes = rights.contains(Rights::WRITE);
        match inode.kind {
            Kind::Directory if writes || options.create.is_some() => return Err(Errno::EISDIR.into()),
            Kind::Directory => {}
            _ if options.directory => return Err(Errno::ENOTDIR.into()),
            _ if rights.is_empty() => {}
            Kind::Symlink => return Err(Errno::ELOOP.into()),
            Kind::CharDevice | Kind::BlockDevice if !self.may_open_devices_on(&path) => {
                return Err(Errno::EACCES.into());
            }
            _ => {}
        }
        if !rights.is_empty() {
            self.require_on_mount(call, &path, rights)?;
        }
        if writes {
            inode.require_not_running()?;
        }
        if writes && !options.append {
            Inode::forbid(inode, call, FileFlags::APPEND_ONLY)?;
        }
        if options.no_access_time && !self.credentials.owns(&call.get(inode)?) {
            return Err(Errno::EPERM.into());
        }
        let is_writer = inode.kind == Kind::File && options.rights.contains(Rights::WRITE);
        let handle = Handle::with_access(path, is_writer);
        let truncates = options.truncate && handle.kind == Kind::File && handle.synthetic().is_none();
        let is_outside = truncates && self.for_data_of(&handle).live != self.live;
        if truncates && !is_outside {
            self.empty(call, &handle)?;
        }
        Ok((handle, is_outside))
    }

    /// A new file on the file system of `dir` that has no name, and may be linked later.
    pub fn open_unnamed(&self, dir: Path<'_>, mode: u16) -> crate::Result<Handle> {
        self.open_unnamed_masked(dir, mode, 0, false)
    }

    /// With `umask` as for [`Context::create_masked`]. An `exclusive` one can never be linked.
    pub fn open_unnamed_masked(
        &self,
        dir: Path<'_>,
        mode: u16,
        umask: u16,
        exclusive: bool,
    ) -> crate::Result<Handle> {
        self.create_unlinked(
            dir,
            if exclusive { Naming::Never(b"#") } else { Naming::MaybeLater },
            mode,
            umask,
        )
    }

    /// A file that can never be linked. `/proc` shows it as `name`, if its mount is the kernel's own.
    pub fn open_labelled(&self, dir: Path<'_>, name: &[u8], mode: u16) -> crate::Result<Handle> {
        self.create_unlinked(dir, Naming::Never(name), mode, 0)
    }

    fn create_unlinked(
        &self,
        dir: Path<'_>,
        naming: Naming<'_>,
        mode: u16,
        umask: u16,
    ) -> crate::Result<Handle> {
        self.run(|call| {
            let ResolvedPath { mount, inode: dir, .. } = self.resolve_path(call, dir, true)?;
            match dir.directory() {
                Some(_) => self.create_at(call, (&mount, &dir), naming, NewNode::File, mode, umask),
                None if dir.is_directory() => Err(Errno::EOPNOTSUPP.into()),
                None => Err(Errno::ENOTDIR.into()),
            }
        })
    }

    /// Opens for reading what `path` leads to outside the caller's transaction. Use the handle through
    /// [`Context::outside`], or it shows the transaction's changes to that file.
    pub fn open_committed(&self, path: Path<'_>, follow: bool) -> crate::Result<Handle> {
        self.outside().open(path, OpenOptions { rights: Rights::READ, follow, ..OpenOptions::default() })
    }

    /// A directory that the caller may enter.
    pub fn open_to_enter(&self, path: Path<'_>) -> crate::Result<Handle> {
        self.open(
            path,
            OpenOptions { rights: Rights::EXECUTE, follow: true, directory: true, ..OpenOptions::default() },
        )
    }

    /// A program that the caller may run, with its mode, owner and group at that same instant.
    pub fn open_to_execute(&self, path: Path<'_>, follow: bool) -> crate::Result<(Handle, u16, u32, u32)> {
        self.run(|call| {
            let path = self.resolve_path(call, path, follow)?;
            let inode = &path.inode;
            match inode.kind {
                Kind::File if self.may_execute_on(&path) && inode.synthetic().is_none() => {}
                Kind::Symlink => return Err(Errno::ELOOP.into()),
                _ => return Err(Errno::EACCES.into()),
            }
            self.require(call, inode, Rights::EXECUTE)?;
            let Access { mode, uid, gid, .. } = call.get(inode)?;
            Ok((Handle::to_execute(path), mode, uid, gid))
        })
    }

    pub fn access(&self, path: Path<'_>, follow: bool, rights: Rights) -> crate::Result<()> {
        self.run(|call| {
            let path = self.resolve_path(call, path, follow)?;
            if rights.contains(Rights::EXECUTE)
                && path.inode.kind == Kind::File
                && !self.may_execute_on(&path)
            {
                return Err(Errno::EACCES.into());
            }
            if rights.is_empty() { Ok(()) } else { self.require_on_mount(call, &path, rights) }
        })
    }

    /// Only the kernel's own nodes count on what a user namespace has mounted.
    fn may_open_devices_on(&self, path: &ResolvedPath) -> bool {
        let sb = &path.mount.sb;
        !path.mount.has_flag(MountFlags::NO_DEV, self.view()) && (sb.options.owner == 0 || sb.is_synthetic())
    }

    fn may_execute_on(&self, path: &ResolvedPath) -> bool {
        !path.mount.has_flag(MountFlags::NO_EXEC, self.view())
    }
}
