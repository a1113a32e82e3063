//! Mounting and unmounting.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use escrow_vfs::{Events, MountOptions, NewNode, Path, Result, Rights, Source, Tmpfs};

use crate::support::{Disk, Errno, Process, System};
use crate::watches::Recorder;

fn mount(process: &Process<'_>, source: Source, path: &str) {
    let root = process.system.vfs.new_superblock(source, MountOptions::default()).unwrap();
    process.context().mount(&root, process.path(path), true).unwrap();
}

fn unmount(process: &Process<'_>, path: &str) -> Result<()> {
    process.context().unmount(process.path(path), true)
}

fn memory() -> Source {
    Source::Memory(Tmpfs::new(1 << 20, 0o755))
}

#[test]
fn unmounting_leaves_the_disk_clean_and_lets_go_of_it() {
    let (system, disk) = (System::ext4(), Disk::ext4());
    let process = system.process();
    process.mkdir("/mnt").and_then(|_| process.put("/mnt/beneath", "")).unwrap();
    mount(&process, disk.source(), "/mnt");
    let (recorder, watch) = Recorder::on(&process.put("/mnt/file", "data").unwrap());
    let orphan = process.put("/mnt/orphan", "data").unwrap();
    process.unlink("/mnt/orphan").unwrap();
    system.forget();
    assert_eq!(unmount(&process, "/mnt"), Err(Errno::EBUSY));
    drop(orphan);

    unmount(&process, "/mnt").unwrap();
    assert_eq!(process.list("/mnt").unwrap(), ["beneath"]);
    assert_eq!(recorder.take(), [(Events::UNMOUNT, String::new())]);
    drop(watch);
    assert_eq!((Arc::strong_count(&disk), system.vfs.mounts().len()), (1, 1));
    disk.assert_clean();
    assert_eq!(System::on(disk).process().text("/file").unwrap(), "data");
}

#[test]
fn only_the_top_of_an_idle_mount_can_go() {
    let system = System::tmpfs();
    let mut process = system.process();
    for path in ["/a", "/a", "/a/b"] {
        mount(&process, memory(), path);
    }
    process.mkdir("/a/b/dir").unwrap();
    assert_eq!(
        ["/", "/a", "/a/b/dir"].map(|path| unmount(&process, path)),
        [Errno::EBUSY, Errno::EBUSY, Errno::EINVAL].map(Err)
    );
    assert_eq!([process.rmdir("/a/b"), process.rename("/a/b", "/a/c")], [Err(Errno::EBUSY); 2]);
    process.begin();
    assert_eq!(unmount(&process, "/a/b"), Err(Errno::EOPNOTSUPP));
    process.abort();
    assert_eq!(
        ["/a/b/dir/..", "/a", "/a", "/a"].map(|path| unmount(&process, path)),
        [Ok(()), Ok(()), Ok(()), Err(Errno::ENOENT)]
    );
}

#[test]
fn unmounting_conflicts_with_a_transaction_that_has_been_there() {
    let (system, disk) = (System::tmpfs(), Disk::ext4());
    let (mut visitor, mut root) = (system.process(), system.process());
    mount(&root, disk.source(), "/mnt");
    visitor.begin();
    visitor.put("/mnt/file", "data").unwrap();
    root.party.nice = -1;
    unmount(&root, "/mnt").unwrap();
    assert!(visitor.commit().is_err());
    disk.assert_clean();
    assert_eq!(System::on(disk).process().open("/file", Rights::READ).err(), Some(Errno::ENOENT));
}

#[test]
fn a_failed_disk_can_be_unmounted() {
    let (system, disk) = (System::tmpfs(), Disk::ext4());
    let process = system.process();
    mount(&process, disk.source(), "/mnt");
    process.put("/mnt/file", "data").unwrap();
    disk.writes_left.store(0, SeqCst);
    assert_eq!(unmount(&process, "/mnt"), Err(Errno::EIO));
    assert_eq!((process.stat("/mnt").err(), Arc::strong_count(&disk)), (Some(Errno::ENOENT), 1));
}

#[test]
fn a_tree_deeper_than_the_stack_can_be_rolled_back_and_unmounted() {
    let system = System::tmpfs();
    let mut process = system.process();
    mount(&process, memory(), "/mnt");
    for commits in [false, true] {
        process.begin();
        let top = process.open("/mnt", Rights::READ).unwrap();
        let deeper = |dir, _| process.context().create(Path::new(&dir, b"d"), NewNode::Directory, 0o755);
        (0..30_000).try_fold(top, deeper).unwrap();
        if commits { process.commit().unwrap() } else { drop(process.abort()) }
    }
    unmount(&process, "/mnt").unwrap();
}
