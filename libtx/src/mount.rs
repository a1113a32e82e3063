//! The net changes that a transaction has made to mounts.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountChange {
    pub action: MountAction,
    /// The mount point.
    pub path: PathBuf,
    pub fs_type: String,
    pub source: String,
    /// The part of the file system that shows there: `/`, unless it is a bind mount.
    pub root: PathBuf,
    /// As in `/proc/mounts`, followed by any of `shared`, `slave` and `unbindable`.
    pub options: String,
}

/// A move is an unmount and a mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MountAction {
    Mounted,
    Unmounted,
    /// It has other options.
    Remounted,
}

pub(crate) fn parse(records: &[u8]) -> Option<Vec<MountChange>> {
    let mut fields = records.split_inclusive(|&byte| byte == 0).peekable();
    let mut changes = Vec::new();
    while fields.peek().is_some() {
        let mut field = || fields.next()?.strip_suffix(b"\0").map(OsStr::from_bytes);
        let (letter, path) = field()?.as_bytes().split_first()?;
        let action = match letter {
            b'A' => MountAction::Mounted,
            b'D' => MountAction::Unmounted,
            b'M' => MountAction::Remounted,
            _ => return None,
        };
        changes.push(MountChange {
            action,
            path: OsStr::from_bytes(path).into(),
            fs_type: field()?.to_string_lossy().into(),
            source: field()?.to_string_lossy().into(),
            root: field()?.into(),
            options: field()?.to_string_lossy().into(),
        });
    }
    Some(changes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_or_unknown_record_is_refused() {
        let record = b"D/mnt\0tmpfs\0\0/\0rw\0";
        assert_eq!(parse(record).unwrap()[0].action, MountAction::Unmounted);
        assert!((1..record.len()).all(|len| parse(&record[..len]).is_none()));
        assert_eq!(parse(b"X/mnt\0tmpfs\0\0/\0rw\0"), None);
    }
}
