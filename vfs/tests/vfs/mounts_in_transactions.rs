//! Mounts are versioned: what others see of a transaction's, and who conflicts with whom.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use escrow_vfs::{MountChange, MountFlags, PathOrder, PropagationType, Result};
use fastrand::Rng;

use crate::support::{Disk, Errno, Process, System};

/// `/a/file`, `/b`, `/c` and `/shared`, and a tmpfs at `/mnt`.
fn prepared() -> System {
    let system = System::tmpfs();
    let process = system.process();
    for dir in ["/a", "/b", "/c", "/mnt", "/shared"] {
        process.mkdir(dir).unwrap();
    }
    process.put("/a/file", "a").and_then(|_| process.mount_tmpfs("/mnt")).unwrap();
    process.bind("/shared", "/shared").unwrap();
    process.set_propagation("/shared", PropagationType::Shared).unwrap();
    process.mkdir("/shared/dir").unwrap();
    drop(process);
    system
}

#[test]
fn others_see_mounts_at_the_commit_and_never_after_an_abort() {
    let system = prepared();
    let (mut member, outsider) = (system.process(), system.process());
    let look = |process: &Process<'_>| {
        (process.mounts(), process.text("/b/file").ok(), process.put("/c/x", "").err())
    };
    let before = look(&outsider);
    for commits in [false, true] {
        member.begin();
        member.bind("/a", "/b").and_then(|()| member.move_mount("/mnt", "/c")).unwrap();
        member.set_mount_flags("/c", MountFlags::READ_ONLY).and_then(|()| member.unmount("/shared")).unwrap();
        let inside = look(&member);
        assert_eq!(inside, (vec!["/b".into(), "/c".into()], Some("a".into()), Some(Errno::EROFS)));
        assert_eq!(look(&outsider), before);
        if commits {
            member.commit().unwrap()
        } else {
            drop(member.abort())
        }
        assert_eq!(look(&outsider), if commits { inside } else { before.clone() });
    }
}

