//! `fuzz SEED CALLS USER`: makes random system calls as that user, and says after each round what came of it.
//!
//! The calls come from workers, which soon crash or block and are then replaced. This process, as root,
//! fails if a worker cannot be killed, the disk turns read-only, or a transaction outlives them all.

mod arguments;
mod signatures;
mod worker;

use std::ffi::CString;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use escrow_guest_tests::{refuse_outside_a_guest, sys, try_sys};
use libc::*;

const HOME: &str = "/srv/fuzz";
/// Root's own. Workers know these paths too.
const PROTECTED: &str = "/srv/protected";
/// It counts the allocations that were made to fail, and says whether a thread's may.
const FAIL_ALLOC: &str = "/proc/sys/vm/fail_alloc";
/// Far from anything that a call could run on from.
const COUNTERS: usize = 0x1000_0000_0000;
const CALLS_PER_ROUND: u64 = 4000;
/// Nothing else removes most System V objects, and they would fill a small guest.
const CALLS_PER_SWEEP: u64 = 50_000;
const WORKERS: usize = 2;
const POLL: Duration = Duration::from_millis(4);
/// After this many polls with no call made, the workers are replaced.
const PATIENCE: u32 = 5;
/// A killed process that is still there after this long has hung.
const HANG: Duration = Duration::from_secs(60);

/// In memory that all processes share, and that no transaction rolls back.
pub struct Counters {
    pub started: AtomicU64,
    pub succeeded: AtomicU64,
    pub in_transactions: AtomicU64,
}

