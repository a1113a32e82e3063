//! Immutable and append-only files, and the other flags.

use std::thread;

use escrow_vfs::fs_api::FileFlags;
use escrow_vfs::{Allocation, Handle, OpenOptions, PathOrder, Result, Rights, SetTime};

use crate::support::{Errno, PAGE, Process, System, until};

fn set(process: &Process<'_>, file: &Handle, flags: FileFlags) -> Result<()> {
    process.context().set_file_flags(file, |_| flags)
}

fn flags_of(process: &Process<'_>, path: &str) -> FileFlags {
    process.context().file_flags(&process.open(path, Rights::READ).unwrap()).unwrap() - FileFlags::EXTENTS
}

/// Which changes to `/dir/file` are not refused. None of them stops a later one.
fn allowed(process: &Process<'_>, file: &Handle) -> Vec<&'static str> {
    let (context, path) = (process.context(), process.path("/dir/file"));
    let append = OpenOptions { rights: Rights::WRITE, append: true, ..OpenOptions::default() };
    let outcomes = [
        ("open", process.open("/dir/file", Rights::WRITE).map(drop)),
        ("append", context.open(path, append).map(drop)),
        ("write", process.write_at(file, 0, "x").map(drop)),
        ("truncate", context.set_size(file, 9)),
        ("allocate", context.allocate(file, Allocation::Extend, 0, 1)),
        ("punch", context.allocate(file, Allocation::PunchHole, 0, 1)),
        ("chmod", process.chmod("/dir/file", 0o600)),
        ("chown", process.chown("/dir/file", 1, 1)),
        ("touch", context.set_times(path, true, SetTime::Now, SetTime::Now)),
        ("times", context.set_times(path, true, SetTime::Keep, SetTime::To(Default::default()))),
        ("xattr", process.set_xattr("/dir/file", "user.x", Some(b"x"))),
        ("link", process.link("/dir/file", "/dir/link")),
        ("create", process.put("/dir/new", "").map(drop)),
        ("rename", process.rename("/dir/file", "/file").and_then(|()| process.rename("/file", "/dir/file"))),
        ("unlink", process.unlink("/dir/file")),
    ];
    let is_allowed = |(name, outcome): &(&str, Result<()>)| {
        assert!(matches!(outcome, Ok(()) | Err(Errno::EPERM)), "{name}: {outcome:?}");
        outcome.is_ok()
    };
    outcomes.into_iter().filter(is_allowed).map(|(name, _)| name).collect()
}

#[test]
fn each_guard_refuses_its_changes() {
    const OF_DATA: &str = "open append write truncate allocate punch chmod chown touch times xattr";
    let cases = [
        (true, FileFlags::NO_DUMP, format!("{OF_DATA} link create rename unlink")),
        (true, FileFlags::IMMUTABLE, "create".into()),
        (true, FileFlags::APPEND_ONLY, "append write allocate touch create".into()),
        (false, FileFlags::IMMUTABLE, OF_DATA.into()),
        (false, FileFlags::APPEND_ONLY, format!("{OF_DATA} link create")),
    ];
    for (is_on_file, flags, expected) in cases {
        for system in [System::tmpfs(), System::ext4()] {
            let process = system.process();
            let (dir, file) = (process.mkdir("/dir").unwrap(), process.put("/dir/file", [1; PAGE]).unwrap());
            set(&process, if is_on_file { &file } else { &dir }, flags).unwrap();
            assert_eq!(allowed(&process, &file).join(" "), expected, "{flags:?}");
        }
    }
}

#[test]
fn only_the_owner_sets_flags_and_only_root_the_guards() {
    let system = System::ext4();
    let (root, file) = (system.process(), system.process().put("/file", "").unwrap());
    root.chown("/file", 1, 1).unwrap();
    assert_eq!(set(&system.process_of(2), &file, FileFlags::NO_DUMP), Err(Errno::EPERM));
    assert_eq!(set(&system.process_of(1), &file, FileFlags::APPEND_ONLY), Err(Errno::EPERM));
    assert_eq!(set(&system.process_of(1), &file, FileFlags::NO_DUMP), Ok(()));
    assert_eq!(set(&root, &file, FileFlags::JOURNAL_DATA), Err(Errno::EOPNOTSUPP));
    let pmem = System::pmem();
    assert_eq!(set(&pmem.process(), &pmem.root, FileFlags::NO_DUMP), Err(Errno::ENOTTY));
}

#[test]
fn flags_are_inherited_and_stored() {
    let system = System::ext4();
    let process = system.process();
    set(&process, &process.mkdir("/dir").unwrap(), FileFlags::NO_DUMP | FileFlags::APPEND_ONLY).unwrap();
    process.put("/dir/file", "").unwrap();
    drop(process);
    let system = system.reboot();
    assert_eq!(flags_of(&system.process(), "/dir/file"), FileFlags::NO_DUMP);
    assert_eq!(system.process().unlink("/dir/file"), Err(Errno::EPERM));
    let (_, shown) = system.disk.as_ref().unwrap().run("debugfs", &["-R", "stat /dir"]);
    assert!(shown.contains("Flags: 0x80060"), "{shown}");
}

#[test]
fn a_transaction_s_flags_are_hidden_listed_and_rolled_back() {
    let system = System::ext4();
    let (mut process, outsider) = (system.process(), system.process());
    let file = process.put("/file", "").unwrap();
    process.begin();
    set(&process, &file, FileFlags::IMMUTABLE).unwrap();
    assert_eq!(process.write_at(&file, 0, "x"), Err(Errno::EPERM));
    assert_eq!(flags_of(&outsider, "/file"), FileFlags::empty());
    let list = process.vfs_tx.as_ref().unwrap().list_changes(PathOrder::Bytes, &|| Ok(()));
    let mut records = [0; 16];
    let len = list.unwrap().read_at(0, &mut records);
    assert_eq!(&records[..len], b"M\x08/file\0");
    process.abort();
    assert_eq!(process.write_at(&file, 0, "x"), Ok(1));
}

/// Root's write reads no mode, so only the claims on the times can make these two meet.
#[test]
fn a_write_and_a_guard_each_wait_for_the_other() {
    for guard_is_first in [true, false] {
        let system = System::tmpfs();
        let (mut holder, other) = (system.process(), system.process());
        let file = holder.put("/file", "old").unwrap();
        let act = |process: &Process<'_>, guards| match guards {
            true => set(process, &file, FileFlags::IMMUTABLE),
            false => process.write_at(&file, 0, "new").map(drop),
        };
        holder.begin();
        act(&holder, guard_is_first).unwrap();
        let outcome = thread::scope(|threads| {
            let waiter = threads.spawn(|| act(&other, !guard_is_first));
            until(|| waiter.is_finished() || system.is_waiting(other.party.pid));
            assert!(!waiter.is_finished());
            holder.commit().unwrap();
            waiter.join().unwrap()
        });
        let expected = if guard_is_first { (Err(Errno::EPERM), "old") } else { (Ok(()), "new") };
        assert_eq!((outcome, &*other.text("/file").unwrap()), expected);
    }
}
