//! What a transaction can learn of its own changes, and changes on several file systems.

use std::{fs, io};

use escrow_guest_tests::{Outsider, Test, tests};
use libtx::{Action, Change, FileKind, raw};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    the_list_has_net_changes_only,
    the_committed_version_stays_readable,
    one_transaction_spans_the_disk_and_tmpfs,
];

fn the_list_has_net_changes_only() {
    for name in ["deleted", "modified", "moved", "read", "there and back"] {
        write(name, name);
    }
    let here = std::env::current_dir().unwrap();
    let change = |action, kind, name| Change { action, kind, path: here.join(name) };
    aborted(PLAIN, || {
        assert_eq!(raw::changes().unwrap(), []);
        fs::create_dir("added").unwrap();
        std::os::unix::fs::symlink("anywhere", "added/link").unwrap();
        fs::remove_file("deleted").unwrap();
        write("modified", "new");
        fs::rename("moved", "added/moved").unwrap();
        read("read");
        fs::rename("there and back", "there").and_then(|()| fs::rename("there", "there and back")).unwrap();
        fs::write("brief", "").and_then(|()| fs::remove_file("brief")).unwrap();
        let expected = [
            change(Action::Added, FileKind::Directory, "added"),
            change(Action::Added, FileKind::Symlink, "added/link"),
            change(Action::Deleted, FileKind::Regular, "deleted"),
            change(Action::Modified, FileKind::Regular, "modified"),
            change(Action::Renamed { from: here.join("moved") }, FileKind::Regular, "added/moved"),
        ];
        assert_eq!(raw::changes().unwrap(), expected);
    });
}

fn the_committed_version_stays_readable() {
    write("modified", "old text");
    write("deleted", "still there");
    let outside = |path| raw::open_committed(path).ok().map(|file| io::read_to_string(file).unwrap());
    committed(PLAIN, || {
        write("modified", "new");
        write("added", "new");
        fs::remove_file("deleted").unwrap();
        assert_eq!(outside("modified").as_deref(), Some("old text"));
        assert_eq!(outside("deleted").as_deref(), Some("still there"));
        assert_eq!(outside("added"), None);
    });
}

fn one_transaction_spans_the_disk_and_tmpfs() {
    const PATHS: [&str; 3] = ["file", "/run/spanned", "/dev/shm/spanned"];
    let outsider = Outsider::start();
    let write_all = || {
        PATHS.iter().for_each(|path| write(path, path));
        outsider.run(|| assert_eq!(PATHS.map(exists), [false; 3]));
    };
    aborted(PLAIN, write_all);
    committed(PLAIN, write_all);
    outsider.run(|| assert_eq!(PATHS.map(read), PATHS));
}
