//! A resolved path, which is a mount and a file on it, and the way back from one to its text.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{Ref, cond_resched};
use escrow_txn::{Call, Has, Result, Transaction, Value};

use crate::directory::Dentry;
use crate::inode::{Links, Location};
use crate::mount::{Attachment, Mountpoint, view_of};
use crate::{Context, Handle, Inode, Mount};

pub(crate) const MAX_PATH: usize = 4096;
/// No real tree is this deep. A walk up that gets so far has met renames or moves.
pub(crate) const MAX_DEPTH: usize = 1 << 16;

/// Linux's `struct path`.
#[derive(Clone)]
pub(crate) struct ResolvedPath {
    pub mount: Ref<Mount>,
    pub inode: Ref<Inode>,
    /// The name that it was found by. A directory has only one, and knows it.
    pub dentry: Option<Ref<Dentry>>,
}

/// How a climb reads: as part of a call, or with no mark as a transaction or an outsider sees things.
pub(crate) enum Reader<'c, 'a> {
    Call(&'c mut Call<'a>),
    View(Option<&'c Transaction>),
}

/// The names that a walk up the tree has passed, last first.
#[derive(Default)]
pub(crate) struct Climb {
    names: Vec<Arc<[u8]>>,
    length: usize,
    has_reached_top: bool,
}

impl Reader<'_, '_> {
    fn get<T: Value, O: Has<T>>(&mut self, object: &Ref<O>) -> Result<T> {
        match self {
            Self::Call(call) => call.get(object),
            Self::View(view) => Ok(object.versioned().glance(*view)),
        }
    }

    fn view(&self) -> Option<&Transaction> {
        match self {
            Self::Call(call) => view_of(call),
            Self::View(view) => *view,
        }
    }
}

impl Climb {
    fn is_too_long(&self) -> bool {
        self.length >= MAX_PATH
    }

    /// False once the path is longer than a call could name.
    fn push(&mut self, name: Arc<[u8]>) -> bool {
        self.length += name.len() + 1;
        self.names.extend((!self.is_too_long()).then_some(name));
        !self.is_too_long()
    }

    /// Goes up from `location`, within one superblock, to the first directory that `is_top`.
    fn from(
        mut location: Location,
        view: Option<&Transaction>,
        mut is_top: impl FnMut(&Inode) -> bool,
    ) -> Self {
        let mut climb = Self::default();
        while let Some(parent) = location.parent.upgrade().filter(|_| !climb.has_reached_top)
            && climb.push(location.name)
        {
            (climb.has_reached_top, location) = (is_top(&parent), parent.location.glance(view));
        }
        climb
    }

    /// One that is too long starts with `...`.
    pub fn join(&self) -> Vec<u8> {
        self.join_to(if self.is_too_long() { b"..." } else { b"" })
    }

    fn join_to(&self, top: &[u8]) -> Vec<u8> {
        let below = self.names.iter().rev().flat_map(|name| b"/".iter().chain(name.iter()));
        let path: Vec<u8> = top.strip_suffix(b"/").unwrap_or(top).iter().chain(below).copied().collect();
        if path.is_empty() { b"/".to_vec() } else { path }
    }
}

/// By the name that it was found by while that still leads to it, and otherwise by its last.
fn location_of(inode: &Ref<Inode>, dentry: Option<&Ref<Dentry>>, view: Option<&Transaction>) -> Location {
    match dentry {
        Some(dentry) if dentry.binding.glance(view).is(inode) => dentry.location(),
        _ => inode.location.glance(view),
    }
}

impl Mountpoint {
    pub fn path_within_superblock(&self, view: Option<&Transaction>) -> Vec<u8> {
        Climb::from(location_of(&self.inode, self.dentry.as_ref(), view), view, |_| false).join()
    }
}

impl ResolvedPath {
    pub fn mountpoint(&self) -> Mountpoint {
        Mountpoint { inode: self.inode.clone(), dentry: self.dentry.clone() }
    }

    #[inline]
    pub fn is(&self, other: &Self) -> bool {
        Ref::ptr_eq(&self.mount, &other.mount) && self.inode.is(&other.inode)
    }

    #[inline]
    pub fn is_mount_root(&self) -> bool {
        self.inode.is(&self.mount.root.inode)
    }

