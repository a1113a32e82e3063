//! The messages of 9P2000.L. Each is a size, a type, a tag and its fields.

use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::{Kind, Result};

const VERSION: &[u8] = b"9P2000.L";
const HEADER_LEN: usize = 7;
/// What a message keeps for all but the data of a read, as on Linux.
const IO_HEADER_LEN: usize = 24;
/// The sizes of message that a server may choose.
const MIN_MSIZE: usize = 4096;
const MAX_MSIZE: usize = (128 << 10) + IO_HEADER_LEN;
const QID_LEN: usize = 13;
const QID_DIRECTORY: u8 = 0x80;
const QID_SYMLINK: u8 = 0x02;
const RLERROR: u8 = 7;

/// Carries one message to the server, and its reply back.
pub trait Transport: Send {
    /// Sleeps, and gives the reply's length. `reply` has room for the longest that the request allows.
    fn exchange(&self, request: &[u8], reply: &mut [u8]) -> Result<usize>;
}

/// A reply's type is one more than its request's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Request {
    Statfs = 8,
    Lopen = 12,
    Lcreate = 14,
    Symlink = 16,
    Mknod = 18,
    Readlink = 22,
    Getattr = 24,
    Setattr = 26,
    Readdir = 40,
    Fsync = 50,
    Link = 70,
    Mkdir = 72,
    Renameat = 74,
    Unlinkat = 76,
    Version = 100,
    Attach = 104,
    Walk = 110,
    Read = 116,
    Write = 118,
    Clunk = 120,
}

/// The client's name for a file on the server.
pub type Fid = u32;

pub enum Field<'a> {
    U16(u16),
    U32(u32),
    U64(u64),
    String(&'a [u8]),
    Data(&'a [u8]),
}

pub struct Client<T> {
    transport: T,
    /// It is as long as the agreed size of a message.
    reply: Vec<u8>,
}

/// What is left of a reply. One that is too short is `EIO`.
pub struct Reply<'a>(pub &'a [u8]);

impl<T: Transport> Client<T> {
    /// Makes `root` stand for the server's root.
    pub fn attach(transport: T, root: Fid) -> Result<Self> {
        let mut client = Self { transport, reply: vec![0; MAX_MSIZE] };
        let mut reply =
            client.rpc(Request::Version, &[Field::U32(MAX_MSIZE as u32), Field::String(VERSION)])?;
        let msize = reply.u32()? as usize;
        if !(MIN_MSIZE..=MAX_MSIZE).contains(&msize) || reply.string()? != VERSION {
            return Err(Errno::EPROTO);
        }
        client.reply.truncate(msize);
        let (no_authentication, no_name) = (Field::U32(Fid::MAX), || Field::String(b""));
        client.rpc(
            Request::Attach,
            &[Field::U32(root), no_authentication, no_name(), no_name(), Field::U32(0)],
        )?;
        Ok(client)
    }

    pub fn rpc(&mut self, kind: Request, fields: &[Field<'_>]) -> Result<Reply<'_>> {
        let tag = [if kind == Request::Version { u8::MAX } else { 0 }; 2];
        let mut request = vec![0, 0, 0, 0, kind as u8, tag[0], tag[1]];
        for field in fields {
            match *field {
                Field::U16(value) => request.extend(value.to_le_bytes()),
                Field::U32(value) => request.extend(value.to_le_bytes()),
                Field::U64(value) => request.extend(value.to_le_bytes()),
                Field::String(text) => request.extend((text.len() as u16).to_le_bytes().iter().chain(text)),
                Field::Data(data) => {
                    request.extend((data.len() as u32).to_le_bytes());
                    request.extend_from_slice(data);
                }
            }
        }
        if request.len() > self.reply.len() {
            return Err(Errno::ENAMETOOLONG);
        }
        let len = request.len() as u32;
        request[..4].copy_from_slice(&len.to_le_bytes());

        // Lending all of the buffer takes time.
        let is_long = matches!(kind, Request::Read | Request::Readdir | Request::Readlink);
        let room = if is_long { self.reply.len() } else { MIN_MSIZE };
        let len = self.transport.exchange(&request, &mut self.reply[..room])?;
        let mut reply = Reply(self.reply.get(..len).ok_or(Errno::EIO)?);
        let [size @ .., answer, low, high] = reply.array::<HEADER_LEN>()?;
        match answer {
            _ if u32::from_le_bytes(size) as usize != len || [low, high] != tag => Err(Errno::EIO),
            _ if answer == kind as u8 + 1 => Ok(reply),
            RLERROR => {
                let errno = u16::try_from(reply.u32()?).ok().map(Errno);
                Err(errno.filter(|errno| errno.name().is_some()).unwrap_or(Errno::EIO))
            }
            _ => Err(Errno::EIO),
        }
    }

    /// Up to `len` bytes of an open file, or of a directory's entries.
    pub fn read(&mut self, kind: Request, fid: Fid, offset: u64, len: usize) -> Result<&[u8]> {
        let len = len.min(self.reply.len() - IO_HEADER_LEN);
        let mut reply = self.rpc(kind, &[Field::U32(fid), Field::U64(offset), Field::U32(len as u32)])?;
        let given = reply.u32()? as usize;
        if given <= len { reply.bytes(given) } else { Err(Errno::EIO) }
    }

    pub fn write_all(&mut self, fid: Fid, mut offset: u64, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            let part = &data[..data.len().min(self.reply.len() - IO_HEADER_LEN)];
            let taken =
                self.rpc(Request::Write, &[Field::U32(fid), Field::U64(offset), Field::Data(part)])?.u32()?;
            data = data.get(taken as usize..).filter(|_| taken > 0).ok_or(Errno::EIO)?;
            offset += u64::from(taken);
        }
        Ok(())
    }

    pub fn clunk(&mut self, fid: Fid) -> Result<()> {
        self.rpc(Request::Clunk, &[Field::U32(fid)]).map(drop)
    }
}

impl<'a> Reply<'a> {
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(Errno::EIO)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N)?.try_into().map_err(|_| Errno::EIO)
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// 9P allows no NUL in one.
    pub fn string(&mut self) -> Result<&'a [u8]> {
        let len = self.u16()?;
        Some(self.bytes(len.into())?).filter(|text| !text.contains(&0)).ok_or(Errno::EIO)
    }

    /// The part of a qid that tells files apart.
    pub fn qid_path(&mut self) -> Result<u64> {
        Reply(&self.bytes(QID_LEN)?[QID_LEN - 8..]).u64()
    }

    /// Whether the next qid names this file. The host may have given its number to one of another type.
    pub fn is_qid_of(&mut self, path: u64, kind: Kind) -> Result<bool> {
        let wanted = match kind {
            Kind::Directory => QID_DIRECTORY,
            Kind::Symlink => QID_SYMLINK,
            _ => 0,
        };
        let has_type = self.0.first().is_some_and(|bits| bits & (QID_DIRECTORY | QID_SYMLINK) == wanted);
        Ok(self.qid_path()? == path && has_type)
    }
}
