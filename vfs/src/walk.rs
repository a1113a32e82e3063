//! The path walk: from the text of a path to a mount and a file on it.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_sync::Ref;
use escrow_txn::{Call, Mode, Result};

use crate::directory::Dentry;
use crate::inode::{Body, Location};
use crate::mount::{Attachment, require_fresh, view_of};
use crate::path::ResolvedPath;
use crate::{Context, Handle, Inode, Link, Mount, MountFlags, Rights};

const MAX_NAME: usize = 255;
const MAX_SYMLINKS: u32 = 40;

bitflags::bitflags! {
    /// What a walk may not do. The values are those of `openat2`.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Confinement: u64 {
        const ONE_MOUNT = 0x1;
        /// A [`Link::Direct`] is refused.
        const NO_DIRECT_LINKS = 0x2;
        const NO_LINKS = 0x4;
        /// Naming the context's root, or its parent, is refused.
        const BENEATH = 0x8;
        /// Nothing may lead out of the context's root.
        const IN_ROOT = 0x10;
    }
}

impl Confinement {
    pub const SCOPED: Self = Self::BENEATH.union(Self::IN_ROOT);

    #[inline]
    fn refuse(self, any_of: Self, errno: Errno) -> Result<()> {
        if self.intersects(any_of) { Err(errno.into()) } else { Ok(()) }
    }
}

#[derive(Clone, Copy)]
pub struct Path<'a> {
    /// Where a relative path starts.
    pub start: &'a Handle,
    /// `None` means `start` itself, as for a call on a descriptor.
    pub bytes: Option<&'a [u8]>,
}

impl<'a> Path<'a> {
    pub fn new(start: &'a Handle, bytes: &'a [u8]) -> Self {
        Self { start, bytes: Some(bytes) }
    }

    pub fn of(handle: &'a Handle) -> Self {
        Self { start: handle, bytes: None }
    }

    pub(crate) fn has_trailing_slash(&self) -> bool {
        self.bytes.is_some_and(|bytes| bytes.ends_with(b"/"))
    }
}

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

/// Where a walk ended.
pub(crate) struct Found {
    /// The directory that the last component was looked up in, and its mount.
    pub dir: Ref<Inode>,
    pub mount: Ref<Mount>,
    /// For [`Last::Name`], and for an open file or the root of a mount that has one.
    pub dentry: Option<Ref<Dentry>>,
    pub inode: Option<Ref<Inode>>,
    /// For [`Last::MountPoint`], the mount that `inode` is the root of.
    entered: Option<Ref<Mount>>,
    pub last: Last,
    pub trailing_slash: bool,
}

