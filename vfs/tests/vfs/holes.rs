//! `fallocate`, `SEEK_HOLE` and `SEEK_DATA`. The random tests check what they do to a file's contents.

use escrow_vfs::Allocation::{CollapseRange, Extend, InsertRange, KeepSize, PunchHole, ZeroRange};

use crate::support::{Disk, Errno, PAGE, System, have_only};

const P: u64 = PAGE as u64;

#[test]
fn holes_are_found_in_what_is_not_stored_yet() {
    for system in System::of_each_kind() {
        let (mut process, outsider) = (system.process(), system.process());
        let file = process.put("/file", "x").unwrap();
        process.begin();
        process.write_at(&file, 1 << 40, [1; PAGE + 1]).unwrap();
        process.context().set_size(&file, 1 << 41).unwrap();
        assert_eq!(process.data_of(&file), [0..P, 1 << 40..(1 << 40) + 2 * P]);
        assert_eq!(outsider.data_of(&file).pop(), Some(0..1));
    }
}

#[test]
fn both_edges_of_a_hole_reach_the_pages_that_a_transaction_has_copied() {
    for system in System::of_each_kind().into_iter().filter(|system| system.can_punch_holes) {
        let (mut process, outsider) = (system.process(), system.process());
        let file = process.put("/file", [1; 2 * PAGE]).unwrap();
        process.begin();
        for offset in [0, 2 * P - 1] {
            process.write_at(&file, offset, [1]).unwrap();
        }
        outsider.context().allocate(&file, PunchHole, P - 2, 4).unwrap();
        process.commit().unwrap();
        assert_eq!(process.read_at(&file, P - 3, 6).unwrap(), [1, 0, 0, 0, 0, 1]);
    }
}

#[test]
fn a_punched_hole_frees_its_blocks() {
    for system in System::of_each_kind() {
        let mut process = system.process();
        let file = process.put("/file", [1; 10 * PAGE]).unwrap();
        system.forget();
        let (free, _) = system.free();
        if !system.can_punch_holes {
            assert_eq!(process.context().allocate(&file, PunchHole, 0, P), Err(Errno::EOPNOTSUPP));
            continue;
        }
        process.begin();
        process.context().allocate(&file, PunchHole, 2 * P - 1, 5 * P).unwrap();
        assert_eq!(system.process().get("/file").unwrap(), [1; 10 * PAGE]);
        process.commit().unwrap();
        for _ in 0..2 {
            assert_eq!(process.data_of(&file), [0..2 * P, 6 * P..10 * P]);
            assert_eq!(system.free().0, free + 4);
            system.forget();
            assert_eq!(process.get("/file").unwrap().iter().filter(|&&byte| byte == 0).count(), 5 * PAGE);
        }
    }
}

#[test]
fn allocated_blocks_are_there_when_the_disk_is_full() {
    for system in [System::tmpfs_of(500), System::on(Disk::format("-t ext4 -b 4096", 9 << 20))] {
        let process = system.process();
        let [grown, kept, sparse, filler] =
            ["/a", "/b", "/c", "/d"].map(|path| process.put(path, "").unwrap());
        [&kept, &sparse].into_iter().for_each(|file| process.context().set_size(file, 100 * P).unwrap());
        system.forget();
        process.context().allocate(&grown, Extend, 0, 100 * P).unwrap();
        process.context().allocate(&kept, KeepSize, 0, 100 * P).unwrap();
        (0..).find(|index| process.write_at(&filler, index * P, [1; PAGE]).is_err());
        system.forget();

        let fill = |file| process.write_at(file, 0, [1; 100 * PAGE]);
        assert_eq!([&grown, &kept, &sparse].map(fill), [Ok(100 * PAGE), Ok(100 * PAGE), Err(Errno::ENOSPC)]);
        assert_eq!(process.context().allocate(&sparse, Extend, 0, 100 * P), Err(Errno::ENOSPC));
        drop(process);
        system.reboot();
    }
}

