//! Metadata that outgrows the journal.

use escrow_abi::Errno;
use escrow_fs_api::{ChangeCounts, FileSystem};

use crate::full::fill;
use crate::support::*;

const DATA: [u8; 4096] = [1; 4096];

/// A disk on which changing every file takes more than the journal holds.
fn more_inodes_than_journal(options: &str, scattered: bool) -> (Image, Vec<u64>) {
    let (mut session, mut rng) =
        (Session::new(&mke2fs(&format!("{options} -I 1024 -N 1400"), "12M")), seeded(34));
    let data = if scattered { &DATA[..] } else { &[] };
    let files: Vec<_> = (0..1300).map(|n| session.create_file(ROOT, n.to_string(), data)).collect();
    if scattered {
        fill(&mut session, &mut rng);
        // A few at a time, since a full disk has no blocks to lend the journal.
        for files in files.chunks(200) {
            files.iter().step_by(2).for_each(|&file| session.truncate(file, 0));
            session.commit();
        }
    }
    (session.finish(), files)
}

fn changing_every_file(options: &str, scattered: bool) -> History {
    let (start, files) = more_inodes_than_journal(options, scattered);
    History::record(&start, 1, |session, _| {
        files.iter().for_each(|&file| session.node(file).attributes.uid = 1);
    })
}

/// The blocks of the journal's file and of its map.
fn journal_blocks(image: &Image) -> Vec<u64> {
    // `-c` spares it the bitmaps, which a cut may have torn.
    let (_, output) = image.ask("debugfs", &["-c", "-R", "blocks <8>"]);
    let blocks: Vec<_> = output.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    assert!(blocks.len() >= 1024, "{output}");
    blocks
}

fn outgrows_the_journal_atomically(options: &str, scattered: bool) {
    let (history, mut rng) = (changing_every_file(options, scattered), seeded(35));
    let (usual, before) = (journal_blocks(&history.start), mount(&history.start).statistics());
    let mut lengths = Vec::new();
    for cut in history.cuts() {
        let mut crashed = history.start.after_cut(&history.events[..cut], &mut rng);
        assert_eq!(mount(&crashed).statistics(), before, "cut {cut} leaks");
        let blocks = journal_blocks(&crashed);
        let is_old_data = |block: &u64| crashed.read(block * 1024, 1024) == DATA[..1024];
        assert!(!blocks.iter().any(is_old_data), "cut {cut} could replay what a file held");
        // Linux reads the journal's inode before it replays, and goes on using what it read.
        assert_eq!(crashed.replay_with_e2fsck(), None);
        assert!(journal_blocks(&crashed) == blocks, "replay after cut {cut} changes the journal's map");
        lengths.push(blocks.len());
    }
    assert!(lengths.iter().any(|&len| len > usual.len()) && lengths.last() == Some(&usual.len()));
    history.assert_atomic(history.cuts().repeat(rounds(1)), &mut rng);
}

#[test]
fn metadata_that_outgrows_the_journal_is_whole_or_absent() {
    outgrows_the_journal_atomically(CRAMPED, false);
}

#[test]
fn the_journal_grows_on_a_small_machine() {
    use_small_machine();
    outgrows_the_journal_atomically(CRAMPED, true);
}

#[test]
fn the_journal_of_ext3_grows_too() {
    outgrows_the_journal_atomically("-t ext3 -b 1024 -J size=1", false);
}

#[test]
fn the_journal_grows_over_scattered_blocks() {
    outgrows_the_journal_atomically(CRAMPED, true);
}

#[test]
fn with_no_space_to_grow_the_journal_the_call_is_refused_and_the_commit_is_not() {
    let (start, files) = more_inodes_than_journal(CRAMPED, false);
    let mut session = Session::new(&start);
    fill(&mut session, &mut seeded(36));
    let (one, mut granted) = (ChangeCounts { changed_inodes: 1, ..ChangeCounts::default() }, 0);
    while granted < files.len() && session.fs.reserve(one).is_ok() {
        session.node(files[granted]).attributes.uid = 1;
        granted += 1;
    }
    assert_eq!(session.fs.reserve(one), Err(Errno::ENOSPC));
    assert!((100..files.len()).contains(&granted));
    (0..granted).for_each(|_| session.fs.release(one));
    session.finish();
}

#[test]
fn a_disk_that_was_filled_while_its_journal_was_long_mounts_and_gets_the_blocks_back_later() {
    let (history, mut rng) = (changing_every_file(CRAMPED, false), seeded(37));
    let mut states =
        history.cuts().into_iter().map(|cut| history.start.after_cut(&history.events[..cut], &mut rng));
    let mut image = states.find(|image| image.field("Total journal blocks") != "1024").unwrap();
    assert_eq!(image.replay_with_e2fsck(), None);
    let filler = Scratch::new();
    std::fs::write(filler.path(), vec![1; image.size as usize]).unwrap();
    image.debugfs(&format!("write {} filler", filler.path().display()));
    assert_eq!(image.field("Free blocks"), "0");

    let mut session = Session::new(&image);
    session.remove(ROOT, "filler");
    assert_eq!(journal_blocks(&session.finish()).len(), journal_blocks(&history.start).len());
}

#[test]
fn more_orphans_than_the_journal_holds_are_freed_on_a_full_disk() {
    let (start, files) = more_inodes_than_journal(CRAMPED, false);
    let mut session = Session::new(&start);
    (0..files.len()).for_each(|n| _ = session.detach(ROOT, n.to_string()));
    fill(&mut session, &mut seeded(38));
    let (tree, image) = recovered(&session.disk.image()).unwrap();
    assert!(tree == visible(&session.tree));
    let freed = mount(&image).statistics().free_inodes - session.fs.statistics().free_inodes;
    assert_eq!(freed, files.len() as u64);
}
