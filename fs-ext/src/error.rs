//! What can go wrong: inside the crate, and at mount.

use alloc::string::String;
use core::fmt;

use escrow_abi::Errno;
use escrow_store::DiskId;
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
    NoExtPartition,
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
            Self::NotExt | Self::NoExtPartition | Self::Truncated { .. } | Self::Unsupported(_) => {
                Errno::EINVAL
            }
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

impl fmt::Display for MountError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotExt => write!(f, "not an ext2, ext3 or ext4 image"),
            Self::NoExtPartition => write!(f, "none of the partitions holds ext2, ext3 or ext4"),
            Self::Truncated { needs, has } => {
                write!(f, "truncated image: the file system takes {needs} bytes, and only {has} are there")
            }
            Self::Unsupported(names) => write!(f, "unsupported file-system feature: {names}"),
            Self::FastCommits => {
                write!(f, "the journal holds pending fast commits (fast_commit); run e2fsck to replay them")
            }
            Self::InDoubt { peer } => write!(
                f,
                "a commit over several disks is in doubt; attach the disk with UUID {} as well, to settle it",
                Uuid(peer)
            ),
            Self::Overruled { peer } => write!(
                f,
                "a commit over several disks is in doubt, and another system has recovered the disk with \
                 UUID {}; run e2fsck on the others, which drops the commit there",
                Uuid(peer)
            ),
            Self::Damaged(what) => write!(f, "damaged file system: {what}; run e2fsck"),
            Self::Device(errno) => write!(f, "cannot use the disk: {errno}"),
        }
    }
}

impl core::error::Error for MountError {}

struct Uuid<'a>(&'a DiskId);

impl fmt::Display for Uuid<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dash = |at| if matches!(at, 4 | 6 | 8 | 10) { "-" } else { "" };
        self.0.iter().enumerate().try_for_each(|(at, byte)| write!(f, "{}{byte:02x}", dash(at)))
    }
}