type Step = fn(&mut Process<'_>) -> Result<()>;

#[test]
fn a_mount_conflicts_only_with_the_transactions_that_it_would_affect() {
    let read_a: Step = |it| it.text("/a/file").map(drop);
    let cases: &[(Step, Step, bool)] = &[
        (read_a, |it| it.mount_tmpfs("/a"), true),
        (read_a, |it| it.bind("/a", "/b"), false),
        (read_a, |it| it.unmount("/mnt"), false),
        (read_a, |it| it.unshare().and_then(|()| it.mount_tmpfs("/a")), false),
        (read_a, |it| it.set_mount_flags("/", MountFlags::READ_ONLY), false),
        (|it| it.mkdir("/new").map(drop), |it| it.set_mount_flags("/", MountFlags::READ_ONLY), true),
        (|it| it.stat("/mnt").map(drop), |it| it.mount_tmpfs("/mnt"), true),
        (|it| it.stat("/mnt").map(drop), |it| it.move_mount("/mnt", "/b"), true),
        (|it| it.stat("/mnt").map(drop), |it| it.unshare().and_then(|()| it.unmount("/mnt")), false),
        (|it| it.stat("/a/..").map(drop), |it| it.mount_tmpfs("/"), true),
        (|it| it.mount_tmpfs("/b"), |it| it.mount_tmpfs("/c"), false),
        (|it| it.bind("/a", "/b"), |it| it.mount_tmpfs("/mnt/dir"), false),
        (|it| it.bind("/mnt", "/b"), |it| it.mount_tmpfs("/mnt/dir"), true),
        (|it| it.bind("/a", "/b"), |it| it.rmdir("/b"), true),
        (|it| it.rmdir("/b"), |it| it.unshare().and_then(|()| it.mount_tmpfs("/b")), true),
        (|it| it.bind("/a", "/b"), |it| it.unshare(), false),
        (|it| it.mount_tmpfs("/shared/dir"), |it| it.unshare(), true),
        (
            |it| it.stat("/shared/dir").map(drop),
            |it| it.unshare().and_then(|()| it.mount_tmpfs("/shared/dir")),
            true,
        ),
    ];
    for (index, &(inside, outside, conflicts)) in cases.iter().enumerate() {
        let system = prepared();
        let (mut member, mut outsider) = (system.process(), system.process());
        member.begin();
        inside(&mut member).unwrap();
        outsider.party.nice = -1;
        outside(&mut outsider).unwrap();
        assert_eq!(member.commit().is_err(), conflicts, "case {index}");
    }
}

#[test]
fn a_disk_that_is_mounted_changed_and_unmounted_in_one_transaction_gets_all_or_nothing() {
    for commits in [false, true] {
        let (system, disk) = (System::tmpfs(), Disk::ext4());
        let mut process = system.process();
        process.begin_durable();
        process.mount(disk.source(), "/mnt").and_then(|_| process.put("/mnt/file", "data")).unwrap();
        process.unmount("/mnt").unwrap();
        system.vfs.sync();
        assert_eq!(changes(&process), "A\x08/mnt/file\0");
        if commits {
            process.commit().unwrap()
        } else {
            drop(process.abort())
        }
        assert!(system.vfs.find_disk(|_| true).unwrap().is_none());
        disk.assert_clean();
        assert_eq!(System::on(disk).process().text("/file").is_ok(), commits);
    }
}

fn changes(process: &Process<'_>) -> String {
    let mut list = process.vfs_tx.as_ref().unwrap().list_changes(PathOrder::Bytes, &|| Ok(())).unwrap();
    let mut bytes = vec![0; list.size() as usize];
    list.read_at(0, &mut bytes);
    String::from_utf8(bytes).unwrap()
}

#[test]
fn the_lists_have_net_changes_under_paths_that_last() {
    let system = prepared();
    let mut process = system.process();
    process.mkdir("/mnt/dir").and_then(|_| process.bind("/mnt/dir", "/c")).unwrap();
    process.begin();
    process.bind("/a", "/b").and_then(|()| process.put("/b/new", "")).unwrap();
    process.unmount("/mnt").and_then(|()| process.put("/c/new", "")).unwrap();
    process.set_mount_flags("/c", MountFlags::NO_EXEC).unwrap();
    process.mount_tmpfs("/scratch").and_then(|()| process.put("/scratch/new", "").map(drop)).unwrap();
    process.unmount("/scratch").and_then(|()| process.unshare()).unwrap();
    process.mount_tmpfs("/private").and_then(|()| process.put("/private/new", "")).unwrap();

    assert_eq!(changes(&process), "A\x08/a/new\0A\x08/c/new\0");
    let mounts = process.vfs_tx.as_ref().unwrap().mount_changes().unwrap();
    let mounts: Vec<_> = mounts.iter().map(|(change, it)| (*change, &it.path[..], &it.root[..])).collect();
    let expected: [(_, &[u8], &[u8]); 3] = [
        (MountChange::Mounted, b"/b", b"/a"),
        (MountChange::Remounted, b"/c", b"/dir"),
        (MountChange::Unmounted, b"/mnt", b"/"),
    ];
    assert_eq!(mounts, expected);
}

#[test]
fn a_walk_sees_all_of_a_commit_s_mounts_or_none() {
    let (system, is_done) = (prepared(), AtomicBool::new(false));
    system.process().bind("/a", "/b").unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut process = system.process();
            for _ in 0..2000 {
                process.atomically(|it| it.unmount_lazily("/b").and_then(|()| it.bind("/a", "/b")));
            }
            is_done.store(true, SeqCst);
        });
        let reader = system.process();
        while !is_done.load(SeqCst) {
            assert_eq!(reader.stat("/b/file").map(|it| it.size), Ok(1));
        }
    });
}

fn random_step(process: &Process<'_>, rng: &mut Rng) -> Result<()> {
    use PropagationType::*;
    let mut path = || (0..rng.usize(1..=3)).map(|_| ["/a", "/b"][rng.usize(..2)]).collect::<String>();
    let (first, second) = (path(), path());
    match rng.u8(..12) {
        0..=2 => process.mkdir(&first).map(drop),
        3 => process.rmdir(&first),
        4 => process.rename(&first, &second),
        5 | 6 if process.mounts().len() < 16 => process.bind(&first, &second),
        7 => process.move_mount(&first, &second),
        8 => process.unmount(&first),
        9 => process.unmount_lazily(&first),
        _ => process.set_propagation(&first, [Shared, Shared, Slave, Private, Unbindable][rng.usize(..5)]),
    }
}

#[test]
fn random_mounts_in_transactions_do_what_they_do_outside() {
    for seed in 0..60 {
        let (plain, versioned, mut rng) = (System::tmpfs(), System::tmpfs(), Rng::with_seed(seed));
        let (model, mut member, outsider) = (plain.process(), versioned.process(), versioned.process());
        for _ in 0..40 {
            let commits = rng.bool();
            let before = outsider.mounts();
            member.begin();
            for _ in 0..6 {
                let step = rng.fork();
                let outcome = random_step(&member, &mut step.clone());
                if commits {
                    assert_eq!(outcome, random_step(&model, &mut step.clone()), "seed {seed}");
                }
            }
            assert_eq!(outsider.mounts(), before, "seed {seed}");
            if commits {
                member.commit().unwrap()
            } else {
                drop(member.abort())
            }
            assert_eq!(outsider.mounts(), model.mounts(), "seed {seed}");
        }
    }
}
