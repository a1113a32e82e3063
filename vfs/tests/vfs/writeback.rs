//! What write-back stores, and what it leaves alone.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use escrow_vfs::Handle;
use fastrand::Rng;

use crate::support::model::Model;
use crate::support::{Disk, Errno, System, seeds};

fn with_a_second_disk() -> (System, Arc<Disk>, Handle) {
    let (system, disk) = (System::ext4(), Disk::ext4());
    let root = system.process().mount(disk.source(), "/second").unwrap();
    (system, disk, root)
}

/// Whether a power cut now would leave `/file` on each disk.
fn stored(system: &System, second: &Disk) -> [bool; 2] {
    [system.disk.as_ref().unwrap(), second].map(|disk| System::on(disk.copy()).process().get("/file").is_ok())
}

#[test]
fn a_file_system_is_written_back_alone() {
    let (system, disk, root) = with_a_second_disk();
    system.process().put("/file", "x").and(system.process().put("/second/file", "x")).unwrap();
    system.vfs.sync_file_system(&root.sb);
    assert_eq!(stored(&system, &disk), [false, true]);
    system.vfs.sync();
    assert_eq!(stored(&system, &disk), [true, true]);
}

#[test]
fn a_transaction_over_two_file_systems_ties_them_together_once() {
    let (system, disk, root) = with_a_second_disk();
    let mut process = system.process();
    process.atomically(|process| process.put("/file", "x").and(process.put("/second/file", "x")).map(drop));
    assert_eq!(stored(&system, &disk), [false, false]);
    system.vfs.sync_file_system(&root.sb);
    assert_eq!(stored(&system, &disk), [true, true]);
    process.unlink("/file").and(process.unlink("/second/file")).unwrap();
    system.vfs.sync_file_system(&root.sb);
    assert_eq!(stored(&system, &disk), [true, false]);
}

#[test]
fn a_durable_commit_stores_the_commits_that_it_may_have_read() {
    for (reads_it, expected) in [(true, [true, true]), (false, [true, false])] {
        let (system, disk, _root) = with_a_second_disk();
        let mut process = system.process();
        process.atomically(|process| process.put("/second/file", "x").map(drop));
        process.begin_durable();
        let text = if reads_it { process.text("/second/file").unwrap() } else { "x".into() };
        process.put("/file", text).and(process.commit()).unwrap();
        assert_eq!(stored(&system, &disk), expected);
    }
}

#[test]
fn a_snapshot_that_calls_overtake_is_still_a_state_that_existed() {
    const BALLAST: usize = 1500;
    for seed in seeds(3) {
        let (mut rng, mut model, system) = (Rng::with_seed(seed), Model::new(1), System::ext4());
        let mut process = system.process();
        // The tree leaves this folder out. Its files come first in each snapshot, and make that take a while.
        let ballast = |index| format!("/lost+found/{index}");
        (0..BALLAST).for_each(|index| drop(process.put(&ballast(index), "").unwrap()));
        for _ in 0..10 {
            system.vfs.sync();
            (0..BALLAST).for_each(|index| process.chmod(&ballast(index), 0o600).unwrap());
            let mut call = || {
                let op = system.random_op(&mut rng);
                assert_eq!(process.apply(&op), model.apply(0, &op));
                model.clone()
            };
            let (mut states, is_stored) =
                (Vec::from_iter((0..100).map(|_| call()).last()), AtomicBool::new(false));
            thread::scope(|threads| {
                threads.spawn(|| (system.vfs.sync(), is_stored.store(true, SeqCst)));
                states.extend((0..2000).take_while(|_| !is_stored.load(SeqCst)).map(|_| call()));
            });
            let left = system.after_power_cut().reboot().process().tree();
            assert!(states.iter().any(|state| state.tree() == left), "{left:?} never existed");
        }
    }
}

#[test]
fn a_plain_writer_is_throttled_by_its_dirty_metadata() {
    let stored_of_3000 = |memory: usize| {
        escrow_sync::set_total_pages(memory >> 12);
        let system = System::ext4();
        (0..3000).for_each(|index| drop(system.process().put(&format!("/{index}"), "").unwrap()));
        system.after_power_cut().process().list("/").unwrap().len()
    };
    assert_eq!(stored_of_3000(1 << 30), 0);
    assert!((2000..3000).contains(&stored_of_3000(16 << 20)));
}

#[test]
fn with_no_memory_left_a_call_fails_and_the_commit_does_not() {
    for system in [System::ext4(), System::pmem()] {
        let mut process = system.process();
        process.begin_durable();
        (0..500).for_each(|index| drop(process.put(&format!("/{index}"), [1; 8000]).unwrap()));
        escrow_sync::set_spare_pages(0);
        assert_eq!(process.mkdir("/more").err(), Some(Errno::ENOMEM));
        let outcome = process.commit();
        escrow_sync::set_spare_pages(usize::MAX);
        assert_eq!((outcome, system.root.sb.is_read_only()), (Ok(()), false));
        assert_eq!(system.after_power_cut().reboot().process().list("/").unwrap().len(), 500);
    }
}
