//! A disk that fails one request, at every point in turn; and readers that overlap commits.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use escrow_abi::Errno;
use escrow_fs_api::{ChangeCounts, FileSystem};
use escrow_fs_ext::{Ext, MountError};

use crate::support::*;

#[test]
fn after_a_failed_request_the_caller_gets_eio_and_earlier_commits_are_whole() {
    let mut rng = seeded(4);
    let (start, changes) = (Source::new(&mut rng).pack(CRAMPED, "8M"), rng.fork());
    let mut failed_commits = 0;
    for request in 0.. {
        let (mut session, mut changes) = (Session::new(&start), changes.clone());
        let failing = session.disk.requests.load(SeqCst) + request;
        let mut outcome = Ok(());
        for _ in 0..4 {
            // Taking an inode number can read a bitmap, and the model has no way to give up there.
            let spared = session.disk.requests.load(SeqCst);
            session.disk.failing_request.store(u64::MAX, SeqCst);
            session.change_randomly(&mut changes, 10, false);
            session.disk.requests.store(spared, SeqCst);
            session.disk.failing_request.store(failing, SeqCst);
            outcome = session.try_commit();
            if outcome.is_err() {
                break;
            }
        }
        if session.fs.is_read_only() {
            failed_commits += 1;
            assert_eq!(session.fs.reserve(ChangeCounts::default()), Err(Errno::EROFS));
            assert_shows(&*session.fs, &session.committed);
        }
        let outcome = outcome.and(session.fs.unmount());
        if session.disk.requests.load(SeqCst) <= failing {
            break;
        }
        assert_eq!(outcome, Err(Errno::EIO), "request {request}");
        let (tree, _) = recovered(&start.after_cut(&session.disk.events(), &mut rng)).unwrap();
        assert!(tree == visible(&session.committed) || tree == visible(&session.tree), "request {request}");
    }
    assert!(failed_commits >= 4 * 4);
}

#[test]
fn a_failed_request_in_recovery_fails_the_mount_and_the_next_one_succeeds() {
    let mut session = Session::new(&mke2fs(CRAMPED, "8M"));
    session.change_randomly(&mut seeded(5), 40, false);
    session.create_file(ROOT, "orphan", b"data");
    session.detach(ROOT, "orphan");
    session.commit();
    for request in 0.. {
        let disk = Disk::new(&session.disk.image());
        disk.failing_request.store(request, SeqCst);
        let outcome = Ext::mount(disk.clone(), false).map(drop);
        if disk.requests.load(SeqCst) <= request {
            return assert!(request > 10 && outcome.is_ok());
        }
        assert_eq!(outcome, Err(MountError::Device(Errno::EIO)), "request {request}");
        assert!(recovered(&disk.image()).unwrap().0 == visible(&session.tree), "request {request}");
    }
}

#[test]
fn a_failed_read_is_eio_and_does_no_lasting_harm() {
    let image = Source::new(&mut seeded(6)).pack(DEFAULT, "16M");
    let expected = read_tree(&mount(&image)).unwrap();
    for request in (0..300).step_by(7) {
        let disk = Disk::new(&image);
        let ext = Ext::mount(disk.clone(), false).unwrap();
        disk.failing_request.store(disk.requests.load(SeqCst) + request.min(200), SeqCst);
        assert_eq!(read_tree(&ext).err(), Some(Errno::EIO));
        assert!(!ext.is_read_only() && read_tree(&ext).unwrap() == expected);
    }
}

#[test]
fn until_a_commit_is_durable_readers_see_the_state_before_and_do_not_wait() {
    for options in [CRAMPED, "-t ext2"] {
        let mut rng = seeded(7);
        let mut session = Session::new(&Source::new(&mut rng).pack(options, "16M"));
        for _ in 0..5 {
            let (ext, seen) = (session.fs.clone(), Arc::new(Mutex::new(Vec::new())));
            let (before, sink) = (visible(&session.tree), seen.clone());
            *session.disk.on_flush.lock().unwrap() =
                Some(Box::new(move || sink.lock().unwrap().push(read_tree(&*ext).unwrap())));
            session.change_randomly(&mut rng, 20, false);
            session.commit();
            let seen = seen.lock().unwrap();
            assert!(seen.len() >= 2 && seen.iter().all(|tree| *tree == before));
        }
        session.disk.on_flush.lock().unwrap().take();
    }
}

#[test]
fn a_read_that_overlaps_commits_sees_one_version_of_a_file() {
    const PAGES: usize = 8;
    let mut session = Session::new(&mke2fs(CRAMPED, "3M"));
    let version = |version: u8| (0..PAGES * 4096).map(|at| version ^ (at / 1024) as u8).collect::<Vec<_>>();
    let file = session.create_file(ROOT, "file", &version(0));
    session.commit();
    let (ext, done) = (session.fs.clone(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let pages: Vec<_> = (0..PAGES).map(|_| escrow_sync::Page::unfilled().unwrap()).collect();
            let mut bytes = vec![0; PAGES * 4096];
            while !done.load(SeqCst) {
                ext.read_pages(file, 0, &pages).unwrap();
                pages.iter().zip(bytes.chunks_mut(4096)).for_each(|(page, bytes)| page.read(0, bytes));
                assert!(bytes == version(bytes[0]));
            }
        });
        let written = (1..=255).try_for_each(|round| {
            session.write(file, 0, &version(round), Way::Fresh);
            session.try_commit()
        });
        done.store(true, SeqCst);
        written.unwrap();
    });
    session.finish();
}
