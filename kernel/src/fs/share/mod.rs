//! A folder of the host, read-only, over 9P.
//!
//! The VFS caches every answer, so the guest does not see what the host changes in a file it has used.

mod protocol;

use alloc::sync::Arc;
use alloc::vec::Vec;

use crate::Result;
use crate::drivers::Virtio9p;
use crate::mm::no_memory;
use escrow_abi::Errno;
use escrow_fs_api::{
    Attributes, ChangeCounts, FileSystem, Ino, Kind, Limits, Statistics, StoredInode, Timestamp, Xattr,
};
use escrow_sync::{Mutex, PAGE_SIZE, Page, memory};
use hashbrown::HashMap;

use self::protocol::{Connection, Fid, Field, MAX_DATA, Reply, Type};

const MAGIC: u64 = 0x0102_1997;
const ROOT: Fid = 0;
/// The one file that is open on the host.
const OPENED: Fid = 1;
/// The fields of `stat`.
const BASIC_ATTRIBUTES: u64 = 0x7ff;

pub struct Share {
    session: Mutex<Session>,
    root: Ino,
    statistics: Statistics,
}

struct Session {
    connection: Connection,
    /// Every file that a lookup or a listing has shown to the VFS.
    known: HashMap<Ino, Fid>,
    next_fid: Fid,
    opened: Option<Ino>,
}

impl Share {
    pub fn attach(device: Arc<Virtio9p>) -> Result<Self> {
        let connection = Connection::new(device, ROOT)?;
        let mut session = Session { connection, known: HashMap::new(), next_fid: OPENED + 1, opened: None };
        let (root, _) = session.attributes(ROOT)?;
        session.known.insert(root, ROOT);
        let mut reply = session.connection.ask(Type::Statistics, &[Field::U32(ROOT)])?;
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

impl Session {
    fn fid(&self, ino: Ino) -> Result<Fid> {
        self.known.get(&ino).copied().ok_or(Errno::ESTALE)
    }

    fn attributes(&mut self, fid: Fid) -> Result<(Ino, StoredInode)> {
        let mut reply =
            self.connection.ask(Type::Attributes, &[Field::U32(fid), Field::U64(BASIC_ATTRIBUTES)])?;
        let (_valid, ino, mode, uid, gid) =
            (reply.u64()?, reply.qid_path()?, reply.u32()?, reply.u32()?, reply.u32()?);
        let (links, _device, size, _block_size, sectors) =
            (reply.u64()?, reply.u64()?, reply.u64()?, reply.u64()?, reply.u64()?);
        let mut time = || -> Result<_> {
            Ok(Timestamp { seconds: reply.u64()? as i64, nanoseconds: reply.u64()? as u32 })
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
            memory::require(4 * self.known.len() * size_of::<(Ino, Fid)>()).map_err(no_memory)?;
        }
        let fid = self.next_fid;
        let fields = [Field::U32(self.fid(dir)?), Field::U32(fid), Field::U16(1), Field::Text(name)];
        match self.connection.ask(Type::Walk, &fields) {
            Err(Errno::ENOENT) => return Ok(None),
            outcome => outcome?,
        };
        let found = self.attributes(fid);
        match &found {
            Ok((ino, _)) if !self.known.contains_key(ino) => {
                self.known.insert(*ino, fid);
                self.next_fid += 1;
            }
            _ => _ = self.connection.ask(Type::Forget, &[Field::U32(fid)])?,
        }
        found.map(|(ino, stored)| Some((ino, stored.attributes.kind)))
    }

    /// Asks for part of a file, or of a directory's entries.
    fn read(&mut self, kind: Type, ino: Ino, offset: u64, len: usize) -> Result<&[u8]> {
        if self.opened != Some(ino) {
            if self.opened.take().is_some() {
                self.connection.ask(Type::Forget, &[Field::U32(OPENED)])?;
            }
            self.connection
                .ask(Type::Walk, &[Field::U32(self.fid(ino)?), Field::U32(OPENED), Field::U16(0)])?;
            if let Err(errno) =
                self.connection.ask(Type::Open, &[Field::U32(OPENED), Field::U32(0)]).map(drop)
            {
                return self.connection.ask(Type::Forget, &[Field::U32(OPENED)]).and(Err(errno));
            }
            self.opened = Some(ino);
        }
        self.connection
            .ask(kind, &[Field::U32(OPENED), Field::U64(offset), Field::U32(len.min(MAX_DATA) as u32)])?
            .data()
    }

    fn names_in(&mut self, dir: Ino) -> Result<Vec<Vec<u8>>> {
        let (mut names, mut offset) = (Vec::new(), 0);
        while let entries @ [_, ..] = self.read(Type::List, dir, offset, MAX_DATA)? {
            // The names of this reply, and a list that may double.
            memory::require(4 * entries.len() + 2 * size_of_val(&names[..])).map_err(no_memory)?;
            let mut entries = Reply(entries);
            while !entries.0.is_empty() {
                (_, offset, _) = (entries.qid_path()?, entries.u64()?, entries.bytes(1)?);
                names.extend(
                    Some(entries.text()?).filter(|name| !matches!(*name, b"." | b"..")).map(<[u8]>::to_vec),
                );
            }
        }
        Ok(names)
    }
}

impl FileSystem for Share {
    fn root(&self) -> Ino {
        self.root
    }

    fn limits(&self) -> Limits {
        Limits {
            max_file_size: i64::MAX as u64,
            max_links: u32::MAX,
            unlimited_subdirectories: true,
            max_link_target: PAGE_SIZE - 1,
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
        Ok(session.connection.ask(Type::ReadLink, &[Field::U32(fid)])?.text()?.to_vec())
    }

    fn read_xattrs(&self, _: Ino) -> Result<Vec<Xattr>> {
        Ok(Vec::new())
    }

    fn read_pages(&self, ino: Ino, first: u64, pages: &[Page]) -> Result<()> {
        let (mut session, len, mut done) = (self.session.lock(), pages.len() * PAGE_SIZE, 0);
        while done < len {
            let mut data =
                session.read(Type::Read, ino, first * PAGE_SIZE as u64 + done as u64, len - done)?;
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
