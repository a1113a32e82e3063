//! Log entries.
//!
//! An entry takes one to five cache lines of one page. Each line starts with a word, which is the mark in
//! the first and zero in the others, so no name can pass for an entry. The other 56 bytes of each, end to
//! end, are a [`Header`] and a payload.

use alloc::sync::Arc;
use core::ops::Range;

use escrow_fs_api::{Attributes, CACHE_LINE, ChangeCounts, Device, Ino, Kind, Timestamp};
use zerocopy::little_endian::{I64, U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::external::ExternalPage;
use super::{PAGE, checksum, word};
use crate::error::{Result, damaged, ensure};

pub const MAX_LINES: usize = 5;
pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;
/// The end of a [`Entry::Clear`] that cuts a file short.
pub const END: u64 = u64::MAX;
const MAX_NAME: usize = 255;
const BYTES_PER_LINE: usize = CACHE_LINE - 8;

#[derive(Clone)]
pub enum Entry {
    Attributes(Attributes),
    Name(Arc<[u8]>, Option<(Ino, Kind)>),
    /// Bytes of a file, from the start of a page, are on consecutive pages of the device from this one on.
    /// The rest of the last page reads as zeros.
    Data(Range<u64>, u32),
    /// Whole pages of a file are holes, or all from some byte to [`END`].
    Clear(Range<u64>),
    ShortLink(Arc<[u8]>),
    LongLink(ExternalPage),
    Xattrs(Option<ExternalPage>),
}

const ATTRIBUTES: u16 = 1;
const NAME: u16 = 2;
const DATA: u16 = 3;
const CLEAR: u16 = 4;
const SHORT_LINK: u16 = 5;
const LONG_LINK: u16 = 6;
const XATTRS: u16 = 7;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    /// Of the rest of the header, and the payload.
    checksum: U32,
    kind: U16,
    len: U16,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Time(I64, U32);

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredAttributes {
    /// As in `st_mode`.
    mode: U16,
    uid: U32,
    gid: U32,
    links: U32,
    size: U64,
    device: [U32; 2],
    /// Accessed, modified, changed, born.
    times: [Time; 4],
}

/// The name follows. Both are zero where it is removed.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Target {
    ino: U32,
    kind: u8,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Bytes(U64, U64);

impl Bytes {
    fn new(bytes: &Range<u64>) -> Self {
        Self(bytes.start.into(), bytes.end.into())
    }

    fn get(&self) -> Option<Range<u64>> {
        Some(self.0.get()..self.1.get()).filter(|bytes| !bytes.is_empty())
    }
}

/// An entry as it is on the device.
pub struct Lines([[u8; CACHE_LINE]; MAX_LINES], usize);

impl Lines {
    pub fn bytes(&self) -> &[u8] {
        self.0[..self.1].as_flattened()
    }
}

const fn lines_for(payload: usize) -> usize {
    (size_of::<Header>() + payload).div_ceil(BYTES_PER_LINE)
}

pub const ATTRIBUTE_LINES: u64 = lines_for(size_of::<StoredAttributes>()) as u64;

pub fn name_lines(name: &[u8]) -> u64 {
    lines_for(size_of::<Target>() + name.len()) as u64
}

pub fn is_name(name: &[u8]) -> bool {
    name.len() <= MAX_NAME
        && !matches!(name, b"" | b"." | b"..")
        && !name.iter().any(|byte| b"/\0".contains(byte))
}

impl Entry {
    pub fn lines(&self) -> u64 {
        match self {
            Self::Attributes(_) => ATTRIBUTE_LINES,
            Self::Name(name, _) => name_lines(name),
            Self::ShortLink(target) => lines_for(target.len()) as u64,
            Self::Data(..) | Self::Clear(_) | Self::LongLink(_) | Self::Xattrs(_) => 1,
        }
    }

    /// For the place `offset`, with `mark` as the value of its first word.
    pub fn encode(&self, offset: u64, mark: u32) -> Lines {
        let (mut body, mut end) = ([0; MAX_LINES * BYTES_PER_LINE], size_of::<Header>());
        let mut payload = |kind: u16, parts: &[&[u8]]| {
            for part in parts {
                body[end..][..part.len()].copy_from_slice(part);
                end += part.len();
            }
            kind
        };
        let kind = match self {
            Self::Attributes(attributes) => payload(ATTRIBUTES, &[encode_attributes(attributes).as_bytes()]),
            Self::Name(name, target) => {
                let (ino, kind) = target.map_or((0, 0), |(ino, kind)| (ino as u32, kind as u8));
                payload(NAME, &[Target { ino: ino.into(), kind }.as_bytes(), name])
            }
            Self::Data(bytes, page) => payload(DATA, &[Bytes::new(bytes).as_bytes(), &page.to_le_bytes()]),
            Self::Clear(bytes) => payload(CLEAR, &[Bytes::new(bytes).as_bytes()]),
            Self::ShortLink(target) => payload(SHORT_LINK, &[target]),
            Self::LongLink(external) => payload(LONG_LINK, &[external.as_bytes()]),
            Self::Xattrs(external) => payload(XATTRS, &[external.as_slice().as_bytes()]),
        };
        let len = (end - size_of::<Header>()) as u16;
        let header = Header { checksum: U32::ZERO, kind: kind.into(), len: len.into() };
        body[..size_of::<Header>()].copy_from_slice(header.as_bytes());
        let sum = checksum(offset, &body[4..end]);
        body[..4].copy_from_slice(&sum.to_le_bytes());

        let mut lines = Lines([[0; CACHE_LINE]; MAX_LINES], end.div_ceil(BYTES_PER_LINE));
        for (line, part) in lines.0.iter_mut().zip(body[..end].chunks(BYTES_PER_LINE)) {
            line[8..][..part.len()].copy_from_slice(part);
        }
        lines.0[0][..8].copy_from_slice(&word(offset, mark).to_le_bytes());
        lines
    }

    /// `lines` start at `offset`, and end with their page.
    pub fn decode(offset: u64, lines: &[[u8; CACHE_LINE]]) -> Result<Self> {
        let mut body = [[0; BYTES_PER_LINE]; MAX_LINES];
        body.iter_mut().zip(lines).for_each(|(part, line)| part.copy_from_slice(&line[8..]));
        let body = body[..lines.len().min(MAX_LINES)].as_flattened();
        let split = Header::read_from_prefix(body).ok();
        let split = split.and_then(|(header, rest)| Some((rest.get(..header.len.get().into())?, header)));
        let (payload, header) = split.ok_or(damaged("a log entry is too long"))?;
        let sum = checksum(offset, &body[4..size_of::<Header>() + payload.len()]);
        ensure(header.checksum == sum, "wrong checksum in a log entry")?;
        Self::parse(header.kind.get(), payload).ok_or(damaged("a log entry makes no sense"))
    }

    fn parse(kind: u16, payload: &[u8]) -> Option<Self> {
        let external = || ExternalPage::read_from_bytes(payload).ok();
        match kind {
            ATTRIBUTES => {
                decode_attributes(&StoredAttributes::read_from_bytes(payload).ok()?).map(Self::Attributes)
            }
            NAME => {
                let (Target { ino, kind }, name) = Target::read_from_prefix(payload).ok()?;
                let target = match (ino.get(), kind) {
                    (0, 0) => None,
                    (ino, kind) => Some((ino.into(), Kind::from_mode(u32::from(kind) << 12)?)),
                };
                is_name(name).then(|| Self::Name(name.into(), target))
            }
            DATA => {
                let (bytes, page) = Bytes::read_from_prefix(payload).ok()?;
                let (bytes, page) = (bytes.get()?, u32::from_le_bytes(page.try_into().ok()?));
                let fits = (bytes.end - bytes.start).div_ceil(PAGE) <= u64::from(u32::MAX - page);
                (fits && bytes.start % PAGE == 0 && bytes.end <= MAX_FILE_SIZE)
                    .then_some(Self::Data(bytes, page))
            }
            CLEAR => {
                let bytes = Bytes::read_from_bytes(payload).ok()?.get()?;
                (bytes.end == END || (bytes.start | bytes.end) % PAGE == 0).then_some(Self::Clear(bytes))
            }
            SHORT_LINK => (1..=ChangeCounts::SHORT_LINK)
                .contains(&payload.len())
                .then(|| Self::ShortLink(payload.into())),
            LONG_LINK => external().map(Self::LongLink),
            XATTRS if payload.is_empty() => Some(Self::Xattrs(None)),
            XATTRS => Some(Self::Xattrs(Some(external()?))),
            _ => None,
        }
    }
}

fn encode_attributes(attributes: &Attributes) -> StoredAttributes {
    let Attributes { kind, mode, uid, gid, links, size, device, accessed, modified, changed, born } =
        *attributes;
    StoredAttributes {
        mode: (kind.mode_bits() as u16 | mode).into(),
        uid: uid.into(),
        gid: gid.into(),
        links: links.into(),
        size: size.into(),
        device: [device.major.into(), device.minor.into()],
        times: [accessed, modified, changed, born]
            .map(|time| Time(time.seconds.into(), time.nanoseconds.into())),
    }
}

fn decode_attributes(stored: &StoredAttributes) -> Option<Attributes> {
    let times =
        stored.times.each_ref().map(|time| Timestamp { seconds: time.0.get(), nanoseconds: time.1.get() });
    let ([accessed, modified, changed, born], [major, minor]) = (times, stored.device.map(U32::get));
    let sound =
        stored.size.get() <= MAX_FILE_SIZE && times.iter().all(|time| time.nanoseconds < 1_000_000_000);
    Some(Attributes {
        kind: Kind::from_mode(stored.mode.get().into()).filter(|_| sound)?,
        mode: stored.mode.get() & 0o7777,
        uid: stored.uid.get(),
        gid: stored.gid.get(),
        links: stored.links.get(),
        size: stored.size.get(),
        device: Device { major, minor },
        accessed,
        modified,
        changed,
        born,
    })
}