    /// The mount that it is the root of, or `EINVAL`.
    pub fn into_mount(self) -> Result<Ref<Mount>> {
        if self.is_mount_root() { Ok(self.mount) } else { Err(Errno::EINVAL.into()) }
    }

    /// Whether it is `top` or lies below it, on their one superblock. It leaves no mark.
    pub fn is_within(&self, top: &Inode, view: Option<&Transaction>) -> bool {
        if self.inode.is(top) || top.sb.is_root(top) {
            return true;
        }
        let parent = location_of(&self.inode, self.dentry.as_ref(), view).parent.upgrade();
        let above = core::iter::successors(parent, |dir| dir.location.glance(view).parent.upgrade());
        above.take(MAX_DEPTH).inspect(|_| cond_resched()).any(|dir| dir.is(top))
    }

    /// Its path from `top`, on their one superblock, if it has one that a call could name.
    pub fn path_within(&self, top: &Inode, view: Option<&Transaction>) -> Option<Vec<u8>> {
        if self.inode.is(top) {
            return Some(b"/".into());
        }
        let climb =
            Climb::from(location_of(&self.inode, self.dentry.as_ref(), view), view, |dir| dir.is(top));
        climb.has_reached_top.then(|| climb.join())
    }

    /// Goes up across mounts, to `top` or else as far as it can.
    pub fn climb(mut self, reader: &mut Reader<'_, '_>, top: Option<&Self>) -> Result<Climb> {
        let mut climb = Climb::default();
        for _ in 0..MAX_DEPTH {
            if top.is_some_and(|top| self.is(top)) {
                climb.has_reached_top = true;
                break;
            } else if self.is_mount_root() {
                let Some(covered) = reader.get::<Attachment, _>(&self.mount)?.covered() else { break };
                self = covered;
                cond_resched();
                continue;
            }
            let location = match self.inode.is_directory() {
                true => reader.get(&self.inode)?,
                false => location_of(&self.inode, self.dentry.as_ref(), reader.view()),
            };
            let Some(parent) = location.parent.upgrade().filter(|_| climb.push(location.name)) else { break };
            (self.inode, self.dentry) = (parent, None);
        }
        Ok(climb)
    }
}

impl Inode {
    /// The committed path, for a report: see [`Inode::mounted_at`]. One that is longer than a call could name starts
    /// with `...`.
    pub(crate) fn committed_path(&self) -> Vec<u8> {
        self.mounted_at(None).unwrap_or_else(|| {
            let mut top = None;
            let climb = Climb::from(self.location.glance(None), None, |dir| {
                top = dir.mounted_at(None);
                top.is_some()
            });
            top.map_or_else(|| climb.join(), |top| climb.join_to(&top))
        })
    }
}

impl Context<'_> {
    /// The path of a directory, as for `getcwd`. `ENOENT` if it is removed or out of the caller's reach.
    pub fn directory_path(&self, dir: &Handle) -> crate::Result<Vec<u8>> {
        self.run(|call| {
            let (Links(links), climb) = (call.get(dir)?, self.climb_to_root(call, dir)?);
            if links != 0 && climb.has_reached_top { Ok(climb.join()) } else { Err(Errno::ENOENT.into()) }
        })
    }

    /// What `/proc` shows for an open file.
    pub fn display_name(&self, handle: &Handle) -> crate::Result<Vec<u8>> {
        self.run(|call| self.name_of(call, handle))
    }

    pub(crate) fn name_of(&self, call: &mut Call<'_>, handle: &Handle) -> Result<Vec<u8>> {
        if let Some(label) = handle.synthetic().and_then(|source| source.label()) {
            return Ok(label);
        }
        // The check of the call covers the name of a file, which the climb reads with no mark.
        let name = call.peek(handle, |location: &Location, _| location.name.clone());
        let is_anonymous = handle.mount().is_internal();
        let mut path =
            if is_anonymous { [b"/", &*name].concat() } else { self.climb_to_root(call, handle)?.join() };
        if call.peek(handle, |committed: &Links, shadow| shadow.unwrap_or(committed).0) == 0 {
            path.extend_from_slice(b" (deleted)");
        }
        Ok(path)
    }

    fn climb_to_root(&self, call: &mut Call<'_>, from: &Handle) -> Result<Climb> {
        let climb = from.path.clone().climb(&mut Reader::Call(call), Some(&self.root.path))?;
        if climb.is_too_long() { Err(Errno::ENAMETOOLONG.into()) } else { Ok(climb) }
    }
}
