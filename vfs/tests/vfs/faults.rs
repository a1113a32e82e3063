//! Disks that fill up, fail, or lose power, and memory that runs out.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use escrow_abi::tx::Cause;
use escrow_sync::set_spare_pages;
use escrow_vfs::{Result, Rights};
use fastrand::Rng;

use crate::support::model::Model;
use crate::support::op::Op;
use crate::support::{Disk, Errno, PAGE, Process, System, seeds};

fn small_systems() -> [System; 4] {
    let disk = |options| System::on(Disk::format(options, 9 << 20));
    [System::tmpfs_of(500), disk("-t ext4 -b 4096"), disk("-t ext3 -b 1024"), disk("-t ext4 -b 4096 -N 64")]
}

/// Makes files, directories, long links and attributes until a call fails.
fn fill_up(rng: &mut Rng, process: &Process<'_>) -> Errno {
    let mut step = |index: u64| {
        let path = format!("/{index:0>width$}", width = rng.usize(..200));
        match rng.u8(..5) {
            0 => process.mkdir(&path).map(drop),
            1 => process.symlink(&"x".repeat(rng.usize(1..500)), &path),
            2 => process.put(&path, "").and_then(|_| process.set_xattr(&path, "user.x", Some(&[1; 700]))),
            _ => process
                .write_at(&process.put(&path, "")?, rng.u64(..1 << 30), vec![1; rng.usize(..20 * PAGE)])
                .map(drop),
        }
    };
    (0..).find_map(|index| step(index).err()).unwrap()
}

#[test]
fn a_full_disk_fails_the_call_and_never_the_commit() {
    for (seed, system) in seeds(3).flat_map(|seed| small_systems().map(|system| (seed, system))) {
        let (mut rng, mut process, free) = (Rng::with_seed(seed), system.process(), system.free());
        process.begin_durable();
        assert_eq!(fill_up(&mut rng, &process), Errno::ENOSPC);
        process.abort();
        assert_eq!((system.free(), process.list("/").unwrap().len()), (free, 0));

        process.begin_durable();
        assert_eq!(fill_up(&mut rng, &process), Errno::ENOSPC);
        let made = crate::changes::of(&process);
        // Others take what is left, but not what was promised.
        (0..).find(|index| system.process().put(&format!("/other{index}"), [1; PAGE]).is_err());
        process.commit().unwrap();
        drop(process);

        let system = system.reboot();
        let mut process = system.process();
        let all = process.list("/").unwrap();
        assert!(made.iter().all(|change| all.iter().any(|name| name.as_bytes() == &change.path[1..])));
        process.begin_durable();
        for path in all.iter().map(|name| format!("/{name}")) {
            process.unlink(&path).or_else(|_| process.rmdir(&path)).unwrap();
        }
        process.commit().unwrap();
        assert_eq!(system.free().1, free.1, "a full disk can be emptied");
    }
}

#[test]
fn a_file_on_a_full_disk_can_be_overwritten_and_cut() {
    for system in small_systems().into_iter().take(3) {
        let process = system.process();
        let file = process.put("/file", "").unwrap();
        let pages = (0..).take_while(|index| process.write_at(&file, index * PAGE as u64, [1; PAGE]).is_ok());
        let size = (pages.count() * PAGE) as u64;
        assert!(system.free().0 < system.root.sb.statistics().blocks / 20, "the disk is full indeed");
        assert_eq!(process.write_at(&file, size, "x"), Err(Errno::ENOSPC));
        assert_eq!(process.write_at(&file, 10, [2; 3 * PAGE]), Ok(3 * PAGE));
        process.context().set_size(&file, 11).unwrap();
        process.put("/another", [3; 100 * PAGE]).unwrap();
        drop((file, process));
        assert_eq!(system.reboot().process().get("/file").unwrap(), [[1; 10].as_slice(), &[2]].concat());
    }
}

/// Runs `work` on a disk with `/old`, and stops the disk at its first write, then at its second, and so on.
/// `judge` gets each outcome with the recovered system.
fn at_every_cut<R>(work: impl Fn(&System) -> R, mut judge: impl FnMut(R, &System)) {
    let template = System::on(Disk::format("-t ext4 -b 4096", 9 << 20));
    template.process().put("/old", "old").unwrap();
    let template = template.reboot();
    for writes in 0.. {
        let system = template.after_power_cut();
        let writes_left = &system.disk.as_ref().unwrap().writes_left;
        writes_left.store(writes, SeqCst);
        judge(work(&system), &system.after_power_cut().reboot());
        if writes_left.load(SeqCst) > 0 {
            break;
        }
    }
}

#[test]
fn a_failing_disk_gives_eio_and_keeps_earlier_commits_whole() {
    let install = |process: &mut Process<'_>, version: &str| -> Result<()> {
        process.begin_durable();
        process.put("/old", version).and_then(|_| process.put("/new", version))?;
        _ = process.system.vfs.stage(process.vfs_tx.as_ref().unwrap());
        process.commit()
    };
    let work = |system: &System| {
        let mut process = system.process();
        let failed = ["1", "2"].into_iter().position(|version| {
            install(&mut process, version).inspect_err(|errno| assert_eq!(*errno, Errno::EIO)).is_err()
        });
        if let Some(failed) = failed {
            system.forget();
            assert_eq!(process.text("/new").unwrap(), ["1", "2"][failed], "it is still whole in memory");
            assert_eq!(process.put("/more", "").err(), Some(Errno::EROFS));
            assert_eq!(system.vfs.shut_down(), Err(Errno::EIO));
        }
        failed.unwrap_or(2)
    };
    let mut seen = BTreeSet::new();
    at_every_cut(work, |returned, recovered| {
        let state = ["/old", "/new"].map(|path| recovered.process().text(path).unwrap_or_default());
        let states = [["old", ""], ["1", "1"], ["2", "2"]];
        let stored = states.iter().position(|whole| *whole == state).expect("a torn state");
        assert!(
            (returned..=returned + 1).contains(&stored),
            "{returned} commits returned, and left {state:?}"
        );
        seen.insert(stored);
    });
    assert_eq!(seen.len(), 3);
}

