//! Cleaning keeps up, reservations hold, and a full device loses nothing.

use escrow_abi::Errno;
use escrow_fs_api::{FileSystem, Kind};
use escrow_fs_pmem::{MountError, Options, Pmem};

use crate::support::*;

const MEBIBYTES: u64 = 2;

/// Commits one `change` after another until there is no room, and drops the last.
fn fill(session: &mut Session, mut change: impl FnMut(&mut Session, u64)) -> u64 {
    let fits = |&count: &u64| {
        change(session, count);
        let refused = session.try_commit().err();
        refused.inspect(|&errno| assert_eq!(errno, Errno::ENOSPC)).is_none()
    };
    let count = (0..).take_while(fits).count() as u64;
    session.roll_back();
    assert!(!session.fs.is_read_only(), "a commit ran out of the space that it had reserved");
    count
}

#[test]
fn overwriting_twenty_times_the_device_never_runs_out_of_space() {
    let (mut rng, mut session) = (seeded(7), Session::new(&formatted(MEBIBYTES)));
    let pages = session.fs.statistics().free_blocks * 85 / 100;
    let file = session.create_file(ROOT, "file", &vec![1; (pages * PAGE) as usize]);
    session.commit();
    let mut last = vec![1; pages as usize];
    // Single pages at random, which is the most entries and the most extents.
    for _ in 0..20 * (MEBIBYTES << 20) / PAGE {
        let (index, byte) = (rng.u64(..pages), rng.u8(1..));
        session.fs.write_through(file, index..index + 1, &mut || Some(vec![page_of(byte)])).unwrap();
        last[index as usize] = byte;
    }
    (0..).zip(last).for_each(|(index, byte)| session.node(file).set_page(index, vec![byte; PAGE as usize]));
    session.finish();
}

#[test]
fn replacing_files_twenty_times_the_device_over_leaks_nothing() {
    let (mut rng, mut session) = (seeded(8), Session::new(&formatted(MEBIBYTES)));
    let (empty, mut written) = (session.fs.statistics(), 0);
    while written < 20 * (MEBIBYTES << 20) as usize {
        let (name, len) = (format!("{:0>99}", rng.u8(..20)), rng.usize(..60_000));
        if session.tree[&ROOT].entries.contains_key(name.as_bytes()) {
            session.remove(ROOT, &name);
        }
        session.create_file(ROOT, name, &vec![rng.u8(1..); len]);
        session.commit();
        written += len;
    }
    session.tree[&ROOT].entries.clone().into_keys().for_each(|name| session.remove(ROOT, name));
    assert_eq!(mount(&session.finish()).unwrap().statistics(), empty);
}

#[test]
fn a_full_device_refuses_growth_and_takes_any_removal_or_update() {
    type Change = fn(&mut Session, u64);
    let fillers: [Change; 4] = [
        |session, count| _ = session.create_file(ROOT, count.to_string(), &[1; 5000]),
        |session, count| _ = session.create(ROOT, count.to_string(), Kind::Directory),
        |session, count| session.link(ROOT, format!("{count:0>255}"), session.find("first")),
        |session, count| session.write(session.find("first"), 2 * count * PAGE, b"x", Way::Fresh),
    ];
    for filler in fillers {
        let mut session = Session::new(&formatted(1));
        let empty = session.fs.statistics();
        session.create_file(ROOT, "first", b"first");
        session.commit();
        assert!(fill(&mut session, filler) > 70);
        assert!(session.fs.statistics().free_blocks <= 3);
        assert_shows(&*session.fs, &session.tree);

        // Every inode at once, until every log has been cleaned several times.
        for round in 0..100 {
            let inodes: Vec<_> = session.tree.keys().copied().collect();
            inodes.into_iter().for_each(|ino| session.node(ino).attributes.uid = round);
            session.commit();
        }
        let mut session = Session::new(&session.finish());
        session.tree[&ROOT].entries.clone().into_keys().for_each(|name| session.remove(ROOT, name));
        assert_eq!(mount(&session.finish()).unwrap().statistics(), empty);
    }
}

#[test]
fn no_commit_lacks_the_space_that_it_reserved() {
    let mut rng = seeded(9);
    for _ in 0..rounds(10) {
        let mut session = Session::new(&formatted(1));
        for _ in 0..150 {
            // The session takes numbers and stages pages as it goes, which needs this much.
            let spare = session.fs.statistics().free_inodes;
            if spare < 30 {
                let name = rng.choice(session.tree[&ROOT].entries.keys()).cloned();
                name.into_iter().for_each(|name| session.remove(ROOT, name));
                session.commit();
            }
            if session.tree.len() < 120 {
                session.change_randomly(&mut rng, 1, true);
            }
            match session.fs.reserve(session.counts()) {
                Ok(()) => session.fs.release(session.counts()),
                Err(_) => session.roll_back(),
            }
            session.commit();
        }
        session.finish();
    }
}

#[test]
fn the_index_stays_within_its_memory() {
    let (disk, memory) = (Disk::new(&formatted(8)), 100_000);
    let mut session = Session::on(disk.clone(), Pmem::mount(disk, Options { memory, ..OPTIONS }).unwrap());
    let file = session.create(ROOT, "file", Kind::File);
    let links = fill(&mut session, |session, count| session.link(ROOT, count.to_string(), file));
    assert!(links > 100 && session.fs.statistics().free_blocks > 1000);
    let smaller = Pmem::mount(Disk::new(&session.disk.image()), Options { memory: memory / 4, ..OPTIONS });
    assert!(matches!(smaller.err(), Some(MountError::TooLarge(_))));
}
