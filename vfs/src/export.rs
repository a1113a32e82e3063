//! File handles: bytes that stand for a file whatever its name, for `name_to_handle_at` and `open_by_handle_at`.
//!
//! A handle is never trusted to load an inode. It is turned into names, which are looked up as any others. So it finds
//! only what the caller's version has, and the file is known by a path afterwards, as lists of changes need.

use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::{Ino, Kind};
use escrow_sync::{PAGE_SIZE, Ref, SpinLock, Weak, cond_resched, memory};
use escrow_txn::Call;

use crate::path::{MAX_DEPTH, ResolvedPath};
use crate::{Context, Handle, Inode, Listed, Mount, Position, Result};

/// The entries that a search lists at once.
const BATCH: usize = 64;
/// The hints that each new one checks, so that those of inodes that have gone cannot pile up.
const CHECKED_HINTS: usize = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FileId {
    pub ino: Ino,
    /// Tells it from earlier files of its number. It is 0 where numbers are used once, or no time of birth is kept.
    pub generation: u32,
}

/// The inodes of one superblock that handles were made of, for as long as they stay in memory.
#[derive(Default)]
pub(crate) struct Exported(SpinLock<Hints>);

#[derive(Default)]
struct Hints {
    inodes: BTreeMap<Ino, Weak<Inode>>,
    /// Where the checks go on.
    hand: Ino,
}

impl Exported {
    fn remember(&self, inode: &Ref<Inode>) -> Result<()> {
        memory::require(PAGE_SIZE).map_err(|_| Errno::ENOMEM)?;
        let Hints { inodes, hand } = &mut *self.0.lock();
        for _ in 0..CHECKED_HINTS {
            let Some((&ino, hint)) = inodes.range(*hand..).next().or(inodes.first_key_value()) else { break };
            *hand = ino.saturating_add(1);
            if hint.is_gone() {
                inodes.remove(&ino);
            }
        }
        inodes.insert(inode.ino, Ref::downgrade(inode));
        Ok(())
    }
}

impl Inode {
    fn file_id(&self) -> FileId {
        let is_dated = !self.sb.is_volatile() && self.sb.limits.nanoseconds;
        FileId {
            ino: self.ino,
            generation: if is_dated { self.born.nanoseconds ^ self.born.seconds as u32 } else { 0 },
        }
    }
}

impl Handle {
    /// `EOPNOTSUPP` if its number means nothing once it is closed.
    pub fn export(&self) -> Result<FileId> {
        if self.synthetic().is_some() || self.sb.is_remote() {
            return Err(Errno::EOPNOTSUPP);
        }
        self.sb.exported.remember(self).map(|()| self.file_id())
    }
}

/// A directory that a search is in.
struct Visit {
    dir: Handle,
    position: Ref<Position>,
    listed: Vec<Listed>,
}

impl Context<'_> {
    /// The file of that `id` on `mount`, with no check of permissions. `ESTALE` if it has no name there.
    pub fn find_exported(&self, mount: &Ref<Mount>, id: FileId) -> Result<Handle> {
        let (top, sb) = (Mount::root_path(mount), &mount.sb);
        let hint = sb.exported.0.lock().inodes.get(&id.ino).cloned();
        let found = match hint.and_then(|hint| hint.upgrade()).or_else(|| sb.inodes.get(id.ino).ok()) {
            _ if top.inode.synthetic().is_some() || sb.is_remote() => None,
            Some(inode) if inode.file_id() == id => match self.by_last_name(&top, inode)? {
                None => self.search(top, id.ino)?,
                found => found,
            },
            // A file in memory is never evicted.
            None if sb.is_volatile() => None,
            _ => self.search(top, id.ino)?,
        };
        let found = found.filter(|found| found.file_id() == id).ok_or(Errno::ESTALE)?;
        found.export().map(|_| found)
    }

    /// It enters no other mount.
    fn child(
        &self,
        call: &mut Call<'_>,
        dir: ResolvedPath,
        name: &[u8],
    ) -> escrow_txn::Result<Option<ResolvedPath>> {
        let Some(directory) = dir.inode.directory() else { return Ok(None) };
        let bound = self.vfs.look_up(call, &dir.inode, directory, name, true)?;
        Ok(bound.inode.map(|inode| ResolvedPath { mount: dir.mount, inode, dentry: bound.dentry }))
    }

    fn by_last_name(&self, top: &ResolvedPath, inode: Ref<Inode>) -> Result<Option<Handle>> {
        let hint = ResolvedPath { mount: top.mount.clone(), inode, dentry: None };
        let Some(path) = hint.path_within(&top.inode, self.view()) else { return Ok(None) };
        self.run(|call| {
            let mut found = top.clone();
            for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
                let Some(child) = self.child(call, found, name)? else { return Ok(None) };
                found = child;
            }
            Ok((found.inode.ino == hint.inode.ino).then(|| Handle::new(found)))
        })
    }

    /// Lists all below `top`, a piece at a time.
    fn search(&self, top: ResolvedPath, ino: Ino) -> Result<Option<Handle>> {
        let visit = |dir: Handle| Visit { position: Position::new(self, &dir), dir, listed: Vec::new() };
        if top.inode.ino == ino || !top.inode.is_directory() {
            return Ok((top.inode.ino == ino).then(|| Handle::new(top)));
        }
        let mut visits = vec![visit(Handle::new(top))];
        while let Some(Visit { dir, position, listed }) = visits.last_mut() {
            cond_resched();
            if listed.is_empty() {
                memory::require(BATCH * PAGE_SIZE).map_err(|_| Errno::ENOMEM)?;
                *listed = match self.list(dir, position, BATCH, |_| 1) {
                    Err(Errno::ENOENT) => Vec::new(),
                    outcome => outcome?,
                };
            }
            let Some(entry) = listed.pop() else {
                visits.pop();
                continue;
            };
            if matches!(&*entry.name, b"." | b"..") || entry.ino != ino && entry.kind != Kind::Directory {
                continue;
            }
            match self.run(|call| Ok(self.child(call, dir.path.clone(), &entry.name)?.map(Handle::new)))? {
                Some(child) if child.ino == ino => return Ok(Some(child)),
                Some(child) if child.is_directory() && visits.len() < MAX_DEPTH => visits.push(visit(child)),
                _ => {}
            }
        }
        Ok(None)
    }
}
