//! Transactions larger than memory, and what they cost.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use allocation_counter::measure;
use escrow_fs_api::{ChangeCounts, ChangeSet, FileSystem, Kind, Result};
use escrow_fs_ext::Ext;
use escrow_sync::Page;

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
        let (changes, counts) = huge_file(&ext, PAGES).unwrap();
        roll_back(&ext, &changes, counts);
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
    // The cache counts too, and may take a quarter of memory.
    use_small_machine();
    let disk = Disk::new(&mke2fs(&format!("{DEFAULT} -J size=4 -N 101000"), "80M"));
    let ext = Ext::mount(disk.clone(), false).unwrap();
    let before = ext.statistics();
    let (changes, counts) = many_files(&ext, FILES).unwrap();
    roll_back(&ext, &changes, counts);
    assert_eq!((ext.statistics(), disk.event_count()), (before, 0));

    let (changes, _) = many_files(&ext, FILES).unwrap();
    let memory = measure(|| drop(ext.commit(&changes).unwrap()));
    println!("{} bytes at most", memory.bytes_max);
    assert!(memory.bytes_max < 32 * MIB);
    let (tree, image) = recovered(&disk.image()).unwrap();
    assert_eq!(tree.len() as u64, FILES + 2);
    assert_eq!(image.field("Total journal blocks"), "1024");
}

/// Makes a transaction of some size.
type Work = fn(&dyn FileSystem, u64) -> Result<(ChangeSet, ChangeCounts)>;

/// Each kind of work, and a tenth of its largest size.
const WORKS: [(&str, Work, u64); 2] = [("files", many_files, 10_000), ("pages", huge_file, 104_858)];

/// Returns the requests for metadata and the allocations that a transaction takes until it is at home, and its time.
fn cost(work: Work, size: u64) -> ([u64; 2], Duration) {
    let disk = ThinDisk::new(&mke2fs(DEFAULT, "4400M"));
    let (ext, start) = (Ext::mount(disk.clone(), false).unwrap(), Instant::now());
    let memory = measure(|| {
        ext.commit(&work(&ext, size).unwrap().0).unwrap();
        ext.unmount().unwrap();
    });
    ([disk.rest.requests.load(SeqCst), memory.count_total], start.elapsed())
}

#[test]
fn ten_times_the_size_takes_at_most_about_ten_times_the_work() {
    for (unit, work, size) in WORKS {
        let [(small, short), (large, long)] = [size, 10 * size].map(|size| cost(work, size));
        println!("{size} {unit}: {small:?} in {short:.0?}; ten times as many: {large:?} in {long:.0?}");
        assert!(small.iter().zip(large).all(|(small, large)| large <= 13 * small));
    }
}

#[test]
fn a_directory_stops_counting_past_65000_subdirectories() {
    let mut session = Session::new(&mke2fs("-t ext4 -b 1024 -I 128 -N 66000", "200M"));
    assert!(session.fs.limits().unlimited_subdirectories);
    let dir = session.create(ROOT, "dir", Kind::Directory);
    (0..65_001).for_each(|n| _ = session.create(dir, n.to_string(), Kind::Directory));
    session.commit();
    assert_eq!(recovered(&session.disk.image()).unwrap().0[&dir].attributes.links, 1);
}
