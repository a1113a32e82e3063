//! Turns a change set into requests. The host has no journal, so a power cut can leave any part of one.
//!
//! A change set says only how things end up. So whatever is new, is on its way to another name, or is open with no
//! name left, is *parked* under a temporary name, and then renamed into place. A new file is whole before it has
//! its name. What the host has removed or replaced meanwhile stays so, and nothing that the guest has not seen is
//! removed.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::cmp::Reverse;

use escrow_abi::Errno;
use escrow_fs_api::{
    ChangeSet, Ino, InodeChange, Kind, NameChange, PageData, Result, StoredInode, Timestamp, Usage,
};
use escrow_sync::PAGE_SIZE;

use crate::client::Field::{self, U32, U64};
use crate::client::{Fid, Request, Transport};
use crate::nodes::Name;
use crate::session::{Session, attributes};

/// The most that is gathered for one write.
pub const WRITE_BYTES: usize = 128 << 10;
const WRITE_ONLY: u32 = 1;
const CREATE_EXCLUSIVELY: u32 = 0o300;
const REMOVE_DIRECTORY: u32 = 0x200;
/// New files are of the group that the host chooses.
const ANY_GROUP: u32 = u32::MAX;
const SET_ID: u16 = 0o6000;
/// What a `Tsetattr` sets.
const MODE: u32 = 0x1;
const SIZE: u32 = 0x8;
const ACCESSED: u32 = 0x90;
const MODIFIED: u32 = 0x120;

#[derive(Default)]
struct Setting {
    valid: u32,
    mode: u16,
    size: u64,
    times: [Timestamp; 2],
}

struct Commit<'a, T> {
    session: &'a mut Session<T>,
    changed: BTreeMap<Ino, &'a InodeChange>,
    /// Each inode that gains a name, with the directory of one.
    arriving: BTreeMap<Ino, Ino>,
    /// What was made writable for the host's user, with the mode to put back.
    loosened: BTreeMap<Ino, u16>,
    /// Files that the host had changed too.
    mixed: BTreeSet<Ino>,
    unsynced: &'a mut BTreeSet<Ino>,
    failure: Option<Errno>,
}

impl<T: Transport> Session<T> {
    /// It goes on after a failure, to store as much as it can. What it writes is added to `unsynced`.
    pub fn commit(&mut self, changes: &ChangeSet, unsynced: &mut BTreeSet<Ino>) -> Result<Vec<Usage>> {
        self.close_opened()?;
        let mut commit = Commit {
            session: self,
            changed: changes.inodes.iter().map(|change| (change.ino, change)).collect(),
            arriving: changes.names.iter().filter_map(|name| Some((name.target?.0, name.dir))).collect(),
            loosened: BTreeMap::new(),
            mixed: BTreeSet::new(),
            unsynced,
            failure: None,
        };
        let (directories, others): (Vec<_>, Vec<_>) =
            changes.inodes.iter().partition(|change| change.attributes.kind == Kind::Directory);
        commit.create_all(changes);
        commit.each(others, Commit::write);
        commit.detach_all(changes);
        commit.attach_all(changes);
        commit.free_all(&changes.freed);
        commit.each(directories, |commit, change| commit.set_attributes(change, false));
        let loosened = core::mem::take(&mut commit.loosened);
        commit.each(loosened, |commit, (ino, mode)| commit.session.set_mode(ino, mode));
        let usages = changes.inodes.iter().map(|change| commit.settle(change)).collect();
        commit.failure.map_or(Ok(usages), Err)
    }

    pub fn fsync(&mut self, ino: Ino) -> Result<()> {
        self.with_fid(ino, |session, fid| {
            session.client.rpc(Request::Lopen, &[U32(fid), U32(0)])?;
            session.client.rpc(Request::Fsync, &[U32(fid), U32(0)]).map(drop)
        })
    }

    /// Removes the files that were still open when they lost their last name.
    pub fn remove_orphans(&mut self, orphans: impl IntoIterator<Item = Ino>) -> Result<()> {
        let parked: Vec<_> = orphans.into_iter().filter_map(|ino| Some((ino, self.parked(ino)?))).collect();
        parked.into_iter().try_for_each(|(ino, name)| match self.unlink(ino, &name) {
            Err(Errno::ESTALE) => Ok(()),
            outcome => outcome,
        })
    }

    fn parked(&self, ino: Ino) -> Option<Name> {
        self.nodes.get(ino).ok()?.names.iter().find(|(_, name)| self.is_temporary(name)).cloned()
    }

    fn set(&mut self, fid: Fid, Setting { valid, mode, size, times }: Setting) -> Result<()> {
        let mut fields = vec![U32(fid), U32(valid), U32(mode.into()), U32(0), U32(0), U64(size)];
        fields.extend(times.iter().flat_map(|time| [U64(time.seconds as u64), U64(time.nanoseconds.into())]));
        self.client.rpc(Request::Setattr, &fields).map(drop)
    }

