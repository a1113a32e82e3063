//! The list of an open transaction's changes, and its view of what is committed.

use escrow_store::Kind;
use escrow_vfs::{At, Change, Effect, Rights, SetTime};
use fastrand::Rng;

use crate::support::op::{Op, Summary, Tree};
use crate::support::{Errno, Process, System, seeds};

fn text(path: &[u8]) -> String {
    String::from_utf8(path.to_vec()).unwrap()
}

fn listed(process: &Process<'_>) -> Vec<String> {
    let line = |Change { path, effect, .. }| match effect {
        Effect::Added => format!("A {}", text(&path)),
        Effect::Modified => format!("M {}", text(&path)),
        Effect::Deleted => format!("D {}", text(&path)),
        Effect::Renamed { to } => format!("R {} -> {}", text(&path), text(&to)),
    };
    process.scope.as_ref().unwrap().changes().into_iter().map(line).collect()
}

/// Lists what `change` does to a tree with `/etc/a`, `/etc/b` and `/top`.
#[track_caller]
fn assert_lists(change: impl Fn(&Process<'_>) -> escrow_vfs::Result<()>, expected: &[&str]) {
    for system in System::of_each_kind() {
        let mut process = system.process();
        process.mkdir("/etc").unwrap();
        for path in ["/etc/a", "/etc/b", "/top"] {
            process.put(path, "old").unwrap();
        }
        system.forget();
        process.begin();
        change(&process).unwrap();
        assert_eq!(listed(&process), expected);
    }
}

#[test]
fn each_kind_of_change_is_listed_in_order_of_path() {
    let change = |p: &Process<'_>| {
        p.rename("/top", "/etc/top")?;
        p.put("/etc/b", "new")?;
        p.unlink("/etc/a")?;
        p.mkdir("/dir")?;
        p.symlink("x", "/dir/link")
    };
    assert_lists(change, &["A /dir", "A /dir/link", "D /etc/a", "M /etc/b", "R /top -> /etc/top"]);
}

#[test]
fn what_is_undone_or_only_read_is_not_listed() {
    let change = |p: &Process<'_>| {
        p.get("/etc/a")?;
        p.put("/etc/scratch", "x")?;
        p.unlink("/etc/scratch")?;
        p.rename("/etc", "/away")?;
        p.rename("/away", "/etc")?;
        p.set_xattr("/top", "user.x", Some(b"1"))?;
        p.set_xattr("/top", "user.x", None)?;
        p.chmod("/top", 0o600)?;
        p.chmod("/top", 0o644)
    };
    assert_lists(change, &[]);
}

#[test]
fn a_file_replaced_as_installers_do_it_is_modified() {
    let change = |p: &Process<'_>| {
        p.put("/etc/a.new", "new")?;
        p.link("/etc/a", "/etc/a.backup")?;
        p.rename("/etc/a.new", "/etc/a")?;
        p.unlink("/etc/a.backup")
    };
    assert_lists(change, &["M /etc/a"]);
}

#[test]
fn a_rename_shows_what_it_overwrites() {
    assert_lists(|p| p.rename("/etc/a", "/etc/b"), &["R /etc/a -> /etc/b", "D /etc/b"]);
}

#[test]
fn a_renamed_directory_takes_its_files_along() {
    let change = |p: &Process<'_>| p.rename("/etc", "/new").and_then(|()| p.put("/new/b", "new")).map(drop);
    assert_lists(change, &["R /etc -> /new", "M /new/b"]);
}

#[test]
fn attributes_count_as_modifications() {
    let change = |p: &Process<'_>| {
        p.chmod("/", 0o700)?;
        p.chown("/etc/a", 1, 1)?;
        p.set_xattr("/etc/b", "user.x", Some(b"1"))?;
        p.context().set_times(p.path("/top"), true, SetTime::Keep, SetTime::To(Default::default()))
    };
    assert_lists(change, &["M /", "M /etc/a", "M /etc/b", "M /top"]);
}

#[test]
fn records_are_encoded_for_xctl() {
    let mut bytes = Vec::new();
    Change { path: b"/a".into(), effect: Effect::Added, kind: Kind::Directory }.encode(&mut bytes);
    Change { path: b"/b".into(), effect: Effect::Renamed { to: b"/c".into() }, kind: Kind::File }
        .encode(&mut bytes);
    assert_eq!(bytes, b"A\x04/a\0R\x08/b\0/c\0");
}

/// The tree that `changes` describes. Only what they call added or modified is taken from `after`.
fn replay(before: &Tree, changes: &[Change], after: &Tree) -> Tree {
    let mut tree = Tree::new();
    for (path, summary) in before {
        let is_above = |change: &&Change| format!("{path}/").starts_with(&(text(&change.path) + "/"));
        let fate = changes.iter().filter(is_above).rev().find_map(|change| match &change.effect {
            Effect::Deleted if text(&change.path) == *path => Some(None),
            Effect::Renamed { to } => Some(Some(text(to) + &path[change.path.len()..])),
            _ => None,
        });
        if let Some(path) = fate.unwrap_or(Some(path.clone())) {
            assert!(tree.insert(path, summary.clone()).is_none(), "two files end up with one name");
        }
    }
    for change in changes.iter().filter(|change| matches!(change.effect, Effect::Added | Effect::Modified)) {
        let path = text(&change.path);
        if path != "/" {
            let old = tree.insert(path.clone(), after[&path].clone());
            assert_eq!(old.is_some(), change.effect == Effect::Modified, "{path}");
        }
    }
    tree
}

#[test]
fn the_list_leads_from_the_old_tree_to_the_new() {
    for seed in seeds(30) {
        let (mut rng, system) = (Rng::with_seed(seed), System::tmpfs());
        let mut process = system.process();
        for _ in 0..40 {
            let before = process.tree();
            process.begin();
            // A file is listed as modified only under the names that were used, so each has just one.
            for op in (0..60).map(|_| Op::random(&mut rng)).filter(|op| !matches!(op, Op::Link(..))) {
                _ = process.apply(&op);
            }
            let (changes, after) = (process.scope.as_ref().unwrap().changes(), process.tree());
            let without_links = |tree: Tree| -> Tree {
                tree.into_iter().map(|(path, summary)| (path, Summary { links: 0, ..summary })).collect()
            };
            let replayed = replay(&before, &changes, &after);
            assert_eq!(without_links(replayed), without_links(after), "{:?}", listed(&process));
            process.commit().unwrap();
        }
    }
}

#[test]
fn a_member_can_read_the_committed_version() {
    for system in System::of_each_kind() {
        let mut process = system.process();
        process.put("/written", "old").unwrap();
        process.put("/removed", "gone").unwrap();
        system.forget();
        process.begin();
        process.put("/written", "newer").unwrap();
        process.put("/added", "").unwrap();
        process.unlink("/removed").unwrap();

        let context = process.context();
        let committed = |path| {
            let (file, mut bytes) = (context.open_committed(process.path(path), true)?, [0; 16]);
            let data = context.outside().read(&file, At::Offset(0), bytes.len())?;
            data.copy_to(&mut bytes);
            Ok(text(&bytes[..data.len()]))
        };
        assert_eq!(committed("/written"), Ok("old".into()));
        assert_eq!(committed("/removed"), Ok("gone".into()));
        assert_eq!(committed("/added"), Err(Errno::ENOENT));
        assert_eq!(process.text("/written").unwrap(), "newer");
        assert_eq!(process.open("/removed", Rights::READ).err(), Some(Errno::ENOENT));
    }
}
