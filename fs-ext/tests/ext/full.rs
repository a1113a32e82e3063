//! Running out of blocks and inodes. It is the reservation that fails, never the commit.

use escrow_abi::Errno;
use escrow_fs_api::{ChangeCounts, ChangeSet, FileSystem, Kind, PageData};
use escrow_sync::Page;

use crate::support::*;

/// Adds pages to a new file for as long as there is room for them.
pub fn fill(session: &mut Session, rng: &mut fastrand::Rng) {
    let (file, mut pages) = (session.create(ROOT, "filler", Kind::File), 1 << 12);
    session.commit();
    while pages > 0 {
        let counts = ChangeCounts { changed_inodes: 1, pages, ..ChangeCounts::default() };
        if session.fs.reserve(counts).is_err() {
            pages /= 2;
            continue;
        }
        session.fs.release(counts);
        let size = session.tree[&file].attributes.size;
        session.write(file, size, &random::bytes(rng, (pages * PAGE) as usize), Way::Fresh);
        session.commit();
    }
}

#[test]
fn a_disk_fills_almost_to_the_end_and_can_still_be_emptied() {
    for options in [DEFAULT, CRAMPED, "-t ext3 -b 1024", "-t ext4 -O inline_data"] {
        let mut rng = seeded(8);
        let mut session = Session::new(&Source::new(&mut rng).pack(options, "16M"));
        fill(&mut session, &mut rng);
        let full = session.fs.statistics();
        assert!(full.free_blocks < full.blocks / 100 + 20, "{options}: {full:?}");
        session.remove(ROOT, "dir5");
        session.truncate(session.find("file300000"), 100);
        session.remove(ROOT, "filler");
        session.commit();
        assert!(session.fs.statistics().free_blocks > full.blocks / 2);
        session.finish();
    }
}

#[test]
fn whatever_is_reserved_on_a_nearly_full_and_fragmented_disk_commits() {
    for options in [CRAMPED, "-t ext3 -b 1024", "-t ext4 -b 4096 -O inline_data"] {
        let mut rng = seeded(9);
        let mut session = Session::new(&Source::new(&mut rng).pack(&format!("{options} -N 2048"), "12M"));
        let block = session.fs.statistics().block_size as usize;
        (0..600).for_each(|n| _ = session.create_file(ROOT, n.to_string(), &random::bytes(&mut rng, block)));
        fill(&mut session, &mut rng);
        for n in (0..600).step_by(2) {
            session.remove(ROOT, n.to_string());
            session.commit();
        }
        // As an orphan it keeps its blocks whatever the random changes are.
        let filler = session.detach(ROOT, "filler");
        session.commit();
        session.hide(filler);
        let (mut granted, mut refused) = (0, 0);
        for _ in 0..rounds(150) {
            session.change_randomly(&mut rng, 3, true);
            match session.fs.reserve(session.counts()) {
                Ok(()) => {
                    session.fs.release(session.counts());
                    session.commit();
                    granted += 1;
                }
                Err(errno) => {
                    assert_eq!(errno, Errno::ENOSPC);
                    session.roll_back();
                    refused += 1;
                }
            }
        }
        assert!(granted > 0 && refused > 0, "{options}: {granted} granted, {refused} refused");
        session.fs.unmount().unwrap();
        assert!(recovered(&session.disk.image()).unwrap().0 == visible(&session.tree));
    }
}

#[test]
fn the_last_inode_is_followed_by_enospc_and_a_freed_one_is_used_again() {
    let mut session = Session::new(&mke2fs(&format!("{CRAMPED} -N 128"), "8M"));
    let free = session.fs.statistics().free_inodes;
    (0..free).for_each(|n| _ = session.create(ROOT, n.to_string(), Kind::Directory));
    assert_eq!(session.fs.reserve_ino(ROOT, Kind::File), Err(Errno::ENOSPC));
    session.commit();
    let freed = session.find("7");
    session.remove(ROOT, "7");
    assert_eq!(session.fs.reserve_ino(ROOT, Kind::File), Err(Errno::ENOSPC));
    session.commit();
    assert_eq!(session.create(ROOT, "new", Kind::File), freed);
    assert_eq!(session.finish().field("Free inodes"), "0");
}

#[test]
fn what_is_reserved_or_staged_and_never_committed_leaks_nothing() {
    let start = mke2fs(CRAMPED, "8M");
    let session = Session::new(&start);
    let (ext, before) = (&session.fs, session.fs.statistics());
    let counts =
        ChangeCounts { new_inodes: 1, pages: before.free_blocks / 4 * 3 / 4, ..ChangeCounts::default() };
    let page = Page::zeroed().unwrap();
    page.write(0, b"staged");
    // More than the disk holds in all.
    for _ in 0..3 {
        let ino = ext.reserve_ino(ROOT, Kind::File).unwrap();
        ext.reserve(counts).unwrap();
        assert_eq!(ext.reserve(counts), Err(Errno::ENOSPC));
        let staged = ext.stage(ino, &vec![page.clone(); counts.pages as usize]).unwrap();
        assert_eq!(mount(&session.disk.image()).statistics(), before);
        session.disk.image().assert_clean();
        staged.into_iter().for_each(|staged| ext.unstage(staged));
        ext.release(counts);
        ext.release_ino(ino);
        assert_eq!(ext.statistics(), before);
    }
}

#[test]
fn a_scattered_ticket_reads_right_until_its_commit_has_returned_and_does_no_harm_later() {
    let (mut rng, mut session) = (seeded(10), Session::new(&mke2fs(&format!("{CRAMPED} -N 512"), "3M")));
    (0..200).for_each(|n| _ = session.create_file(ROOT, n.to_string(), b"data"));
    fill(&mut session, &mut rng);
    (0..200).step_by(2).for_each(|n| session.remove(ROOT, n.to_string()));
    session.commit();
    let (file, bytes) =
        (session.create(ROOT, "staged", Kind::File), random::bytes(&mut rng, 16 * PAGE as usize));
    session.write(file, 0, &bytes, Way::Staged);
    let (changes, ext, page) = (session.changes().unwrap().0, &session.fs, Page::unfilled().unwrap());
    let read_all = || {
        let pages = changes.inodes.iter().flat_map(|inode| &inode.pages);
        let read = pages.map(|change| {
            let (PageData::Staged(ticket), mut bytes) = (&change.data, vec![0; PAGE as usize]) else {
                panic!()
            };
            ext.read_staged(*ticket, &page).map(|()| page.read(0, &mut bytes)).map(|()| bytes)
        });
        read.collect::<Result<Vec<_>, _>>().map(|pages| pages.concat())
    };
    ext.commit(&changes).unwrap();
    assert!(read_all() == Ok(bytes));
    let inodes = vec![bulk::change_of(file, ext.read_inode(file).unwrap().attributes)];
    ext.commit(&ChangeSet { inodes, ..ChangeSet::default() }).unwrap();
    assert!(read_all() == Err(Errno::ESTALE) && !ext.is_read_only());
}