    fn set_mode(&mut self, ino: Ino, mode: u16) -> Result<()> {
        self.with_fid(ino, |session, fid| {
            session.set(fid, Setting { valid: MODE, mode, ..Setting::default() })
        })
    }

    fn unlink(&mut self, ino: Ino, (dir, name): &Name) -> Result<()> {
        let flags = if self.nodes.get(ino)?.kind() == Kind::Directory { REMOVE_DIRECTORY } else { 0 };
        self.require_name(*dir, name, ino)?;
        self.with_fid(*dir, |session, fid| {
            session.client.rpc(Request::Unlinkat, &[U32(fid), Field::String(name), U32(flags)]).map(drop)
        })?;
        self.nodes.unbind(*dir, name);
        Ok(())
    }

    /// Consecutive pages go in one request.
    fn write_pages(&mut self, fid: Fid, change: &InodeChange) -> Result<()> {
        let (mut start, mut bytes) = (0, Vec::new());
        for page in &change.pages {
            let (PageData::Fresh(data) | PageData::InPlace(data)) = &page.data else {
                return Err(Errno::EIO);
            };
            let offset = page.index * PAGE_SIZE as u64;
            if offset != start + bytes.len() as u64 || bytes.len() == WRITE_BYTES {
                self.client.write_all(fid, start, &bytes)?;
                bytes.clear();
                start = offset;
            }
            let at = bytes.len();
            bytes
                .resize(at + change.attributes.size.saturating_sub(offset).min(PAGE_SIZE as u64) as usize, 0);
            data.read(0, &mut bytes[at..]);
        }
        self.client.write_all(fid, start, &bytes)
    }
}

