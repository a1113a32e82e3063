//! All that there is to know of one file but its data, as the transaction sees it or as it is committed.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use libtx::{Error, raw};
use rustix::fs::FileType;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::text::Bytes;

/// Of a value, and of a list of names.
const MAX_XATTR_LEN: usize = 64 << 10;

/// Which version of the tree.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Committed,
    Own,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// With the bits of the type.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub rdev: u64,
    /// The device and the number.
    pub inode: (u64, u64),
    pub links: u64,
    /// Seconds and nanoseconds.
    pub accessed: (i64, i64),
    pub modified: (i64, i64),
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<Bytes>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub xattrs: BTreeMap<Bytes, Bytes>,
}

impl Side {
    /// `None` if nothing is there.
    pub fn node(self, path: &Path) -> io::Result<Option<Node>> {
        let node = match self {
            Self::Own => Node::own(path),
            Self::Committed => Node::committed(path),
        };
        match node {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
            node => node.map(Some),
        }
    }

    /// Opens a regular file to read it.
    pub fn open(self, path: &Path) -> io::Result<File> {
        match self {
            Self::Own => File::options().read(true).custom_flags(nix::libc::O_NOFOLLOW).open(path),
            Self::Committed => raw::open_committed(path).map_err(to_io),
        }
    }
}

fn to_io(error: Error) -> io::Error {
    if let Error::Os(error) = error { error } else { io::Error::other(error) }
}

impl Node {
    fn own(path: &Path) -> io::Result<Self> {
        Self::read(
            &fs::symlink_metadata(path)?,
            || Ok(fs::read_link(path)?.into_os_string().into_vec()),
            |names| rustix::fs::llistxattr(path, names),
            |name, value| rustix::fs::lgetxattr(path, name, value),
        )
    }

    fn committed(path: &Path) -> io::Result<Self> {
        let file = raw::find_committed(path).map_err(to_io)?;
        Self::read(
            &file.metadata()?,
            || Ok(rustix::fs::readlinkat(&file, c"", Vec::new())?.into_bytes()),
            |names| rustix::fs::flistxattr(&file, names),
            |name, value| rustix::fs::fgetxattr(&file, name, value),
        )
    }

    fn read(
        status: &Metadata,
        read_link: impl FnOnce() -> io::Result<Vec<u8>>,
        list_xattrs: impl Fn(&mut [u8]) -> Result<usize, Errno>,
        get_xattr: impl Fn(&[u8], &mut [u8]) -> Result<usize, Errno>,
    ) -> io::Result<Self> {
        let names = match fill(list_xattrs) {
            Err(Errno::NOTSUP) => Vec::new(),
            names => names?,
        };
        let xattr = |name: &[u8]| Ok((Bytes(name.into()), Bytes(fill(|value| get_xattr(name, value))?)));
        Ok(Self {
            mode: status.mode(),
            uid: status.uid(),
            gid: status.gid(),
            size: status.len(),
            rdev: status.rdev(),
            inode: (status.dev(), status.ino()),
            links: status.nlink(),
            accessed: (status.atime(), status.atime_nsec()),
            modified: (status.mtime(), status.mtime_nsec()),
            target: status.is_symlink().then(read_link).transpose()?.map(Bytes),
            xattrs: (names.split(|&byte| byte == 0).filter(|name| !name.is_empty()))
                .map(xattr)
                .collect::<io::Result<_>>()?,
        })
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub fn is_file(&self) -> bool {
        self.kind() == FileType::RegularFile
    }

    pub fn is_dir(&self) -> bool {
        self.kind() == FileType::Directory
    }

    pub fn permissions(&self) -> u32 {
        self.mode & 0o7777
    }

    /// Whether the two differ in nothing but their times, their inodes and perhaps the bytes of their data.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.mode, self.uid, self.gid, self.rdev) == (other.mode, other.uid, other.gid, other.rdev)
            && (&self.target, &self.xattrs) == (&other.target, &other.xattrs)
            && (self.size == other.size || !self.is_file())
    }
}

/// For the calls on attributes, which give `ERANGE` if they need more room.
fn fill(call: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> Result<Vec<u8>, Errno> {
    let in_room = |len| {
        let mut bytes = vec![0; len];
        call(&mut bytes).map(|len| bytes[..len].to_vec())
    };
    in_room(256).or_else(|errno| if errno == Errno::RANGE { in_room(MAX_XATTR_LEN) } else { Err(errno) })
}
