//! The list of an open transaction's changes, and its view of what is committed.

use std::cell::Cell;
use std::path::Path;

use escrow_vfs::{At, ChangeList, PathOrder, Rights, SetTime};
use fastrand::Rng;

use crate::support::op::{Op, Summary, Tree};
use crate::support::{Errno, Process, System, seeds};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub path: Vec<u8>,
    pub effect: Effect,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    Deleted,
    Renamed { to: Vec<u8> },
    Added,
    Modified,
}

fn list(process: &Process<'_>, order: PathOrder) -> ChangeList {
    process.vfs_tx.as_ref().unwrap().list_changes(order, &|| Ok(())).unwrap()
}

fn records(list: &mut ChangeList) -> Vec<u8> {
    let mut bytes = vec![0; list.size() as usize + 1];
    assert_eq!(list.read_at(0, &mut bytes) as u64, list.size());
    bytes.pop();
    bytes
}

fn decode(records: &[u8]) -> Vec<Change> {
    let mut fields = records.split(|&byte| byte == 0);
    let next = || {
        let ([letter, _kind], path) = fields.next()?.split_first_chunk()?;
        let effect = match letter {
            b'A' => Effect::Added,
            b'M' => Effect::Modified,
            b'D' => Effect::Deleted,
            _ => Effect::Renamed { to: fields.next()?.into() },
        };
        Some(Change { path: path.into(), effect })
    };
    std::iter::from_fn(next).collect()
}

pub fn of(process: &Process<'_>) -> Vec<Change> {
    decode(&records(&mut list(process, PathOrder::Bytes)))
}

fn text(path: &[u8]) -> String {
    String::from_utf8(path.to_vec()).unwrap()
}

