//! Trees and directories with more names than fit in memory.

use std::collections::BTreeSet;

use escrow_vfs::{Handle, NewNode, Path, Position, Rights};

use crate::support::{Disk, Errno, Process, System};

const NAMES: usize = 6000;

fn names_in_memory(system: &System) -> usize {
    system.vfs.replicas()[0].names
}

fn name(index: usize) -> String {
    format!("a-name-that-is-not-so-short-{index}")
}

/// Its one directory is too large to load, and takes several windows.
fn with_a_large_directory() -> System {
    let system = System::on(Disk::format("-t ext4 -b 4096 -N 8000", 32 << 20));
    system.process().mkdir("/dir").unwrap();
    (0..NAMES).for_each(|index| drop(system.process().put(&format!("/dir/{}", name(index)), "").unwrap()));
    escrow_sync::set_total_pages(1024);
    system.reboot()
}

/// Lists a few names at a time, and shows `each` every one.
fn list(process: &Process<'_>, dir: &Handle, mut each: impl FnMut(String)) {
    let position = Position::new(&process.context(), dir);
    let batches = std::iter::repeat_with(|| process.context().list(dir, &position, 100, |_| 1).unwrap());
    let names = batches.take_while(|batch| !batch.is_empty()).flatten().skip(2);
    names.for_each(|listed| each(String::from_utf8(listed.name.to_vec()).unwrap()));
}

#[test]
fn a_large_directory_is_listed_without_loading_its_names() {
    let system = with_a_large_directory();
    let (mut process, outsider) = (system.process(), system.process());
    let dir = process.open("/dir", Rights::READ).unwrap();
    process.begin();
    process.rename(&format!("/dir/{}", name(0)), &format!("/dir/{}", name(NAMES))).unwrap();
    for (party, indexes) in [(&process, 1..NAMES + 1), (&outsider, 0..NAMES)] {
        let mut seen = BTreeSet::new();
        list(party, &dir, |name| assert!(seen.insert(name)));
        assert!(seen == indexes.map(name).collect());
    }
    assert_eq!(process.rmdir("/dir"), Err(Errno::ENOTEMPTY));
    assert!(names_in_memory(&system) < 10);
}

#[test]
fn a_listing_meets_each_name_once_while_they_are_removed_and_evicted() {
    for total_pages in [1024, 1 << 20] {
        let system = with_a_large_directory();
        escrow_sync::set_total_pages(total_pages);
        let (process, mut count) = (system.process(), 0);
        list(&process, &process.open("/dir", Rights::READ).unwrap(), |name| {
            count += 1;
            // Those that stay would show if they were met again.
            if count % 2 == 0 {
                process.unlink(&format!("/dir/{name}")).unwrap();
            }
            if count % 1000 == 0 {
                system.forget();
            }
        });
        assert_eq!((count, process.list("/dir").unwrap().len()), (NAMES, NAMES / 2));
    }
}

#[test]
fn the_names_of_an_open_directory_and_a_deep_tree_go_in_one_pass() {
    let system = System::ext4();
    let (process, top) = (system.process(), system.process().mkdir("/top").unwrap());
    (0..100).for_each(|index| drop(process.put(&format!("/top/{index}"), "").unwrap()));
    let deeper =
        |dir: Handle, _| process.context().create(Path::new(&dir, b"d"), NewNode::Directory, 0o755).unwrap();
    drop((0..3000).fold(top.clone(), deeper));
    system.vfs.sync();
    assert!(names_in_memory(&system) > 3100);
    escrow_sync::refcache::flush();
    system.vfs.evict_names();
    assert_eq!(names_in_memory(&system), 1);
}

#[test]
fn names_that_do_not_exist_are_evicted_from_a_file_system_in_memory() {
    let system = System::tmpfs();
    system.process().mkdir("/dir").unwrap();
    (0..100).for_each(|index| assert!(system.process().stat(&format!("/dir/{index}")).is_err()));
    assert_eq!(names_in_memory(&system), 101);
    system.forget();
    assert_eq!(names_in_memory(&system), 1);
}

#[test]
fn a_removed_directory_that_is_still_open_has_no_names_once_its_number_is_reused() {
    let system = System::ext4();
    system.process().mkdir("/old").unwrap();
    let system = system.reboot();
    let process = system.process();
    let old = process.open("/old", Rights::READ).unwrap();
    process.rmdir("/old").unwrap();
    system.forget();
    process.mkdir("/new").and_then(|_| process.put("/new/file", "")).unwrap();
    system.forget();
    assert_eq!(process.context().stat(Path::new(&old, b"file"), false).err(), Some(Errno::ENOENT));
}