impl<T: Transport> Commit<'_, T> {
    fn each<I>(
        &mut self,
        items: impl IntoIterator<Item = I>,
        mut work: impl FnMut(&mut Self, I) -> Result<()>,
    ) {
        for item in items {
            match work(self, item) {
                Ok(()) => {}
                Err(Errno::ESTALE | Errno::ENOENT) => {
                    log::warn!("9p: dropped a change to a file that the host has removed or replaced")
                }
                Err(errno) => _ = self.failure.get_or_insert(errno),
            }
        }
    }

    /// The guest has checked permissions. The host's user must not be stopped by a mode that the guest has set.
    fn will_write(&mut self, ino: Ino) -> Result<()> {
        let on_host = self.session.nodes.get(ino)?.on_host;
        let needed = if on_host.kind == Kind::Directory { 0o700 } else { 0o600 };
        let is_tight = on_host.mode & needed != needed && !self.loosened.contains_key(&ino);
        if is_tight && self.session.set_mode(ino, on_host.mode | needed).is_ok() {
            self.loosened.insert(ino, on_host.mode);
        }
        self.unsynced.insert(ino);
        Ok(())
    }

    /// Each is parked in its directory, so those go first.
    fn create_all(&mut self, changes: &ChangeSet) {
        let mut waiting: BTreeSet<_> =
            changes.inodes.iter().filter(|new| new.created).map(|new| new.ino).collect();
        while let Some(first) = waiting.pop_first() {
            let above = |ino: &Ino| self.arriving.get(ino).copied().filter(|dir| waiting.remove(dir));
            let chain: Vec<_> = core::iter::successors(Some(first), above).collect();
            self.each(chain.into_iter().rev(), Self::create);
        }
    }

    fn create(&mut self, ino: Ino) -> Result<()> {
        let (change, name) = (self.changed[&ino], self.session.temporary_name(ino));
        let (dir, kind) =
            (self.arriving.get(&ino).copied().unwrap_or(self.session.nodes.root), change.attributes.kind);
        self.will_write(dir)?;
        let (request, mut rest) = match (kind, &change.link_target) {
            (Kind::File, _) => (Request::Lcreate, vec![U32(WRITE_ONLY | CREATE_EXCLUSIVELY), U32(0o600)]),
            (Kind::Directory, _) => (Request::Mkdir, vec![U32(0o700)]),
            (Kind::Symlink, Some(target)) => (Request::Symlink, vec![Field::String(target)]),
            (Kind::Fifo | Kind::Socket, _) => {
                (Request::Mknod, vec![U32(kind.mode_bits() | 0o600), U32(0), U32(0)])
            }
            _ => return Err(Errno::EPERM),
        };
        let qid = self.session.with_fid(dir, |session, fid| {
            let mut fields = vec![U32(fid), Field::String(&name)];
            fields.extend(rest.drain(..).chain([U32(ANY_GROUP)]));
            session.client.rpc(request, &fields)?.qid_path()
        })?;
        let attributes = escrow_fs_api::Attributes { mode: 0o700, size: 0, ..change.attributes };
        let blank = StoredInode { attributes, sectors: 0, flags: Default::default(), has_xattrs: false };
        self.session.nodes.insert(ino, qid, blank);
        self.session.nodes.bind(dir, name.clone(), ino);
        Ok(())
    }

    /// Only what the guest has changed is written, so a `chmod` does not undo what the host has appended.
    fn write(&mut self, change: &InodeChange) -> Result<()> {
        let (ino, size) = (change.ino, change.attributes.size);
        let (_, now) = self.session.with_fid(ino, |session, fid| attributes(&mut session.client, fid))?;
        let node = self.session.nodes.get(ino)?;
        let is_news = node.differs_from(&now.attributes) || node.latest.attributes != node.cached;
        self.mixed.extend((is_news && !change.created).then_some(ino));
        let is_resized = change.truncated_to.is_some() || size != node.cached.size;
        let has_data = node.kind() == Kind::File && (is_resized || !change.pages.is_empty());
        if has_data {
            self.will_write(ino)?;
            self.session.with_fid(ino, |session, fid| {
                let resize = |size| Setting { valid: SIZE, size, ..Setting::default() };
                change.truncated_to.map_or(Ok(()), |cut| session.set(fid, resize(cut)))?;
                session.client.rpc(Request::Lopen, &[U32(fid), U32(WRITE_ONLY)])?;
                session.write_pages(fid, change)?;
                let written = change.pages.last().map_or(0, |page| (page.index + 1) * PAGE_SIZE as u64);
                let is_short = change.truncated_to.unwrap_or(now.attributes.size).max(written) < size;
                if is_resized && is_short { session.set(fid, resize(size)) } else { Ok(()) }
            })?;
        }
        self.set_attributes(change, has_data)
    }

    /// Owners stay in the guest, and so do a file's set-id bits, which would lend out the rights of the host's user.
    fn set_attributes(&mut self, change: &InodeChange, has_data: bool) -> Result<()> {
        let (ino, new) = (change.ino, &change.attributes);
        let old = self.session.nodes.get(ino)?.cached;
        if new.kind != Kind::Symlink && (change.created || new.mode != old.mode) {
            self.loosened.remove(&ino);
            self.session
                .set_mode(ino, if new.kind == Kind::Directory { new.mode } else { new.mode & !SET_ID })?;
        } else if let Some(mode) = self.loosened.get_mut(&ino).filter(|_| has_data) {
            *mode &= !SET_ID;
        }
        let is_set = |is_changed: bool, bits| if is_changed || change.created { bits } else { 0 };
        let valid = is_set(new.accessed != old.accessed, ACCESSED)
            | is_set(has_data || new.modified != old.modified, MODIFIED);
        let setting = Setting { valid, times: [new.accessed, new.modified], ..Setting::default() };
        match if valid == 0 {
            Ok(())
        } else {
            self.session.with_fid(ino, |session, fid| session.set(fid, setting))
        } {
            // Only the owner may choose times. The host has set its own.
            Err(Errno::EPERM) => Ok(()),
            outcome => outcome,
        }
    }

    fn detach_all(&mut self, changes: &ChangeSet) {
        self.each(&changes.names, |commit, change| {
            commit.detach((change.dir, change.name.clone()), change.target)
        });
        // The names in a directory that is freed are not listed.
        for &dir in &changes.freed {
            let children = self.session.nodes.get(dir).into_iter().flat_map(|node| node.children.keys());
            let names: Vec<_> = children.filter(|name| !self.session.is_temporary(name)).cloned().collect();
            self.each(names, |commit, name| commit.detach((dir, name), None));
        }
    }

    /// Clears a name for `next`, unless the rename of that can replace what is there.
    fn detach(&mut self, name: Name, next: Option<(Ino, Kind)>) -> Result<()> {
        let old =
            self.session.nodes.child(name.0, &name.1).filter(|&old| next.is_none_or(|next| next.0 != old));
        let Some(old) = old else { return Ok(()) };
        let is_orphan = self.changed.get(&old).is_some_and(|change| change.attributes.links == 0);
        let is_needed = (is_orphan || self.arriving.contains_key(&old)) && self.session.parked(old).is_none();
        let is_directory = self.session.nodes.get(old)?.kind() == Kind::Directory;
        if is_needed || is_directory && next.is_some() {
            self.rename(old, &name, (name.0, self.session.temporary_name(old)))
        } else if is_directory || next.is_some_and(|(_, kind)| kind != Kind::Directory) {
            Ok(())
        } else {
            self.will_write(name.0).and_then(|()| self.session.unlink(old, &name))
        }
    }

    fn rename(&mut self, ino: Ino, from: &Name, to: Name) -> Result<()> {
        self.session.require_name(from.0, &from.1, ino)?;
        // The move of a directory changes its `..`.
        let moved = (from.0 != to.0 && self.session.nodes.get(ino)?.kind() == Kind::Directory).then_some(ino);
        [from.0, to.0].into_iter().chain(moved).try_for_each(|dir| self.will_write(dir))?;
        let request = |session: &mut Session<T>, old_dir, new_dir| {
            let fields = [U32(old_dir), Field::String(&from.1), U32(new_dir), Field::String(&to.1)];
            session.client.rpc(Request::Renameat, &fields).map(drop)
        };
        self.session.with_fid(from.0, |session, old_dir| match from.0 == to.0 {
            true => request(session, old_dir, old_dir),
            false => session.with_fid(to.0, |session, new_dir| request(session, old_dir, new_dir)),
        })?;
        self.session.nodes.unbind(from.0, &from.1);
        self.session.nodes.bind(to.0, to.1, ino);
        Ok(())
    }

    /// A directory waits while its destination is still inside it. The change set's own tree has no cycle.
    fn attach_all(&mut self, changes: &ChangeSet) {
        let mut waiting: Vec<_> =
            changes.names.iter().filter_map(|name| Some((name, name.target?.0))).collect();
        while !waiting.is_empty() {
            let (count, mut later) = (waiting.len(), Vec::new());
            self.each(waiting, |commit, (name, ino)| {
                if commit.session.nodes.path(name.dir)?.iter().any(|&(_, above)| above == ino) {
                    later.push((name, ino));
                    return Ok(());
                }
                commit.attach(name, ino)
            });
            if later.len() == count {
                // The host has got in the way of a move that these wait for.
                self.failure.get_or_insert(Errno::ELOOP);
                return;
            }
            waiting = later;
        }
    }

    fn attach(&mut self, NameChange { dir, name, .. }: &NameChange, ino: Ino) -> Result<()> {
        if self.session.nodes.child(*dir, name) == Some(ino) {
            return Ok(());
        }
        let from = self.session.parked(ino).map_or_else(|| self.link(ino, *dir), Ok)?;
        self.rename(ino, &from, (*dir, name.clone()))
    }

    /// Gives it a further name, which is temporary.
    fn link(&mut self, ino: Ino, dir: Ino) -> Result<Name> {
        let name: Arc<[u8]> = self.session.temporary_name(ino);
        self.will_write(dir)?;
        self.session.with_fid(dir, |session, dir| {
            session.with_fid(ino, |session, file| {
                session.client.rpc(Request::Link, &[U32(dir), U32(file), Field::String(&name)]).map(drop)
            })
        })?;
        self.session.nodes.bind(dir, name.clone(), ino);
        Ok((dir, name))
    }

    /// Files go first, and then directories from the deepest up.
    fn free_all(&mut self, freed: &[Ino]) {
        let (nodes, mut freed) = (&self.session.nodes, freed.to_vec());
        freed.sort_by_cached_key(|&ino| {
            let is_directory = nodes.get(ino).is_ok_and(|node| node.kind() == Kind::Directory);
            is_directory.then(|| Reverse(nodes.path(ino).map_or(0, |path| path.len())))
        });
        for ino in freed {
            let names = self.session.nodes.get(ino).map_or(Vec::new(), |node| node.names.clone());
            self.each(names, |commit, name| commit.remove(ino, name));
            self.session.nodes.remove(ino);
            self.loosened.remove(&ino);
        }
    }

    fn remove(&mut self, ino: Ino, name: Name) -> Result<()> {
        let children = self.session.nodes.get(ino)?.children.clone();
        for (parked, orphan) in children {
            if self.session.is_temporary(&parked) {
                self.rename(orphan, &(ino, parked.clone()), (name.0, parked))?;
            }
        }
        self.will_write(name.0)?;
        match self.session.unlink(ino, &name) {
            Err(Errno::ENOTEMPTY) => log::warn!("9p: kept a directory in which the host has made a file"),
            outcome => outcome?,
        }
        Ok(())
    }

    /// Notes how the host now has it, so that only later changes count as the host's.
    fn settle(&mut self, change: &InodeChange) -> Usage {
        let now = self.session.with_fid(change.ino, |session, fid| attributes(&mut session.client, fid));
        let (Ok((_, now)), Ok(node)) = (now, self.session.nodes.get_mut(change.ino)) else {
            return Usage::default();
        };
        let size = if node.kind() == Kind::File { change.attributes.size } else { now.attributes.size };
        node.cached = escrow_fs_api::Attributes { size, ..change.attributes };
        (node.on_host, node.latest) = (now.attributes, StoredInode { attributes: node.cached, ..now });
        if self.mixed.contains(&change.ino) {
            node.adopt(now);
        }
        Usage { size, sectors: now.sectors }
    }
}
