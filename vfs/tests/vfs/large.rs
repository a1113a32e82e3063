//! Transactions that outgrow memory or the journal. `ESCROW_MIB` and `ESCROW_FILES` set their sizes.

use std::thread;
use std::time::Instant;

use escrow_sync::{Ref, set_spare_pages, spare_pages};
use escrow_vfs::{At, Context, Handle, Incoming, Position, Result};
use fastrand::Rng;

use crate::support::{Disk, Errno, PAGE, Process, System, have_only, seeds, setting};

const MIB: u64 = 1 << 20;
const PIECE: usize = 16 * PAGE;

fn piece_at(offset: u64, len: usize) -> Vec<u8> {
    (!offset).to_le_bytes().repeat(len / 8)
}

/// What the kernel does between calls.
fn reclaim(process: &Process<'_>) {
    let vfs = &process.system.vfs;
    if spare_pages() < 300 {
        process.vfs_tx.iter().for_each(|vfs_tx| _ = vfs.stage(vfs_tx).unwrap());
        vfs.evict_pages(usize::MAX);
    }
}

fn fill(
    process: &Process<'_>,
    file: &Handle,
    size: u64,
    step: usize,
    between: fn(&Process<'_>),
) -> Result<()> {
    (0..size).step_by(step).try_for_each(|offset| {
        between(process);
        process.write_at(file, offset, piece_at(offset, step)).map(drop)
    })
}

fn assert_filled(process: &Process<'_>, path: &str, size: u64) {
    let file = process.open(path, escrow_vfs::Rights::READ).unwrap();
    assert_eq!(process.stat(path).unwrap().size, size);
    for offset in (0..size).step_by(PIECE) {
        reclaim(process);
        assert!(process.read_at(&file, offset, PIECE).unwrap() == piece_at(offset, PIECE), "at {offset}");
    }
}

/// Leaves the calling thread a sixteenth of `size`.
fn shrink_memory(size: u64) {
    have_only(size as usize / 16 / PAGE);
}

#[test]
fn a_transaction_larger_than_memory_commits_and_rolls_back() {
    let size = setting("ESCROW_MIB").unwrap_or(64) * MIB;
    let system = System::on(Disk::format("-t ext4 -b 4096", size + size / 2));
    let (mut process, free) = (system.process(), system.free());
    shrink_memory(size);

    process.begin_durable();
    assert_eq!(fill(&process, &process.put("/big", "").unwrap(), size, PIECE, |_| ()), Err(Errno::ENOMEM));
    process.abort();
    for commits in [false, true] {
        assert_eq!((system.free(), process.list("/").unwrap().len()), (free, 0));
        let start = Instant::now();
        process.begin_durable();
        fill(&process, &process.put("/big", "").unwrap(), size, PIECE, reclaim).unwrap();
        assert_filled(&process, "/big", size);
        println!("{} bytes of budget", system.budget.used());
        if commits {
            process.commit().unwrap()
        } else {
            drop(process.abort())
        }
        println!("{} MiB in {:?}", size / MIB, start.elapsed());
    }
    drop(process);
    assert_filled(&system.reboot().process(), "/big", size);
}

#[test]
fn a_power_cut_leaks_no_staged_block() {
    let system = System::ext4();
    let mut process = system.process();
    let (file, free) = (process.put("/file", [1; PIECE]).unwrap(), system.free());
    process.begin_durable();
    fill(&process, &file, MIB, PIECE, |_| ()).unwrap();
    assert_eq!(system.vfs.stage(process.vfs_tx.as_ref().unwrap()), Ok(MIB as usize / PAGE));
    let recovered = system.after_power_cut().reboot();
    assert_eq!((recovered.free(), recovered.process().get("/file").unwrap()), (free, vec![1; PIECE]));
}

#[test]
fn pages_that_are_only_partly_overwritten_are_staged_too() {
    let (size, system) = (32 * MIB, System::on(Disk::format("-t ext4 -b 4096", 96 * MIB)));
    let mut process = system.process();
    let file = process.put("/big", "").unwrap();
    fill(&process, &file, size, PIECE, |_| ()).unwrap();
    system.forget();
    shrink_memory(2 * size);
    process.begin();
    for offset in (0..size).step_by(PAGE) {
        reclaim(&process);
        process.write_at(&file, offset + 8, piece_at(offset - offset % PIECE as u64, 8)).unwrap();
    }
    process.commit().unwrap();
    assert_filled(&process, "/big", size);
}

#[test]
fn a_page_that_two_transactions_share_stays_in_memory() {
    let system = System::ext4();
    let file = system.process().put("/file", "..").unwrap();
    let mut parties = [system.process(), system.process()];
    for (offset, party) in parties.iter_mut().enumerate() {
        party.begin();
        party.write_at(&file, offset as u64, offset.to_string()).unwrap();
    }
    for (party, staged) in parties.iter_mut().zip([0, 1]) {
        assert_eq!(system.vfs.stage(party.vfs_tx.as_ref().unwrap()), Ok(staged));
        party.commit().unwrap();
    }
    assert_eq!((system.process().text("/file").unwrap(), system.conflicts()), ("01".into(), 0));
}

#[test]
fn scratch_files_free_their_blocks_before_the_transaction_ends() {
    for mut system in [System::tmpfs_of(1000), System::ext4(), System::pmem_of(4 << 20)] {
        system.budget = escrow_txn::Budget::new(2 * MIB as usize);
        let mut process = system.process();
        process.begin();
        for _ in 0..100 {
            process.put("/scratch", vec![1; MIB as usize]).unwrap();
            process.unlink("/scratch").unwrap();
        }
        let still_open = process.put("/scratch", "kept").unwrap();
        process.unlink("/scratch").unwrap();
        process.commit().unwrap();
        assert_eq!(process.read_at(&still_open, 0, 9).unwrap(), b"kept");
    }
}

#[test]
fn a_transaction_of_many_files_commits_and_rolls_back() {
    let count = setting("ESCROW_FILES").unwrap_or(5000);
    let options = format!("-t ext4 -b 4096 -N {} -J size=4", count + 1000);
    let system = System::on(Disk::format(&options, 32 * MIB + count * 12_000));
    let (mut process, free) = (system.process(), system.free());
    have_only(4000);
    for commits in [false, true] {
        assert_eq!((system.free(), process.list("/").unwrap().len()), (free, 0));
        let start = Instant::now();
        process.begin_durable();
        process.mkdir("/dir").unwrap();
        for index in 0..count {
            reclaim(&process);
            process.put(&format!("/dir/{index}"), index.to_string()).unwrap();
        }
        assert_eq!(crate::changes::of(&process).len() as u64, count + 1);
        println!("{} bytes of budget", system.budget.used());
        if commits {
            process.commit().unwrap()
        } else {
            drop(process.abort())
        }
        println!("{count} files in {:?}", start.elapsed());
    }
    drop(process);
    set_spare_pages(usize::MAX);

    let system = system.reboot();
    let (mut process, start) = (system.process(), Instant::now());
    process.begin_durable();
    for name in process.list("/dir").unwrap() {
        assert_eq!(process.text(&format!("/dir/{name}")).unwrap(), name);
        process.unlink(&format!("/dir/{name}")).unwrap();
    }
    process.rmdir("/dir").and_then(|()| process.commit()).unwrap();
    println!("read and removed in {:?}", start.elapsed());
    drop(process);
    assert_eq!(system.reboot().free(), free);
}

#[test]
fn staging_loses_nothing_of_members_and_plain_writers_that_run_meanwhile() {
    const PAGES: usize = 16;
    for seed in seeds(10) {
        let system = System::ext4();
        let mut owner = system.process();
        let file = owner.put("/file", [0; PAGES * PAGE]).unwrap();
        owner.begin();
        // Each writer has one byte of every page, and gives what it last put there.
        let write = |context: Context<'_>, byte: usize| {
            let (mut rng, mut last) = (Rng::with_seed(seed * 3 + byte as u64), [0; PAGES]);
            for _ in 0..300 {
                let (page, mut found) = (rng.usize(..PAGES), [0]);
                let offset = (page * PAGE + byte) as u64;
                context.read_into(&file, offset, &mut found).unwrap();
                assert_eq!(found[0], last[page]);
                last[page] = rng.u8(..);
                let data = Incoming::from_bytes(offset, &[last[page]]).unwrap();
                context.write(&file, At::Offset(offset), false, &data).unwrap();
            }
            last
        };
        let (vfs_tx, outsider) = (owner.vfs_tx.as_ref().unwrap(), system.process());
        let written = thread::scope(|threads| {
            let members = [0, 1].map(|byte| (owner.context(), byte));
            let writers = [members[0], members[1], (outsider.context(), 2)];
            let writers = writers.map(|(context, byte)| threads.spawn(move || write(context, byte)));
            while writers[..2].iter().any(|member| !member.is_finished()) {
                system.vfs.stage(vfs_tx).unwrap();
                system.forget();
            }
            system.vfs.commit(vfs_tx).unwrap();
            writers.map(|writer| writer.join().unwrap())
        });
        owner.vfs_tx = None;
        drop((owner, outsider));
        let stored = system.reboot().process().get("/file").unwrap();
        assert_eq!([0, 1, 2].map(|byte| std::array::from_fn(|page| stored[page * PAGE + byte])), written);
    }
}

#[test]
fn an_open_directory_gives_up_its_inodes_and_keeps_its_positions() {
    let system = System::ext4();
    let process = system.process();
    let inodes = ["/a", "/b", "/c"].map(|path| Ref::downgrade(&process.put(path, path).unwrap()));
    let context = process.context();
    let position = Position::new(&context, &system.root);
    let mut names = Vec::new();
    while let Some(listed) = context.list(&system.root, &position, 1, |_| 1).unwrap().pop() {
        names.push(String::from_utf8(listed.name.to_vec()).unwrap());
        system.forget();
    }
    names.sort();
    assert_eq!(names, [".", "..", "a", "b", "c", "lost+found"]);
    assert!(inodes.iter().all(|inode| inode.upgrade().is_none()));
    assert_eq!(process.text("/b").unwrap(), "/b");
}
