//! Gives one path the state that a record has for it.

use std::collections::{HashMap, VecDeque};
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{DirEntryExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, UTIME_OMIT, XattrFlags};

use super::format::{DATA, State};
use crate::data;
use crate::node::{Node, Side};
use crate::text::printable;

pub struct Restorer {
    record: PathBuf,
    /// For each old inode, how many of its names the transaction took away.
    pub lost_names: HashMap<(u64, u64), u64>,
    /// For each old inode with several names, the number that it has now and where it was last seen.
    restored: HashMap<(u64, u64), (u64, PathBuf)>,
}

impl State {
    /// Whether `path`, where `now` is, has this state, apart from its times.
    pub fn is_at(&self, path: &Path, now: &Node) -> io::Result<bool> {
        Ok(self.node.is_like(now)
            && (!now.is_file() || self.hash == Some(data::hash(&Side::Own.open(path)?)?)))
    }
}

impl Restorer {
    pub fn new(record: PathBuf) -> Self {
        Self { record, lost_names: HashMap::new(), restored: HashMap::new() }
    }

    /// Nothing is at `path`. A folder gets its attributes later, since they may forbid filling it.
    pub fn create(&mut self, path: &Path, state: &State) -> Result<()> {
        let node = &state.node;
        if node.is_dir() {
            return Ok(rustix::fs::mkdir(path, Mode::RWXU)?);
        }
        if let Some(other_name) = self.other_name(path, state)? {
            return Ok(fs::hard_link(other_name, path)?);
        }
        match (node.kind(), &node.target) {
            (FileType::Symlink, Some(target)) => symlink(target, path)?,
            (kind, _) => rustix::fs::mknodat(CWD, path, kind, Mode::RUSR | Mode::WUSR, node.rdev)?,
        }
        if node.links > 1 {
            self.restored.insert(node.inode, (path.symlink_metadata()?.ino(), path.into()));
        }
        self.overwrite(path, state)
    }

    /// A file of the right kind is at `path`, and keeps its inode.
    pub fn overwrite(&self, path: &Path, state: &State) -> Result<()> {
        if let Some(number) = state.data
            && (path.metadata()?.len() != state.node.size
                || state.hash != Some(data::hash(&Side::Own.open(path)?)?))
        {
            let saved = self.record.join(DATA).join(number.to_string());
            let copy = File::open(&saved).with_context(|| printable(&saved))?;
            // Its owner may have made it read-only. For anyone else, the open decides.
            let _ = fs::set_permissions(path, Permissions::from_mode(0o600));
            let hash = data::copy(&copy, &File::options().write(true).open(path)?)?;
            ensure!(state.hash == Some(hash), "{} is damaged", printable(&saved));
        }
        set_attributes(path, &state.node)?;
        Ok(set_times(path, Some(state.node.accessed), state.node.modified)?)
    }

    /// A name that the old inode still has, or has again.
    fn other_name(&mut self, path: &Path, state: &State) -> Result<Option<PathBuf>> {
        let Node { inode, links, .. } = state.node;
        let (number, last_seen) = match self.restored.get(&inode) {
            Some((number, last_seen)) => (*number, Some(last_seen.clone())),
            None if self.lost_names.get(&inode).is_some_and(|&lost| lost < links) => (inode.1, None),
            None => return Ok(None),
        };
        // The undo itself moves and removes names.
        let last_seen = last_seen.filter(|name| name.symlink_metadata().is_ok_and(|it| it.ino() == number));
        let Some(found) = last_seen.map_or_else(|| find_inode(path, number), |name| Ok(Some(name)))? else {
            return Ok(None);
        };
        match Side::Own.node(&found)? {
            Some(now) if now.modified == state.node.modified && state.is_at(&found, &now)? => {
                self.restored.insert(inode, (number, found.clone()));
                Ok(Some(found))
            }
            _ => Ok(None),
        }
    }
}

/// Searches the file system of `near`, the nearest folders first.
fn find_inode(near: &Path, number: u64) -> io::Result<Option<PathBuf>> {
    let device = near.parent().unwrap_or(near).metadata()?.dev();
    let is_on_device = |path: &Path| path.symlink_metadata().is_ok_and(|it| it.dev() == device);
    for (searched, top) in
        near.ancestors().zip(near.ancestors().skip(1)).take_while(|(_, top)| is_on_device(top))
    {
        let mut pending = VecDeque::from([top.to_owned()]);
        while let Some(folder) = pending.pop_front() {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                let path = entry.path();
                if !entry.file_type()?.is_dir() {
                    if entry.ino() == number {
                        return Ok(Some(path));
                    }
                } else if path != searched && is_on_device(&path) {
                    pending.push_back(path);
                }
            }
        }
    }
    Ok(None)
}

/// In this order, since a new owner clears the set-id bits and the capabilities.
pub fn set_attributes(path: &Path, node: &Node) -> io::Result<()> {
    let now = Side::Own.node(path)?.ok_or(io::ErrorKind::NotFound)?;
    let has_owner = (now.uid, now.gid) == (node.uid, node.gid);
    if !has_owner {
        lchown(path, Some(node.uid), Some(node.gid))?;
    }
    let now = if has_owner { now } else { Side::Own.node(path)?.unwrap_or(now) };
    for name in now.xattrs.keys().filter(|name| !node.xattrs.contains_key(name)) {
        rustix::fs::lremovexattr(path, &name.0[..])?;
    }
    for (name, value) in node.xattrs.iter().filter(|&(name, value)| now.xattrs.get(name) != Some(value)) {
        rustix::fs::lsetxattr(path, &name.0[..], &value.0, XattrFlags::empty())?;
    }
    if node.kind() == FileType::Symlink || now.mode == node.mode && now.xattrs == node.xattrs {
        return Ok(());
    }
    fs::set_permissions(path, Permissions::from_mode(node.permissions()))
}

pub fn set_times(path: &Path, accessed: Option<(i64, i64)>, modified: (i64, i64)) -> io::Result<()> {
    let time = |(tv_sec, tv_nsec)| Timespec { tv_sec, tv_nsec };
    let times = Timestamps {
        last_access: time(accessed.unwrap_or((0, UTIME_OMIT))),
        last_modification: time(modified),
    };
    match rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW) {
        // A user can change a file or a folder of another's, but cannot date it.
        Err(rustix::io::Errno::PERM) => Ok(()),
        outcome => Ok(outcome?),
    }
}
