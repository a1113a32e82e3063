//! Processes that fight over one file in the current folder. The tests judge the counts, and the benchmarks
//! report the times.

use std::fs::{self, File};
use std::io::{Read, Write, pipe};
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::thread::{sleep, yield_now};
use std::time::{Duration, Instant};

use libc::{PRIO_PROCESS, SIGKILL, SYS_close, SYS_setpriority, SYS_setresuid};
use libtx::{Flags, raw};

use crate::{Child, eventually, fork, shared, sys};

const ROOT: u32 = 0;
const USER: u32 = 1000;
const OTHER_USER: u32 = 1001;
const GLANCE: Duration = Duration::from_millis(2);

/// Opened by root, so that every user who inherits it can write.
fn contested(content: &[u8]) -> File {
    fs::write("contested", content).unwrap();
    File::options().read(true).write(true).open("contested").unwrap()
}

fn become_user(user: u32) {
    sys!(SYS_setresuid, user, user, user);
}

/// One writer, against read-only transactions that overlap, so that the file is never free.
#[derive(Clone, Copy)]
pub struct AmongReaders {
    pub name: &'static str,
    readers: u32,
    writer: u32,
    niceness: i32,
    in_transaction: bool,
}

impl AmongReaders {
    pub const ALL: [Self; 8] = [
        Self::plain("root among root's", ROOT, ROOT),
        Self::transaction("root's transaction among root's", ROOT, ROOT),
        Self { niceness: 1, ..Self::plain("root at nice 1 among root's", ROOT, ROOT) },
        Self::plain("root among a user's", ROOT, USER),
        Self::plain("a user among root's", USER, ROOT),
        Self::transaction("a user's transaction among root's", USER, ROOT),
        Self::plain("a user among another's", OTHER_USER, USER),
        Self::transaction("a user's transaction among another's", OTHER_USER, USER),
    ];
    /// How long each reader's transaction lasts.
    pub const READING: Duration = Duration::from_millis(20);
    /// A writer that this many readers have overtaken is starved.
    pub const OVERTAKERS: u32 = 400;
    const READERS: u32 = 4;

    const fn plain(name: &'static str, writer: u32, readers: u32) -> Self {
        Self { name, readers, writer, niceness: 0, in_transaction: false }
    }

    const fn transaction(name: &'static str, writer: u32, readers: u32) -> Self {
        Self { in_transaction: true, ..Self::plain(name, writer, readers) }
    }

    /// How long the write took, or `None` if it starved. A reader that has no successor yet stays for up to
    /// `patience` longer, so that a busy host opens no gap for the writer.
    pub fn wait_of_writer(self, patience: Duration) -> Option<Duration> {
        #[derive(Default)]
        struct Board {
            entries: AtomicU32,
            /// `entries` when the writer began, or 0.
            entries_before: AtomicU32,
            nanoseconds: AtomicU64,
        }
        let (file, board) = (contested(b"r"), shared(Board::default()));
        let read = |turn: u32| {
            become_user(self.readers);
            sleep(Self::READING * turn / Self::READERS);
            loop {
                raw::xbegin(Flags::NONDURABLE).unwrap();
                file.read_exact_at(&mut [0], 0).unwrap();
                let entries = board.entries.fetch_add(1, SeqCst) + 1;
                sleep(Self::READING);
                let done = Instant::now();
                while board.entries.load(SeqCst) == entries && done.elapsed() < patience {
                    sleep(GLANCE);
                }
                raw::xend().unwrap();
            }
        };
        let readers: Vec<_> = (0..Self::READERS).map(|turn| fork(|| read(turn))).collect();
        eventually("the readers overlap", || board.entries.load(SeqCst) > 2 * Self::READERS);

        let writer = fork(|| {
            sys!(SYS_setpriority, PRIO_PROCESS, 0, self.niceness);
            become_user(self.writer);
            let started = Instant::now();
            board.entries_before.store(board.entries.load(SeqCst), SeqCst);
            if self.in_transaction {
                raw::xbegin(Flags::NONDURABLE).unwrap();
            }
            file.write_all_at(b"w", 0).unwrap();
            if self.in_transaction {
                raw::xend().unwrap();
            }
            board.nanoseconds.store(started.elapsed().as_nanos() as u64, SeqCst);
        });
        let mut wait = None;
        eventually("the writer finishes or starves", || {
            let (before, entries) = (board.entries_before.load(SeqCst), board.entries.load(SeqCst));
            wait = Some(Duration::from_nanos(board.nanoseconds.load(SeqCst))).filter(|wait| !wait.is_zero());
            wait.is_some() || before != 0 && entries - before > Self::OVERTAKERS
        });
        // Nor may the writer have put an end to the reading.
        let entries = board.entries.load(SeqCst);
        eventually("the readers go on", || board.entries.load(SeqCst) > entries);
        for reader in readers {
            assert!(reader.try_wait().is_none(), "a reader failed");
            reader.signal(SIGKILL);
            reader.wait();
        }
        writer.succeeds();
        assert_eq!(fs::read("contested").unwrap(), b"w");
        wait
    }
}

