//! The net changes that a transaction has made to files.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub action: Action,
    pub kind: FileKind,
    /// Absolute. After a rename, the new one.
    pub path: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Added,
    Modified,
    Deleted,
    Renamed { from: PathBuf },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    Regular,
    Directory,
    Symlink,
    /// A device, a FIFO or a socket.
    Special,
}

impl Change {
    /// What lists are sorted by: the old path of a rename, and otherwise the only one.
    pub fn first_path(&self) -> &Path {
        match &self.action {
            Action::Renamed { from } => from,
            _ => &self.path,
        }
    }
}

/// A list that is read from the kernel as it goes, from [`open_changes`](crate::raw::open_changes).
#[derive(Debug)]
pub struct Changes(BufReader<File>);

impl Changes {
    pub(crate) fn new(file: File) -> Self {
        Self(BufReader::with_capacity(64 << 10, file))
    }

    /// Goes back to the first change.
    pub fn rewind(&mut self) -> io::Result<()> {
        self.0.rewind()
    }
}

impl Iterator for Changes {
    type Item = io::Result<Change>;

    fn next(&mut self) -> Option<Self::Item> {
        read_record(&mut self.0).transpose()
    }
}

/// Decodes the kernel's records, and sorts them.
pub fn parse(mut records: &[u8]) -> Option<Vec<Change>> {
    let changes = std::iter::from_fn(|| read_record(&mut records).transpose());
    let mut changes = changes.collect::<io::Result<Vec<_>>>().ok()?;
    changes.sort_by(|a, b| a.first_path().cmp(b.first_path()));
    Some(changes)
}

fn read_record(records: &mut impl BufRead) -> io::Result<Option<Change>> {
    if records.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut head = [0; 2];
    records.read_exact(&mut head)?;
    let action = match head[0] {
        b'A' => Action::Added,
        b'M' => Action::Modified,
        b'D' => Action::Deleted,
        b'R' => Action::Renamed { from: read_path(records)? },
        _ => return Err(io::ErrorKind::InvalidData.into()),
    };
    let kind = match head[1] {
        libc::DT_REG => FileKind::Regular,
        libc::DT_DIR => FileKind::Directory,
        libc::DT_LNK => FileKind::Symlink,
        _ => FileKind::Special,
    };
    Ok(Some(Change { action, kind, path: read_path(records)? }))
}

fn read_path(records: &mut impl BufRead) -> io::Result<PathBuf> {
    let mut path = Vec::new();
    records.read_until(0, &mut path)?;
    match path.pop() {
        Some(0) => Ok(OsString::from_vec(path).into()),
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_are_decoded_and_sorted() {
        let expected = [
            Change {
                action: Action::Renamed { from: "/a".into() },
                kind: FileKind::Directory,
                path: "/z".into(),
            },
            Change { action: Action::Added, kind: FileKind::Regular, path: "/b\n".into() },
        ];
        assert_eq!(parse(b"A\x08/b\n\0R\x04/a\0/z\0").unwrap(), expected);
    }

    #[test]
    fn a_cut_or_unknown_record_is_refused() {
        for records in [&b"A"[..], b"A\x08/a", b"R\x08/a\0", b"X\x08/a\0"] {
            assert_eq!(parse(records), None);
        }
    }
}
