//! Power cuts that lose and tear writes.

use escrow_fs_api::{FileSystem, Kind};
use escrow_fs_ext::Ext;
use fastrand::Rng;

use crate::support::*;

fn random_history(options: &str, rng: &mut Rng) -> History {
    let start = Source::new(rng).pack(options, "16M");
    History::record(&start, 8, |session, commit| {
        session.create(ROOT, format!("commit{commit}"), Kind::Fifo);
        session.change_randomly(rng, 12, false);
    })
}

fn survives_every_cut(options: &str) {
    let mut rng = seeded(options.len() as u64);
    for _ in 0..rounds(1) {
        let history = random_history(options, &mut rng);
        history.assert_atomic(history.cuts(), &mut rng);
    }
}

#[test]
fn a_commit_is_whole_or_absent_on_ext4() {
    survives_every_cut(DEFAULT);
}

#[test]
fn a_commit_is_whole_or_absent_with_small_blocks_and_inline_data() {
    survives_every_cut(&format!("{CRAMPED} -O inline_data,orphan_file,fast_commit"));
}

#[test]
fn a_commit_is_whole_or_absent_on_ext3() {
    survives_every_cut("-t ext3 -b 2048 -I 128");
}

#[test]
fn a_commit_is_whole_or_absent_across_checkpoints() {
    let mut rng = seeded(2);
    let mut session = Session::new(&mke2fs(&format!("{CRAMPED} -I 1024 -N 1024"), "8M"));
    let files: Vec<_> = (0..400).map(|n| session.create(ROOT, n.to_string(), Kind::File)).collect();
    let history = History::record(&session.finish(), 6, |session, commit| {
        files.iter().for_each(|&file| session.node(file).attributes.uid = 1 + commit as u32);
    });
    assert!(history.cuts().len() > 2 * 6 + 4 + 2 * 2, "the journal never filled");
    history.assert_atomic(history.cuts(), &mut rng);
}

fn is_commit_block(event: &Event) -> bool {
    matches!(event, Event::Write(_, bytes) if bytes.starts_with(&[0xc0, 0x3b, 0x39, 0x98, 0, 0, 0, 2]))
}

fn commit_blocks(history: &History) -> Vec<usize> {
    (0..history.events.len()).filter(|&at| is_commit_block(&history.events[at])).collect()
}

/// Whether a cut fails that comes `shift` events after some commit block.
fn some_cut_fails(history: &History, shift: usize, rng: &mut Rng) -> bool {
    commit_blocks(history).iter().cycle().take(32).any(|at| history.judge(at + shift, rng).is_err())
}

#[test]
fn control_without_the_flush_before_the_commit_block_cuts_fail() {
    let mut rng = seeded(3);
    let history = History::record(&mke2fs(DEFAULT, "16M"), 8, |session, _| {
        session.fs.omit_flush_before_commit();
        session.change_randomly(&mut rng, 12, false);
    });
    assert!(some_cut_fails(&history, 1, &mut rng));
}

#[test]
fn control_without_the_flush_after_the_commit_block_commits_are_lost() {
    let mut rng = seeded(3);
    let mut history = random_history(DEFAULT, &mut rng);
    for at in commit_blocks(&history) {
        let flush = std::mem::replace(&mut history.events[at + 1], Event::Write(0, Vec::new()));
        assert!(matches!(flush, Event::Flush));
    }
    assert!(some_cut_fails(&history, 2, &mut rng));
}

#[test]
fn with_no_journal_a_commit_is_not_called_atomic_and_a_crash_marks_the_disk_for_e2fsck() {
    let mut session = Session::new(&mke2fs("-t ext2", "8M"));
    assert!(!session.fs.limits().atomic && session.fs.disk_id().is_none());
    session.create_file(ROOT, "file", b"data");
    session.commit();
    let crashed = session.disk.image();
    assert_eq!(crashed.field("Filesystem state"), "not clean");
    assert_shows(&Ext::mount(Disk::new(&crashed), true).unwrap(), &session.tree);
    assert_eq!(session.finish().field("Filesystem state"), "clean");
}
