//! One process that makes random calls, and starts threads, children and transactions of its own.

use std::sync::atomic::Ordering::Relaxed;

use escrow_abi::tx::{Flags, SYS_XABORT, SYS_XBEGIN, SYS_XEND};
use escrow_guest_tests::sys::call;
use escrow_guest_tests::{sys, try_sys};
use fastrand::Rng;
use libc::*;

use crate::arguments::Arguments;
use crate::signatures::Menu;
use crate::{Counters, FAIL_ALLOC, HOME};

/// No file grows past this, so that the disk's speed does not set the pace.
const MAX_FILE_SIZE: u64 = 1 << 20;
const MAX_DEPTH: u32 = 2;

#[derive(Clone, Copy)]
struct Worker {
    seed: u64,
    until: u64,
    counters: &'static Counters,
    menu: &'static Menu,
    arguments: Arguments,
    /// How many threads or children lie between it and the first.
    depth: u32,
}

extern "C" fn ignore(_: i32) {}

pub fn run(seed: u64, user: u32, until: u64, counters: &'static Counters, menu: &'static Menu) -> ! {
    sys!(SYS_setsid);
    // Its mounts must not reach the process that watches. The other worker may have taken all that there may be.
    if try_sys!(SYS_unshare, CLONE_NEWNS).is_err() {
        exit_now()
    }
    std::env::set_current_dir(HOME).ok();
    sys!(SYS_close_range, 0, u32::MAX, 0);
    sys!(SYS_setrlimit, RLIMIT_FSIZE, &[MAX_FILE_SIZE; 2]);
    std::fs::write(FAIL_ALLOC, "1").unwrap();
    sys!(SYS_setgid, user);
    sys!(SYS_setuid, user);
    for signal in
        (1..=64).filter(|signal| ![SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGABRT].contains(signal))
    {
        // SAFETY: the handler does nothing, and an all-zero action is a valid one.
        unsafe {
            sigaction(
                signal,
                &sigaction { sa_sigaction: ignore as *const () as usize, ..std::mem::zeroed() },
                std::ptr::null_mut(),
            )
        };
    }
    let arguments = Arguments::new(&mut Rng::with_seed(seed ^ until));
    Worker { seed, until, counters, menu, arguments, depth: 0 }.work(u64::MAX);
    exit_now()
}

fn exit_now() -> ! {
    // SAFETY: it only ends the process.
    unsafe { _exit(0) }
}

impl Worker {
    /// Each call's choices come from the shared count, so a retried transaction does not repeat itself.
    fn work(self, calls: u64) {
        let mut is_inside = false;
        for _ in 0..calls {
            let index = self.counters.started.fetch_add(1, Relaxed);
            if index >= self.until {
                return;
            }
            let rng = &mut Rng::with_seed(self.seed.rotate_left(32) ^ index).fork();
            let deeper = Self { depth: self.depth + 1, ..self };
            let succeeded = match rng.u32(..1000) {
                0..12 => {
                    let flags = rng.u32(..) & Flags::all().bits() | u32::from(rng.u8(..16) != 0);
                    is_inside = try_sys!(SYS_XBEGIN.into(), flags).is_ok();
                    is_inside
                }
                12..42 if std::mem::take(&mut is_inside) => match rng.bool() {
                    true => try_sys!(SYS_XEND.into()).is_ok(),
                    false => try_sys!(SYS_XABORT.into(), rng.u32(..2)).is_ok(),
                },
                42 if self.depth < MAX_DEPTH => {
                    std::thread::Builder::new().spawn(move || deeper.work(50)).is_ok()
                }
                43 if self.depth < MAX_DEPTH => match try_sys!(SYS_fork) {
                    Ok(0) => {
                        deeper.work(50);
                        exit_now()
                    }
                    outcome => {
                        outcome.map(|child| crate::arguments::LAST_CHILD.store(child, Relaxed)).is_ok()
                    }
                },
                _ => self.random_call(rng),
            };
            self.counters.succeeded.fetch_add(succeeded.into(), Relaxed);
            self.counters.in_transactions.fetch_add(is_inside.into(), Relaxed);
        }
    }

    fn random_call(&self, rng: &mut Rng) -> bool {
        let (chosen, letters) = self.menu.choose(rng);
        let mut kinds = letters.bytes();
        let mut words: [usize; 6] =
            std::array::from_fn(|_| self.arguments.choose(kinds.next().unwrap_or(b'?'), rng));
        // A superblock is shared by all namespaces, so that of the disk has to stay writable.
        if chosen.name == "mount" && words[3] as u64 & (MS_REMOUNT | MS_BIND) == MS_REMOUNT {
            words[3] &= !MS_RDONLY as usize;
        }
        self.arguments.refresh(rng);
        let outcome = call(chosen.number.into(), &words);
        if outcome == Ok(0) && ["fork", "vfork", "clone", "clone3"].contains(&chosen.name) {
            exit_now();
        }
        outcome.is_ok()
    }
}
