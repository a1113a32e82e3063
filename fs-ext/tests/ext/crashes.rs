//! Power cuts that lose and tear writes.

use escrow_fs_ext::Ext;
use escrow_store::{Kind, Store};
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
    assert!(history.cuts().len() / 2 >= 2 * 6 + 4 + 2 * 2, "the journal never filled");
    history.assert_atomic(history.cuts(), &mut rng);
}

fn is_commit_block(event: &Event) -> bool {
    matches!(event, Event::Write(_, bytes) if bytes.starts_with(&[0xc0, 0x3b, 0x39, 0x98, 0, 0, 0, 2]))
}

/// With the flush that is `shift` events from each commit block left out, counts the cuts that fail.
fn failures_without_flush(shift: isize) -> usize {
    let mut rng = seeded(3);
    let mut history = random_history(DEFAULT, &mut rng);
    let commits: Vec<_> =
        (0..history.events.len()).filter(|&at| is_commit_block(&history.events[at])).collect();
    for at in &commits {
        let flush =
            std::mem::replace(&mut history.events[at.strict_add_signed(shift)], Event::Write(0, Vec::new()));
        assert!(matches!(flush, Event::Flush));
    }
    let cuts = commits.iter().flat_map(|at| [at + 1, at + 2]);
    cuts.cycle().take(32).filter(|&cut| history.judge(cut, &mut rng).is_err()).count()
}

#[test]
fn control_without_the_flush_before_the_commit_block_cuts_fail() {
    assert!(failures_without_flush(-1) > 0);
}

#[test]
fn control_without_the_flush_after_the_commit_block_commits_are_lost() {
    assert!(failures_without_flush(1) > 0);
}

#[test]
fn with_no_journal_a_commit_is_not_called_atomic_and_a_crash_marks_the_disk_for_e2fsck() {
    let mut session = Session::new(&mke2fs("-t ext2", "8M"));
    assert!(!session.ext.limits().atomic && session.ext.disk_id().is_none());
    session.create_file(ROOT, "file", b"data");
    session.commit();
    let crashed = session.disk.image();
    assert_eq!(crashed.field("Filesystem state"), "not clean");
    assert_shows(&Ext::mount(Disk::new(&crashed), true).unwrap(), &session.tree);
    assert_eq!(session.finish().field("Filesystem state"), "clean");
}
