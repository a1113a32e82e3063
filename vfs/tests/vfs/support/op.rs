//! Random calls. Each is one atomic step, and there are so few names that they keep meeting.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};

use escrow_fs_api::Kind;
use escrow_vfs::{Allocation, RenameMode};
use fastrand::Rng;

use super::PAGE;

/// Descriptors of one process. The last is for a directory, and the others for files.
pub const SLOTS: usize = 3;
pub const DIRECTORY_SLOT: usize = SLOTS - 1;
pub const XATTR: &str = "user.x";

/// The model's name for the inode that a call makes.
pub type Id = u64;

#[derive(Clone, Debug)]
pub struct Path {
    /// The descriptor that it starts from, if not the root.
    pub start: Option<usize>,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Where {
    Offset(u64),
    Position,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Data {
    seed: u64,
    len: usize,
}

impl Data {
    pub fn bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; self.len];
        Rng::with_seed(self.seed).fill(&mut bytes);
        bytes
    }
}

#[derive(Clone, Debug)]
pub enum Op {
    Open { slot: usize, path: Path, create: bool, exclusive: bool, truncate: bool, id: Id },
    Close(usize),
    Write { slot: usize, at: Where, data: Data },
    Read { slot: usize, at: Where, len: usize },
    Copy { from: usize, to: usize, at: [Where; 2], len: usize },
    Resize(usize, u64),
    Truncate(Path, u64),
    Allocate { slot: usize, how: Allocation, offset: u64, len: u64 },
    Mkdir(Path, Id),
    Symlink(Path, String, Id),
    Link(Path, Path),
    Unlink(Path),
    Rmdir(Path),
    Rename(Path, Path, RenameMode),
    Chmod(Path, u16),
    SetXattr(usize, Option<Vec<u8>>),
    GetXattr(usize),
    Stat(Path, bool),
    List,
}

/// A length and a hash.
pub type Digest = (usize, u64);

pub fn digest(bytes: &[u8]) -> Digest {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    (bytes.len(), hasher.finish())
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Done,
    /// The bytes written or copied.
    Moved(usize),
    Data(Digest),
    Names(Vec<String>),
    Directory {
        mode: u16,
    },
    Other {
        kind: Kind,
        mode: u16,
        links: u32,
        size: u64,
    },
}

