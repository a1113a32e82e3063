//! Change sets: the net difference between the stored tree and a later, consistent one.
//!
//! A change set says how things end up, not which calls led there. A rename is one name gone and one
//! name set; a file that was made and removed since the last commit does not appear at all.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_sync::Page;

use crate::{Attributes, FileFlags, Ino, Kind, Xattr};

/// The lists are in no particular order, and name each inode and each name at most once.
#[derive(Default)]
pub struct ChangeSet {
    pub inodes: Vec<InodeChange>,
    /// The directory of each is stored already or created by `inodes`, and is not in `freed`.
    pub names: Vec<NameChange>,
    /// Stored inodes that have no name and no user left, orphans or not. None is in `inodes`.
    /// A directory among them may still hold stored entries, which go with it.
    pub freed: Vec<Ino>,
    /// Pages of files whose blocks are to be freed, before any of `inodes` is written. Each file is stored
    /// already and is in `inodes`. Empty unless the file system [`can_punch_holes`](crate::FileSystem::can_punch_holes).
    pub holes: Vec<(Ino, Range<u64>)>,
    /// Pages of files that are to have blocks, once all of `inodes` is written. The holes among them become unwritten
    /// extents. They may lie past the end. Each file is in `inodes`.
    pub unwritten: Vec<(Ino, Range<u64>)>,
}

impl ChangeSet {
    pub fn is_empty(&self) -> bool {
        self.inodes.is_empty() && self.names.is_empty() && self.freed.is_empty()
    }
}

pub struct InodeChange {
    pub ino: Ino,
    /// The number came from `reserve_ino`, and this commit brings the inode into being.
    pub created: bool,
    /// The final values. With no links the inode is an orphan: still open, and to be freed by recovery
    /// after a crash. A later change may give it links again.
    pub attributes: Attributes,
    pub flags: FileFlags,
    /// Of a directory that is new or has moved: what `..` now names.
    pub parent: Option<Ino>,
    /// Of a new symbolic link.
    pub link_target: Option<Arc<[u8]>>,
    /// The whole new set, if it changed.
    pub xattrs: Option<Arc<[Xattr]>>,
    /// The file was cut to this size before `pages` were written: stored bytes from here on are gone,
    /// and read as zeros where the final size covers them.
    pub truncated_to: Option<u64>,
    /// In ascending order, and all starting below the final size. A page's bytes past that size are
    /// arbitrary, and must never be read back, even after the file grows.
    pub pages: Vec<PageChange>,
}

pub struct PageChange {
    pub index: u64,
    pub data: PageData,
}

pub enum PageData {
    /// Goes to fresh blocks, or to unwritten ones, so that the old contents survive until the commit is durable.
    Fresh(Page),
    /// Overwrites the stored blocks where there are some that `truncated_to` leaves whole.
    InPlace(Page),
    /// Is on fresh blocks already. A successful commit uses the ticket up.
    Staged(Staged),
}

/// A file system's ticket for one page that it has staged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Staged(pub u64);

pub struct NameChange {
    pub dir: Ino,
    pub name: Arc<[u8]>,
    /// Whether the stored directory has this name now.
    pub existed: bool,
    /// What it names from now on; `None` removes it.
    pub target: Option<(Ino, Kind)>,
}

/// What an inode takes up after a commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub size: u64,
    pub sectors: u64,
}
