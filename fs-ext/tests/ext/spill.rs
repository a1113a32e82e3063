//! Commits that change more blocks than a pending commit keeps in memory.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use escrow_abi::Errno;
use escrow_fs_api::{FileSystem, Kind};

use crate::support::*;

/// Each inode has a block of its own, so a hundred fill the pending commit three times.
const WIDE: &str = "-b 1024 -I 1024 -N 1024";

fn with_files(options: &str) -> Image {
    let mut session = Session::new(&Source::new(&mut seeded(41)).pack(&format!("{options} {WIDE}"), "16M"));
    (0..100).for_each(|n| _ = session.create_file(ROOT, n.to_string(), b"data"));
    session.finish()
}

fn change_many(session: &mut Session, rng: &mut fastrand::Rng) {
    session.change_randomly(rng, 40, false);
    change_many_owners(session);
}

fn change_many_owners(session: &mut Session) {
    let inodes: Vec<_> = session.tree.keys().copied().collect();
    inodes.into_iter().for_each(|ino| session.node(ino).attributes.uid ^= 1);
}

fn survives_every_cut(options: &str) {
    let (start, mut rng) = (with_files(options), seeded(42));
    use_small_machine();
    for _ in 0..rounds(1) {
        let history = History::record(&start, 4, |session, commit| match commit {
            1 => session.change_randomly(&mut rng, 3, false),
            _ => change_many(session, &mut rng),
        });
        history.assert_atomic(history.cuts(), &mut rng);
    }
}

#[test]
fn a_commit_that_spills_is_whole_or_absent_on_ext4() {
    survives_every_cut("-t ext4 -O inline_data");
}

#[test]
fn a_commit_that_spills_is_whole_or_absent_on_ext3() {
    survives_every_cut("-t ext3");
}

#[test]
fn a_block_that_is_spilled_and_then_freed_is_not_replayed_over_its_next_use() {
    let mut session = Session::new(&mke2fs(&format!("-t ext4 {WIDE}"), "4M"));
    let file = session.create_file(ROOT, "file", &[1; 2000]);
    let others: Vec<_> = (0..100).map(|n| session.create(ROOT, n.to_string(), Kind::File)).collect();
    let start = session.finish();
    use_small_machine();
    let mut session = Session::new(&start);
    // Cutting the file logs its last block. No caller of the store both changes and frees an inode, but an index that
    // is built frees blocks in the same way, and this is the short way there.
    session.truncate(file, 1500);
    others.iter().for_each(|&other| session.node(other).attributes.uid = 1);
    session.remove(ROOT, "0");
    let (mut changes, _) = session.changes().unwrap();
    changes.freed.push(file);
    changes.names.push(escrow_fs_api::NameChange {
        dir: ROOT,
        name: b"file"[..].into(),
        existed: true,
        target: None,
    });
    session.fs.commit(&changes).unwrap();

    let (mut crashed, block) = (session.disk.image(), start.offset_of("file", 1));
    crashed.write(block, &[2; 1024]);
    let mut replayed = crashed.clone();
    assert_eq!(replayed.replay_with_e2fsck(), None);
    for image in [replayed, recovered(&crashed).unwrap().1] {
        assert_eq!(image.read(block, 1024), [2; 1024]);
    }
}

#[test]
fn after_a_failed_request_readers_see_the_state_before() {
    let (start, mut rng) = (with_files("-t ext4"), seeded(43));
    use_small_machine();
    for request in (0..).step_by(5) {
        let mut session = Session::new(&start);
        change_many(&mut session, &mut seeded(44));
        session.fs.drop_cache();
        let (changes, _) = session.changes().unwrap();
        session.disk.failing_request.store(session.disk.requests.load(SeqCst) + request, SeqCst);
        let Err(errno) = session.fs.commit(&changes) else { return assert!(request > 40) };
        assert_eq!(errno, Errno::EIO);
        assert_shows(&*session.fs, &session.committed);
        let (tree, _) = recovered(&start.after_cut(&session.disk.events(), &mut rng)).unwrap();
        assert!(tree == visible(&session.committed) || tree == visible(&session.tree), "request {request}");
    }
}

#[test]
fn a_full_disk_with_no_journal_is_emptied_in_one_commit_if_there_is_memory_for_that() {
    let start = with_files("-t ext2");
    use_small_machine();
    let mut session = Session::new(&start);
    crate::full::fill(&mut session, &mut seeded(45));
    (0..100).for_each(|n| session.remove(ROOT, n.to_string()));
    change_many_owners(&mut session);
    escrow_sync::set_spare_pages(8);
    assert_eq!(session.fs.reserve(session.counts()), Err(Errno::ENOSPC));
    escrow_sync::set_spare_pages(usize::MAX);
    session.finish();
}

#[test]
fn a_commit_that_fits_in_memory_takes_two_flushes() {
    use_small_machine();
    let mut session = Session::new(&mke2fs(DEFAULT, "16M"));
    let flushes = |session: &Session| {
        session.disk.events().iter().filter(|event| matches!(event, Event::Flush)).count()
    };
    for n in 0..20 {
        let before = flushes(&session);
        session.create_file(ROOT, n.to_string(), b"data");
        session.commit();
        // The first also marks the disk as in use.
        assert_eq!(flushes(&session) - before, 2 + usize::from(n == 0));
    }
}

#[test]
fn a_commit_overtakes_a_long_listing_which_still_gives_each_name_once() {
    for options in ["-t ext4 -b 1024", "-t ext4 -b 1024 -O ^dir_index"] {
        let mut session = Session::new(&mke2fs(options, "16M"));
        let (file, name) = (session.create(ROOT, "file", Kind::File), |n: usize| format!("{n:0200}"));
        (0..3000).for_each(|n| session.link(ROOT, name(n), file));
        session.commit();
        (3000..4000).for_each(|n| session.link(ROOT, name(n), file));
        let (ext, changes, mut seen) = (session.fs.clone(), session.changes().unwrap().0, BTreeMap::new());
        std::thread::scope(|scope| {
            let (mut commit, mut overtaken) = (None, false);
            let mut visit = |name: &[u8], _, _| {
                *seen.entry(name.to_vec()).or_insert(0) += 1;
                overtaken =
                    commit.get_or_insert_with(|| scope.spawn(|| ext.commit(&changes).unwrap())).is_finished();
                std::thread::sleep(Duration::from_millis(if overtaken { 0 } else { 10 }));
                ControlFlow::Continue(())
            };
            ext.list(ROOT, &mut visit).unwrap();
            assert!(overtaken);
        });
        assert!(
            (0..3000).all(|n| seen.contains_key(name(n).as_bytes()))
                && seen.values().all(|&times| times == 1)
        );

        let mut visits = 0;
        let mut stop = |_: &[u8], _, _| {
            visits += 1;
            ControlFlow::Break(())
        };
        assert_eq!((ext.list(ROOT, &mut stop), visits), (Ok(()), 1));
    }
}
