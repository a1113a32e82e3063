//! From a path to an inode, and back.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_sync::Ref;
use escrow_txn::{Call, Mode, Result};

use crate::directory::{Binding, Dentry};
use crate::inode::{Body, Links, Location};
use crate::{Context, Handle, Inode, Link, Rights};

const MAX_NAME: usize = 255;
const MAX_SYMLINKS: u32 = 40;
pub(crate) const MAX_PATH: usize = 4096;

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
    /// The directory that the last component was looked up in.
    pub dir: Ref<Inode>,
    /// For [`Last::Name`] and [`Last::MountPoint`], and for an open file that has one.
    pub dentry: Option<Ref<Dentry>>,
    pub inode: Option<Ref<Inode>>,
    pub last: Last,
    pub trailing_slash: bool,
}

impl Found {
    fn at(inode: Ref<Inode>, last: Last) -> Self {
        Self { dir: inode.clone(), dentry: None, inode: Some(inode), last, trailing_slash: false }
    }

    fn at_handle(handle: &Handle) -> Self {
        Self { dentry: handle.dentry.clone(), ..Self::at(Ref::clone(handle), Last::Fixed) }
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
            Some(bytes) => self.walk(call, path.start, bytes, follow, &mut 0),
            None => Ok(Found::at_handle(path.start)),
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

    fn walk(
        &self,
        call: &mut Call<'_>,
        start: &Ref<Inode>,
        path: &[u8],
        follow: bool,
        hops: &mut u32,
    ) -> Result<Found> {
        let mut dir = match path.first() {
            None => return Err(Errno::ENOENT.into()),
            Some(b'/') => {
                self.confinement.refuse(Confinement::BENEATH, Errno::EXDEV)?;
                if *hops != 0 {
                    self.confine_step(start, Some(self.root))?;
                }
                self.root.clone()
            }
            Some(_) => start.clone(),
        };
        let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).peekable();
        while let Some(name) = names.next() {
            let is_last = names.peek().is_none();
            let mut found = match self.confinement.is_empty() {
                true => self.step(call, dir, name, is_last)?,
                false => self.confined_step(call, dir, name)?,
            };
            if let Some(link) = found.inode.as_ref().filter(|inode| inode.kind == Kind::Symlink)
                && (follow || !is_last)
            {
                found = self.follow(call, &found.dir, link, hops)?;
            }
            if is_last {
                found.trailing_slash |= path.ends_with(b"/");
                return Ok(found);
            }
            dir = found.existing()?;
        }
        Ok(Found::at(dir, Last::Fixed))
    }

    #[cold]
    fn confined_step(&self, call: &mut Call<'_>, dir: Ref<Inode>, name: &[u8]) -> Result<Found> {
        if name == b".." && Ref::ptr_eq(&dir, self.root) {
            self.confinement.refuse(Confinement::BENEATH, Errno::EXDEV)?;
        }
        let found = self.step(call, dir.clone(), name, true)?;
        self.confine_step(&dir, found.inode.as_ref()).map(|()| found)
    }

    fn confine_step(&self, from: &Inode, to: Option<&Ref<Inode>>) -> Result<()> {
        let stays = to.is_none_or(|to| Arc::ptr_eq(&from.sb, &to.sb));
        if stays { Ok(()) } else { self.confinement.refuse(Confinement::ONE_MOUNT, Errno::EXDEV) }
    }

    #[inline]
    fn step(&self, call: &mut Call<'_>, dir: Ref<Inode>, name: &[u8], is_last: bool) -> Result<Found> {
        if !dir.is_directory() {
            return Err(Errno::ENOTDIR.into());
        }
        self.require(call, &dir, Rights::EXECUTE)?;
        match (name, &dir.body) {
            (b".", _) => Ok(Found::at(dir, Last::Dot)),
            (b"..", _) => Ok(Found::at(self.parent(call, dir)?, Last::DotDot)),
            _ if name.len() > MAX_NAME => Err(Errno::ENAMETOOLONG.into()),
            (_, Body::Directory(directory)) => {
                let bound = self.vfs.look_up(call, &dir, directory, name, is_last)?;
                let last = if bound.is_mounted { Last::MountPoint } else { Last::Name };
                Ok(Found { dir, dentry: bound.dentry, inode: bound.inode, last, trailing_slash: false })
            }
            (_, Body::Synthetic { source, .. }) => {
                let inode = match source.lasting(self, name) {
                    Some(handle) => Ref::clone(&handle),
                    None => source.lookup(self, name)?.into_inode(&dir.sb, Some((&dir, name))),
                };
                Ok(Found { dir, dentry: None, inode: Some(inode), last: Last::Fixed, trailing_slash: false })
            }
            _ => Err(Errno::ENOTDIR.into()),
        }
    }