impl Reply {
    /// A directory's size is the file system's business, and its link count is not serializable.
    pub fn stat(kind: Kind, mode: u16, links: u32, size: u64) -> Self {
        if kind == Kind::Directory {
            Self::Directory { mode }
        } else {
            Self::Other { kind, mode, links, size }
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Summary {
    pub kind: Kind,
    pub mode: u16,
    pub links: u32,
    pub content: Digest,
    pub xattr: Option<Vec<u8>>,
}

pub type Tree = BTreeMap<String, Summary>;

/// One to three names. None leads above where it starts, since the calls also run on the host.
fn names(rng: &mut Rng) -> String {
    let count = [1, 1, 1, 2, 2, 3][rng.usize(..6)];
    (0..count).map(|_| ["a", "b", "c", "d"][rng.usize(..4)]).collect::<Vec<_>>().join("/")
}

fn path(rng: &mut Rng) -> Path {
    let text = match (names(rng), rng.u8(..40)) {
        (text, 0) => text + "/",
        (text, 1) => text + "/.",
        (text, 2) => text + "/..",
        (text, 3) => text + "/../" + &names(rng),
        (text, _) => text,
    };
    Path { start: (rng.u8(..5) == 0).then_some(DIRECTORY_SLOT), text }
}

/// Often at the edge of a page.
fn offset(rng: &mut Rng) -> u64 {
    let page = rng.usize(..4) * PAGE;
    [rng.usize(..64), page, page + 1, page + PAGE - 1, page + rng.usize(..PAGE)][rng.usize(..5)] as u64
}

impl Op {
    /// The number of bytes that it asks to move.
    pub fn len_mut(&mut self) -> Option<&mut usize> {
        match self {
            Self::Write { data: Data { len, .. }, .. } | Self::Read { len, .. } | Self::Copy { len, .. } => {
                Some(len)
            }
            _ => None,
        }
    }

    /// Makes some of the calls that resize a file into allocations that need unwritten extents.
    pub fn with_any_allocation(self, rng: &mut Rng) -> Self {
        use Allocation::*;
        let (Self::Allocate { slot, .. } | Self::Resize(slot, _)) = self else { return self };
        let mut pages = |least| (rng.usize(least..3) * PAGE) as u64;
        let (aligned, any) = ((pages(0), pages(1)), (offset(rng), offset(rng).max(1)));
        let (how, (offset, len)) = match rng.u8(..8) {
            0 => (KeepSize, any),
            1 => (ZeroRange { keeps_size: rng.bool() }, any),
            2 => (CollapseRange, aligned),
            3 => (InsertRange, aligned),
            _ => return self,
        };
        Self::Allocate { slot, how, offset, len }
    }

    pub fn random(rng: &mut Rng) -> Self {
        let (slot, id) = (rng.usize(..DIRECTORY_SLOT), rng.u64(1..));
        let at = if rng.u8(..5) == 0 { Where::Position } else { Where::Offset(offset(rng)) };
        let len = 1 + if rng.bool() { rng.usize(..100) } else { offset(rng) as usize / 2 };
        match rng.u8(..100) {
            0..13 => {
                let create = rng.u8(..4) != 0;
                let (exclusive, truncate) = (create && rng.u8(..6) == 0, rng.u8(..6) == 0);
                Self::Open { slot, path: path(rng), create, exclusive, truncate, id }
            }
            13..17 => {
                let path = if rng.u8(..3) == 0 { Path { start: None, text: ".".into() } } else { path(rng) };
                Self::Open {
                    slot: DIRECTORY_SLOT,
                    path,
                    create: false,
                    exclusive: false,
                    truncate: false,
                    id,
                }
            }
            17 => Self::Close(rng.usize(..SLOTS)),
            18..21 => {
                let target = if rng.bool() { Where::Position } else { Where::Offset(offset(rng)) };
                Self::Copy { from: slot, to: 1 - slot, at: [at, target], len: len * 2 }
            }
            21..29 => Self::Write { slot, at, data: Data { seed: id, len } },
            29..31 => Self::Write { slot, at: Where::End, data: Data { seed: id, len } },
            31..34 => {
                let how = if rng.u8(..3) == 0 { Allocation::Extend } else { Allocation::PunchHole };
                Self::Allocate { slot, how, offset: offset(rng), len: offset(rng).max(1) }
            }
            34..42 => Self::Read { slot, at, len: len * 2 },
            42..45 => Self::Resize(slot, offset(rng)),
            45..47 => Self::Truncate(path(rng), offset(rng)),
            47..54 => Self::Mkdir(path(rng), id),
            54..56 => Self::Symlink(path(rng), names(rng), id),
            56..60 => Self::Link(path(rng), path(rng)),
            60..67 => Self::Unlink(path(rng)),
            67..72 => Self::Rmdir(path(rng)),
            72..80 => Self::Rename(path(rng), path(rng), RenameMode::Replace),
            80 => Self::Rename(path(rng), path(rng), RenameMode::NoReplace),
            81..83 => Self::Rename(path(rng), path(rng), RenameMode::Exchange),
            83..85 => Self::Chmod(path(rng), 0o700 | rng.u16(..0o100)),
            85..88 => {
                Self::SetXattr(rng.usize(..SLOTS), (rng.u8(..4) != 0).then(|| vec![rng.u8(..); len % 300]))
            }
            88..90 => Self::GetXattr(rng.usize(..SLOTS)),
            90..96 => Self::Stat(path(rng), rng.bool()),
            _ => Self::List,
        }
    }
}
