//! Lists of directory entries.
//!
//! An *area* is tiled by records: inode number, record length, name length, type, name. A record with
//! inode zero is unused, and any record may have room to spare after its name.

use escrow_fs_api::Kind;

use crate::error::{Result, ensure};
use crate::format::bytes::Fields;
use crate::format::features::Features;
use crate::format::geometry::Geometry;

const HEADER: usize = 8;
/// With checksums, a block ends in a record of this size that holds one.
pub const TAIL: usize = 12;
/// The second word of that record: its length, no name, and a type that no file has.
pub const TAIL_MARK: u32 = 0xde00_000c;
/// In the order of their stored types, from 1.
const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::CharDevice,
    Kind::BlockDevice,
    Kind::Fifo,
    Kind::Socket,
    Kind::Symlink,
];

/// What a name leads to.
#[derive(Clone, Copy)]
pub struct Target {
    pub ino: u32,
    file_type: u8,
}

impl Target {
    pub const NONE: Self = Self { ino: 0, file_type: 0 };

    pub fn new(geometry: &Geometry, ino: u32, kind: Kind) -> Self {
        let position =
            KINDS.iter().position(|&other| other == kind).filter(|_| geometry.has(Features::FILETYPE));
        Self { ino, file_type: position.map_or(0, |position| position as u8 + 1) }
    }

    /// `None` if only the inode knows.
    pub fn kind(self) -> Option<Kind> {
        KINDS.get(usize::from(self.file_type).wrapping_sub(1)).copied()
    }
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub name: &'a [u8],
    pub target: Target,
}

impl Entry<'_> {
    pub fn size(self) -> usize {
        (HEADER + self.name.len()).next_multiple_of(4)
    }

    pub fn is_dot(self) -> bool {
        matches!(self.name, b"." | b"..")
    }

    /// Fills the start of `record`, which it takes up whole.
    pub fn encode(self, record: &mut [u8]) {
        record.set_le32(0, self.target.ino);
        record.set_le16(4, record.len() as u16);
        record[6] = self.name.len() as u8;
        record[7] = self.target.file_type;
        record[HEADER..self.size()].fill(0);
        record[HEADER..][..self.name.len()].copy_from_slice(self.name);
    }
}

/// Where a record is, and where the one before it is.
#[derive(Clone, Copy)]
pub struct RecordOffset {
    at: usize,
    len: usize,
    previous: Option<usize>,
}

/// How much of a block is its area.
pub fn area_len(geometry: &Geometry) -> usize {
    geometry.block_size - if geometry.seed.is_some() { TAIL } else { 0 }
}

/// Visits every record, used or not, until `visit` has an answer.
#[inline]
fn scan<'a, T>(
    area: &'a [u8],
    mut visit: impl FnMut(RecordOffset, Entry<'a>) -> Option<T>,
) -> Result<Option<T>> {
    const OVERRUN: &str = "a directory entry overruns its place";
    let (mut at, mut previous) = (0, None);
    while at < area.len() {
        let rest = &area[at..];
        ensure(rest.len() >= HEADER, OVERRUN)?;
        let (len, name_end) = (usize::from(rest.le16(4)), HEADER + usize::from(rest[6]));
        ensure(len % 4 == 0 && name_end <= len && len <= rest.len(), OVERRUN)?;
        let entry =
            Entry { name: &rest[HEADER..name_end], target: Target { ino: rest.le32(0), file_type: rest[7] } };
        if let Some(answer) = visit(RecordOffset { at, len, previous }, entry) {
            return Ok(Some(answer));
        }
        (at, previous) = (at + len, Some(at));
    }
    Ok(None)
}

/// Visits the entries in use.
pub fn each<'a>(area: &'a [u8], mut visit: impl FnMut(Entry<'a>) -> Result<()>) -> Result<()> {
    let failure = scan(area, |_, entry| if entry.target.ino == 0 { None } else { visit(entry).err() })?;
    failure.map_or(Ok(()), Err)
}

pub fn find(area: &[u8], name: &[u8]) -> Result<Option<(RecordOffset, Target)>> {
    // Names that share a directory tend to differ at the end.
    let matches = |entry: Entry| {
        entry.name.len() == name.len() && entry.name.last() == name.last() && entry.name == name
    };
    scan(area, |place, entry| (matches(entry) && entry.target.ino != 0).then_some((place, entry.target)))
}

/// A record with room for `entry`, and how much of it is taken.
pub fn find_gap(area: &[u8], entry: Entry) -> Result<Option<(RecordOffset, usize)>> {
    let size = entry.size();
    scan(area, |place, holder| {
        let taken = if holder.target.ino == 0 { 0 } else { holder.size() };
        (place.len - taken >= size).then_some((place, taken))
    })
}

pub fn insert(area: &mut [u8], (place, taken): (RecordOffset, usize), entry: Entry) {
    area.set_le16(place.at + 4, taken as u16);
    entry.encode(&mut area[place.at + taken..place.at + place.len]);
}

/// Points an entry elsewhere, or removes it.
pub fn set(area: &mut [u8], place: RecordOffset, target: Option<Target>) {
    let record = &mut area[place.at..place.at + place.len];
    if let Some(target) = target {
        record.set_le32(0, target.ino);
        record[7] = target.file_type;
        return;
    }
    record.fill(0);
    let start = place.previous.unwrap_or(place.at);
    area.set_le16(start + 4, (place.at + place.len - start) as u16);
}

/// Makes a block hold exactly `entries`, which fit.
pub fn fill<'a>(geometry: &Geometry, block: &mut [u8], entries: impl IntoIterator<Item = Entry<'a>>) {
    block.fill(0);
    let (end, mut at, mut last) = (area_len(geometry), 0, 0);
    for entry in entries {
        entry.encode(&mut block[at..at + entry.size()]);
        (last, at) = (at, at + entry.size());
    }
    block.set_le16(last + 4, (end - last) as u16);
    if end < block.len() {
        block.set_le32(end + 4, TAIL_MARK);
    }
}
