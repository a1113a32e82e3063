//! Reaching the host's files by their inode numbers.
//!
//! Each use walks from the root, and checks by the qid that it has arrived at the same file. So nothing stays open
//! on the host but the file last read, and no request has `..` or a `/` in a name.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::{Attributes, Ino, Kind, Result, Statistics, StoredInode, Timestamp};
use escrow_sync::{machine, memory};

use crate::client::{Client, Fid, Field, Reply, Request, Transport};
use crate::nodes::{NODE_BYTES, Nodes};

const MAX_NAME: usize = 255;
const MAGIC: u64 = 0x0102_1997;
/// As many as fit in the smallest message.
const NAMES_IN_A_WALK: usize = 15;
const ROOT: Fid = 0;
const OPENED: Fid = 1;
/// The fields of `stat`.
const BASIC_ATTRIBUTES: u64 = 0x7ff;

pub struct Session<T> {
    pub client: Client<T>,
    pub nodes: Nodes,
    /// The start of this mount's temporary names, which the guest does not see.
    pub temporary_prefix: String,
    /// The fid that the next walk makes. They are given back in reverse order.
    next_fid: Fid,
    opened: Option<Ino>,
}

fn require_memory(bytes: usize) -> Result<()> {
    memory::require(bytes).map_err(|_| Errno::ENOMEM)
}

/// With the qid.
pub fn attributes<T: Transport>(client: &mut Client<T>, fid: Fid) -> Result<(u64, StoredInode)> {
    let mut reply = client.rpc(Request::Getattr, &[Field::U32(fid), Field::U64(BASIC_ATTRIBUTES)])?;
    let (_valid, qid, mode, uid, gid) =
        (reply.u64()?, reply.qid_path()?, reply.u32()?, reply.u32()?, reply.u32()?);
    let (links, _device, size, _block_size, sectors) =
        (reply.u64()?, reply.u64()?, reply.u64()?, reply.u64()?, reply.u64()?);
    let mut time = || -> Result<_> {
        Ok(Timestamp { seconds: reply.u64()? as i64, nanoseconds: reply.u64()?.min(999_999_999) as u32 })
    };
    let (accessed, modified, changed) = (time()?, time()?, time()?);
    let attributes = Attributes {
        kind: Kind::from_mode(mode).ok_or(Errno::EIO)?,
        mode: mode as u16 & 0o7777,
        uid,
        gid,
        links: links.clamp(1, u32::MAX.into()) as u32,
        size: size.min(i64::MAX as u64),
        // The host's numbers would name other devices here.
        device: Default::default(),
        accessed,
        modified,
        changed,
        born: modified,
    };
    Ok((qid, StoredInode { attributes, sectors, flags: Default::default(), has_xattrs: false }))
}

impl<T: Transport> Session<T> {
    pub fn attach(transport: T) -> Result<Self> {
        let mut client = Client::attach(transport, ROOT)?;
        let (qid, root) = attributes(&mut client, ROOT)?;
        if root.attributes.kind != Kind::Directory {
            return Err(Errno::ENOTDIR);
        }
        let temporary_prefix = format!(".escrow-{:x}-", machine::get().wall_clock());
        Ok(Self {
            client,
            nodes: Nodes::new(qid, root),
            temporary_prefix,
            next_fid: OPENED + 1,
            opened: None,
        })
    }

    pub fn statistics(&mut self) -> Result<Statistics> {
        let mut reply = self.client.rpc(Request::Statfs, &[Field::U32(ROOT)])?;
        Ok(Statistics {
            magic: reply.u32().map(|_| MAGIC)?,
            block_size: reply.u32()?.into(),
            blocks: reply.u64()?,
            free_blocks: reply.u64()?,
            available_blocks: reply.u64()?,
            inodes: reply.u64()?,
            free_inodes: reply.u64()?,
            id: reply.u64()?,
        })
    }

    /// Makes `fid` stand for `name` in `dir`, which must be the file `wanted` if that is given. Else `ESTALE`.
    fn walk(&mut self, fid: Fid, dir: Ino, name: &[u8], wanted: Option<Ino>) -> Result<()> {
        let mut steps: Vec<_> =
            self.nodes.path(dir)?.into_iter().map(|(name, ino)| (name, Some(ino))).collect();
        steps.push((name.into(), wanted));
        let mut from = ROOT;
        let outcome = steps.chunks(NAMES_IN_A_WALK).try_for_each(|steps| {
            let mut fields = vec![Field::U32(from), Field::U32(fid), Field::U16(steps.len() as u16)];
            fields.extend(steps.iter().map(|(name, _)| Field::String(name)));
            let mut reply = self.client.rpc(Request::Walk, &fields)?;
            if usize::from(reply.u16()?) != steps.len() {
                return Err(Errno::ESTALE);
            }
            from = fid;
            steps.iter().try_for_each(|(_, ino)| {
                let Some(ino) = ino else { return reply.qid_path().map(drop) };
                let node = self.nodes.get(*ino)?;
                if reply.is_qid_of(node.qid, node.kind())? { Ok(()) } else { Err(Errno::ESTALE) }
            })
        });
        if outcome.is_err() && from == fid {
            self.client.clunk(fid)?;
        }
        match outcome {
            Err(Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP) => Err(Errno::ESTALE),
            outcome => outcome,
        }
    }

