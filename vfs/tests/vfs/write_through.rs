//! Overwrites that become durable on their own, on persistent memory.

use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::thread;

use escrow_vfs::{Allocation, Handle};

use crate::support::{PAGE, Process, System};

/// A stored file of four pages of ones, and a dirty change elsewhere.
fn prepare(process: &Process<'_>) -> Handle {
    let file = process.put("/file", [1; 4 * PAGE]).unwrap();
    process.system.vfs.sync();
    process.put("/unrelated", "").unwrap();
    file
}

fn write_durably(process: &Process<'_>, file: &Handle, offset: usize, data: &[u8]) {
    process.write_at(file, offset as u64, data).unwrap();
    process.system.vfs.sync_data(file, offset as u64..(offset + data.len()) as u64);
}

#[test]
fn an_overwrite_is_stored_without_the_other_changes() {
    let system = System::pmem();
    let process = system.process();
    write_durably(&process, &prepare(&process), PAGE - 1, &[2, 2]);
    let recovered = system.after_power_cut();
    assert!(recovered.process().get("/file") == process.get("/file"));
    assert_eq!(recovered.process().list("/").unwrap(), ["file"]);
}

#[test]
fn an_overwrite_takes_along_whatever_it_could_depend_on() {
    let changes: [fn(&mut Process<'_>, &Handle); 5] = [
        |process, file| _ = process.write_at(file, 4 * PAGE as u64, [3]).unwrap(),
        |process, file| {
            [0, 4 * PAGE as u64].into_iter().for_each(|size| process.context().set_size(file, size).unwrap())
        },
        |process, file| process.context().allocate(file, Allocation::PunchHole, 0, 2 * PAGE as u64).unwrap(),
        |process, _| process.chmod("/file", 0o600).unwrap(),
        |process, _| _ = process.atomically(|process| process.mkdir("/committed").map(drop)),
    ];
    for (index, change) in changes.into_iter().enumerate() {
        let system = System::pmem();
        let mut process = system.process();
        let file = prepare(&process);
        change(&mut process, &file);
        write_durably(&process, &file, 1, &[2]);
        assert!(system.after_power_cut().process().tree() == process.tree(), "change {index}");
    }
}

/// Each writer has its own byte of one page, so each stores the others' bytes too.
#[test]
fn no_writer_of_a_page_undoes_what_another_has_made_durable() {
    let system = System::pmem_of(1 << 20);
    let (file, durable) = (prepare(&system.process()), [const { AtomicU8::new(1) }; 3]);
    let (system, file, durable) = (&system, &file, &durable);
    let writer = move |byte: usize| {
        for version in 2..=u8::MAX {
            write_durably(&system.process(), file, byte, &[version]);
            durable[byte].store(version, SeqCst);
            let promised = durable.each_ref().map(|version| version.load(SeqCst));
            let found = system.after_power_cut().process().get("/file").unwrap();
            assert!(found.iter().zip(promised).all(|(&found, promised)| found >= promised));
        }
    };
    thread::scope(|threads| (0..durable.len()).for_each(|byte| _ = threads.spawn(move || writer(byte))));
}