/// `contenders` processes share 200 increments of one counter. Returns the lost attempts for each commit.
pub fn retries_for_each_commit(contenders: u32) -> f64 {
    let (each, counter) = (200u32.div_ceil(contenders), contested(&0u32.to_ne_bytes()));
    let (retries, (gate, opener)) = (shared(AtomicU32::new(0)), pipe().unwrap());
    let value = || {
        let mut bytes = [0; 4];
        counter.read_exact_at(&mut bytes, 0).unwrap();
        u32::from_ne_bytes(bytes)
    };
    let contend = || {
        sys!(SYS_close, &opener);
        assert_eq!((&gate).read(&mut [0]).unwrap(), 0);
        for _ in 0..each {
            let lost = raw::xbegin(Flags::NONDURABLE).unwrap();
            let next = value() + 1;
            // It stands for work, during which the others read the same value.
            yield_now();
            counter.write_all_at(&next.to_ne_bytes(), 0).unwrap();
            raw::xend().unwrap();
            retries.fetch_add(lost, SeqCst);
        }
    };
    let processes: Vec<_> = (0..contenders).map(|_| fork(contend)).collect();
    drop(opener);
    processes.into_iter().for_each(Child::succeeds);
    assert_eq!(value(), each * contenders, "an increment was lost");
    f64::from(retries.load(SeqCst)) / f64::from(each * contenders)
}

/// A log of root's, and a user's transaction that reads it, does not end, and retries whenever it loses.
pub struct WatchedLog {
    log: File,
    reader: Child,
    board: &'static LogBoard,
}

#[derive(Default)]
struct LogBoard {
    /// Those that got as far as reading the log.
    attempts: AtomicU32,
    may_end: AtomicBool,
}

impl WatchedLog {
    /// Returns once the transaction has read the log.
    pub fn start() -> Self {
        let (file, board) = (contested(b""), shared(LogBoard::default()));
        let reader = fork(|| {
            become_user(USER);
            raw::xbegin(Flags::empty()).unwrap();
            (&file).read_to_end(&mut Vec::new()).unwrap();
            board.attempts.fetch_add(1, SeqCst);
            while !board.may_end.load(SeqCst) {
                sleep(10 * GLANCE);
            }
            raw::xend().unwrap();
        });
        eventually("the user has read the log", || board.attempts.load(SeqCst) != 0);
        Self { log: File::options().append(true).open("contested").unwrap(), reader, board }
    }

    /// Appends a line as root, and rests for 10 ms. Returns how long the append took.
    pub fn append(&self) -> Duration {
        let started = Instant::now();
        (&self.log).write_all(b"a line\n").unwrap();
        let took = started.elapsed();
        sleep(Duration::from_millis(10));
        took
    }

    /// How often the transaction has got in root's way. Each time, root went on only by its abort.
    pub fn attempts(&self) -> u32 {
        self.board.attempts.load(SeqCst)
    }

    /// Lets the transaction end, and waits for its commit.
    pub fn finish(self) {
        self.board.may_end.store(true, SeqCst);
        self.reader.succeeds();
    }
}
