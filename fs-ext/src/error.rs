//! What can go wrong: inside the crate, and at mount.

use alloc::string::String;
use core::fmt;

use escrow_abi::Errno;
use escrow_fs_api::{DiskId, Unresolved};
use escrow_sync::OutOfMemory;

pub type Result<T> = core::result::Result<T, Fault>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Errno(Errno),
    /// The disk holds something impossible. The text says what.
    Damage(&'static str),
}

/// Reports `damage` unless `sound`.
#[inline]
pub fn ensure(sound: bool, damage: &'static str) -> Result<()> {
    if sound { Ok(()) } else { Err(Fault::Damage(damage)) }
}

impl From<Errno> for Fault {
    fn from(errno: Errno) -> Self {
        Self::Errno(errno)
    }
}

impl From<OutOfMemory> for Fault {
    fn from(_: OutOfMemory) -> Self {
        Self::Errno(Errno::ENOMEM)
    }
}

/// Why a disk was refused.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MountError {
    NotExt,
    /// In bytes.
    Truncated {
        needs: u64,
        has: u64,
    },
    /// The names of the features.
    Unsupported(String),
    FastCommits,
    /// A commit over several disks was cut short, and the disk with this UUID knows how it ended.
    InDoubt {
        peer: DiskId,
    },
    /// As `InDoubt`, but Linux or e2fsck has recovered that disk, and it no longer knows.
    Overruled {
        peer: DiskId,
    },
    Damaged(&'static str),
    Device(Errno),
}

impl MountError {
    pub fn errno(&self) -> Errno {
        match self {
            Self::NotExt | Self::Truncated { .. } | Self::Unsupported(_) => Errno::EINVAL,
            Self::FastCommits | Self::Damaged(_) => Errno::EUCLEAN,
            Self::InDoubt { .. } | Self::Overruled { .. } => Errno::EBUSY,
            Self::Device(errno) => *errno,
        }
    }
}

impl From<Fault> for MountError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Errno(errno) => Self::Device(errno),
            Fault::Damage(what) => Self::Damaged(what),
        }
    }
}

impl From<Unresolved> for MountError {
    fn from(unresolved: Unresolved) -> Self {
        match unresolved {
            Unresolved::InDoubt { peer } => Self::InDoubt { peer },
            Unresolved::Overruled { peer } => Self::Overruled { peer },
            Unresolved::Failed(errno) => Self::Device(errno),
        }
    }
}

impl fmt::Display for MountError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotExt => write!(f, "not an ext2, ext3 or ext4 image"),
            Self::Truncated { needs, has } => {
                write!(f, "truncated image: the file system takes {needs} bytes, and only {has} are there")
            }
            Self::Unsupported(names) => write!(f, "unsupported file-system feature: {names}"),
            Self::FastCommits => {
                write!(f, "the journal holds pending fast commits (fast_commit); run e2fsck to replay them")
            }
            &Self::InDoubt { peer } => Unresolved::InDoubt { peer }.fmt(f),
            &Self::Overruled { peer } => Unresolved::Overruled { peer }.fmt(f),
            Self::Damaged(what) => write!(f, "damaged file system: {what}; run e2fsck"),
            Self::Device(errno) => write!(f, "cannot use the disk: {errno}"),
        }
    }
}

impl core::error::Error for MountError {}
