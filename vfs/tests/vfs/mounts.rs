//! Mounts, and the lives of superblocks. `tests/linux` holds the calls' behaviour against Linux's.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use escrow_vfs::{Events, NewNode, Path, PropagationType, Rights};

use crate::support::{Disk, Errno, System};
use crate::watches::Recorder;

#[test]
fn unmounting_leaves_the_disk_clean_and_lets_go_of_it() {
    let (system, disk) = (System::ext4(), Disk::ext4());
    let process = system.process();
    process.mkdir("/mnt").and_then(|_| process.put("/mnt/beneath", "")).unwrap();
    process.mount(disk.source(), "/mnt").unwrap();
    let (recorder, watch) = Recorder::on(&process.put("/mnt/file", "data").unwrap());
    let orphan = process.put("/mnt/orphan", "data").unwrap();
    process.unlink("/mnt/orphan").unwrap();
    system.forget();
    assert_eq!(process.unmount("/mnt"), Err(Errno::EBUSY));
    drop(orphan);

    process.unmount("/mnt").unwrap();
    assert_eq!(process.list("/mnt").unwrap(), ["beneath"]);
    assert_eq!(recorder.take(), [(Events::UNMOUNT, String::new())]);
    drop(watch);
    assert_eq!((Arc::strong_count(&disk), process.mounts().len()), (1, 0));
    disk.assert_clean();
    assert_eq!(System::on(disk).process().text("/file").unwrap(), "data");
}

#[test]
fn only_the_top_of_an_idle_mount_can_go() {
    let system = System::tmpfs();
    let process = system.process();
    for path in ["/a", "/a", "/a/b"] {
        process.mount_tmpfs(path).unwrap();
    }
    process.mkdir("/a/b/dir").unwrap();
    assert_eq!(
        ["/", "/a", "/a/b/dir"].map(|path| process.unmount(path)),
        [Errno::EBUSY, Errno::EBUSY, Errno::EINVAL].map(Err)
    );
    assert_eq!([process.rmdir("/a/b"), process.rename("/a/b", "/a/c")], [Err(Errno::EBUSY); 2]);

    assert_eq!(
        ["/a/b/dir/..", "/a", "/a", "/a"].map(|path| process.unmount(path)),
        [Ok(()), Ok(()), Ok(()), Err(Errno::ENOENT)]
    );
}

#[test]
fn unmounting_conflicts_with_a_transaction_that_has_been_there() {
    let (system, disk) = (System::tmpfs(), Disk::ext4());
    let (mut visitor, mut root) = (system.process(), system.process());
    root.mount(disk.source(), "/mnt").unwrap();
    visitor.begin();
    visitor.put("/mnt/file", "data").unwrap();
    root.party.nice = -1;
    root.unmount("/mnt").unwrap();
    assert!(visitor.commit().is_err());
    disk.assert_clean();
    assert_eq!(System::on(disk).process().open("/file", Rights::READ).err(), Some(Errno::ENOENT));
}

#[test]
fn a_failed_disk_can_be_unmounted() {
    let (system, disk) = (System::tmpfs(), Disk::ext4());
    let process = system.process();
    process.mount(disk.source(), "/mnt").unwrap();
    process.put("/mnt/file", "data").unwrap();
    disk.writes_left.store(0, SeqCst);
    assert_eq!(process.unmount("/mnt"), Err(Errno::EIO));
    assert_eq!((process.stat("/mnt").err(), Arc::strong_count(&disk)), (Some(Errno::ENOENT), 1));
}

#[test]
fn a_tree_deeper_than_the_stack_can_be_rolled_back_and_unmounted() {
    let system = System::tmpfs();
    let mut process = system.process();
    process.mount_tmpfs("/mnt").unwrap();
    for commits in [false, true] {
        process.begin();
        let top = process.open("/mnt", Rights::READ).unwrap();
        let deeper = |dir, _| process.context().create(Path::new(&dir, b"d"), NewNode::Directory, 0o755);
        (0..30_000).try_fold(top, deeper).unwrap();
        if commits { process.commit().unwrap() } else { drop(process.abort()) }
    }
    process.unmount("/mnt").unwrap();
}

