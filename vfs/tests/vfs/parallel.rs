//! Writes that share a file's payloads, once CPUs have taken turns on it.

use std::thread;

use escrow_sync::set_cpu;
use escrow_vfs::{Handle, SetTime, fs_api::Timestamp};

use crate::support::{PAGE, Process, System, seeds, until};

fn contended_file(process: &Process<'_>) -> Handle {
    let file = process.put("/file", [0; 8 * PAGE]).unwrap();
    for cpu in 0..10 {
        set_cpu(cpu);
        process.write_at(&file, 0, [0]).unwrap();
    }
    file
}

#[test]
fn a_read_never_sees_half_of_a_write() {
    for (system, seed) in System::of_each_kind().iter().zip(seeds(3)) {
        let file = &contended_file(&system.process());
        thread::scope(|threads| {
            for thread in 0..4 {
                threads.spawn(move || {
                    let (process, mut rng) = (system.process(), fastrand::Rng::with_seed(seed * 4 + thread));
                    for _ in 0..3000 {
                        let offset = 100 + rng.u64(..2) * 4 * PAGE as u64;
                        process.write_at(file, offset, [rng.u8(..); 3 * PAGE]).unwrap();
                        let seen = process.read_at(file, offset, 3 * PAGE).unwrap();
                        assert!(seen == [seen[0]; 3 * PAGE]);
                    }
                });
            }
        });
    }
}

#[test]
fn an_overwrite_sets_the_times_and_is_stored() {
    let system = System::ext4();
    let process = system.process();
    let file = contended_file(&process);
    let long_ago = Timestamp { seconds: 1000, nanoseconds: 0 };
    process.context().set_times(process.path("/file"), true, SetTime::Keep, SetTime::To(long_ago)).unwrap();
    assert_eq!(process.stat("/file").unwrap().modified, long_ago);
    process.write_at(&file, 0, "new").unwrap();
    let written = process.stat("/file").unwrap();
    assert!(written.modified > long_ago && written.changed == written.modified);
    process.chmod("/file", 0o600).unwrap();
    drop((process, file));
    let system = system.reboot();
    assert_eq!(system.process().stat("/file").unwrap().modified, written.modified);
    assert_eq!(system.process().get("/file").unwrap()[..4], *b"new\0");
}

#[test]
fn an_overwrite_waits_for_a_transaction_that_has_read_those_bytes() {
    let system = System::tmpfs();
    let (mut reader, writer) = (system.process(), system.process());
    let (file, pid) = (contended_file(&writer), writer.party.pid);
    reader.begin();
    reader.read_at(&file, 0, 1).unwrap();
    thread::scope(|threads| {
        threads.spawn(|| writer.write_at(&file, 0, [1]).unwrap());
        until(|| system.is_waiting(pid));
        assert_eq!(reader.read_at(&file, 0, 1).unwrap(), [0]);
        reader.commit().unwrap();
    });
}

#[test]
fn a_file_that_every_cpu_uses_frees_its_blocks_as_it_is_removed_or_rolled_back() {
    for is_rolled_back in [false, true] {
        let system = System::tmpfs();
        let (mut process, free) = (system.process(), system.free());
        is_rolled_back.then(|| process.begin());
        process.put("/file", [0; PAGE]).unwrap();
        for cpu in 0..500 {
            set_cpu(cpu);
            process.get("/file").unwrap();
        }
        match is_rolled_back {
            true => drop(process.abort()),
            false => process.unlink("/file").unwrap(),
        }
        assert_eq!(system.free(), free);
    }
}