impl Found {
    fn at(ResolvedPath { mount, inode, dentry }: ResolvedPath, last: Last) -> Self {
        Self {
            dir: inode.clone(),
            mount,
            dentry,
            inode: Some(inode),
            entered: None,
            last,
            trailing_slash: false,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.inode.as_ref().is_some_and(|inode| inode.is_directory())
    }

    /// That of `inode`.
    #[inline]
    fn last_mount(&self) -> &Ref<Mount> {
        self.entered.as_ref().unwrap_or(&self.mount)
    }

    #[inline]
    pub fn into_path(mut self) -> Result<ResolvedPath> {
        let inode = self.existing()?;
        Ok(ResolvedPath { mount: self.entered.unwrap_or(self.mount), inode, dentry: self.dentry })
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

impl Context<'_> {
    /// Walks `path`, whose last name need not exist. Every name on the way is read, found or not.
    #[inline]
    pub(crate) fn find(&self, call: &mut Call<'_>, path: Path<'_>, follow: bool) -> Result<Found> {
        match path.bytes {
            Some(bytes) => self.walk(call, (path.start.mount(), path.start), bytes, follow, &mut 0),
            None => Ok(Found::at(path.start.path.clone(), Last::Fixed)),
        }
    }

    /// As `find`, for a call on what the path leads to, where a trailing slash follows a link.
    #[inline]
    pub(crate) fn find_target(&self, call: &mut Call<'_>, path: Path<'_>, follow: bool) -> Result<Found> {
        self.find(call, path, follow || path.has_trailing_slash())
    }

    #[inline]
    pub(crate) fn resolve(&self, call: &mut Call<'_>, path: Path<'_>, follow: bool) -> Result<Ref<Inode>> {
        self.find_target(call, path, follow)?.existing()
    }

    #[inline]
    pub(crate) fn resolve_path(
        &self,
        call: &mut Call<'_>,
        path: Path<'_>,
        follow: bool,
    ) -> Result<ResolvedPath> {
        self.find_target(call, path, follow)?.into_path()
    }

    /// As `resolve`, for a call that changes the inode. `EROFS` on a read-only mount.
    pub(crate) fn resolve_to_change(
        &self,
        call: &mut Call<'_>,
        path: Path<'_>,
        follow: bool,
    ) -> Result<Ref<Inode>> {
        let ResolvedPath { mount, inode, .. } = self.resolve_path(call, path, follow)?;
        Mount::require_writable(&mount, call).map(|()| inode)
    }

    fn walk<'s>(
        &'s self,
        call: &mut Call<'_>,
        mut start: (&'s Ref<Mount>, &'s Ref<Inode>),
        path: &[u8],
        follow: bool,
        hops: &mut u32,
    ) -> Result<Found> {
        if *path.first().ok_or(Errno::ENOENT)? == b'/' {
            self.confinement.refuse(Confinement::BENEATH, Errno::EXDEV)?;
            if *hops != 0 {
                self.confine_step(start.0, self.root.mount())?;
            }
            start = (self.root.mount(), self.root);
        }
        let (mut mount, mut dir) = (start.0.clone(), start.1.clone());
        let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).peekable();
        while let Some(name) = names.next() {
            let is_last = names.peek().is_none();
            let mut found = match self.confinement.is_empty() {
                true => self.step(call, mount, dir, name, is_last)?,
                false => self.confined_step(call, ResolvedPath { mount, inode: dir, dentry: None }, name)?,
            };
            if let Some(link) = found.inode.as_ref().filter(|inode| inode.kind == Kind::Symlink)
                && (follow || !is_last)
            {
                found = self.follow(call, &found, link, hops)?;
            }
            if is_last {
                found.trailing_slash |= path.ends_with(b"/");
                return Ok(found);
            }
            ResolvedPath { mount, inode: dir, .. } = found.into_path()?;
        }
        Ok(Found::at(ResolvedPath { mount, inode: dir, dentry: None }, Last::Fixed))
    }

    #[cold]
    fn confined_step(&self, call: &mut Call<'_>, from: ResolvedPath, name: &[u8]) -> Result<Found> {
        if name == b".." && from.is(&self.root.path) {
            self.confinement.refuse(Confinement::BENEATH, Errno::EXDEV)?;
        }
        let found = self.step(call, from.mount.clone(), from.inode, name, true)?;
        self.confine_step(&from.mount, found.last_mount()).map(|()| found)
    }

    fn confine_step(&self, from: &Mount, to: &Mount) -> Result<()> {
        if from.id == to.id { Ok(()) } else { self.confinement.refuse(Confinement::ONE_MOUNT, Errno::EXDEV) }
    }

    #[inline]
    fn step(
        &self,
        call: &mut Call<'_>,
        mount: Ref<Mount>,
        dir: Ref<Inode>,
        name: &[u8],
        is_last: bool,
    ) -> Result<Found> {
        if !dir.is_directory() {
            return Err(Errno::ENOTDIR.into());
        }
        self.require(call, &dir, Rights::EXECUTE)?;
        if call.transaction().is_some() {
            mount.note_walk_by_transaction();
        }
        let (dentry, inode, last) = match (name, &dir.body) {
            (b".", _) => return Ok(Found::at(ResolvedPath { mount, inode: dir, dentry: None }, Last::Dot)),
            (b"..", _) => return self.step_up(call, ResolvedPath { mount, inode: dir, dentry: None }),
            _ if name.len() > MAX_NAME => return Err(Errno::ENAMETOOLONG.into()),
            (_, Body::Directory(directory)) => {
                let bound = self.vfs.look_up(call, &dir, directory, name, is_last)?;
                (bound.dentry, bound.inode, Last::Name)
            }
            (_, Body::Synthetic { source, .. }) => {
                let inode = match source.lasting(self, name) {
                    Some(handle) => Ref::clone(&handle),
                    None => source.lookup(self, name)?.into_inode(&dir.sb, Some((&dir, name))),
                };
                (None, Some(inode), Last::Fixed)
            }
            _ => return Err(Errno::ENOTDIR.into()),
        };
        let mut found = Found { dir, mount, dentry, inode, entered: None, last, trailing_slash: false };
        if found.inode.as_ref().is_some_and(|inode| inode.may_be_mountpoint()) {
            self.enter_mounts(call, &mut found)?;
        }
        Ok(found)
    }