    pub(crate) fn parent(&self, call: &mut Call<'_>, dir: Ref<Inode>) -> Result<Ref<Inode>> {
        if Ref::ptr_eq(&dir, self.root) {
            return Ok(dir);
        }
        let parent =
            |committed: &Location, shadow: Option<&Location>| shadow.unwrap_or(committed).parent.upgrade();
        match call.view(&dir, |_, _| Mode::Read, parent)? {
            Some(parent) => Ok(parent),
            None if dir.sb.is_root(&dir) => Ok(dir),
            None => Err(Errno::ENOENT.into()),
        }
    }

    fn follow(&self, call: &mut Call<'_>, dir: &Ref<Inode>, link: &Inode, hops: &mut u32) -> Result<Found> {
        self.confinement.refuse(Confinement::NO_LINKS, Errno::ELOOP)?;
        *hops += 1;
        if *hops > MAX_SYMLINKS {
            return Err(Errno::ELOOP.into());
        }
        match &link.body {
            Body::Symlink(target) => self.walk(call, dir, target, true, hops),
            Body::Synthetic { source, .. } => match source.link(self)? {
                Link::Path(target) => self.walk(call, dir, &target, true, hops),
                Link::Direct(handle) => {
                    self.confinement.refuse(Confinement::NO_DIRECT_LINKS, Errno::ELOOP)?;
                    self.confinement.refuse(Confinement::SCOPED, Errno::EXDEV)?;
                    self.confine_step(dir, Some(&handle)).map(|()| Found::at_handle(&handle))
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

    /// The path of a directory, as for `getcwd`. `ENOENT` if it is removed or out of the caller's reach.
    pub fn directory_path(&self, dir: &Handle) -> crate::Result<Vec<u8>> {
        self.run(|call| {
            let Links(links) = call.get(dir)?;
            self.path_below(call, dir, Vec::new())?.filter(|_| links != 0).ok_or(Errno::ENOENT.into())
        })
    }

    /// What `/proc` shows for an open file.
    pub fn display_name(&self, handle: &Handle) -> crate::Result<Vec<u8>> {
        self.run(|call| self.name_of(call, handle))
    }

    fn name_of(&self, call: &mut Call<'_>, handle: &Handle) -> Result<Vec<u8>> {
        if let Some(label) = handle.synthetic().and_then(|source| source.label()) {
            return Ok(label);
        }
        let leads_here = |committed: &Binding, shadow: Option<&Binding>| matches!(shadow.unwrap_or(committed), Binding::Inode(inode) if Ref::ptr_eq(inode, handle));
        let location = match &handle.dentry {
            Some(dentry) if call.peek(dentry, leads_here) => dentry.location(),
            _ => call.peek(handle, |committed: &Location, shadow| shadow.unwrap_or(committed).clone()),
        };
        let path = match location.parent.upgrade() {
            Some(parent) if !Ref::ptr_eq(handle, self.root) => {
                self.path_below(call, &parent, alloc::vec![location.name])?
            }
            _ => None,
        };
        let mut path = path.unwrap_or_else(|| b"/".to_vec());
        if call.peek(handle, |committed: &Links, shadow| shadow.unwrap_or(committed).0) == 0 {
            path.extend_from_slice(b" (deleted)");
        }
        Ok(path)
    }

    /// The path of `dir` followed by `names`, last first. `None` if `dir` is not below the caller's root.
    fn path_below(
        &self,
        call: &mut Call<'_>,
        dir: &Ref<Inode>,
        mut names: Vec<Arc<[u8]>>,
    ) -> Result<Option<Vec<u8>>> {
        let (mut dir, mut length) = (dir.clone(), 0);
        while !Ref::ptr_eq(&dir, self.root) {
            let location: Location = call.get(&dir)?;
            let Some(parent) = location.parent.upgrade() else { return Ok(None) };
            length += location.name.len() + 1;
            if length >= MAX_PATH {
                return Err(Errno::ENAMETOOLONG.into());
            }
            names.push(location.name);
            dir = parent;
        }
        Ok(Some(join_reversed(&names)))
    }
}

pub(crate) fn join_reversed(names: &[Arc<[u8]>]) -> Vec<u8> {
    let path: Vec<u8> = names.iter().rev().flat_map(|name| b"/".iter().chain(name.iter())).copied().collect();
    if path.is_empty() { b"/".to_vec() } else { path }
}
