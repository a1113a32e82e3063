//! Users take kernel memory in one way until they are refused. Nobody is killed, and root can run programs.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::IntoRawFd;
use std::process::{Command, ExitCode};

use escrow_abi::tx::{Flags, SYS_XBEGIN, SYS_XEND};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{fork, sys, tests, try_sys};
use libc::*;

const USER: u32 = 1000;
const MAX_DESCRIPTORS: usize = 4096;

fn main() -> ExitCode {
    escrow_guest_tests::run(tests![
        open_files_of_many_processes,
        open_files_of_many_users,
        full_pipes,
        pipes_that_commits_overfill,
        terminals_that_commits_overfill,
        locks,
        text_of_proc,
        a_poll_of_many_entries,
        tables_of_descriptors,
        signals_of_ended_transactions,
        signals_that_an_abort_puts_back_keep_their_order,
        files_in_memory_of_every_kind,
    ])
}

/// Starts a process for each of `users`, which repeats `take` until that fails, and keeps what it got.
/// Gives the last one's error.
fn flood(users: impl IntoIterator<Item = u32>, take: impl Fn(usize) -> Result<usize, Errno>) -> Errno {
    let (mut children, mut last, mut taken) = (Vec::new(), None, 0);
    for user in users {
        let (mut reader, mut writer) = io::pipe().unwrap();
        children.push(fork(|| {
            sys!(SYS_setrlimit, RLIMIT_NOFILE, &[MAX_DESCRIPTORS; 2]);
            sys!(SYS_setuid, user);
            sys!(SYS_prctl, PR_SET_DUMPABLE, 1);
            let (count, errno) = (0..).find_map(|count| Some((count, take(count).err()?))).unwrap();
            writer.write_all([errno.0, count.min(9999) as u16].map(u16::to_le_bytes).as_flattened()).unwrap();
            sys!(SYS_pause);
        }));
        drop(writer);
        let mut words = [[0; 2]; 2];
        reader.read_exact(words.as_flattened_mut()).expect("the flood is refused, and not killed");
        let [errno, count] = words.map(u16::from_le_bytes);
        (last, taken) = (Some(Errno(errno)), taken + usize::from(count));
    }
    assert!(taken >= 20, "refused after only {taken}");
    let script = "echo fine >file && cat file | grep -q fine && rm file";
    assert!(Command::new("sh").args(["-c", script]).status().unwrap().success());
    for child in children {
        assert_eq!(child.try_wait(), None);
        child.signal(SIGKILL);
        child.wait();
    }
    last.unwrap()
}

fn open_files_of_many_processes() {
    assert_eq!(flood([USER; 24], |_| try_sys!(SYS_eventfd2, 0, 0)), Errno::ENFILE);
}

fn open_files_of_many_users() {
    assert_eq!(flood(USER..USER + 24, |_| try_sys!(SYS_eventfd2, 0, 0)), Errno::ENFILE);
}

fn full_pipes() {
    let fill_one = |_| {
        let mut ends = [0; 2];
        try_sys!(SYS_pipe2, ends.as_mut_ptr(), O_NONBLOCK)?;
        let _ = try_sys!(SYS_fcntl, ends[1], F_SETPIPE_SZ, 128 << 10);
        try_sys!(SYS_write, ends[1], vec![0u8; 128 << 10].as_ptr(), 128 << 10)
    };
    assert_eq!(flood([USER], fill_one), Errno::ENFILE);
}

fn pipes_that_commits_overfill() {
    let (_reader, writer) = io::pipe().unwrap();
    let (block, flags) = (vec![0u8; 128 << 10], Flags::NO_USER_ROLLBACK | Flags::NONDURABLE);
    let commit_one = |_| {
        sys!(SYS_XBEGIN.into(), flags.bits());
        let written = try_sys!(SYS_write, &writer, block.as_ptr(), block.len());
        sys!(SYS_XEND.into());
        written
    };
    assert_eq!(flood([USER], commit_one), Errno::ENOMEM);
}

/// A terminal that is full takes no more, so each commit fills a new one.
fn terminals_that_commits_overfill() {
    let (block, flags) = (vec![b'x'; 192 << 10], Flags::NO_USER_ROLLBACK | Flags::NONDURABLE);
    let fill_one = |_| {
        let master = try_sys!(SYS_open, c"/dev/ptmx", O_RDWR | O_NOCTTY)?;
        sys!(SYS_ioctl, master, TIOCSPTLCK, &[0]);
        let slave = try_sys!(SYS_ioctl, master, TIOCGPTPEER, O_RDWR | O_NOCTTY)?;
        sys!(SYS_XBEGIN.into(), flags.bits());
        let write = || try_sys!(SYS_write, slave, block.as_ptr(), block.len());
        // A write that is refused halfway is only short, so the next one tells.
        let written = write().and_then(|len| if len < block.len() { write() } else { Ok(len) });
        sys!(SYS_XEND.into());
        written
    };
    // With no bound on what commits leave, it would go on to the quota, and `ENOSPC`.
    assert_eq!(flood([USER], fill_one), Errno::ENOMEM);
}

