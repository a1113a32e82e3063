//! Why a device is refused. Mounting reads all the metadata, so that is where damage is found.

use core::fmt;

use escrow_abi::Errno;
use escrow_fs_api::{DiskId, Ino, Unresolved};

use crate::format::{SMALLEST_DEVICE, VERSION};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MountError {
    NotPmem,
    Version(u32),
    /// In bytes.
    Truncated {
        needs: u64,
        has: u64,
    },
    /// The device has this many bytes, and cannot be formatted.
    Size(u64),
    /// The index needs more DRAM than this many bytes.
    TooLarge(u64),
    /// A commit over several disks was cut short, and the disk with this UUID knows how it ended.
    InDoubt {
        peer: DiskId,
    },
    Damaged {
        what: &'static str,
        ino: Option<Ino>,
    },
}

pub type Result<T> = core::result::Result<T, MountError>;

pub fn damaged(what: &'static str) -> MountError {
    MountError::Damaged { what, ino: None }
}

/// Reports `damage` unless `sound`.
pub fn ensure(sound: bool, damage: &'static str) -> Result<()> {
    if sound { Ok(()) } else { Err(damaged(damage)) }
}

impl MountError {
    pub fn errno(&self) -> Errno {
        match self {
            Self::NotPmem | Self::Version(_) | Self::Truncated { .. } | Self::Size(_) => Errno::EINVAL,
            Self::TooLarge(_) => Errno::ENOMEM,
            Self::InDoubt { .. } => Errno::EBUSY,
            Self::Damaged { .. } => Errno::EUCLEAN,
        }
    }

    pub(crate) fn within(self, ino: Ino) -> Self {
        if let Self::Damaged { what, ino: None } = self {
            Self::Damaged { what, ino: Some(ino) }
        } else {
            self
        }
    }
}

impl fmt::Display for MountError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NotPmem => write!(f, "not a persistent-memory file system"),
            Self::Version(version) => {
                write!(f, "the file system has format version {version}, and this Escrow reads {VERSION}")
            }
            Self::Truncated { needs, has } => {
                write!(f, "truncated image: the file system takes {needs} bytes, and only {has} are there")
            }
            Self::Size(has) => {
                write!(f, "a file system takes from {SMALLEST_DEVICE} bytes to under 16 TiB, not {has} bytes")
            }
            Self::TooLarge(memory) => {
                write!(f, "the index of the file system does not fit in {memory} bytes; give more memory")
            }
            Self::InDoubt { peer } => Unresolved::InDoubt { peer }.fmt(f),
            Self::Damaged { what, ino: None } => write!(f, "damaged file system: {what}"),
            Self::Damaged { what, ino: Some(ino) } => write!(f, "damaged file system: inode {ino}: {what}"),
        }
    }
}

impl core::error::Error for MountError {}
