//! Sysctls, the settings in `/proc/PID`, the kernel's log and uevents, in a transaction.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{lchown, symlink};

use escrow_guest_tests::kernel_files::*;
use escrow_guest_tests::mounts::tmpfs;
use escrow_guest_tests::{Outsider, Test, sys, tests, try_sys};
use libc::{CLONE_NEWNS, F_OK, POLLPRI, SYS_access, SYS_chmod, SYS_poll, SYS_unshare, pollfd};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    a_sysctl_binds_members_at_once_and_others_from_the_commit,
    a_writer_outside_waits_and_keeps_its_value,
    settings_of_a_process_roll_back,
    the_log_and_uevents_wait_for_the_commit,
    an_abort_gives_back_what_was_read_from_the_log,
    only_a_commit_tells_of_new_mounts,
];

const SYMLINKS: &str = "/proc/sys/fs/protected_symlinks";

fn a_sysctl_binds_members_at_once_and_others_from_the_commit() {
    let _set = tune("fs.protected_symlinks", "0");
    symlink(".", "link").and(lchown("link", Some(NOBODY), None)).unwrap();
    sys!(SYS_chmod, c".", 0o1777);
    let (outsider, is_on) =
        (Outsider::start(), || (get(SYMLINKS) == "1", try_sys!(SYS_access, c"link", F_OK).is_err()));
    let turn_on = || {
        write(SYMLINKS, "1");
        assert_eq!(is_on(), (true, true));
        assert!(outsider.ask(move || is_on() == (false, false)));
    };
    aborted(PLAIN, turn_on);
    assert_eq!(is_on(), (false, false));
    committed(PLAIN, turn_on);
    assert!(outsider.ask(move || is_on() == (true, true)));
}

fn a_writer_outside_waits_and_keeps_its_value() {
    const PATH: &str = "/proc/sys/net/core/somaxconn";
    let _set = tune("net.core.somaxconn", "10");
    abort_against(|| write(PATH, "20"), || write(PATH, "30"));
    assert_eq!(get(PATH), "30");
}

fn settings_of_a_process_roll_back() {
    for path in ["/proc/self/comm", "/proc/self/oom_score_adj"] {
        let before = get(path);
        aborted(PLAIN, || write(path, "123"));
        assert_eq!(get(path), before);
        committed(PLAIN, || write(path, "123"));
        assert_eq!(get(path), "123");
    }
}

fn the_log_and_uevents_wait_for_the_commit() {
    let (log, socket) = (follow_log(), uevent_socket(KERNEL_UEVENTS));
    let (outsider, fds) = (Outsider::start(), [log.as_raw_fd(), socket]);
    let announce = |action| {
        write("/dev/kmsg", &format!("<7>{action}"));
        write(NULL_UEVENT, action);
        assert!(outsider.ask(move || !fds.into_iter().any(is_readable)));
    };
    aborted(PLAIN, || announce("remove"));
    committed(PLAIN, || announce("change"));
    assert_eq!(logged(&log), [(15, "change".into())]);
    assert_eq!(uevents(socket), ["change@/devices/virtual/mem/null"]);
}

fn an_abort_gives_back_what_was_read_from_the_log() {
    let log = follow_log();
    write("/dev/kmsg", "<7>once");
    aborted(PLAIN, || assert_eq!(logged(&log).len(), 1));
    committed(PLAIN, || assert_eq!(logged(&log).len(), 1));
    assert_eq!(logged(&log), []);
}

fn only_a_commit_tells_of_new_mounts() {
    sys!(SYS_unshare, CLONE_NEWNS);
    let list = File::open("/proc/self/mountinfo").unwrap();
    let (outsider, fd) = (Outsider::start(), list.as_raw_fd());
    let has_changed =
        move || sys!(SYS_poll, [pollfd { fd, events: POLLPRI, revents: 0 }].as_mut_ptr(), 1, 0) == 1;
    let mount = || {
        tmpfs("new");
        assert!(!outsider.ask(has_changed));
    };
    aborted(PLAIN, mount);
    assert!(!has_changed());
    committed(PLAIN, mount);
    assert!(has_changed());
}