fn listed(process: &Process<'_>) -> Vec<String> {
    let line = |Change { path, effect }| match effect {
        Effect::Added => format!("A {}", text(&path)),
        Effect::Modified => format!("M {}", text(&path)),
        Effect::Deleted => format!("D {}", text(&path)),
        Effect::Renamed { to } => format!("R {} -> {}", text(&path), text(&to)),
    };
    of(process).into_iter().map(line).collect()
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
fn records_are_encoded_for_xctl_and_can_be_read_from_any_offset() {
    let system = System::tmpfs();
    let mut process = system.process();
    process.put("/b", "").unwrap();
    process.begin();
    process.chmod("/", 0o700).unwrap();
    process.mkdir("/a").unwrap();
    process.rename("/b", "/a/c").unwrap();
    let (mut list, expected) = (list(&process, PathOrder::Bytes), b"M\x04/\0A\x04/a\0R\x08/b\0/a/c\0");
    process.commit().unwrap();
    assert_eq!(records(&mut list), expected);
    for first in 0..expected.len() + 2 {
        for offset in (0..expected.len() + 2).flat_map(|second| [first, second]) {
            let (mut bytes, rest) = ([0; 3], expected.get(offset..).unwrap_or_default());
            let len = list.read_at(offset as u64, &mut bytes);
            assert_eq!(bytes[..len], rest[..rest.len().min(3)], "at {offset}, after {first}");
        }
    }
}

#[test]
fn both_orders_match_a_sort_of_whole_paths() {
    for seed in seeds(3) {
        let (mut rng, system) = (Rng::with_seed(seed), System::tmpfs());
        let (mut process, mut made) = (system.process(), vec![String::new()]);
        process.begin();
        for _ in 0..3000 {
            // These sort on both sides of a slash.
            let name: String = (0..rng.usize(..3)).map(|_| rng.choice(['!', '.', '0']).unwrap()).collect();
            let path = format!("{}/a{name}", rng.choice(&made).unwrap());
            made.extend(process.mkdir(&path).map(|_| path));
        }
        made.remove(0);
        let paths = |order| -> Vec<_> {
            decode(&records(&mut list(&process, order))).iter().map(|change| text(&change.path)).collect()
        };
        made.sort();
        assert_eq!(paths(PathOrder::Bytes), made);
        made.sort_by(|a, b| Path::new(a).cmp(Path::new(b)));
        assert_eq!(paths(PathOrder::Names), made);
        assert_ne!(paths(PathOrder::Bytes), made, "the control");
    }
}

#[test]
fn the_links_of_one_file_pair_up_in_order_of_path() {
    let system = System::tmpfs();
    let mut process = system.process();
    process.put("/c", "").unwrap();
    ["/a", "/b"].into_iter().for_each(|name| process.link("/c", name).unwrap());
    process.begin();
    process.rename("/a", "/z").unwrap();
    process.rename("/b", "/y").unwrap();
    process.unlink("/c").unwrap();
    assert_eq!(listed(&process), ["R /a -> /y", "R /b -> /z", "D /c"]);
}

/// Nests `depth` directories under `/top`, by wrapping the tree in one after another.
fn nest(process: &Process<'_>, depth: usize, name: &str) {
    process.mkdir("/top").unwrap();
    for _ in 0..depth {
        process.mkdir("/next").unwrap();
        process.rename("/top", &format!("/next/{name}")).unwrap();
        process.rename("/next", "/top").unwrap();
    }
}

#[test]
fn a_deep_tree_is_listed_whole_in_memory_that_goes_with_its_size() {
    const DEPTH: usize = 3000;
    // Dropping the tree is not what is under test.
    let system = Box::leak(Box::new(System::tmpfs()));
    let (mut process, name) = (system.process(), "n".repeat(200));
    process.begin();
    nest(&process, DEPTH, &name);
    let transaction = process.vfs_tx.as_ref().unwrap().transaction.clone();
    let (before, peak) = (transaction.size().1, Cell::new(0));
    let note_peak = || {
        peak.set(peak.get().max(transaction.size().1 - before));
        Ok(())
    };
    let mut list = process.vfs_tx.as_ref().unwrap().list_changes(PathOrder::Bytes, &note_peak).unwrap();
    assert!((DEPTH * 30..DEPTH * 250).contains(&peak.get()), "{} bytes", peak.get());

    let last = format!("A\x04/top{}\0", format!("/{name}").repeat(DEPTH));
    let mut bytes = vec![0; last.len()];
    list.read_at(list.size() - last.len() as u64, &mut bytes);
    assert!(bytes == last.as_bytes());
    assert!(transaction.size().1 > before);
    drop(list);
    assert_eq!(transaction.size().1, before);
    process.commit().unwrap();
}

#[test]
fn a_list_that_is_given_up_or_finds_no_memory_leaves_no_charge() {
    let system = System::tmpfs();
    let mut process = system.process();
    (0..300).for_each(|index| _ = process.put(&format!("/old{index}"), "").unwrap());
    process.begin();
    (0..300).for_each(|index| process.rename(&format!("/old{index}"), &format!("/new{index}")).unwrap());
    let vfs_tx = process.vfs_tx.as_ref().unwrap();
    let before = vfs_tx.transaction.size().1;
    let checks = (0..).take_while(|&allowed| {
        let left = Cell::<u32>::new(allowed);
        let check = || left.get().checked_sub(1).map(|less| left.set(less)).ok_or(Errno::EINTR);
        let error = vfs_tx.list_changes(PathOrder::Names, &check).err();
        assert_eq!(vfs_tx.transaction.size().1, before);
        error.inspect(|&errno| assert_eq!(errno, Errno::EINTR)).is_some()
    });
    assert!(checks.count() > 10);

    escrow_sync::set_spare_pages(0);
    assert_eq!(vfs_tx.list_changes(PathOrder::Names, &|| Ok(())).err(), Some(Errno::ENOMEM));
    escrow_sync::set_spare_pages(usize::MAX);
    assert_eq!((vfs_tx.transaction.size().1, of(&process).len()), (before, 300));

    let abort = || {
        vfs_tx.transaction.abort(escrow_txn::Abort::new(escrow_abi::tx::Cause::Requested, 0));
        Ok(())
    };
    assert_eq!(vfs_tx.list_changes(PathOrder::Names, &abort).err(), Some(Errno::ECANCELED));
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
            let (changes, after) = (of(&process), process.tree());
            assert!(changes.is_sorted_by_key(|change| (&change.path, &change.effect)), "{changes:?}");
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