    /// Goes on to the root of the last mount that is stacked on what was found, if any is.
    fn enter_mounts(&self, call: &mut Call<'_>, found: &mut Found) -> Result<()> {
        while let Some(inode) = &found.inode
            && let Some(child) =
                self.vfs.mount_table.lookup(call, found.last_mount(), inode, found.dentry.as_ref())?
        {
            let is_top = !child.root.inode.may_be_mountpoint();
            (found.inode, found.dentry) = (Some(child.root.inode.clone()), child.root.dentry.clone());
            found.last = Last::MountPoint;
            if call.transaction().is_some() {
                child.note_walk_by_transaction();
            }
            if found.entered.replace(child).is_some() {
                require_fresh(call)?;
            }
            if is_top {
                break;
            }
        }
        Ok(())
    }

    /// `..`
    fn step_up(&self, call: &mut Call<'_>, from: ResolvedPath) -> Result<Found> {
        let mut at = from.clone();
        let above = loop {
            if at.is(&self.root.path) {
                break from;
            } else if !at.is_mount_root() {
                at.inode = parent_of(call, &at.inode)?;
                // A directory may have been moved out from under the root of a bind mount.
                let is_connected = at.is_within(&at.mount.root.inode, view_of(call));
                break is_connected.then_some(ResolvedPath { dentry: None, ..at }).ok_or(Errno::ENOENT)?;
            }
            let Some(covered) = call.get::<Attachment, _>(&at.mount)?.covered() else { break from };
            at = covered;
            require_fresh(call)?;
        };
        // A transaction has marked no name that a later mount here would claim, so it always looks.
        let may_be_covered = above.inode.may_be_mountpoint() || call.transaction().is_some();
        let mut found = Found::at(above, Last::DotDot);
        if may_be_covered {
            self.enter_mounts(call, &mut found)?;
        }
        Ok(Found { last: Last::DotDot, ..found })
    }

    fn follow(&self, call: &mut Call<'_>, found: &Found, link: &Inode, hops: &mut u32) -> Result<Found> {
        self.confinement.refuse(Confinement::NO_LINKS, Errno::ELOOP)?;
        *hops += 1;
        if *hops > MAX_SYMLINKS || found.mount.flags(view_of(call)).contains(MountFlags::NO_SYMFOLLOW) {
            return Err(Errno::ELOOP.into());
        }
        let dir = (&found.mount, &found.dir);
        match &link.body {
            Body::Symlink(target) => self.walk(call, dir, target, true, hops),
            Body::Synthetic { source, .. } => match source.link(self)? {
                Link::Path(target) => self.walk(call, dir, &target, true, hops),
                Link::Direct(handle) => {
                    self.confinement.refuse(Confinement::NO_DIRECT_LINKS, Errno::ELOOP)?;
                    self.confinement.refuse(Confinement::SCOPED, Errno::EXDEV)?;
                    self.confine_step(&found.mount, handle.mount())?;
                    Ok(Found::at(handle.path.clone(), Last::Fixed))
                }
            },
            _ => Err(Errno::EINVAL.into()),
        }
    }

    pub fn read_link(&self, path: Path<'_>) -> crate::Result<Vec<u8>> {
        self.run(|call| match &self.resolve(call, path, false)?.body {
            Body::Symlink(target) => Ok(target.to_vec()),
            Body::Synthetic { source, .. } => match source.link(self)? {
                Link::Path(target) => Ok(target),
                Link::Direct(handle) => self.name_of(call, &handle),
            },
            _ => Err(Errno::EINVAL.into()),
        })
    }
}

/// The directory above `dir` on its superblock, of which it is not the root.
pub(crate) fn parent_of(call: &mut Call<'_>, dir: &Ref<Inode>) -> Result<Ref<Inode>> {
    let parent =
        |committed: &Location, shadow: Option<&Location>| shadow.unwrap_or(committed).parent.upgrade();
    call.view(dir, |_, _| Mode::Read, parent)?.ok_or(Errno::ENOENT.into())
}
