//! What a commit, an abort and a lookup cost for each file, in a folder of a given size.

use std::fs;
use std::time::Duration;

use escrow_guest_tests::sys;
use libc::{CLOCK_THREAD_CPUTIME_ID, SYS_clock_gettime, SYS_sync};
use libtx::{Flags, raw};

pub fn run(files: usize) {
    let mut names: Vec<_> = (0..files).map(|index| format!("file-{index:08}")).collect();
    let report = |name: &str, work: &dyn Fn()| {
        let start = cpu_time();
        work();
        println!("{name} {}", (cpu_time() - start).as_nanos() / files as u128);
    };
    let fill = || {
        sys!(SYS_sync);
        raw::xbegin(Flags::NO_USER_ROLLBACK).unwrap();
        names.iter().for_each(|name| fs::write(name, name).unwrap());
    };
    fill();
    report("abort", &|| raw::xabort(true).unwrap());
    assert_eq!(fs::read_dir(".").unwrap().count(), 0);
    fill();
    report("commit", &|| raw::xend().unwrap());

    fastrand::Rng::with_seed(0).shuffle(&mut names);
    let look_up = || names.iter().for_each(|name| assert!(fs::metadata(name).unwrap().is_file()));
    report("cached_lookup", &look_up);
    fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
    report("first_lookup", &look_up);
}

/// It leaves out waits for the disk, in which `--icount` lets the clock run on.
fn cpu_time() -> Duration {
    let mut time = [0u64; 2];
    sys!(SYS_clock_gettime, CLOCK_THREAD_CPUTIME_ID, &raw mut time);
    Duration::new(time[0], time[1] as u32)
}
