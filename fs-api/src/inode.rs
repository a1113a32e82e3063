//! What a file system stores about an inode.

use alloc::vec::Vec;

use crate::FileFlags;

pub type Ino = u64;

/// The value is Linux's `d_type`, and the top four bits of `st_mode`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    Fifo = 1,
    CharDevice = 2,
    Directory = 4,
    BlockDevice = 6,
    File = 8,
    Symlink = 10,
    Socket = 12,
}

impl Kind {
    pub fn from_mode(mode: u32) -> Option<Self> {
        use Kind::*;
        [File, Directory, Symlink, Fifo, CharDevice, BlockDevice, Socket]
            .into_iter()
            .find(|kind| kind.mode_bits() == mode & 0o170000)
    }

    pub fn mode_bits(self) -> u32 {
        (self as u32) << 12
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanoseconds: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Device {
    pub major: u32,
    pub minor: u32,
}

impl Device {
    /// As Linux's calls give it.
    pub fn encode(self) -> u32 {
        self.minor & 0xff | self.major << 8 | (self.minor & !0xff) << 12
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub kind: Kind,
    /// Permission, set-id and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    /// A directory has 2 plus its subdirectories, or 1 where the disk has stopped counting them.
    pub links: u32,
    /// In a change set, only a regular file's counts: the file system sizes the other kinds.
    pub size: u64,
    pub device: Device,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub born: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredInode {
    pub attributes: Attributes,
    /// Space used, in units of 512 bytes.
    pub sectors: u64,
    pub flags: FileFlags,
    /// False only if `read_xattrs` would find none.
    pub has_xattrs: bool,
}

/// Consecutive bytes of a file that are consecutive on the disk, or a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// In the file. The last hole ends at `u64::MAX`.
    pub end: u64,
    pub disk_offset: Option<u64>,
    /// It has its blocks, and yet reads as zeros.
    pub is_unwritten: bool,
}

/// An extended attribute as programs see it: the full name, such as `user.x`, and Linux's encoding of ACLs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Xattr {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}
