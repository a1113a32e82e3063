//! A finished list of changes, which spells out its records as they are read.

use alloc::vec::Vec;

use escrow_fs_api::Kind;
use escrow_sync::cond_resched;

use super::meter::{Charge, Meter};
use super::paths::{PathId, Paths, ROOT};
use crate::Result;

/// In the order in which the records of one path are listed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    Deleted,
    Renamed,
    Added,
    /// It was written, given other attributes, or replaced by another of its kind.
    Modified,
}

#[derive(Clone, Copy)]
pub struct Record {
    pub path: PathId,
    pub effect: Effect,
    /// Where a rename ends.
    pub to: PathId,
    pub kind: Kind,
}

impl Record {
    fn size(&self, paths: &Paths) -> u64 {
        let to = if self.effect == Effect::Renamed { paths.bytes_in(self.to) + 1 } else { 0 };
        2 + paths.bytes_in(self.path) + 1 + to
    }
}

/// Records in the form of [`escrow_abi::tx::op::CHANGES`]. It holds only names, so it can outlive the transaction.
pub struct ChangeList {
    paths: Paths,
    records: Vec<Record>,
    size: u64,
    memory: usize,
    cursor: Cursor,
    _charge: Charge,
}

/// Where the last read ended. The list is cut into pieces: the head of a record, or one name of a path.
struct Cursor {
    /// The offset of `piece`.
    offset: u64,
    piece: Vec<u8>,
    /// The names of the path that are yet to come, last first.
    names: Vec<PathId>,
    /// The path that follows that one.
    second_path: Option<PathId>,
    next_record: usize,
}

impl ChangeList {
    pub(super) fn new(meter: Meter<'_>, paths: Paths, records: Vec<Record>) -> Result<Self> {
        let size =
            records.iter().try_fold(0, |sum, record| meter.step().map(|()| sum + record.size(&paths)))?;
        let mut names = Vec::new();
        meter.reserve(&mut names, paths.max_depth(&meter)?)?;
        let (name_bytes, charge) = (paths.name_bytes(&meter)?, meter.finish()?);
        let cursor = Cursor { offset: 0, piece: Vec::new(), names, second_path: None, next_record: 0 };
        Ok(Self { paths, records, size, memory: charge.bytes() + name_bytes, cursor, _charge: charge })
    }

    /// The bytes of all the records.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The bytes of memory that it would keep alive after the transaction.
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Gives the number of bytes read, which is short only at the end. It is fastest in order.
    pub fn read_at(&mut self, offset: u64, into: &mut [u8]) -> usize {
        let Self { paths, records, cursor, .. } = self;
        if offset < cursor.offset {
            cursor.rewind();
        }
        let mut done = 0;
        while done < into.len() {
            let wanted = offset + done as u64;
            if let Some(rest @ [_, ..]) = cursor.piece.get((wanted - cursor.offset) as usize..) {
                let len = rest.len().min(into.len() - done);
                into[done..][..len].copy_from_slice(&rest[..len]);
                done += len;
            } else if !cursor.advance(paths, records, wanted) {
                break;
            }
        }
        done
    }
}

impl Cursor {
    fn rewind(&mut self) {
        (self.offset, self.second_path, self.next_record) = (0, None, 0);
        self.piece.clear();
        self.names.clear();
    }

    /// Goes to the next piece, past any whole records that end before `wanted`. False at the end.
    fn advance(&mut self, paths: &Paths, records: &[Record], wanted: u64) -> bool {
        self.offset += self.piece.len() as u64;
        self.piece.clear();
        if let Some(path) = self.second_path.take_if(|_| self.names.is_empty()) {
            self.start_path(paths, path);
        }
        if let Some(name) = self.names.pop() {
            self.piece.push(b'/');
            self.piece.extend_from_slice(paths.name(name));
            if self.names.is_empty() {
                self.piece.push(0);
            }
            return true;
        }
        while let Some(record) = records.get(self.next_record) {
            cond_resched();
            self.next_record += 1;
            if self.offset + record.size(paths) <= wanted {
                self.offset += record.size(paths);
                continue;
            }
            let letter = match record.effect {
                Effect::Deleted => b'D',
                Effect::Renamed => b'R',
                Effect::Added => b'A',
                Effect::Modified => b'M',
            };
            self.piece.extend([letter, record.kind as u8]);
            self.second_path = (record.effect == Effect::Renamed).then_some(record.to);
            self.start_path(paths, record.path);
            return true;
        }
        false
    }

    fn start_path(&mut self, paths: &Paths, path: PathId) {
        let above = |&path: &PathId| Some(paths.parent(path)).filter(|&parent| parent != ROOT);
        self.names.extend(core::iter::successors(Some(path), above));
    }
}
