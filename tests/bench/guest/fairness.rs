//! Who gets how much, of the CPUs and of a file that many want.

use std::thread::sleep;
use std::time::{Duration, Instant};

use escrow_guest_tests::contention::{AmongReaders, WatchedLog, retries_for_each_commit};
use escrow_guest_tests::{fork, sys};
use libc::{PRIO_PROCESS, SIGKILL, SYS_close, SYS_read, SYS_setpriority, SYS_wait4, rusage, timeval};

const HOGS: usize = 16;

/// The seconds of CPU time that each hog gets, if all start together and run for `period`.
fn cpu_times(niceness: impl Fn(usize) -> i32, period: Duration) -> [f64; HOGS] {
    let (gate, opener) = std::io::pipe().unwrap();
    let hogs: [_; HOGS] = std::array::from_fn(|hog| {
        fork(|| {
            sys!(SYS_setpriority, PRIO_PROCESS, 0, niceness(hog));
            sys!(SYS_close, &opener);
            sys!(SYS_read, &gate, [0u8].as_mut_ptr(), 1);
            loop {
                std::hint::black_box(());
            }
        })
    });
    drop(opener);
    sleep(period);
    hogs.iter().for_each(|hog| hog.signal(SIGKILL));
    hogs.map(|hog| {
        // SAFETY: it holds only numbers.
        let mut usage: rusage = unsafe { std::mem::zeroed() };
        sys!(SYS_wait4, hog.pid, 0, 0, &raw mut usage);
        let seconds = |time: timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
        seconds(usage.ru_utime) + seconds(usage.ru_stime)
    })
}

pub fn hogs(period: Duration) {
    let mut equals = cpu_times(|_| 0, period);
    equals.sort_by(f64::total_cmp);
    println!("most over least of 16 equal hogs {}", equals[HOGS - 1] / equals[0]);
    let mixed = cpu_times(|hog| if hog < HOGS / 2 { 0 } else { 5 }, period);
    let (urgent, nice) = mixed.split_at(HOGS / 2);
    println!("8 at nice 0 over 8 at nice 5 {}", urgent.iter().sum::<f64>() / nice.iter().sum::<f64>());
}

/// In milliseconds, which are infinite for a writer that starves.
pub fn writers() {
    for case in AmongReaders::ALL {
        let wait = case.wait_of_writer(Duration::ZERO);
        println!("{} {}", case.name, wait.map_or(f64::INFINITY, |wait| wait.as_secs_f64() * 1e3));
    }
}

pub fn retries() {
    for contenders in [4, 50, 200] {
        println!("{contenders} contenders {}", retries_for_each_commit(contenders));
    }
}

/// The share of `period` that root spends in its appends to a log that a user's transaction keeps reading.
pub fn held_up(period: Duration) {
    let (log, started, mut lost) = (WatchedLog::start(), Instant::now(), Duration::ZERO);
    while started.elapsed() < period {
        lost += log.append();
    }
    println!("root's time that is lost {}", lost.div_duration_f64(started.elapsed()));
    log.finish();
}
