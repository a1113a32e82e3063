//! Transactions larger than the journal and than memory.

use allocation_counter::measure;
use escrow_abi::Errno;
use escrow_fs_ext::Ext;
use escrow_store::{Kind, Need, Store};
use escrow_sync::Page;

use crate::full::fill;
use crate::support::bulk::*;
use crate::support::*;

const MIB: u64 = 1 << 20;

#[test]
fn a_file_of_4_gib_rolls_back_and_commits_in_little_memory() {
    const PAGES: u64 = 1 << 20;
    let disk = ThinDisk::new(&mke2fs(DEFAULT, "4400M"));
    let ext = Ext::mount(disk.clone(), false).unwrap();
    let before = ext.statistics();
    let memory = measure(|| {
        let (changes, need) = huge_file(&ext, PAGES).unwrap();
        roll_back(&ext, &changes, need);
        assert_eq!(ext.statistics(), before);
        drop(changes);
        ext.commit(&huge_file(&ext, PAGES).unwrap().0).unwrap();
    });
    println!("{} bytes at most", memory.bytes_max);
    assert!(memory.bytes_max < 32 * MIB);

    let ext = Ext::mount(disk.clone(), false).unwrap();
    disk.rest.image().assert_clean();
    let (file, _) = ext.lookup(ROOT, b"file-0").unwrap().unwrap();
    let pages = [(); 64].map(|()| Page::unfilled().unwrap());
    for first in (0..PAGES).step_by(pages.len()) {
        ext.read_pages(file, first, &pages).unwrap();
        assert!(pages.iter().map(number_of).eq(first + 1..=first + 64));
    }
}

#[test]
fn a_hundred_thousand_files_roll_back_and_commit_through_a_journal_of_4_mib() {
    const FILES: u64 = 100_000;
    let disk = Disk::new(&mke2fs(&format!("{DEFAULT} -J size=4 -N 101000"), "80M"));
    let ext = Ext::mount(disk.clone(), false).unwrap();
    let before = ext.statistics();
    let (changes, need) = many_files(&ext, FILES).unwrap();
    roll_back(&ext, &changes, need);
    assert_eq!((ext.statistics(), disk.event_count()), (before, 0));

    let (changes, _) = many_files(&ext, FILES).unwrap();
    let memory = measure(|| drop(ext.commit(&changes).unwrap()));
    println!("{} bytes at most", memory.bytes_max);
    assert!(memory.bytes_max < 48 * MIB);
    let (tree, image) = recovered(&disk.image()).unwrap();
    assert_eq!(tree.len() as u64, FILES + 2);
    assert_eq!(image.field("Total journal blocks"), "1024");
}

/// A disk on which changing every file takes more than the journal holds.
fn more_inodes_than_journal(options: &str, scattered: bool) -> (Image, Vec<u64>) {
    let (mut session, mut rng) =
        (Session::new(&mke2fs(&format!("{options} -I 1024 -N 1400"), "12M")), seeded(34));
    let data = vec![1; if scattered { 4096 } else { 0 }];
    let files: Vec<_> = (0..1300).map(|n| session.create_file(ROOT, n.to_string(), &data)).collect();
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

fn outgrows_the_journal_atomically(options: &str, scattered: bool) {
    let ((start, files), mut rng) = (more_inodes_than_journal(options, scattered), seeded(35));
    let history = History::record(&start, 1, |session, _| {
        files.iter().for_each(|&file| session.node(file).attributes.uid = 1);
    });
    let mut lengths = Vec::new();
    for cut in history.cuts() {
        let crashed = start.after_cut(&history.events[..cut], &mut rng);
        lengths.push(crashed.field("Total journal blocks"));
        assert_eq!(mount(&crashed).statistics(), mount(&start).statistics(), "cut {cut} leaks");
    }
    assert!(lengths.iter().any(|length| length != "1024") && lengths.last().unwrap() == "1024");
    history.assert_atomic(history.cuts().repeat(rounds(1)), &mut rng);
}

#[test]
fn metadata_that_outgrows_the_journal_is_whole_or_absent() {
    outgrows_the_journal_atomically(CRAMPED, false);
}

#[test]
fn the_journal_of_ext3_stretches_too() {
    outgrows_the_journal_atomically("-t ext3 -b 1024 -J size=1", false);
}

#[test]
fn the_journal_stretches_over_scattered_blocks() {
    outgrows_the_journal_atomically(CRAMPED, true);
}

#[test]
fn with_no_room_to_stretch_the_journal_the_call_is_refused_and_the_commit_is_not() {
    let (start, files) = more_inodes_than_journal(CRAMPED, false);
    let mut session = Session::new(&start);
    fill(&mut session, &mut seeded(36));
    let (one, mut granted) = (Need { changed_inodes: 1, ..Need::default() }, 0);
    while granted < files.len() && session.ext.reserve(one).is_ok() {
        session.node(files[granted]).attributes.uid = 1;
        granted += 1;
    }
    assert_eq!(session.ext.reserve(one), Err(Errno::ENOSPC));
    assert!((100..files.len()).contains(&granted));
    (0..granted).for_each(|_| session.ext.release(one));
    session.finish();
}

#[test]
fn a_directory_stops_counting_past_65000_subdirectories() {
    let mut session = Session::new(&mke2fs("-t ext4 -b 1024 -I 128 -N 66000", "200M"));
    assert!(session.ext.limits().unlimited_subdirectories);
    let dir = session.create(ROOT, "dir", Kind::Directory);
    (0..65_001).for_each(|n| _ = session.create(dir, n.to_string(), Kind::Directory));
    session.commit();
    assert_eq!(recovered(&session.disk.image()).unwrap().0[&dir].attributes.links, 1);
}