#[test]
fn space_past_the_end_is_kept_in_memory_and_by_unwritten_extents() {
    for (system, outcome) in System::of_each_kind().into_iter().zip([Ok(()), Ok(()), Err(Errno::EOPNOTSUPP)])
    {
        let process = system.process();
        let (file, (free, _)) = (process.put("/file", "x").unwrap(), system.free());
        assert_eq!(process.context().allocate(&file, KeepSize, 0, 3 * P), outcome);
        assert_eq!(free - system.free().0, if outcome.is_ok() { 2 } else { 0 });
        assert_eq!(process.text("/file").unwrap(), "x");
    }
}

#[test]
fn more_than_memory_can_be_allocated() {
    for (in_transaction, kind) in [(false, "ext3"), (true, "ext3"), (true, "ext4")] {
        let system = System::on(Disk::format(&format!("-t {kind} -b 4096"), 192 << 20));
        let mut process = system.process();
        let (file, (free, _)) = (process.put("/file", "").unwrap(), system.free());
        have_only(3000);
        in_transaction.then(|| process.begin());
        process.context().allocate(&file, Extend, 0, 10_000 * P).unwrap();
        in_transaction.then(|| process.commit().unwrap());
        assert!(free - system.free().0 >= 10_000);
    }
}

#[test]
fn a_full_disk_takes_scattered_writes_to_unwritten_pages_and_holes() {
    let system = System::on(Disk::format("-t ext4 -b 4096", 32 << 20));
    let process = system.process();
    let [file, filler] = ["/file", "/filler"].map(|path| process.put(path, "").unwrap());
    process.context().allocate(&file, KeepSize, 0, 2000 * P).unwrap();
    for len in [256 * P, P] {
        let end = || process.stat("/filler").unwrap().size;
        while process.context().allocate(&filler, Extend, end(), len).is_ok() {}
    }
    (0..1000).for_each(|step| assert_eq!(process.write_at(&file, 2 * step * P, [1; 9]), Ok(9), "{step}"));
    process.context().allocate(&filler, PunchHole, P, 9 * P).unwrap();
    drop((process, file, filler));
    assert_eq!(
        system.reboot().process().get("/file").unwrap().iter().filter(|&&byte| byte == 1).count(),
        9000
    );
}

#[test]
fn a_preallocation_is_reserved_once_and_rolls_back() {
    let system = System::ext4();
    let mut process = system.process();
    let (file, free) = (process.put("/file", "").unwrap(), system.free());
    let sectors = |process: &crate::support::Process<'_>| {
        process.context().stat(process.path("/file"), true).unwrap().sectors
    };
    process.begin();
    (0..3).for_each(|_| process.context().allocate(&file, KeepSize, 0, free.0 / 2 * P).unwrap());
    assert_eq!([sectors(&process), sectors(&system.process())], [free.0 / 2 * 8, 0]);
    process.abort();
    assert_eq!((system.free(), sectors(&process)), (free, 0));
}

#[test]
fn a_shift_keeps_holes_and_unwritten_pages() {
    let system = System::ext4();
    let process = system.process();
    let (file, context) = (process.put("/file", [1; 3 * PAGE]).unwrap(), process.context());
    process.write_at(&file, 1 << 40, [2; PAGE]).unwrap();
    context.allocate(&file, ZeroRange { keeps_size: true }, 2 * P, 9 * P).unwrap();
    system.forget();
    let (free, _) = system.free();
    context.allocate(&file, InsertRange, P, 4 * P).unwrap();
    context.allocate(&file, CollapseRange, 0, 2 * P).unwrap();
    assert_eq!(process.data_of(&file), [3 * P..4 * P, (1 << 40) + 2 * P..(1 << 40) + 3 * P]);
    assert_eq!(system.free().0, free + 1);
}

#[test]
fn bad_ranges_and_files_are_refused() {
    let system = System::ext4();
    let process = system.process();
    let (file, free) = (process.put("/file", "").unwrap(), system.free());
    let allocate = |file, offset, len| process.context().allocate(file, Extend, offset, len).unwrap_err();
    assert_eq!(allocate(&file, 0, 0), Errno::EINVAL);
    assert_eq!(allocate(&file, u64::MAX, 2), Errno::EFBIG);
    assert_eq!(allocate(&file, 0, 1 << 40), Errno::ENOSPC);
    assert_eq!(allocate(&system.root, 0, 1), Errno::EISDIR);
    assert_eq!(system.free(), free);
}
