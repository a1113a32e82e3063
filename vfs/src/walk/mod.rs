//! The path walk: from the text of a path to a mount and a file on it.

mod found;

use alloc::borrow::Cow;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_sync::Ref;
use escrow_txn::{Call, Mode, Result};
pub(crate) use found::{Found, Last};

use crate::directory::Bound;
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

/// How a walk treats its last component.
#[derive(Clone, Copy)]
struct Intent {
    follows: bool,
    wants_dentry: bool,
    /// It is last in the caller's path too, and not only in the target of a link on the way.
    is_trailing: bool,
}

impl Context<'_> {
    /// Walks `path`, whose last name need not exist. Every name on the way is read, found or not.
    #[inline]
    pub(crate) fn find<'p>(&'p self, call: &mut Call<'_>, path: Path<'p>, follow: bool) -> Result<Found<'p>> {
        self.find_with(call, path, Intent { follows: follow, wants_dentry: true, is_trailing: true })
    }

    /// As `find`, for a call on what the path leads to, where a trailing slash follows a link.
    #[inline]
    pub(crate) fn find_target<'p>(
        &'p self,
        call: &mut Call<'_>,
        path: Path<'p>,
        follow: bool,
    ) -> Result<Found<'p>> {
        self.find(call, path, follow || path.has_trailing_slash())
    }

    /// As `find_target`, for a call that has no use for the dentry.
    #[inline]
    pub(crate) fn find_inode<'p>(
        &'p self,
        call: &mut Call<'_>,
        path: Path<'p>,
        follow: bool,
    ) -> Result<Found<'p>> {
        self.find_with(
            call,
            path,
            Intent { follows: follow || path.has_trailing_slash(), wants_dentry: false, is_trailing: true },
        )
    }

    #[inline]
    fn find_with<'p>(&'p self, call: &mut Call<'_>, path: Path<'p>, intent: Intent) -> Result<Found<'p>> {
        let mut found = Found::starting_in(path.start);
        match path.bytes {
            Some(bytes) => self.walk(call, &mut found, bytes, intent, &mut 0)?,
            None => {
                found.inode = Some(Ref::clone(path.start));
                found.dentry = path.start.path.dentry.as_ref().filter(|_| intent.wants_dentry).cloned();
            }
        }
        Ok(found)
    }

    #[inline]
    pub(crate) fn resolve(&self, call: &mut Call<'_>, path: Path<'_>, follow: bool) -> Result<Ref<Inode>> {
        self.find_inode(call, path, follow)?.existing()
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
        let mut found = self.find_inode(call, path, follow)?;
        let inode = found.existing()?;
        Mount::require_writable(found.last_mount(), call).map(|()| inode)
    }

    /// Walks `path` from `found.dir`.
    fn walk<'p>(
        &'p self,
        call: &mut Call<'_>,
        found: &mut Found<'p>,
        path: &[u8],
        intent: Intent,
        hops: &mut u32,
    ) -> Result<()> {
        if *path.first().ok_or(Errno::ENOENT)? == b'/' {
            self.confinement.refuse(Confinement::BENEATH, Errno::EXDEV)?;
            if *hops != 0 {
                self.confine_step(&found.mount, self.root.mount())?;
            }
            (found.dir, found.mount) = (Cow::Borrowed(&**self.root), Cow::Borrowed(self.root.mount()));
        }
        let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).peekable();
        while let Some(name) = names.next() {
            let is_last = names.peek().is_none();
            let intent = if is_last {
                intent
            } else {
                Intent { follows: true, wants_dentry: false, is_trailing: false }
            };
            match self.confinement.is_empty() {
                true => self.step(call, found, name, intent.wants_dentry)?,
                false => self.confined_step(call, found, name)?,
            }
            if let Some(link) = found.inode.take_if(|inode| inode.kind == Kind::Symlink && intent.follows) {
                if intent.is_trailing {
                    self.may_follow(call, &found.dir, &link)?;
                }
                self.follow(call, found, &link, intent, hops)?;
            }
            if is_last {
                found.trailing_slash |= path.ends_with(b"/");
                return Ok(());
            }
            found.descend()?;
            found.trailing_slash = false;
        }
        (found.dentry, found.inode, found.last) = (None, Some(Ref::clone(&found.dir)), Last::Fixed);
        Ok(())
    }

    #[cold]
    fn confined_step(&self, call: &mut Call<'_>, found: &mut Found<'_>, name: &[u8]) -> Result<()> {
        let from = found.dir_path();
        if name == b".." && from.is(&self.root.path) {
            self.confinement.refuse(Confinement::BENEATH, Errno::EXDEV)?;
        }
        self.step(call, found, name, true)?;
        self.confine_step(&from.mount, found.last_mount())
    }

    fn confine_step(&self, from: &Mount, to: &Mount) -> Result<()> {
        if from.id == to.id { Ok(()) } else { self.confinement.refuse(Confinement::ONE_MOUNT, Errno::EXDEV) }
    }

    #[inline(always)]
    fn step(
        &self,
        call: &mut Call<'_>,
        found: &mut Found<'_>,
        name: &[u8],
        wants_dentry: bool,
    ) -> Result<()> {
        let dir = &*found.dir;
        if !dir.is_directory() {
            return Err(Errno::ENOTDIR.into());
        }
        self.require(call, dir, Rights::EXECUTE)?;
        if call.transaction().is_some() {
            found.mount.note_walk_by_transaction();
        }
        (found.dentry, found.inode, found.last) = match (name, &dir.body) {
            (b".", _) => {
                (found.dentry, found.inode, found.last) = (None, Some(dir.clone()), Last::Dot);
                return Ok(());
            }
            (b"..", _) => return self.step_up(call, found),
            _ if name.len() > MAX_NAME => return Err(Errno::ENAMETOOLONG.into()),
            (_, Body::Directory(directory)) => {
                let mut wants_dentry = wants_dentry;
                loop {
                    let Bound { dentry, inode } =
                        self.vfs.look_up(call, dir, directory, name, wants_dentry)?;
                    // A mount covers one name of a file.
                    let needs_dentry =
                        |inode: &Ref<Inode>| inode.may_be_mountpoint() && !inode.is_directory();
                    if wants_dentry || !inode.as_ref().is_some_and(needs_dentry) {
                        break (dentry, inode, Last::Name);
                    }
                    wants_dentry = true;
                }
            }
            (_, Body::Synthetic { source, .. }) => {
                let inode = match source.lasting(self, name) {
                    Some(handle) => Ref::clone(&handle),
                    None => source.lookup(self, name)?.into_inode(&dir.sb, Some((dir, name))),
                };
                (None, Some(inode), Last::Fixed)
            }
            _ => return Err(Errno::ENOTDIR.into()),
        };
        if found.inode.as_ref().is_some_and(|inode| inode.may_be_mountpoint()) {
            self.enter_mounts(call, found)?;
        }
        Ok(())
    }

    /// Goes on to the root of the last mount that is stacked on what was found, if any is.
    fn enter_mounts(&self, call: &mut Call<'_>, found: &mut Found<'_>) -> Result<()> {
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
                return Ok(());
            }
        }
        let Some(inode) = &found.inode else { return Ok(()) };
        found.last_mount().require_uncovered(call, inode, found.dentry.as_ref())
    }

    /// `..`
    fn step_up(&self, call: &mut Call<'_>, found: &mut Found<'_>) -> Result<()> {
        let mut at = found.dir_path();
        let above = loop {
            if at.is(&self.root.path) {
                break found.dir_path();
            } else if !at.is_mount_root() {
                (at.inode, at.dentry) = (parent_of(call, &at.inode)?, None);
                // A directory may have been moved out from under the root of a bind mount.
                break at
                    .is_within(&at.mount.root.inode, view_of(call))
                    .then_some(at)
                    .ok_or(Errno::ENOENT)?;
            }
            let Some(covered) = call.get::<Attachment, _>(&at.mount)?.covered() else {
                break found.dir_path();
            };
            at = covered;
            require_fresh(call)?;
        };
        // A transaction has marked no name that a later mount here would claim, so it always looks.
        let may_be_covered = above.inode.may_be_mountpoint() || call.transaction().is_some();
        found.jump(above, Last::DotDot);
        if may_be_covered {
            self.enter_mounts(call, found)?;
            found.last = Last::DotDot;
        }
        Ok(())
    }

    fn follow<'p>(
        &'p self,
        call: &mut Call<'_>,
        found: &mut Found<'p>,
        link: &Inode,
        intent: Intent,
        hops: &mut u32,
    ) -> Result<()> {
        self.confinement.refuse(Confinement::NO_LINKS, Errno::ELOOP)?;
        *hops += 1;
        if *hops > MAX_SYMLINKS || found.last_mount().has_flag(MountFlags::NO_SYMFOLLOW, view_of(call)) {
            return Err(Errno::ELOOP.into());
        }
        // A link that is the root of a mount is followed from where that is mounted.
        found.entered = None;
        match &link.body {
            Body::Symlink(target) => self.walk(call, found, target, intent, hops),
            Body::Synthetic { source, .. } => match source.link(self)? {
                Link::Path(target) => self.walk(call, found, &target, intent, hops),
                Link::Direct(handle) => {
                    self.confinement.refuse(Confinement::NO_DIRECT_LINKS, Errno::ELOOP)?;
                    self.confinement.refuse(Confinement::SCOPED, Errno::EXDEV)?;
                    self.confine_step(&found.mount, handle.mount())?;
                    found.jump(handle.path.clone(), Last::Fixed);
                    Ok(())
                }
            },
            _ => Err(Errno::EINVAL.into()),
        }
    }

    pub fn read_link(&self, path: Path<'_>) -> crate::Result<Vec<u8>> {
        let (target, link) = self.run(|call| {
            let link = self.resolve_path(call, path, false)?;
            match &link.inode.body {
                Body::Symlink(target) => {
                    Ok((target.to_vec(), link.inode.sb.may_set_access_times().then(|| Handle::new(link))))
                }
                Body::Synthetic { source, .. } => match source.link(self)? {
                    Link::Path(target) => Ok((target, None)),
                    Link::Direct(handle) => Ok((self.name_of(call, &handle)?, None)),
                },
                _ => Err(Errno::EINVAL.into()),
            }
        })?;
        link.inspect(|link| self.note_access(link));
        Ok(target)
    }
}

/// The directory above `dir` on its superblock, of which it is not the root.
pub(crate) fn parent_of(call: &mut Call<'_>, dir: &Ref<Inode>) -> Result<Ref<Inode>> {
    let parent =
        |committed: &Location, shadow: Option<&Location>| shadow.unwrap_or(committed).parent.upgrade();
    call.view(dir, |_, _| Mode::Read, parent)?.ok_or(Errno::ENOENT.into())
}
