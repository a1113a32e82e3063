//! A caller: its credentials, descriptors and transaction, with a short form for each call.

use std::ops::Range;
use std::sync::Arc;

use escrow_abi::Capabilities;
use escrow_abi::tx::Cause;
use escrow_fs_api::{Attributes, Kind};
use escrow_sync::{Ref, machine};
use escrow_txn::{Abort, Contender, Party, Transaction, Turn};
use escrow_vfs::{
    At, Context, Credentials, Handle, Incoming, MountNamespace, NewNode, OpenOptions, Outgoing, Path,
    Position, RenameMode, Result, Rights, VfsTransaction, Whence, XattrMode,
};

use super::op::{self, Op, Reply, SLOTS, Tree, Where};
use super::{Errno, System};

type Files = [Option<(Handle, Ref<Position>)>; SLOTS];

pub struct Process<'a> {
    pub system: &'a System,
    pub namespace: Arc<MountNamespace>,
    pub root: Handle,
    pub party: Party,
    pub groups: Vec<u32>,
    pub vfs_tx: Option<VfsTransaction>,
    files: Files,
    files_at_begin: Files,
}

impl<'a> Process<'a> {
    pub fn new(system: &'a System, party: Party) -> Self {
        let (files, files_at_begin) = Default::default();
        let (namespace, root) = (system.namespace.clone(), system.root.clone());
        Self { system, namespace, root, party, groups: Vec::new(), vfs_tx: None, files, files_at_begin }
    }

