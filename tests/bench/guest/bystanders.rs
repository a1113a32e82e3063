//! How long a call takes beside heavy work that it has nothing to do with, in milliseconds.

use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::sleep;
use std::time::{Duration, Instant};

use escrow_guest_tests::{fork, shared, sys};
use libc::SYS_sync;
use libtx::{Flags, raw};

const REST: Duration = Duration::from_millis(2);
/// What a commit leaves to be tidied after `xend` counts too.
const AFTERMATH: Duration = Duration::from_millis(300);
const FILES_IN_A_FOLDER: usize = 1000;

type Call = fn(&File);

const CALLS: [(&str, Call); 5] = [
    ("stat", |_| _ = fs::metadata("stat").unwrap()),
    ("pread", |file| file.read_exact_at(&mut [0; 16], 0).unwrap()),
    ("read", |mut file| file.rewind().and_then(|()| file.read_exact(&mut [0; 16])).unwrap()),
    ("sleep of 2 ms", |_| sleep(REST)),
    ("small write", |file| file.write_all_at(&[2; 16], 0).unwrap()),
];

/// The worst time of each of [`CALLS`] while `files` new files commit, or with no transaction, during `sync`.
pub fn during_a_commit(in_transaction: bool, files: usize) {
    let [is_committing, is_over] = shared([const { AtomicBool::new(false) }; 2]);
    let bystanders = CALLS.map(|(name, call)| {
        fs::write(name, [1; 16]).unwrap();
        let (file, worst) = (File::options().read(true).write(true).open(name), shared(AtomicU64::new(0)));
        let process = fork(|| {
            let (file, mut is_last) = (file.unwrap(), false);
            while !is_last {
                is_last = is_over.load(SeqCst);
                // A call that starts late, since the machine stood still during the rest, has waited too.
                let due = Instant::now() + REST;
                sleep(REST);
                call(&file);
                if is_committing.load(SeqCst) {
                    worst.fetch_max(due.elapsed().as_nanos() as u64, SeqCst);
                }
            }
        });
        (name, process, worst)
    });
    fs::create_dir("tree").unwrap();
    sys!(SYS_sync);
    if in_transaction {
        raw::xbegin(Flags::NO_AUTO_RETRY | Flags::LIVE_STDIO).unwrap();
    }
    for file in 0..files {
        let folder = format!("tree/{}", file / FILES_IN_A_FOLDER);
        if file.is_multiple_of(FILES_IN_A_FOLDER) {
            fs::create_dir(&folder).unwrap();
        }
        File::create_new(format!("{folder}/{file}")).unwrap();
    }
    is_committing.store(true, SeqCst);
    if in_transaction {
        raw::xend().unwrap();
    } else {
        sys!(SYS_sync);
    }
    sleep(AFTERMATH);
    is_over.store(true, SeqCst);
    for (name, process, worst) in bystanders {
        process.succeeds();
        println!("{name} {}", worst.load(SeqCst) as f64 / 1e6);
    }
}

/// `fsync` of one byte in `idle_folder`, alone and then just after `mebibytes` were written to this disk.
pub fn fsync(idle_folder: &str, mebibytes: usize) {
    let mut small = File::create_new(format!("{idle_folder}/small")).unwrap();
    let mut milliseconds = || {
        small.write_all(&[1]).unwrap();
        let started = Instant::now();
        small.sync_all().unwrap();
        started.elapsed().as_secs_f64() * 1e3
    };
    // The first also pays for the emulator's translation.
    milliseconds();
    sys!(SYS_sync);
    println!("alone {}", milliseconds());
    let (mut large, mebibyte) = (File::create_new("large").unwrap(), vec![1; 1 << 20]);
    (0..mebibytes).for_each(|_| large.write_all(&mebibyte).unwrap());
    println!("beside the dirty disk {}", milliseconds());
}
