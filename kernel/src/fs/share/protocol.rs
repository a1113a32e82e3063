//! The few messages of 9P2000.L that reading takes. Each is a size, a type, a tag and its fields.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::Errno;

use crate::Result;
use crate::drivers::Virtio9p;

const VERSION_NAME: &[u8] = b"9P2000.L";
const HEADER_LEN: usize = 7;
/// The most that one read or listing asks for.
pub const MAX_DATA: usize = 128 << 10;
const MAX_MESSAGE: usize = MAX_DATA + 4096;
pub const QID_LEN: usize = 13;

/// A reply's type is one more than its request's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Type {
    Error = 6,
    Statistics = 8,
    Open = 12,
    ReadLink = 22,
    Attributes = 24,
    List = 40,
    Version = 100,
    Attach = 104,
    Walk = 110,
    Read = 116,
    Forget = 120,
}

/// The server's name for a file.
pub type Fid = u32;

pub enum Field<'a> {
    U16(u16),
    U32(u32),
    U64(u64),
    Text(&'a [u8]),
}

pub struct Connection {
    device: Arc<Virtio9p>,
    reply: Vec<u8>,
}

/// What is left of a reply. One that is too short is `EIO`.
pub struct Reply<'a>(pub &'a [u8]);

impl Connection {
    /// Makes `root` stand for the shared folder.
    pub fn new(device: Arc<Virtio9p>, root: Fid) -> Result<Self> {
        let mut connection = Self { device, reply: vec![0; MAX_MESSAGE] };
        let mut reply =
            connection.ask(Type::Version, &[Field::U32(MAX_MESSAGE as u32), Field::Text(VERSION_NAME)])?;
        if reply.u32()? != MAX_MESSAGE as u32 || reply.text()? != VERSION_NAME {
            return Err(Errno::EPROTO);
        }
        let no_authentication = Field::U32(Fid::MAX);
        connection.ask(
            Type::Attach,
            &[Field::U32(root), no_authentication, Field::Text(b""), Field::Text(b""), Field::U32(0)],
        )?;
        Ok(connection)
    }

    pub fn ask(&mut self, kind: Type, fields: &[Field<'_>]) -> Result<Reply<'_>> {
        let tag = if kind == Type::Version { u8::MAX } else { 0 };
        let mut request = vec![0, 0, 0, 0, kind as u8, tag, tag];
        for field in fields {
            match *field {
                Field::U16(value) => request.extend(value.to_le_bytes()),
                Field::U32(value) => request.extend(value.to_le_bytes()),
                Field::U64(value) => request.extend(value.to_le_bytes()),
                Field::Text(text) => request.extend((text.len() as u16).to_le_bytes().iter().chain(text)),
            }
        }
        let len = request.len() as u32;
        request[..4].copy_from_slice(&len.to_le_bytes());
        let len = self.device.exchange(&request, &mut self.reply)?;
        let mut reply = Reply(&self.reply[HEADER_LEN..len]);
        match self.reply[4].wrapping_sub(1) {
            answered if answered == kind as u8 => Ok(reply),
            answered if answered == Type::Error as u8 => Err(Some(Errno(reply.u32()? as u16))
                .filter(|errno| errno.name().is_some())
                .unwrap_or(Errno::EIO)),
            _ => Err(Errno::EIO),
        }
    }
}

impl<'a> Reply<'a> {
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(Errno::EIO)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N)?.try_into().map_err(|_| Errno::EIO)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn text(&mut self) -> Result<&'a [u8]> {
        let len = self.array().map(u16::from_le_bytes)?;
        self.bytes(len.into())
    }

    pub fn data(&mut self) -> Result<&'a [u8]> {
        let len = self.u32()?;
        self.bytes(len as usize)
    }

    /// The part of a qid that tells files apart.
    pub fn qid_path(&mut self) -> Result<u64> {
        Reply(&self.bytes(QID_LEN)?[QID_LEN - 8..]).u64()
    }
}