#[test]
fn a_disk_stays_open_until_its_last_mount_and_handle_have_gone() {
    let (system, disk) = (System::tmpfs(), Disk::ext4());
    let (process, mut other) = (system.process(), system.process());
    process.mount(disk.source(), "/mnt").unwrap();
    process.mkdir("/mnt/dir").and_then(|_| process.mkdir("/bound")).unwrap();
    process.bind("/mnt/dir", "/bound").and_then(|()| process.unmount("/mnt")).unwrap();
    let file = process.put("/bound/file", "").unwrap();
    other.unshare().and_then(|()| process.unmount_lazily("/bound")).unwrap();
    let is_open = || {
        system.vfs.sync();
        system.vfs.find_disk(|_| true).unwrap().is_some()
    };

    other.put("/bound/other", "1").unwrap();
    drop(other);
    assert!(is_open());
    process.write_at(&file, 0, "2").unwrap();
    drop(file);
    assert!(!is_open());
    disk.assert_clean();
    let system = System::on(disk);
    assert_eq!(["/dir/other", "/dir/file"].map(|path| system.process().text(path).unwrap()), ["1", "2"]);
}

#[test]
fn a_phantom_lasts_while_any_namespace_has_a_mount_on_it_and_is_never_stored() {
    let system = System::ext4();
    let (process, mut other) = (system.process(), system.process());
    process.mount_tmpfs("/proc").and_then(|()| other.unshare()).unwrap();
    process.put("/file", "").and_then(|_| process.unmount("/proc")).unwrap();
    assert_eq!((process.list("/proc"), process.rmdir("/proc")), (Ok(vec![]), Err(Errno::EBUSY)));
    system.forget();
    assert_eq!(system.after_power_cut().process().stat("/proc").err(), Some(Errno::ENOENT));
    other.unmount("/proc").unwrap();
    assert_eq!(process.stat("/proc").err(), Some(Errno::ENOENT));
}

#[test]
fn mount_points_and_the_roots_of_binds_outlast_reclaim() {
    let system = System::ext4();
    let process = system.process();
    for dir in ["/a", "/a/b", "/c", "/c/d"] {
        process.mkdir(dir).unwrap();
    }
    process.put("/a/b/file", "1").and_then(|_| process.put("/c/file", "2")).unwrap();
    process.link("/c/file", "/c/link").unwrap();
    process.bind("/a/b", "/c/d").and_then(|()| process.bind("/a/b/file", "/c/file")).unwrap();
    system.forget();
    assert_eq!(["/c/d/file", "/c/file", "/c/link"].map(|path| process.text(path).unwrap()), ["1", "1", "2"]);
    assert_eq!(process.mounts(), ["/c/d", "/c/file"]);
}

#[test]
fn walks_read_a_replica_of_the_mount_table_again_after_a_commit() {
    let system = System::tmpfs();
    let mut process = system.process();
    let entries = || system.vfs.replicas().iter().map(|replica| replica.mounts).collect::<Vec<_>>();
    process.mount_tmpfs("/plain").unwrap();
    process.atomically(|process| process.mount_tmpfs("/inside"));
    assert!(entries().iter().all(|&count| count == 1));
    process.stat("/inside").unwrap();
    assert!(entries().iter().all(|&count| count == 2));
    process.unmount("/plain").and_then(|()| process.unmount("/inside")).unwrap();
    assert!(entries().iter().all(|&count| count == 0));
}

#[test]
fn mounts_have_a_limit_and_a_stack_of_them_all_can_go() {
    let system = System::tmpfs();
    let mut process = system.process();
    process.mkdir("/a").unwrap();
    for _ in 0..2 {
        process.unshare().unwrap();
        // Each bind doubles the mounts at and below `/a`.
        process
            .bind("/a", "/a")
            .and_then(|()| process.set_propagation("/a", PropagationType::Shared))
            .unwrap();
        let error = (0..64).find_map(|_| process.bind("/a", "/a").err());
        assert_eq!(error, Some(Errno::ENOSPC));
        assert!(process.mounts().len() > 4000);
        process = system.process();
    }
}