fn locks() {
    const FIRST: usize = 100;
    const PER_FILE: usize = 100;
    let lock_one = |count: usize| {
        let fd = FIRST + count / PER_FILE;
        if count.is_multiple_of(PER_FILE) {
            let new = try_sys!(SYS_memfd_create, c"locked", 0).map_err(|_| Errno::ENOLCK)?;
            try_sys!(SYS_dup2, new, fd)?;
            sys!(SYS_close, new);
        }
        let (l_type, l_start) = (F_WRLCK as i16, 2 * count as i64);
        let lock = flock { l_type, l_whence: 0, l_start, l_len: 1, l_pid: 0 };
        try_sys!(SYS_fcntl, fd, F_SETLK, &raw const lock)
    };
    assert_eq!(flood([USER; 4], lock_one), Errno::ENOLCK);
}

fn text_of_proc() {
    let long_name = vec!["n".repeat(250); 12].join("/");
    fs::create_dir_all(&long_name).unwrap();
    fs::write(format!("{long_name}/file"), "").unwrap();
    let fd = File::open(format!("{long_name}/file")).unwrap().into_raw_fd();
    (0..20).for_each(|_| _ = sys!(SYS_mmap, 0, 4096, PROT_READ, MAP_PRIVATE, fd, 0));
    assert_eq!(flood([USER], |_| try_sys!(SYS_open, c"/proc/self/maps", O_RDONLY)), Errno::ENOMEM);
}

fn a_poll_of_many_entries() {
    const MOST: usize = 65536;
    sys!(SYS_setrlimit, RLIMIT_NOFILE, &[MOST; 2]);
    sys!(SYS_setuid, USER);
    let mut entries = vec![pollfd { fd: sys!(SYS_eventfd2, 0, 0) as i32, events: POLLIN, revents: 0 }; MOST];
    assert_eq!(try_sys!(SYS_poll, entries.as_mut_ptr(), MAX_DESCRIPTORS, 1), Ok(0));
    assert_eq!(try_sys!(SYS_poll, entries.as_mut_ptr(), MOST, 1), Err(Errno::ENOMEM));
}

fn tables_of_descriptors() {
    sys!(SYS_setrlimit, RLIMIT_NOFILE, &[65536u64; 2]);
    sys!(SYS_setuid, USER);
    sys!(SYS_dup2, 0, 30_000);
    let start_sleeper = |_| match try_sys!(SYS_fork) {
        Ok(0) => try_sys!(SYS_pause).err(),
        outcome => outcome.err(),
    };
    let refusal = (0..).find_map(start_sleeper);
    sys!(SYS_kill, -1, SIGKILL);
    assert_eq!(refusal, Some(Errno::ENOMEM));
}

fn block(signal: i32) -> u64 {
    let set = 1u64 << (signal - 1);
    sys!(SYS_rt_sigprocmask, SIG_BLOCK, &raw const set, 0, 8);
    set
}

/// Takes and counts the pending signals of `set`.
fn take_all(set: u64) -> usize {
    (0..).take_while(|_| try_sys!(SYS_rt_sigtimedwait, &raw const set, 0, &[0u64; 2], 8).is_ok()).count()
}

fn signals_of_ended_transactions() {
    let (set, flags) = (block(SIGUSR1), Flags::NO_USER_ROLLBACK | Flags::NONDURABLE);
    for _ in 0..200 {
        sys!(SYS_XBEGIN.into(), flags.bits());
        sys!(SYS_kill, sys!(SYS_getpid), SIGUSR1);
        sys!(SYS_XEND.into());
    }
    assert!((1..=16).contains(&take_all(set)));
}

fn signals_that_an_abort_puts_back_keep_their_order() {
    let (signal, own) = (SIGRTMIN(), sys!(SYS_getpid));
    let set = block(signal);
    let take = || {
        let mut info = [0i32; 32];
        try_sys!(SYS_rt_sigtimedwait, &raw const set, info.as_mut_ptr(), &[0u64; 2], 8).ok().map(|_| info[6])
    };
    for value in 0..3 {
        let mut info = [0i32; 32];
        (info[2], info[6]) = (SI_QUEUE, value);
        sys!(SYS_rt_sigqueueinfo, own, signal, info.as_ptr());
    }
    sys!(SYS_XBEGIN.into(), Flags::NO_USER_ROLLBACK.bits());
    assert_eq!(take_all(set), 3);
    sys!(escrow_abi::tx::SYS_XABORT.into(), 1);
    assert_eq!(std::iter::from_fn(take).collect::<Vec<_>>(), [0, 1, 2]);
}

/// Each of the two file systems may take half of memory.
fn files_in_memory_of_every_kind() {
    let named = File::create("/dev/shm/flood").unwrap().into_raw_fd() as usize;
    fs::remove_file("/dev/shm/flood").unwrap();
    let (files, block) = ([named, sys!(SYS_memfd_create, c"flood", 0)], vec![1u8; 64 << 10]);
    let refusal = flood([USER], |count| try_sys!(SYS_write, files[count % 2], block.as_ptr(), block.len()));
    assert_eq!(refusal, Errno::ENOSPC);
    fs::write("/run/flood", "root still has room").unwrap();
}
