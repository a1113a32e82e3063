//! Touching memory from a chosen CPU.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, Thread};

use escrow_guest_tests::sys;
use libc::*;

pub const PAGE: usize = 4096;
pub const READ_WRITE: i32 = PROT_READ | PROT_WRITE;
pub const PRIVATE: i32 = MAP_PRIVATE | MAP_ANONYMOUS;

pub fn map(len: usize) -> usize {
    sys!(SYS_mmap, 0, len, READ_WRITE, PRIVATE, -1, 0)
}

pub fn byte(address: usize) -> &'static AtomicU8 {
    // SAFETY: the tests map these addresses, or handle the fault, and keep nothing else there.
    unsafe { AtomicU8::from_ptr(std::ptr::with_exposed_provenance_mut(address)) }
}

pub fn move_to(cpu: usize) {
    sys!(SYS_sched_setaffinity, 0, size_of::<u64>(), &[1_u64 << cpu]);
}

#[derive(Clone, Copy)]
pub enum Waits {
    /// In user mode, so its CPU keeps its translations and has to be interrupted.
    Spinning,
    /// Its CPU goes idle, and has to catch up when it wakes.
    Asleep,
}

/// What to do, at which address, and who waits for it.
type Job = (fn(usize) -> u8, usize, Thread);

/// A thread on another CPU, which lasts as long as the process.
pub struct Remote {
    job: Mutex<Option<Job>>,
    thread: OnceLock<Thread>,
    is_busy: AtomicUsize,
    result: AtomicU8,
}

impl Remote {
    pub fn on(cpu: usize, waits: Waits) -> Arc<Self> {
        let remote = Arc::new(Self {
            job: Mutex::new(None),
            thread: OnceLock::new(),
            is_busy: 0.into(),
            result: 0.into(),
        });
        let own = remote.clone();
        let spawned = thread::spawn(move || {
            move_to(cpu);
            loop {
                while own.is_busy.load(SeqCst) == 0 {
                    match waits {
                        Waits::Spinning => std::hint::spin_loop(),
                        Waits::Asleep => thread::park(),
                    }
                }
                let (job, address, asker) = own.job.lock().unwrap().take().unwrap();
                own.result.store(job(address), SeqCst);
                own.is_busy.store(0, SeqCst);
                asker.unpark();
            }
        });
        remote.thread.get_or_init(|| spawned.thread().clone());
        remote.run(|_| 0, 0);
        remote
    }

    pub fn run(&self, job: fn(usize) -> u8, address: usize) -> u8 {
        *self.job.lock().unwrap() = Some((job, address, thread::current()));
        self.is_busy.store(1, SeqCst);
        self.thread.wait().unpark();
        while self.is_busy.load(SeqCst) != 0 {
            thread::park();
        }
        self.result.load(SeqCst)
    }

    pub fn read(&self, address: usize) -> u8 {
        self.run(|address| byte(address).load(SeqCst), address)
    }

    /// Gives the old value.
    pub fn increment(&self, address: usize) -> u8 {
        self.run(|address| byte(address).fetch_add(1, SeqCst), address)
    }
}