    /// By the first of its names that still leads to it.
    fn walk_to(&mut self, fid: Fid, ino: Ino) -> Result<()> {
        if ino == self.nodes.root {
            return self
                .client
                .rpc(Request::Walk, &[Field::U32(ROOT), Field::U32(fid), Field::U16(0)])
                .map(drop);
        }
        for index in 0..self.nodes.get(ino)?.names.len() {
            let (dir, name) = self.nodes.get(ino)?.names[index].clone();
            match self.walk(fid, dir, &name, Some(ino)) {
                Err(Errno::ESTALE) => {}
                outcome => return outcome,
            }
        }
        Err(Errno::ESTALE)
    }

    /// Gives `work` the fid that a walk has just made.
    fn lend<R>(&mut self, work: impl FnOnce(&mut Self, Fid) -> Result<R>) -> Result<R> {
        let fid = self.next_fid;
        self.next_fid += 1;
        let outcome = work(self, fid);
        self.next_fid = fid;
        self.client.clunk(fid).and(outcome)
    }

    pub fn with_fid<R>(&mut self, ino: Ino, work: impl FnOnce(&mut Self, Fid) -> Result<R>) -> Result<R> {
        self.walk_to(self.next_fid, ino)?;
        self.lend(work)
    }

    /// `ESTALE` if the host has removed the name, or has put another file there.
    pub fn require_name(&mut self, dir: Ino, name: &[u8], ino: Ino) -> Result<()> {
        self.walk(self.next_fid, dir, name, Some(ino))?;
        self.lend(|_, _| Ok(()))
    }

    pub fn is_temporary(&self, name: &[u8]) -> bool {
        name.starts_with(self.temporary_prefix.as_bytes())
    }

    pub fn temporary_name(&self, ino: Ino) -> Arc<[u8]> {
        format!("{}{ino:x}", self.temporary_prefix).as_bytes().into()
    }

    pub fn lookup(&mut self, dir: Ino, name: &[u8]) -> Result<Option<(Ino, Kind)>> {
        if self.is_temporary(name) {
            return Ok(None);
        }
        require_memory(NODE_BYTES)?;
        let walked = self.walk(self.next_fid, dir, name, None);
        match walked.and_then(|()| self.lend(|session, fid| attributes(&mut session.client, fid))) {
            Ok((qid, found)) => Ok(Some((self.nodes.identify(dir, name, qid, found), found.attributes.kind))),
            Err(Errno::ESTALE | Errno::ENOENT) => {
                self.nodes.unbind(dir, name);
                Ok(None)
            }
            Err(errno) => Err(errno),
        }
    }

    /// For the root, which no lookup leads to.
    pub fn refresh_root(&mut self) -> Result<()> {
        let ((_, now), root) = (attributes(&mut self.client, ROOT)?, self.nodes.get_mut(self.nodes.root)?);
        if root.differs_from(&now.attributes) {
            root.adopt(now);
        }
        Ok(())
    }

    pub fn close_opened(&mut self) -> Result<()> {
        self.opened.take().map_or(Ok(()), |_| self.client.clunk(OPENED))
    }

    /// Asks for part of a file, or of a directory's entries.
    pub fn read(&mut self, kind: Request, ino: Ino, offset: u64, len: usize) -> Result<&[u8]> {
        if self.opened != Some(ino) {
            self.close_opened()?;
            self.walk_to(OPENED, ino)?;
            if let Err(errno) =
                self.client.rpc(Request::Lopen, &[Field::U32(OPENED), Field::U32(0)]).map(drop)
            {
                return self.client.clunk(OPENED).and(Err(errno));
            }
            self.opened = Some(ino);
        }
        self.client.read(kind, OPENED, offset, len)
    }

    pub fn names_in(&mut self, dir: Ino) -> Result<Vec<Vec<u8>>> {
        let (mut names, mut offset) = (Vec::new(), 0);
        while let entries @ [_, ..] = self.read(Request::Readdir, dir, offset, usize::MAX)? {
            // The names of this reply, and a list that may double. This also stops a listing that never ends.
            require_memory(4 * entries.len() + 2 * size_of_val(&names[..]))?;
            let (mut entries, asked_from) = (Reply(entries), offset);
            while !entries.0.is_empty() {
                (_, offset, _) = (entries.qid_path()?, entries.u64()?, entries.bytes(1)?);
                let is_name = |name: &&[u8]| (1..=MAX_NAME).contains(&name.len()) && !name.contains(&b'/');
                names.push(Some(entries.string()?).filter(is_name).ok_or(Errno::EIO)?.to_vec());
            }
            if offset == asked_from {
                return Err(Errno::EIO);
            }
        }
        names.retain(|name| !matches!(&name[..], b"." | b".."));
        Ok(names)
    }
}
