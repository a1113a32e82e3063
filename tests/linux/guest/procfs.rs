//! The files of `/proc` that describe a process, its files and its memory.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use escrow_guest_tests::kernel_files::{get, set};
use escrow_guest_tests::mounts::{set_flags, tmpfs, umount};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, sys, tests};
use libc::*;

pub const TESTS: &[Test] = tests![
    fdinfo_gives_the_offset_the_flags_and_the_mount,
    smaps_and_status_count_touched_and_locked_pages,
    only_its_own_process_names_a_thread,
    a_user_cannot_lower_oom_score_adj_past_what_root_set,
    locks_are_listed,
    poll_tells_of_the_mounts_of_its_own_namespace,
];

/// What follows the first `name:` in `text`.
fn field<'a>(text: &'a str, name: &str) -> &'a str {
    text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).expect(name).trim()
}

fn fdinfo_gives_the_offset_the_flags_and_the_mount() {
    let file = File::create("file").unwrap();
    sys!(SYS_lseek, &file, 7, SEEK_SET);
    let info = get(&format!("/proc/self/fdinfo/{}", file.as_raw_fd()));
    assert_eq!([field(&info, "pos"), field(&info, "flags")], ["7", "02100001"]);
    let mounts = get("/proc/self/mountinfo");
    let root = mounts.lines().rfind(|line| line.split(' ').nth(4) == Some("/")).unwrap();
    assert_eq!(root.split(' ').next(), Some(field(&info, "mnt_id")));
}

fn smaps_and_status_count_touched_and_locked_pages() {
    let start = sys!(SYS_mmap, 0, 10 << 12, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) + 4096;
    sys!(SYS_mprotect, start, 8 << 12, PROT_READ | PROT_WRITE);
    let counts = || {
        let all = get("/proc/self/smaps");
        let own = all.split_once(&format!("\n{start:x}-")).unwrap().1;
        ["Size", "Rss", "Anonymous", "Private_Dirty", "Locked"]
            .map(|name| field(own, name).replace(" kB", ""))
    };
    assert_eq!(counts(), ["32", "0", "0", "0", "0"]);
    sys!(SYS_mlock, start, 8 << 12);
    assert_eq!(counts(), ["32"; 5]);
    assert_eq!(field(&get("/proc/self/status"), "VmLck"), "32 kB");
    assert_eq!(field(&get("/proc/self/smaps_rollup"), "Locked"), "32 kB");
    fork(|| assert_eq!(counts(), ["32", "32", "32", "0", "0"])).succeeds();
}

fn only_its_own_process_names_a_thread() {
    let path = format!("/proc/{}/comm", std::process::id());
    fork(|| assert_eq!(set(&path, "other"), Err(Errno::EINVAL))).succeeds();
    std::thread::scope(|scope| scope.spawn(|| set(&path, "a name that is too long")).join().unwrap())
        .unwrap();
    assert_eq!(get("/proc/thread-self/comm"), "a name that is");
}

fn a_user_cannot_lower_oom_score_adj_past_what_root_set() {
    const PATH: &str = "/proc/self/oom_score_adj";
    assert_eq!([set(PATH, "1001"), set(PATH, "-1000")], [Err(Errno::EINVAL), Ok(())]);
    assert_eq!(get("/proc/self/oom_score"), "0");
    set(PATH, "-10").unwrap();
    let user = fork(|| {
        sys!(SYS_setresuid, 1234, 1234, 1234);
        sys!(SYS_prctl, PR_SET_DUMPABLE, 1);
        assert_eq!(get(PATH), "-10");
        assert_eq!(["500", "-10", "-11"].map(|value| set(PATH, value)), [Ok(()), Ok(()), Err(Errno::EACCES)]);
    });
    user.succeeds();
}

fn locks_are_listed() {
    let file = File::create("file").unwrap();
    let inode = format!(":{} ", file.metadata().unwrap().ino());
    let listed = || {
        let all = get("/proc/locks");
        let own =
            all.lines().filter(|line| line.contains(&inode)).map(|line| line.split_whitespace().collect());
        own.map(|words: Vec<_>| [1, 3, 4, 6, 7].map(|index| words[index]).join(" ")).collect::<Vec<_>>()
    };
    sys!(SYS_flock, &file, LOCK_SH);
    assert_eq!(listed(), [format!("FLOCK READ {} 0 EOF", std::process::id())]);
    sys!(SYS_flock, &file, LOCK_UN);
    let range = flock { l_type: F_WRLCK as i16, l_whence: 0, l_start: 5, l_len: 3, l_pid: 0 };
    sys!(SYS_fcntl, &file, F_OFD_SETLK, &raw const range);
    assert_eq!(listed(), ["OFDLCK WRITE -1 5 7"]);
}

fn poll_tells_of_the_mounts_of_its_own_namespace() {
    sys!(SYS_unshare, CLONE_NEWNS);
    let list = File::open("/proc/self/mountinfo").unwrap();
    let has_changed = || {
        let mut watched = pollfd { fd: list.as_raw_fd(), events: POLLPRI, revents: 0 };
        sys!(SYS_poll, &raw mut watched, 1, 0) == 1
    };
    let elsewhere = fork(|| {
        sys!(SYS_unshare, CLONE_NEWNS);
        tmpfs("elsewhere");
    });
    elsewhere.succeeds();
    assert!(!has_changed());
    let changes: [fn(); 3] =
        [|| tmpfs("a"), || set_flags("a", MS_RDONLY).unwrap(), || umount("a", 0).unwrap()];
    for change in changes {
        change();
        assert_eq!([has_changed(), has_changed()], [true, false]);
    }
}