fn main() {
    // Only the workers' allocations are to fail. Until this has worked, these may too.
    let _ = (0..100).find(|_| fs::write(FAIL_ALLOC, "0").is_ok());
    refuse_outside_a_guest();
    let numbers: Vec<u64> = std::env::args().skip(1).map(|word| word.parse().unwrap()).collect();
    let &[seed, calls, user] = &numbers[..] else { panic!("usage: fuzz SEED CALLS USER") };
    let page =
        sys!(SYS_mmap, COUNTERS, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    // SAFETY: the page is zeroed, aligned, and never unmapped.
    let counters: &Counters = unsafe { &*std::ptr::with_exposed_provenance(page) };
    let menu = Box::leak(Box::new(signatures::Menu::new()));
    furnish();
    let before = describe(Path::new(PROTECTED));

    let (mut sweeps, date, began) = (0, std::time::UNIX_EPOCH.elapsed().unwrap(), Instant::now());
    while counters.started.load(Relaxed) < calls {
        let until = calls.min(counters.started.load(Relaxed) + CALLS_PER_ROUND);
        for _ in 0..WORKERS {
            if sys!(SYS_fork) == 0 {
                worker::run(seed, user as u32, until, counters, menu);
            }
        }
        watch(counters, until);
        kill_workers();
        // Root may have set the clock, and e2fsck objects to a disk that was written in the future.
        let date = date + began.elapsed();
        sys!(SYS_clock_settime, CLOCK_REALTIME, &[date.as_secs(), date.subsec_nanos().into()]);
        let now = describe(Path::new(PROTECTED));
        if user != 0 {
            let changed = before.lines().zip(now.lines()).find(|(old, new)| old != new);
            assert!(now == before, "root's files changed in the round up to call {until}: {changed:?}");
        }
        if until / CALLS_PER_SWEEP > sweeps {
            sweeps += 1;
            remove_system_v_objects();
        }
        assert!(!is_read_only(), "the disk turned read-only in the round up to call {until}");
        let [started, succeeded, in_transactions] =
            [&counters.started, &counters.succeeded, &counters.in_transactions]
                .map(|count| count.load(Relaxed));
        println!(
            "{started} calls, {succeeded} succeeded, {in_transactions} in transactions, {} allocations failed, \
             {} KiB available; root's files {}",
            fs::read_to_string(FAIL_ALLOC).unwrap().trim(),
            available_kibibytes(),
            if now == before { "are as they were" } else { "have changed" },
        );
    }
    assert_eq!(fs::read_to_string("/proc/tx/active").unwrap(), "");
    fs::File::open("/").unwrap().sync_all().expect("the last write-back succeeds");
    assert!(!is_read_only(), "the last write-back turned the disk read-only");
}

fn remove_system_v_objects() {
    for (kind, control) in [("shm", SYS_shmctl), ("msg", SYS_msgctl), ("sem", SYS_semctl)] {
        for row in fs::read_to_string(format!("/proc/sysvipc/{kind}")).unwrap_or_default().lines().skip(1) {
            let id: usize = row.split_whitespace().nth(1).unwrap().parse().unwrap();
            // `IPC_RMID` is zero, so it is the command in either place.
            let _ = try_sys!(control, id, IPC_RMID, IPC_RMID);
        }
    }
}

fn is_read_only() -> bool {
    const FLAGS: usize = 10;
    let mut statistics = [0u64; 15];
    sys!(SYS_statfs, c"/", statistics.as_mut_ptr());
    statistics[FLAGS] & ST_RDONLY != 0
}

fn furnish() {
    for folder in [HOME, "/dev/shm/fuzz"] {
        fs::create_dir_all(folder).unwrap();
        fs::set_permissions(folder, Permissions::from_mode(0o1777)).unwrap();
    }
    fs::create_dir_all(format!("{PROTECTED}/d")).unwrap();
    for name in ["a", "b", "d/a"] {
        fs::write(format!("{PROTECTED}/{name}"), name.repeat(5000)).unwrap();
    }
    symlink("a", format!("{PROTECTED}/c")).unwrap();
}

/// Everything about a tree that only its owner may change.
fn describe(path: &Path) -> String {
    let Ok(about) = fs::symlink_metadata(path) else { return "gone".into() };
    let mut names = [0u8; 256];
    let name = CString::new(path.as_os_str().as_bytes()).unwrap();
    let attributes = try_sys!(SYS_llistxattr, name.as_c_str(), names.as_mut_ptr(), names.len());
    // Anyone may write to a symbolic link, and so set its times to the present.
    let modified = (!about.is_symlink()).then(|| (about.mtime(), about.mtime_nsec()));
    let facts = (about.ino(), about.mode(), about.uid(), about.gid(), about.size(), modified);
    let contents = if about.is_dir() {
        let mut paths: Vec<_> = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        paths.iter().map(|path| describe(path)).collect()
    } else {
        format!("{:?}", (about.is_file() && about.size() < 1 << 20).then(|| fs::read(path).ok()))
    };
    format!("{path:?} {facts:?} {attributes:?} {contents}\n")
}

fn available_kibibytes() -> u64 {
    let info = fs::read_to_string("/proc/meminfo").unwrap();
    info.split_whitespace().skip_while(|word| *word != "MemAvailable:").nth(1).unwrap().parse().unwrap()
}

/// Returns when the round is over or has stalled. Signals from outside shake workers out of their sleeps.
fn watch(counters: &Counters, until: u64) {
    let (mut last, mut stalled) = (0, 0);
    while last < until && stalled < PATIENCE {
        std::thread::sleep(POLL);
        let now = counters.started.load(Relaxed);
        (last, stalled) = (now, if now == last { stalled + 1 } else { 0 });
        // Either fails only if every worker has gone.
        let _ = try_sys!(SYS_kill, -1, SIGCONT);
        let _ = try_sys!(SYS_kill, -1, SIGURG);
    }
}

fn kill_workers() {
    let since = Instant::now();
    while try_sys!(SYS_kill, -1, SIGKILL).is_ok() {
        if try_sys!(SYS_wait4, -1, 0, WNOHANG | __WALL, 0).unwrap_or(0) == 0 {
            assert!(
                since.elapsed() < HANG,
                "a worker cannot be killed\n{:?}",
                fs::read_to_string("/proc/tx/active")
            );
            std::thread::sleep(POLL / 8);
        }
    }
}
