//! The net changes that a transaction has made to files.

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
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

/// Decodes the kernel's records, and sorts them.
pub fn parse(mut records: &[u8]) -> Option<Vec<Change>> {
    let mut changes = Vec::new();
    while !records.is_empty() {
        let (letter, d_type) = (*records.split_off_first()?, *records.split_off_first()?);
        let action = match letter {
            b'A' => Action::Added,
            b'M' => Action::Modified,
            b'D' => Action::Deleted,
            b'R' => Action::Renamed { from: take_path(&mut records)? },
            _ => return None,
        };
        let kind = match d_type {
            libc::DT_REG => FileKind::Regular,
            libc::DT_DIR => FileKind::Directory,
            libc::DT_LNK => FileKind::Symlink,
            _ => FileKind::Special,
        };
        changes.push(Change { action, kind, path: take_path(&mut records)? });
    }
    changes.sort_by(|a, b| a.first_path().cmp(b.first_path()));
    Some(changes)
}

fn take_path(records: &mut &[u8]) -> Option<PathBuf> {
    let path = CStr::from_bytes_until_nul(records).ok()?.to_bytes();
    *records = &records[path.len() + 1..];
    Some(OsStr::from_bytes(path).into())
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
