//! A read-only file system over 9P2000.L, for the folders that the host shares. It knows nothing of transactions.
//!
//! The VFS caches every answer, so the guest does not see what the host changes in a file it has used. A reply that
//! breaks the protocol gives `EIO`.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod client;

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::{
    Attributes, ChangeCounts, FileSystem, Ino, Kind, Limits, Result, Statistics, StoredInode, Timestamp,
    Xattr,
};
use escrow_sync::{Mutex, PAGE_SIZE, Page, memory};
use hashbrown::HashMap;

pub use self::client::Transport;
use self::client::{Client, Fid, Field, Reply, Request};

const MAX_NAME: usize = 255;
const MAX_LINK_TARGET: usize = PAGE_SIZE - 1;
const MAGIC: u64 = 0x0102_1997;
const ROOT: Fid = 0;
/// The one file that is open on the host.
const OPENED: Fid = 1;
/// The fields of `stat`.
const BASIC_ATTRIBUTES: u64 = 0x7ff;

pub struct V9fs<T> {
    session: Mutex<Session<T>>,
    root: Ino,
    statistics: Statistics,
}

struct Session<T> {
    client: Client<T>,
    /// Every file that a lookup or a listing has shown to the VFS.
    known: HashMap<Ino, Fid>,
    next_fid: Fid,
    opened: Option<Ino>,
}

impl<T: Transport> V9fs<T> {
    pub fn mount(transport: T) -> Result<Self> {
        let client = Client::attach(transport, ROOT)?;
        let mut session = Session { client, known: HashMap::new(), next_fid: OPENED + 1, opened: None };
        let (root, stored) = session.attributes(ROOT)?;
        if stored.attributes.kind != Kind::Directory {
            return Err(Errno::ENOTDIR);
        }
        session.known.insert(root, ROOT);
        let mut reply = session.client.rpc(Request::Statfs, &[Field::U32(ROOT)])?;
        let statistics = Statistics {
            magic: reply.u32().map(|_| MAGIC)?,
            block_size: reply.u32()?.into(),
            blocks: reply.u64()?,
            free_blocks: reply.u64()?,
            available_blocks: reply.u64()?,
            inodes: reply.u64()?,
            free_inodes: reply.u64()?,
            id: reply.u64()?,
        };
        Ok(Self { session: Mutex::new(session), root, statistics })
    }
}

impl<T: Transport> Session<T> {
    fn fid(&self, ino: Ino) -> Result<Fid> {
        self.known.get(&ino).copied().ok_or(Errno::ESTALE)
    }

    fn attributes(&mut self, fid: Fid) -> Result<(Ino, StoredInode)> {
        let mut reply =
            self.client.rpc(Request::Getattr, &[Field::U32(fid), Field::U64(BASIC_ATTRIBUTES)])?;
        let (_valid, ino, mode, uid, gid) =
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
        Ok((
            ino,
            StoredInode { attributes, sectors, immutable: false, append_only: false, has_xattrs: false },
        ))
    }

    fn lookup(&mut self, dir: Ino, name: &[u8]) -> Result<Option<(Ino, Kind)>> {
        if self.known.len() == self.known.capacity() {
            // It doubles, and rounds that up.
            require_memory(4 * self.known.len() * size_of::<(Ino, Fid)>())?;
        }
        let fid = self.next_fid;
        let fields = [Field::U32(self.fid(dir)?), Field::U32(fid), Field::U16(1), Field::String(name)];
        match self.client.rpc(Request::Walk, &fields) {
            Err(Errno::ENOENT) => return Ok(None),
            outcome => outcome?,
        };
        let found = self.attributes(fid);
        match &found {
            Ok((ino, _)) if !self.known.contains_key(ino) => {
                self.known.insert(*ino, fid);
                self.next_fid = fid.checked_add(1).ok_or(Errno::ENFILE)?;
            }
            _ => self.client.clunk(fid)?,
        }
        found.map(|(ino, stored)| Some((ino, stored.attributes.kind)))
    }

