//! Many programs rename a file to a backup, and then write a new one in its place. To the kernel that is
//! a rename and an addition. To a user the file was modified, and that is the diff to show.

use std::collections::HashSet;
use std::path::PathBuf;

use libtx::{Action, Change, FileKind};

pub fn as_modifications(changes: Vec<Change>) -> Vec<Change> {
    let is_rename = |change: &Change| matches!(change.action, Action::Renamed { .. });
    // Below a folder that has moved, equal paths from before and after are different places.
    if changes.iter().any(|change| is_rename(change) && change.kind == FileKind::Directory) {
        return changes;
    }
    let is_file = |change: &&Change| change.kind == FileKind::Regular;
    let files = |action: Action| -> HashSet<PathBuf> {
        changes
            .iter()
            .filter(is_file)
            .filter(|change| change.action == action)
            .map(|c| c.path.clone())
            .collect()
    };
    let (added, deleted) = (files(Action::Added), files(Action::Deleted));
    let (mut settled, mut result) = (HashSet::new(), Vec::new());
    for change in changes.iter().filter(is_file) {
        if let Action::Renamed { from } = &change.action
            && added.contains(from)
        {
            let backup = if deleted.contains(&change.path) { Action::Modified } else { Action::Added };
            result.push(Change { action: Action::Modified, path: from.clone(), ..*change });
            result.push(Change { action: backup, ..change.clone() });
            settled.extend([from.clone(), change.path.clone()]);
        }
    }
    let is_replaced = |change: &Change| match &change.action {
        Action::Renamed { from } => added.contains(from),
        _ => settled.contains(&change.path),
    };
    result.extend(changes.iter().filter(|change| !(is_file(change) && is_replaced(change))).cloned());
    result.sort_by(|a, b| a.first_path().cmp(b.first_path()));
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_backed_up_and_rewritten_is_modified() {
        let file = |action, path: &str| Change { action, kind: FileKind::Regular, path: path.into() };
        let moved = |from: &str, to| file(Action::Renamed { from: from.into() }, to);
        let (added, modified) = (|path| file(Action::Added, path), |path| file(Action::Modified, path));
        let kernels = vec![
            moved("/a", "/a-old"),
            added("/a"),
            file(Action::Deleted, "/a-old"),
            moved("/b", "/b~"),
            added("/b"),
            moved("/c", "/d"),
        ];
        let users = [modified("/a"), modified("/a-old"), modified("/b"), added("/b~"), moved("/c", "/d")];
        assert_eq!(as_modifications(kernels), users);
    }
}
