//! The state of a path walk, which is also its result.

use alloc::borrow::Cow;

use escrow_abi::Errno;
use escrow_sync::Ref;
use escrow_txn::Result;

use crate::directory::Dentry;
use crate::path::ResolvedPath;
use crate::{Handle, Inode, Mount};

/// The kind of a path's last component.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Last {
    Name,
    MountPoint,
    Dot,
    DotDot,
    /// The root, an open file, or a synthetic node: nothing that can be made or removed.
    Fixed,
}

/// Where a walk has got to. It borrows its start, so most walks change no count of the root or of a mount.
pub(crate) struct Found<'p> {
    /// The directory that the last component was looked up in, and its mount.
    pub dir: Cow<'p, Ref<Inode>>,
    pub mount: Cow<'p, Ref<Mount>>,
    /// For [`Last::Name`], and for an open file or the root of a mount that has one.
    pub dentry: Option<Ref<Dentry>>,
    pub inode: Option<Ref<Inode>>,
    /// For [`Last::MountPoint`], the mount that `inode` is the root of.
    pub(super) entered: Option<Ref<Mount>>,
    pub last: Last,
    pub trailing_slash: bool,
}

impl<'p> Found<'p> {
    #[inline]
    pub(super) fn starting_in(start: &'p Handle) -> Self {
        let (dir, mount) = (Cow::Borrowed(&**start), Cow::Borrowed(start.mount()));
        Self {
            dir,
            mount,
            dentry: None,
            inode: None,
            entered: None,
            last: Last::Fixed,
            trailing_slash: false,
        }
    }

    /// Goes straight to `path`, by no name.
    pub(super) fn jump(&mut self, ResolvedPath { mount, inode, dentry }: ResolvedPath, last: Last) {
        (self.dir, self.mount) = (Cow::Owned(inode.clone()), Cow::Owned(mount));
        (self.dentry, self.inode, self.last) = (dentry, Some(inode), last);
    }

    /// Makes what was found the directory for the next component.
    #[inline]
    pub(super) fn descend(&mut self) -> Result<()> {
        self.dir = Cow::Owned(self.existing()?);
        if let Some(entered) = self.entered.take() {
            self.mount = Cow::Owned(entered);
        }
        Ok(())
    }

    pub(super) fn dir_path(&self) -> ResolvedPath {
        ResolvedPath { mount: Ref::clone(&self.mount), inode: Ref::clone(&self.dir), dentry: None }
    }

    pub fn is_directory(&self) -> bool {
        self.inode.as_ref().is_some_and(|inode| inode.is_directory())
    }

    /// That of `inode`.
    #[inline]
    pub fn last_mount(&self) -> &Ref<Mount> {
        self.entered.as_ref().unwrap_or(&self.mount)
    }

    #[inline]
    pub fn into_path(mut self) -> Result<ResolvedPath> {
        let inode = self.existing()?;
        let mount = self.entered.unwrap_or_else(|| self.mount.into_owned());
        Ok(ResolvedPath { mount, inode, dentry: self.dentry })
    }

    #[inline]
    pub fn existing(&mut self) -> Result<Ref<Inode>> {
        match self.inode.take() {
            Some(inode) if self.trailing_slash && !inode.is_directory() => Err(Errno::ENOTDIR.into()),
            Some(inode) => Ok(inode),
            None => Err(Errno::ENOENT.into()),
        }
    }
}