    /// Asks for part of a file, or of a directory's entries.
    fn read(&mut self, kind: Request, ino: Ino, offset: u64, len: usize) -> Result<&[u8]> {
        if self.opened != Some(ino) {
            if self.opened.take().is_some() {
                self.client.clunk(OPENED)?;
            }
            self.client
                .rpc(Request::Walk, &[Field::U32(self.fid(ino)?), Field::U32(OPENED), Field::U16(0)])?;
            if let Err(errno) =
                self.client.rpc(Request::Lopen, &[Field::U32(OPENED), Field::U32(0)]).map(drop)
            {
                return self.client.clunk(OPENED).and(Err(errno));
            }
            self.opened = Some(ino);
        }
        self.client.read(kind, OPENED, offset, len)
    }

    fn names_in(&mut self, dir: Ino) -> Result<Vec<Vec<u8>>> {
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

fn require_memory(bytes: usize) -> Result<()> {
    memory::require(bytes).map_err(|_| Errno::ENOMEM)
}

impl<T: Transport> FileSystem for V9fs<T> {
    fn root(&self) -> Ino {
        self.root
    }

    fn limits(&self) -> Limits {
        Limits {
            max_file_size: i64::MAX as u64,
            max_links: u32::MAX,
            unlimited_subdirectories: true,
            max_link_target: MAX_LINK_TARGET,
            max_xattr_bytes: 0,
            seconds: (i64::MIN, i64::MAX),
            nanoseconds: true,
            atomic: true,
        }
    }

    fn statistics(&self) -> Statistics {
        self.statistics
    }

    fn is_read_only(&self) -> bool {
        true
    }

    fn read_inode(&self, ino: Ino) -> Result<StoredInode> {
        let mut session = self.session.lock();
        let fid = session.fid(ino)?;
        session.attributes(fid).map(|(_, stored)| stored)
    }

    fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<(Ino, Kind)>> {
        self.session.lock().lookup(dir, name)
    }

    fn list(&self, dir: Ino, visit: escrow_fs_api::Visit<'_>) -> Result<()> {
        let mut session = self.session.lock();
        for name in session.names_in(dir)? {
            if session.lookup(dir, &name)?.is_some_and(|(ino, kind)| visit(&name, ino, kind).is_break()) {
                break;
            }
        }
        Ok(())
    }

    fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        let mut session = self.session.lock();
        let fid = session.fid(ino)?;
        let target = session.client.rpc(Request::Readlink, &[Field::U32(fid)])?.string()?;
        (target.len() <= MAX_LINK_TARGET).then(|| target.to_vec()).ok_or(Errno::EIO)
    }

    fn read_xattrs(&self, _: Ino) -> Result<Vec<Xattr>> {
        Ok(Vec::new())
    }

    fn read_pages(&self, ino: Ino, first: u64, pages: &[Page]) -> Result<()> {
        let (mut session, len, mut done) = (self.session.lock(), pages.len() * PAGE_SIZE, 0);
        while done < len {
            let mut data =
                session.read(Request::Read, ino, first * PAGE_SIZE as u64 + done as u64, len - done)?;
            if data.is_empty() {
                break;
            }
            while let (Some(page), false) = (pages.get(done / PAGE_SIZE), data.is_empty()) {
                let (part, rest) = data.split_at(data.len().min(PAGE_SIZE - done % PAGE_SIZE));
                page.write(done % PAGE_SIZE, part);
                (data, done) = (rest, done + part.len());
            }
        }
        for (index, page) in pages.iter().enumerate().skip(done / PAGE_SIZE) {
            page.zero(done.saturating_sub(index * PAGE_SIZE)..PAGE_SIZE);
        }
        Ok(())
    }

    fn is_allocated(&self, _: Ino, _: u64) -> Result<bool> {
        Ok(true)
    }

    fn reserve_ino(&self, _: Ino, _: Kind) -> Result<Ino> {
        Err(Errno::EROFS)
    }

    fn release_ino(&self, _: Ino) {}

    fn reserve(&self, _: ChangeCounts) -> Result<()> {
        Err(Errno::EROFS)
    }

    fn release(&self, _: ChangeCounts) {}
}
