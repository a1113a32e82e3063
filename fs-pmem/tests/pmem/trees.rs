//! What is committed is what is read, before and after a new mount.

use escrow_abi::Errno;
use escrow_fs_api::{FileSystem, Kind};

use crate::support::*;

#[test]
fn random_change_sets_match_the_model() {
    let mut rng = seeded(6);
    for _ in 0..rounds(3) {
        let mut session = Session::new(&formatted(64));
        for _ in 0..60 {
            let steps = rng.usize(..12);
            session.change_randomly(&mut rng, steps, true);
            session.commit();
        }
        session.finish();
    }
}

#[test]
fn bytes_that_were_cut_off_never_come_back() {
    let mut session = Session::new(&formatted(1));
    let file = session.create_file(ROOT, "file", &[7; 3 * PAGE as usize]);
    for size in [3 * PAGE, PAGE + 9, 3 * PAGE, 5, 1 << 62] {
        session.truncate(file, size);
        session.commit();
        assert_shows(&*session.fs, &session.tree);
    }
    session.finish();
}

#[test]
fn a_punched_hole_reads_as_zeros_and_takes_no_pages() {
    let mut session = Session::new(&formatted(1));
    let file = session.create_file(ROOT, "file", &[7; 8 * PAGE as usize]);
    session.commit();
    (2..5).for_each(|index| session.node(file).set_page(index, vec![0; PAGE as usize]));
    let mut changes = session.changes().unwrap().0;
    changes.holes.push((file, 2..5));
    assert_eq!(session.fs.commit(&changes).unwrap()[0].sectors, 5 * 8);
    let fs = mount(&session.finish()).unwrap();
    let runs = [0, 2, 5, 8].map(|page| fs.hole_or_data_at(file, page).unwrap());
    assert_eq!(runs, [(false, 2), (true, 5), (false, 8), (true, u64::MAX)]);
}

#[test]
fn recovery_frees_a_file_that_was_open_with_no_name() {
    let mut session = Session::new(&formatted(1));
    let empty = session.fs.statistics();
    let file = session.create_file(ROOT, "open", &[7; 8 * PAGE as usize]);
    session.commit();
    session.detach(ROOT, "open");
    session.commit();
    assert_eq!(read_page(&*session.fs, file, 7), Ok(vec![7; PAGE as usize]));
    let recovered = mount(&session.disk.image()).unwrap();
    assert_eq!((recovered.read_inode(file), recovered.statistics()), (Err(Errno::ESTALE), empty));
}

#[test]
fn a_mount_that_commits_nothing_writes_nothing() {
    let mut session = Session::new(&formatted(1));
    session.create(ROOT, "dir", Kind::Directory);
    let disk = Disk::recording(&session.finish());
    let fs = escrow_fs_pmem::Pmem::mount(disk.clone(), OPTIONS).unwrap();
    fingerprint(&fs);
    assert_eq!((fs.unmount(), disk.now()), (Ok(()), 0));
}

/// `version1.bin` is the start of an image that this session once left. Such images are in use.
#[test]
fn an_image_of_format_version_1_still_reads() {
    let mut session = Session::new(&formatted(1));
    let (dir, file) =
        (session.create(ROOT, "d".repeat(255), Kind::Directory), session.create_file(ROOT, "f", &[1; 9000]));
    for len in [1, 59, 60] {
        let link = session.create(dir, len.to_string(), Kind::Symlink);
        session.node(link).target = vec![b'x'; len];
    }
    session.node(file).xattrs.insert(b"user.a".into(), b"b".into());
    let attributes = &mut session.node(file).attributes;
    (attributes.uid, attributes.gid, attributes.accessed.seconds, attributes.modified.nanoseconds) =
        (1, 2, -3, 4);
    session.commit();
    session.truncate(file, 5000);
    session.remove(dir, "1");

    let mut image = Image::filled(1 << 20, 0);
    image
        .0
        .iter_mut()
        .zip(include_bytes!("version1.bin").as_chunks().0)
        .for_each(|(page, stored)| *page = (*stored).into());
    assert_shows(&mount(&image).unwrap(), &session.tree);
}
