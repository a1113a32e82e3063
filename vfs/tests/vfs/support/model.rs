//! What each call should do when nothing else runs. `random::the_model_agrees_with_linux` holds it to Linux.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

use escrow_fs_api::Kind;
use escrow_vfs::{Allocation, RenameMode, Result};

use super::Errno;
use super::op::{DIRECTORY_SLOT, Digest, Id, Op, Path, Reply, SLOTS, Summary, Tree, Where, digest};

const ROOT: Id = 0;

#[derive(Clone)]
struct Node {
    kind: Kind,
    mode: u16,
    /// The number of its names.
    links: u32,
    parent: Id,
    entries: BTreeMap<String, Id>,
    content: Rc<Vec<u8>>,
    digest: Digest,
    xattr: Option<Vec<u8>>,
}

impl Node {
    fn new(kind: Kind, mode: u16, content: Vec<u8>) -> Self {
        let (digest, content) = (digest(&content), Rc::new(content));
        Self { kind, mode, links: 0, parent: ROOT, entries: BTreeMap::new(), content, digest, xattr: None }
    }

    fn edit(&mut self, edit: impl FnOnce(&mut Vec<u8>)) {
        edit(Rc::make_mut(&mut self.content));
        self.digest = digest(&self.content);
    }
}

#[derive(Clone)]
pub struct Model {
    nodes: BTreeMap<Id, Rc<Node>>,
    /// For each process, the inode and offset of each descriptor.
    files: Vec<[Option<(Id, u64)>; SLOTS]>,
}

/// The last name of a path, and the directory that it is to be looked up in.
struct Last {
    dir: Id,
    name: String,
    trailing_slash: bool,
}

impl Last {
    fn is_dots(&self) -> bool {
        self.name.starts_with('.')
    }
}

