//! Core dumps.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::process::ExitStatusExt;
use std::thread;

use escrow_guest_tests::{Test, eventually, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_core_has_each_thread_and_the_written_memory,
    limits_and_rights_decide_whether_there_is_a_core,
    a_core_is_a_new_file_that_the_pattern_names,
    a_helper_gets_the_core_through_a_pipe,
];

const PATTERN: &str = "/proc/sys/kernel/core_pattern";
const UNLIMITED: u64 = u64::MAX;

/// Gives the process's id, and whether its status tells of a core.
fn crash(limit: u64, signal: i32, prepare: impl FnOnce()) -> (i32, bool) {
    let child = fork(|| {
        sys!(SYS_setrlimit, RLIMIT_CORE, &[limit; 2]);
        prepare();
        sys!(SYS_tkill, sys!(SYS_gettid), signal);
    });
    let status = child.wait();
    assert_eq!(status.signal(), Some(signal));
    (child.pid, status.core_dumped())
}

fn with_pattern<T>(pattern: &str, work: impl FnOnce() -> T) -> T {
    fs::write(PATTERN, pattern).unwrap();
    let outcome = work();
    fs::write(PATTERN, "core").unwrap();
    outcome
}

struct Core(Vec<u8>);

impl Core {
    fn number(&self, at: usize, len: usize) -> usize {
        self.0[at..at + len].iter().rev().fold(0, |value, &byte| value << 8 | usize::from(byte))
    }

    /// The kind, offset, address and length in the file of each segment.
    fn segments(&self) -> impl Iterator<Item = [usize; 4]> {
        assert_eq!((&self.0[..4], self.number(16, 2)), (&b"\x7fELF"[..], ET_CORE.into()));
        let headers = (self.number(32, 8)..).step_by(56).take(self.number(56, 2));
        headers.map(|at| [(0, 4), (8, 8), (16, 8), (32, 8)].map(|(field, len)| self.number(at + field, len)))
    }

    fn byte_at(&self, address: usize) -> Option<u8> {
        let [_, offset, start, _] =
            self.segments().find(|&[_, _, start, len]| (start..start + len).contains(&address))?;
        Some(self.0[offset + address - start])
    }

    /// The signal and the id of each thread.
    fn threads(&self) -> Vec<[i32; 2]> {
        let [_, start, _, len] = self.segments().find(|segment| segment[0] == PT_NOTE as usize).unwrap();
        let next = |&at: &usize| {
            Some(at + 20 + self.number(at + 4, 4).next_multiple_of(4)).filter(|&next| next < start + len)
        };
        let statuses = std::iter::successors(Some(start), next).filter(|at| self.number(at + 8, 4) == 1);
        statuses.map(|at| [20, 52].map(|field| self.number(at + field, 4) as i32)).collect()
    }
}

fn a_core_has_each_thread_and_the_written_memory() {
    let map =
        |sharing| sys!(SYS_mmap, 0, 1 << 20, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0) + 8192;
    let [private, shared, secret] = [MAP_PRIVATE, MAP_SHARED, MAP_PRIVATE].map(map);
    let (pid, is_dumped) = crash(UNLIMITED, SIGABRT, || {
        [private, shared, secret].into_iter().for_each(|address| _ = sys!(SYS_uname, address));
        sys!(SYS_madvise, secret, 4096, MADV_DONTDUMP);
        (0..2).for_each(|_| _ = thread::spawn(|| try_sys!(SYS_pause)));
    });
    let core = Core(fs::read("core").unwrap());
    assert_eq!((is_dumped, core.threads().len(), core.threads()[0]), (true, 3, [SIGABRT, pid]));
    let bytes = [private, private + 4096, shared, secret].map(|address| core.byte_at(address));
    assert_eq!(bytes, [Some(b'L'), Some(0), Some(b'L'), None]);
    fs::write("/proc/self/coredump_filter", "0x1").unwrap();
    crash(UNLIMITED, SIGABRT, || _ = sys!(SYS_uname, private));
    let core = Core(fs::read("core").unwrap());
    assert_eq!([private, shared].map(|address| core.byte_at(address)), [Some(b'L'), None]);
}

fn limits_and_rights_decide_whether_there_is_a_core() {
    fs::set_permissions(".", Permissions::from_mode(0o777)).unwrap();
    assert!(!crash(0, SIGQUIT, || {}).1 && !crash(UNLIMITED, SIGTERM, || {}).1);
    assert!(!crash(UNLIMITED, SIGQUIT, || _ = sys!(SYS_setuid, 1234)).1);
    assert!(!fs::exists("core").unwrap());
    crash(16 << 10, SIGQUIT, || {});
    assert!(fs::read("core").unwrap().iter().filter(|&&byte| byte != 0).count() <= 16 << 10);
    assert!(crash(UNLIMITED, SIGQUIT, || {}).1);
}

fn a_core_is_a_new_file_that_the_pattern_names() {
    let name = || _ = sys!(SYS_prctl, PR_SET_NAME, c"../x");
    let (pid, _) = with_pattern("%e.%p.%s.%u%%", || crash(UNLIMITED, SIGQUIT, name));
    assert_eq!(fs::metadata(format!("..!x.{pid}.3.0%")).unwrap().mode() & 0o7777, 0o600);
    fs::write("precious", "kept").and(symlink("precious", "core")).unwrap();
    assert!(crash(UNLIMITED, SIGQUIT, || {}).1);
    assert_eq!(fs::read("precious").unwrap(), b"kept");
}

fn a_helper_gets_the_core_through_a_pipe() {
    let helper = "/var/tmp/core-helper";
    fs::write(helper, "#!/bin/sh\nexec 2>/dev/null; /bin/cat >$0.new && /bin/mv $0.new $0.$1\n").unwrap();
    fs::set_permissions(helper, Permissions::from_mode(0o755)).unwrap();
    assert!(!with_pattern("|/missing", || crash(0, SIGQUIT, || {})).1);
    let (pid, is_dumped) = with_pattern(&format!("|{helper} %p"), || crash(0, SIGQUIT, || {}));
    let name = format!("{helper}.{pid}");
    eventually("the helper has stored it", || fs::exists(&name).unwrap());
    assert_eq!((is_dumped, Core(fs::read(name).unwrap()).threads()), (true, vec![[SIGQUIT, pid]]));
}