#[test]
fn a_transaction_whose_disk_has_failed_rolls_back() {
    let system = System::ext4();
    let mut process = system.process();
    process.begin();
    process.put("/file", "x").unwrap();
    system.disk.as_ref().unwrap().writes_left.store(0, SeqCst);
    system.process().put("/other", "x").unwrap();
    system.vfs.sync();
    assert_eq!(system.root.sb.health(), Err(Errno::EIO));
    let transaction = process.vfs_tx.as_ref().unwrap().transaction.clone();
    assert_eq!(process.commit(), Err(Errno::EIO));
    assert_eq!(transaction.abort_reason().unwrap().cause, Cause::DiskFailed);
    assert_eq!(process.get("/file"), Err(Errno::ENOENT));
}

#[test]
fn a_failed_read_is_not_remembered() {
    let system = System::ext4();
    system.process().mkdir("/dir").and_then(|_| system.process().put("/dir/file", "data")).unwrap();
    system.process().put("/top", "data").unwrap();
    let system = system.reboot();
    let (process, fails_reads) = (system.process(), &system.disk.as_ref().unwrap().fails_reads);
    let file = process.open("/top", Rights::WRITE).unwrap();
    fails_reads.store(true, SeqCst);
    assert_eq!(process.get("/dir/file"), Err(Errno::EIO));
    assert_eq!(process.write_at(&file, 1, "x"), Err(Errno::EIO));
    fails_reads.store(false, SeqCst);
    assert_eq!(["/dir/file", "/top"].map(|path| process.text(path).unwrap()), ["data", "data"]);
}

#[test]
fn write_then_rename_never_leaves_an_empty_file() {
    let contents_after_cuts = |renames_first: bool| {
        let mut seen = BTreeSet::new();
        for sync_after in 0..3 {
            let work = |system: &System| {
                let (process, mut steps) = (system.process(), 0..);
                let mut step = || (steps.next() == Some(sync_after)).then(|| system.vfs.sync());
                let file = process.put("/new", "")?;
                step();
                for renames in [renames_first, !renames_first] {
                    if renames {
                        process.rename("/new", "/old")
                    } else {
                        process.write_at(&file, 0, "new").map(drop)
                    }?;
                    step();
                }
                system.vfs.shut_down()
            };
            at_every_cut(work, |_, recovered| _ = seen.insert(recovered.process().text("/old").unwrap()));
        }
        Vec::from_iter(seen)
    };
    assert_eq!(contents_after_cuts(false), ["new", "old"]);
    assert_eq!(contents_after_cuts(true), ["", "new", "old"]);
}

#[test]
fn a_transaction_over_two_disks_is_stored_on_both() {
    let (system, second) = (System::ext4(), Disk::ext4());
    let mut process = system.process();
    process.mount(second.source(), "/second").unwrap();
    process.begin_durable();
    process.put("/file", "1").and_then(|_| process.put("/second/file", "2")).unwrap();
    assert_eq!(process.rename("/file", "/second/moved"), Err(Errno::EXDEV));
    process.commit().unwrap();
    let recovered = [system.after_power_cut(), System::on(second.copy())];
    assert_eq!(recovered.map(|system| system.reboot().process().text("/file").unwrap()), ["1", "2"]);
}

#[test]
fn a_disk_with_no_journal_refuses_a_durable_transaction() {
    let system = System::on(Disk::format("-t ext2", 9 << 20));
    let mut process = system.process();
    process.begin_durable();
    assert_eq!(process.put("/file", "").err(), Some(Errno::EOPNOTSUPP));
}

#[test]
fn a_call_that_runs_out_of_memory_changes_nothing() {
    for (seed, system) in seeds(4).flat_map(|seed| System::of_each_kind().map(|system| (seed, system))) {
        let (mut rng, mut model, mut process) = (Rng::with_seed(seed), Model::new(1), system.process());
        let mut failures = 0;
        for round in 0..2000 {
            let op = system.random_op(&mut rng);
            if round == 1000 {
                process.begin();
            }
            // These two may stop part of the way.
            set_spare_pages(if matches!(op, Op::Write { .. } | Op::Allocate { .. }) {
                usize::MAX
            } else {
                0
            });
            let reply = process.apply(&op);
            set_spare_pages(usize::MAX);
            match reply {
                Err(Errno::ENOMEM) => failures += 1,
                reply => assert_eq!(reply, model.apply(0, &op), "{op:?}"),
            }
            if rng.u8(..20) == 0 {
                system.forget();
            }
        }
        assert_eq!(process.tree(), model.tree());
        assert!(failures > 0 || system.disk.is_none());
    }
}