impl Model {
    pub fn new(processes: usize) -> Self {
        let root = Node { links: 1, ..Node::new(Kind::Directory, 0o755, Vec::new()) };
        Self { nodes: [(ROOT, Rc::new(root))].into(), files: vec![[None; SLOTS]; processes] }
    }

    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for (id, node) in &self.nodes {
            (id, node.mode, node.links, &node.entries, node.digest, &node.xattr).hash(&mut hasher);
        }
        self.files.hash(&mut hasher);
        hasher.finish()
    }

    pub fn tree(&self) -> Tree {
        let (mut tree, mut pending) = (Tree::new(), vec![(String::new(), ROOT)]);
        while let Some((dir, id)) = pending.pop() {
            for (name, &id) in &self.nodes[&id].entries {
                let (path, node) = (format!("{dir}/{name}"), &self.nodes[&id]);
                let subdirectories = node.entries.values().filter(|&&id| self.is_directory(id)).count();
                let links = if self.is_directory(id) { 2 + subdirectories as u32 } else { node.links };
                let (kind, mode, content, xattr) = (node.kind, node.mode, node.digest, node.xattr.clone());
                tree.insert(path.clone(), Summary { kind, mode, links, content, xattr });
                pending.push((path, id));
            }
        }
        tree
    }

    pub fn close_all(&mut self) {
        self.files.fill([None; SLOTS]);
    }

    /// Drops the inodes that nothing leads to.
    pub fn collect(&mut self) {
        let is_open = |id| self.files.iter().flatten().flatten().any(|file| file.0 == id);
        self.nodes.retain(|&id, node| node.links != 0 || is_open(id));
    }

    fn read(&mut self, process: usize, slot: usize, at: Where, len: usize) -> Result<&[u8]> {
        let moved = |start, size: u64| size.saturating_sub(start).min(len as u64);
        let (id, start) = self.transfer(process, slot, at, moved)?;
        let rest = self.nodes[&id].content.get(start..).unwrap_or_default();
        Ok(&rest[..rest.len().min(len)])
    }

    fn write(&mut self, process: usize, slot: usize, at: Where, data: &[u8]) -> Result<Reply> {
        let (id, start) = self.transfer(process, slot, at, |_, _| data.len() as u64)?;
        if !data.is_empty() {
            self.node(id).edit(|content| {
                content.resize(content.len().max(start + data.len()), 0);
                content[start..start + data.len()].copy_from_slice(data);
            });
        }
        Ok(Reply::Moved(data.len()))
    }

    fn node(&mut self, id: Id) -> &mut Node {
        Rc::make_mut(self.nodes.get_mut(&id).unwrap())
    }

    fn is_directory(&self, id: Id) -> bool {
        self.nodes[&id].kind == Kind::Directory
    }

    fn child(&self, last: &Last) -> Option<Id> {
        match last.name.as_str() {
            "." => Some(last.dir),
            ".." => Some(self.nodes[&last.dir].parent),
            name => self.nodes[&last.dir].entries.get(name).copied(),
        }
    }

    fn existing(&self, last: &Last) -> Result<Id> {
        let id = self.child(last).ok_or(Errno::ENOENT)?;
        if last.trailing_slash && !self.is_directory(id) { Err(Errno::ENOTDIR) } else { Ok(id) }
    }

    fn walk(&self, dir: Id, text: &str, hops: &mut u32) -> Result<Last> {
        let (mut dir, trailing_slash) = (dir, text.ends_with('/'));
        let mut names: Vec<_> = text.split_terminator('/').map(String::from).collect();
        let name = names.pop().unwrap();
        for name in names {
            dir = self.existing(&self.follow(Last { dir, name, trailing_slash: true }, hops)?)?;
        }
        Ok(Last { dir, name, trailing_slash })
    }

    fn follow(&self, mut last: Last, hops: &mut u32) -> Result<Last> {
        while let Some(link) = self.child(&last).map(|id| &self.nodes[&id])
            && link.kind == Kind::Symlink
        {
            *hops += 1;
            if *hops > 40 {
                return Err(Errno::ELOOP);
            }
            let target = self.walk(last.dir, str::from_utf8(&link.content).unwrap(), hops)?;
            last = Last { trailing_slash: last.trailing_slash, ..target };
        }
        Ok(last)
    }

    fn find(&self, process: usize, path: &Path, follow: bool) -> Result<Last> {
        let (start, hops) = (path.start.map_or(Ok(ROOT), |slot| self.file(process, slot))?, &mut 0);
        let last = self.walk(start, &path.text, hops)?;
        if follow { self.follow(last, hops) } else { Ok(last) }
    }

    fn resolve(&self, process: usize, path: &Path, follow: bool) -> Result<Id> {
        self.existing(&self.find(process, path, follow || path.text.ends_with('/'))?)
    }

    fn file(&self, process: usize, slot: usize) -> Result<Id> {
        Ok(self.files[process][slot].ok_or(Errno::EBADF)?.0)
    }

    fn require_vacant(&self, last: &Last, for_directory: bool) -> Result<()> {
        match self.child(last) {
            Some(_) => Err(Errno::EEXIST),
            None if last.trailing_slash && !for_directory => Err(Errno::ENOENT),
            None if self.nodes[&last.dir].links == 0 => Err(Errno::ENOENT),
            None => Ok(()),
        }
    }

    fn bind(&mut self, last: &Last, id: Option<Id>) {
        if let Some(old) = self.node(last.dir).entries.remove(&last.name) {
            self.node(old).links -= 1;
        }
        if let Some(id) = id {
            self.node(last.dir).entries.insert(last.name.clone(), id);
            self.node(id).links += 1;
            self.node(id).parent = last.dir;
        }
    }

    fn create(&mut self, last: &Last, id: Id, node: Node) -> Result<()> {
        self.require_vacant(last, node.kind == Kind::Directory)?;
        self.nodes.insert(id, Rc::new(node));
        self.bind(last, Some(id));
        Ok(())
    }

    fn require_removable(&self, id: Id, as_directory: bool) -> Result<()> {
        match (as_directory, self.is_directory(id)) {
            (true, false) => Err(Errno::ENOTDIR),
            (false, true) => Err(Errno::EISDIR),
            _ if !self.nodes[&id].entries.is_empty() => Err(Errno::ENOTEMPTY),
            _ => Ok(()),
        }
    }

    fn contains(&self, ancestor: Id, dir: Id) -> bool {
        dir == ancestor || dir != ROOT && self.contains(ancestor, self.nodes[&dir].parent)
    }

    fn rename(&mut self, from: &Last, to: &Last, mode: RenameMode) -> Result<()> {
        if from.is_dots() || to.is_dots() {
            return Err(if !from.is_dots() && mode == RenameMode::NoReplace {
                Errno::EEXIST
            } else {
                Errno::EBUSY
            });
        }
        let (moved, other) = (self.child(from).ok_or(Errno::ENOENT)?, self.child(to));
        let exchange = mode == RenameMode::Exchange;
        let swapped = other.filter(|_| exchange);
        match other {
            _ if self.nodes[&to.dir].links == 0 => return Err(Errno::ENOENT),
            Some(_) if mode == RenameMode::NoReplace => return Err(Errno::EEXIST),
            None if exchange => return Err(Errno::ENOENT),
            _ if from.trailing_slash && !self.is_directory(moved) => return Err(Errno::ENOTDIR),
            _ if to.trailing_slash && !self.is_directory(swapped.unwrap_or(moved)) => {
                return Err(Errno::ENOTDIR);
            }
            _ if self.contains(moved, to.dir) => return Err(Errno::EINVAL),
            Some(other) if self.contains(other, from.dir) => {
                return Err(if exchange { Errno::EINVAL } else { Errno::ENOTEMPTY });
            }
            Some(other) if other == moved => return Ok(()),
            Some(other) if !exchange => self.require_removable(other, self.is_directory(moved))?,
            _ => {}
        }
        self.bind(to, Some(moved));
        self.bind(from, swapped);
        Ok(())
    }

    fn resize(&mut self, id: Id, size: u64) -> Result<()> {
        if self.is_directory(id) {
            return Err(Errno::EISDIR);
        }
        self.node(id).edit(|content| content.resize(size as usize, 0));
        Ok(())
    }

    /// Where a transfer of `len` bytes starts. Unless it has its own offset, it moves the descriptor's.
    fn transfer(
        &mut self,
        process: usize,
        slot: usize,
        at: Where,
        len: impl Fn(u64, u64) -> u64,
    ) -> Result<(Id, usize)> {
        let (id, position) = self.files[process][slot].as_mut().ok_or(Errno::EBADF)?;
        let size = self.nodes[id].content.len() as u64;
        let start = match at {
            Where::Offset(offset) => return Ok((*id, offset as usize)),
            Where::Position => *position,
            Where::End => size,
        };
        *position = start + len(start, size);
        Ok((*id, start as usize))
    }

    pub fn apply(&mut self, process: usize, op: &Op) -> Result<Reply> {
        match op {
            &Op::Open { slot, ref path, create, exclusive, truncate, id } => {
                if create && self.find(process, path, false)?.trailing_slash {
                    return Err(Errno::EISDIR);
                }
                let last = self.find(process, path, !exclusive)?;
                if exclusive || create && self.child(&last).is_none() {
                    self.create(&last, id, Node::new(Kind::File, 0o644, Vec::new()))?;
                }
                let id = self.existing(&last)?;
                match (slot == DIRECTORY_SLOT, self.is_directory(id)) {
                    (true, false) => return Err(Errno::ENOTDIR),
                    (false, true) => return Err(Errno::EISDIR),
                    _ if truncate => self.resize(id, 0)?,
                    _ => {}
                }
                self.files[process][slot] = Some((id, 0));
            }
            Op::Close(slot) => self.files[process][*slot] = None,
            Op::Write { slot, at, data } => return self.write(process, *slot, *at, &data.bytes()),
            &Op::Copy { from, to, at, len } => {
                if self.file(process, from)? == self.file(process, to)? {
                    return Err(Errno::EINVAL);
                }
                let data = self.read(process, from, at[0], len)?.to_vec();
                return self.write(process, to, at[1], &data);
            }
            &Op::Read { slot, at, len } => {
                return Ok(Reply::Data(digest(self.read(process, slot, at, len)?)));
            }
            Op::Resize(slot, size) => self.resize(self.file(process, *slot)?, *size)?,
            &Op::Allocate { slot, how, offset, len } => {
                let (start, end) = (offset as usize, (offset + len) as usize);
                let node = self.node(self.file(process, slot)?);
                match how {
                    Allocation::CollapseRange if end >= node.content.len() => return Err(Errno::EINVAL),
                    Allocation::InsertRange if start >= node.content.len() => return Err(Errno::EINVAL),
                    _ => {}
                }
                node.edit(|content| {
                    content.resize(content.len().max(if how.extends() { end } else { 0 }), 0);
                    match how {
                        Allocation::Extend | Allocation::KeepSize => {}
                        Allocation::CollapseRange => drop(content.drain(start..end)),
                        Allocation::InsertRange => drop(content.splice(start..start, vec![0; end - start])),
                        _ => content.iter_mut().take(end).skip(start).for_each(|byte| *byte = 0),
                    }
                });
            }
            Op::Truncate(path, size) => self.resize(self.resolve(process, path, true)?, *size)?,
            Op::Mkdir(path, id) => {
                self.create(
                    &self.find(process, path, false)?,
                    *id,
                    Node::new(Kind::Directory, 0o755, Vec::new()),
                )?;
            }
            Op::Symlink(path, target, id) => {
                let link = Node::new(Kind::Symlink, 0o777, target.clone().into());
                self.create(&self.find(process, path, false)?, *id, link)?;
            }
            Op::Link(existing, new) => {
                self.require_descriptors(process, [existing, new])?;
                let (id, last) = (self.resolve(process, existing, false)?, self.find(process, new, false)?);
                self.require_vacant(&last, false)?;
                if self.is_directory(id) {
                    return Err(Errno::EPERM);
                }
                self.bind(&last, Some(id));
            }
            Op::Unlink(path) | Op::Rmdir(path) => {
                let (last, is_rmdir) = (self.find(process, path, false)?, matches!(op, Op::Rmdir(_)));
                match last.name.as_str() {
                    "." if is_rmdir => return Err(Errno::EINVAL),
                    ".." if is_rmdir => return Err(Errno::ENOTEMPTY),
                    _ => self.require_removable(self.existing(&last)?, is_rmdir)?,
                }
                self.bind(&last, None);
            }
            Op::Rename(from, to, mode) => {
                self.require_descriptors(process, [from, to])?;
                self.rename(&self.find(process, from, false)?, &self.find(process, to, false)?, *mode)?;
            }
            Op::Chmod(path, mode) => self.node(self.resolve(process, path, true)?).mode = *mode,
            Op::SetXattr(slot, value) => {
                let old = std::mem::replace(&mut self.node(self.file(process, *slot)?).xattr, value.clone());
                old.as_ref().or(value.as_ref()).ok_or(Errno::ENODATA)?;
            }
            Op::GetXattr(slot) => {
                let value = self.nodes[&self.file(process, *slot)?].xattr.as_ref().ok_or(Errno::ENODATA)?;
                return Ok(Reply::Data(digest(value)));
            }
            Op::Stat(path, follow) => {
                let node = &self.nodes[&self.resolve(process, path, *follow)?];
                return Ok(Reply::stat(node.kind, node.mode, node.links, node.content.len() as u64));
            }
            Op::List => {
                let dir = &self.nodes[&self.file(process, DIRECTORY_SLOT)?];
                let names = Reply::Names(dir.entries.keys().cloned().collect());
                return if dir.links == 0 { Err(Errno::ENOENT) } else { Ok(names) };
            }
        }
        Ok(Reply::Done)
    }

    fn require_descriptors(&self, process: usize, paths: [&Path; 2]) -> Result<()> {
        paths.iter().filter_map(|path| path.start).try_for_each(|slot| self.file(process, slot).map(drop))
    }
}