    pub fn context(&self) -> Context<'_> {
        Context {
            vfs: &self.system.vfs,
            party: self.party,
            credentials: Credentials {
                uid: self.party.user,
                gid: self.party.user,
                groups: &self.groups,
                capabilities: if self.party.user == 0 { Capabilities::all() } else { Capabilities::empty() },
                user_ns: None,
            },
            root: &self.root,
            vfs_tx: self.vfs_tx.as_ref(),
            live: false,
            confinement: Default::default(),
        }
    }

    pub fn path<'p>(&'p self, path: &'p str) -> Path<'p> {
        Path::new(&self.root, path.as_bytes())
    }

    pub fn begin(&mut self) {
        self.begin_as(Contender { party: self.party, since: machine::get().now(), losses: 0 }, false);
    }

    pub fn begin_durable(&mut self) {
        self.begin_as(Contender { party: self.party, since: machine::get().now(), losses: 0 }, true);
    }

    pub fn begin_as(&mut self, contender: Contender, durable: bool) {
        self.enter(self.system.vfs.domain.begin(contender, self.system.budget.clone()), durable);
    }

    fn enter(&mut self, transaction: Arc<Transaction>, durable: bool) {
        self.vfs_tx = Some(VfsTransaction::new(transaction, durable));
        self.files_at_begin = self.files.clone();
    }

    /// Rolls back if the commit is refused.
    pub fn commit(&mut self) -> Result<()> {
        let vfs_tx = self.vfs_tx.as_ref().unwrap();
        let outcome = self.system.vfs.commit(vfs_tx);
        if vfs_tx.transaction.is_aborted() {
            self.abort();
        }
        (self.vfs_tx, self.files_at_begin) = Default::default();
        outcome
    }

    /// Gives the cause, which is not `Requested` if the transaction had lost already.
    pub fn abort(&mut self) -> Abort {
        let vfs_tx = self.vfs_tx.take().unwrap();
        vfs_tx.transaction.abort(Abort::new(Cause::Requested, self.party.pid));
        self.system.vfs.roll_back(&vfs_tx);
        self.files = std::mem::take(&mut self.files_at_begin);
        vfs_tx.transaction.abort_reason().unwrap()
    }

    /// Runs `body` as a transaction until it commits. Gives the number of attempts lost.
    pub fn atomically(&mut self, mut body: impl FnMut(&Self) -> Result<()>) -> u32 {
        let mut turn = Turn::first(self.party);
        loop {
            let transaction = self.system.vfs.domain.begin_in_turn(turn, self.system.budget.clone());
            self.enter(transaction.clone(), false);
            match body(self) {
                Ok(()) if self.commit().is_ok() => return transaction.contender.losses,
                Ok(()) => {}
                Err(Errno::ECANCELED) => drop(self.abort()),
                Err(errno) => panic!("{errno} in a transaction"),
            }
            turn = self.system.vfs.domain.await_turn(&transaction.retry().unwrap(), self.party).unwrap();
        }
    }

    pub fn open(&self, path: &str, rights: Rights) -> Result<Handle> {
        self.context().open(self.path(path), OpenOptions { rights, follow: true, ..OpenOptions::default() })
    }

    /// Makes or empties a file, and writes to it.
    pub fn put(&self, path: &str, data: impl AsRef<[u8]>) -> Result<Handle> {
        let options = OpenOptions { create: Some(0o644), truncate: true, follow: true, ..Default::default() };
        let file = self.context().open(self.path(path), options)?;
        self.write_at(&file, 0, data).map(|_| file)
    }

    pub fn write_at(&self, file: &Handle, offset: u64, data: impl AsRef<[u8]>) -> Result<usize> {
        self.write(file, At::Offset(offset), false, data.as_ref())
    }

    fn write(&self, file: &Handle, at: At<'_>, append: bool, data: &[u8]) -> Result<usize> {
        let likely = at.glance(&self.context());
        let mut source =
            |done: usize, len| Incoming::from_bytes(likely.wrapping_add(done as u64), &data[done..][..len]);
        self.context().write_all(file, at, append, data.len(), &mut source)
    }

    pub fn read_at(&self, file: &Handle, offset: u64, len: usize) -> Result<Vec<u8>> {
        self.read(file, At::Offset(offset), len)
    }

    fn read(&self, file: &Handle, at: At<'_>, len: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut sink = |done: usize, data: &Outgoing| {
            bytes.resize(done + data.len(), 0);
            data.copy_to(&mut bytes[done..]);
            Ok(data.len())
        };
        let count = match len > self.system.vfs.steps.bytes {
            true => self.context().read_all(file, at, len, &mut sink)?,
            false => sink(0, &self.context().read(file, at, len)?)?,
        };
        bytes.truncate(count);
        Ok(bytes)
    }

    pub fn get(&self, path: &str) -> Result<Vec<u8>> {
        self.read_at(&self.open(path, Rights::READ)?, 0, usize::MAX)
    }

    /// Where `SEEK_DATA` and `SEEK_HOLE` say that a file has data.
    pub fn data_of(&self, file: &Handle) -> Vec<Range<u64>> {
        let (context, mut ranges) = (self.context(), Vec::<Range<u64>>::new());
        let position = Position::new(&context, file);
        let seek = |whence, from: u64| context.seek(file, &position, whence, from as i64);
        loop {
            match seek(Whence::Data, ranges.last().map_or(0, |last| last.end)) {
                Err(Errno::ENXIO) => return ranges,
                start => ranges.push(start.unwrap()..seek(Whence::Hole, start.unwrap()).unwrap()),
            }
        }
    }

    fn copy_sparsely(&self, path: &str) -> Vec<u8> {
        let file = self.open(path, Rights::READ).unwrap();
        let mut bytes = vec![0; self.stat(path).unwrap().size as usize];
        for Range { start, end } in self.data_of(&file) {
            self.context().read_into(&file, start, &mut bytes[start as usize..end as usize]).unwrap();
        }
        bytes
    }

    pub fn text(&self, path: &str) -> Result<String> {
        Ok(String::from_utf8(self.get(path)?).unwrap())
    }

    pub fn mkdir(&self, path: &str) -> Result<Handle> {
        self.context().create(self.path(path), NewNode::Directory, 0o755)
    }

    pub fn symlink(&self, target: &str, path: &str) -> Result<()> {
        self.context().create(self.path(path), NewNode::Symlink(target.as_bytes()), 0o777).map(drop)
    }

    pub fn link(&self, existing: &str, new: &str) -> Result<()> {
        self.context().link(self.path(existing), false, self.path(new))
    }

    pub fn unlink(&self, path: &str) -> Result<()> {
        self.context().unlink(self.path(path))
    }

    pub fn rmdir(&self, path: &str) -> Result<()> {
        self.context().remove_directory(self.path(path))
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.context().rename(self.path(from), self.path(to), RenameMode::Replace)
    }

    pub fn chmod(&self, path: &str, mode: u16) -> Result<()> {
        self.context().set_mode(self.path(path), true, mode)
    }

    pub fn chown(&self, path: &str, uid: u32, gid: u32) -> Result<()> {
        self.context().set_owner(self.path(path), true, Some(uid), Some(gid))
    }

    pub fn stat(&self, path: &str) -> Result<Attributes> {
        Ok(self.context().stat(self.path(path), false)?.attributes)
    }

    pub fn set_xattr(&self, path: &str, name: &str, value: Option<&[u8]>) -> Result<()> {
        self.context().set_xattr(self.path(path), true, name.as_bytes(), value, XattrMode::Set)
    }

    pub fn xattr(&self, path: &str, name: &str) -> Result<Vec<u8>> {
        self.context().get_xattr(self.path(path), true, name.as_bytes())
    }

    /// Sorted, without `.` and `..`.
    pub fn list(&self, path: &str) -> Result<Vec<String>> {
        self.names_in(&self.open(path, Rights::READ)?)
    }

    fn names_in(&self, dir: &Handle) -> Result<Vec<String>> {
        let context = self.context();
        let listed = context.list(dir, &Position::new(&context, dir), usize::MAX, |_| 1)?;
        let mut names: Vec<_> =
            listed[2..].iter().map(|entry| String::from_utf8(entry.name.to_vec()).unwrap()).collect();
        names.retain(|name| name != "lost+found");
        names.sort();
        Ok(names)
    }

    pub fn tree(&self) -> Tree {
        let (mut tree, mut pending) = (Tree::new(), vec![String::new()]);
        while let Some(dir) = pending.pop() {
            for name in self.list(&format!("{dir}/")).unwrap() {
                let path = format!("{dir}/{name}");
                let Attributes { kind, mode, links, .. } = self.stat(&path).unwrap();
                let content = match kind {
                    Kind::File => self.copy_sparsely(&path),
                    Kind::Symlink => self.context().read_link(self.path(&path)).unwrap(),
                    _ => Vec::new(),
                };
                let xattr = self.context().get_xattr(self.path(&path), false, op::XATTR.as_bytes()).ok();
                pending.extend((kind == Kind::Directory).then(|| path.clone()));
                tree.insert(path, op::Summary { kind, mode, links, content: op::digest(&content), xattr });
            }
        }
        tree
    }

    fn file(&self, slot: usize) -> Result<&(Handle, Ref<Position>)> {
        self.files[slot].as_ref().ok_or(Errno::EBADF)
    }

    fn at<'p>(&'p self, path: &'p op::Path) -> Result<Path<'p>> {
        let start = path.start.map_or(Ok(&self.root), |slot| self.file(slot).map(|file| &file.0))?;
        Ok(Path::new(start, path.text.as_bytes()))
    }

    pub fn apply(&mut self, op: &Op) -> Result<Reply> {
        match *op {
            Op::Open { slot, ref path, create, exclusive, truncate, .. } => {
                let directory = slot == op::DIRECTORY_SLOT;
                let rights = if directory { Rights::READ } else { Rights::READ | Rights::WRITE };
                let create = create.then_some(0o644);
                let options = OpenOptions {
                    rights,
                    follow: true,
                    directory,
                    create,
                    exclusive,
                    truncate,
                    ..OpenOptions::default()
                };
                let handle = self.context().open(self.at(path)?, options)?;
                let position = Position::new(&self.context(), &handle);
                self.files[slot] = Some((handle, position));
            }
            Op::Close(slot) => self.files[slot] = None,
            _ => return self.apply_to_tree(op),
        }
        Ok(Reply::Done)
    }

    fn apply_to_tree(&self, op: &Op) -> Result<Reply> {
        let context = self.context();
        let place = |position, at| {
            if let Where::Offset(offset) = at { At::Offset(offset) } else { At::Position(position) }
        };
        match op {
            Op::Open { .. } | Op::Close(_) => unreachable!(),
            Op::Write { slot, at, data } => {
                let (file, position) = self.file(*slot)?;
                return self
                    .write(file, place(position, *at), *at == Where::End, &data.bytes())
                    .map(Reply::Moved);
            }
            &Op::Copy { from, to, at, len } => {
                let ((source, from_position), (target, to_position)) = (self.file(from)?, self.file(to)?);
                if Ref::ptr_eq(source, target) {
                    return Err(Errno::EINVAL);
                }
                let (from, to) =
                    ((&**source, place(from_position, at[0])), (&**target, place(to_position, at[1])));
                return context.copy(from, to, len).map(Reply::Moved);
            }
            Op::Read { slot, at, len } => {
                let (file, position) = self.file(*slot)?;
                return Ok(Reply::Data(op::digest(&self.read(file, place(position, *at), *len)?)));
            }
            Op::Resize(slot, size) => context.set_size(&self.file(*slot)?.0, *size)?,
            &Op::Allocate { slot, how, offset, len } => {
                context.allocate(&self.file(slot)?.0, how, offset, len)?
            }
            Op::Truncate(path, size) => context.truncate(self.at(path)?, *size)?,
            Op::Mkdir(path, _) => drop(context.create(self.at(path)?, NewNode::Directory, 0o755)?),
            Op::Symlink(path, target, _) => {
                context.create(self.at(path)?, NewNode::Symlink(target.as_bytes()), 0o777)?;
            }
            Op::Link(existing, new) => context.link(self.at(existing)?, false, self.at(new)?)?,
            Op::Unlink(path) => context.unlink(self.at(path)?)?,
            Op::Rmdir(path) => context.remove_directory(self.at(path)?)?,
            Op::Rename(from, to, mode) => context.rename(self.at(from)?, self.at(to)?, *mode)?,
            Op::Chmod(path, mode) => context.set_mode(self.at(path)?, true, *mode)?,
            Op::SetXattr(slot, value) => {
                let (file, name) = (Path::of(&self.file(*slot)?.0), op::XATTR.as_bytes());
                context.set_xattr(file, true, name, value.as_deref(), XattrMode::Set)?;
            }
            Op::GetXattr(slot) => {
                let value = context.get_xattr(Path::of(&self.file(*slot)?.0), true, op::XATTR.as_bytes())?;
                return Ok(Reply::Data(op::digest(&value)));
            }
            Op::Stat(path, follow) => {
                let Attributes { kind, mode, links, size, .. } =
                    context.stat(self.at(path)?, *follow)?.attributes;
                return Ok(Reply::stat(kind, mode, links, size));
            }
            Op::List => return Ok(Reply::Names(self.names_in(&self.file(op::DIRECTORY_SLOT)?.0)?)),
        }
        Ok(Reply::Done)
    }
}

impl Drop for Process<'_> {
    fn drop(&mut self) {
        if self.vfs_tx.is_some() {
            self.abort();
        }
    }
}
