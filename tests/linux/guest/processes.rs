//! Descriptors for processes, subreapers, `kcmp`, `personality`, `prctl` and `vhangup`.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, id as pid};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;

use escrow_guest_tests::sys::{Errno, errno_of};
use escrow_guest_tests::{Child, Outsider, Test, eventually, fork, shared, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_pidfd_signals_its_process_and_tells_of_its_end,
    clone_gives_a_pidfd_to_the_parent_alone,
    a_descriptor_can_be_taken_only_from_a_process_that_may_be_traced,
    the_nearest_subreaper_adopts_an_orphan,
    a_personality_lasts_across_exec,
    timer_slack_goes_back_to_what_was_inherited,
    the_arguments_in_proc_can_be_moved,
    vhangup_cuts_off_only_those_who_have_the_terminal_open,
];

const NOBODY: u32 = 65534;
const KCMP_FILE: i32 = 0;
const KCMP_VM: i32 = 1;

fn is_readable(fd: usize, milliseconds: i32) -> bool {
    let mut watched = pollfd { fd: fd as i32, events: POLLIN, revents: 0 };
    sys!(SYS_poll, &raw mut watched, 1, milliseconds) == 1
}

/// Gives the child's id and its status.
fn wait_by_pidfd(fd: usize) -> Result<[i32; 2], Errno> {
    let mut info = [0; 32];
    try_sys!(SYS_waitid, P_PIDFD, fd, info.as_mut_ptr(), WEXITED, 0).map(|_| [info[4], info[6]])
}

fn a_pidfd_signals_its_process_and_tells_of_its_end() {
    let child = fork(|| _ = sys!(SYS_pause));
    let fd = sys!(SYS_pidfd_open, child.pid, O_NONBLOCK);
    let info = || fs::read_to_string(format!("/proc/self/fdinfo/{fd}")).unwrap();
    assert!(info().contains(&format!("\nPid:\t{}\n", child.pid)));
    assert_eq!((is_readable(fd, 0), wait_by_pidfd(fd)), (false, Err(Errno::EAGAIN)));
    assert_eq!(try_sys!(SYS_pidfd_send_signal, 1, 0, 0, 0), Err(Errno::EBADF));
    sys!(SYS_pidfd_send_signal, &File::open(format!("/proc/{}", child.pid)).unwrap(), 0, 0, 0);
    sys!(SYS_pidfd_send_signal, fd, SIGTERM, 0, 0);
    assert!(is_readable(fd, -1));
    assert_eq!([wait_by_pidfd(fd), wait_by_pidfd(fd)], [Ok([child.pid, SIGTERM]), Err(Errno::ECHILD)]);
    assert_eq!(try_sys!(SYS_pidfd_send_signal, fd, 0, 0, 0), Err(Errno::ESRCH));
    assert!(info().contains("\nPid:\t-1\n"));
}

fn clone_gives_a_pidfd_to_the_parent_alone() {
    let lowest = File::open(".").unwrap().as_raw_fd();
    assert_eq!(try_sys!(SYS_clone, CLONE_PIDFD | SIGCHLD, 0, 8), Err(Errno::EFAULT));
    let mut fd = -1;
    let child = sys!(SYS_clone, CLONE_PIDFD | SIGCHLD, 0, &raw mut fd) as i32;
    if child == 0 {
        sys!(SYS_exit, if try_sys!(SYS_fcntl, lowest, F_GETFD).is_err() { 7 } else { 1 });
    }
    assert_eq!((fd, sys!(SYS_fcntl, fd, F_GETFD) as i32), (lowest, FD_CLOEXEC));
    assert_eq!(wait_by_pidfd(fd as usize), Ok([child, 7]));
}

fn a_descriptor_can_be_taken_only_from_a_process_that_may_be_traced() {
    const THEIRS: i32 = 40;
    let other = Outsider::start();
    other.run(|| _ = sys!(SYS_dup2, &File::create("file").unwrap(), THEIRS));
    let fd = sys!(SYS_pidfd_open, other.pid(), 0);
    let taken = sys!(SYS_pidfd_getfd, fd, THEIRS, 0);
    assert_eq!(try_sys!(SYS_pidfd_getfd, fd, THEIRS + 1, 0), Err(Errno::EBADF));
    assert_eq!(sys!(SYS_kcmp, pid(), other.pid(), KCMP_FILE, taken, THEIRS), 0);
    let order = |first: u32, second: u32| try_sys!(SYS_kcmp, first, second, KCMP_VM, 0, 0);
    assert_eq!(order(pid(), other.pid()).unwrap() * order(other.pid(), pid()).unwrap(), 2);
    sys!(SYS_setresuid, NOBODY, NOBODY, NOBODY);
    assert_eq!([try_sys!(SYS_pidfd_getfd, fd, THEIRS, 0), order(pid(), other.pid())], [Err(Errno::EPERM); 2]);
}

fn the_nearest_subreaper_adopts_an_orphan() {
    let orphan = shared(AtomicI32::new(0));
    let leave_orphan = || fork(|| orphan.store(fork(|| _ = sys!(SYS_pause)).pid, SeqCst)).succeeds();
    let end_orphan = || {
        let orphan = Child { pid: orphan.load(SeqCst) };
        orphan.signal(SIGTERM);
        assert_eq!(orphan.wait().signal(), Some(SIGTERM));
    };
    sys!(SYS_prctl, PR_SET_CHILD_SUBREAPER, 1);
    let not_inherited = fork(|| {
        leave_orphan();
        assert_eq!(try_sys!(SYS_wait4, -1, 0, WNOHANG, 0), Err(Errno::ECHILD));
    });
    not_inherited.succeeds();
    end_orphan();
    let nearer = fork(|| {
        sys!(SYS_prctl, PR_SET_CHILD_SUBREAPER, 1);
        leave_orphan();
        end_orphan();
    });
    nearer.succeeds();
}

fn a_personality_lasts_across_exec() {
    const PER_LINUX32: i32 = 8;
    let output = |program, argument| Command::new(program).arg(argument).output().unwrap().stdout;
    let maps = || output("/bin/cat", "/proc/self/maps");
    assert_ne!(maps(), maps());
    assert_eq!(sys!(SYS_personality, ADDR_NO_RANDOMIZE), 0);
    assert_eq!(maps(), maps());
    assert_eq!(sys!(SYS_personality, PER_LINUX32) as i32, ADDR_NO_RANDOMIZE);
    assert_eq!(output("/bin/uname", "-m"), b"i686\n");
}

fn timer_slack_goes_back_to_what_was_inherited() {
    let set = |nanos: u32| {
        try_sys!(SYS_prctl, PR_SET_TIMERSLACK, nanos).map(|_| sys!(SYS_prctl, PR_GET_TIMERSLACK))
    };
    assert_eq!(set(7000), Ok(7000));
    fork(|| assert_eq!([set(1), set(0)], [Ok(1), Ok(7000)])).succeeds();
}

fn the_arguments_in_proc_can_be_moved() {
    let title = Box::new(*b"new title\0");
    let (start, end) = (title.as_ptr(), title.as_ptr().wrapping_add(title.len()));
    assert_eq!(try_sys!(SYS_prctl, PR_SET_MM, PR_SET_MM_ARG_END, end, 0, 0), Err(Errno::EINVAL));
    sys!(SYS_prctl, PR_SET_MM, PR_SET_MM_ARG_START, start, 0, 0);
    sys!(SYS_prctl, PR_SET_MM, PR_SET_MM_ARG_END, end, 0, 0);
    assert_eq!(fs::read("/proc/self/cmdline").unwrap(), *title);
}

fn vhangup_cuts_off_only_those_who_have_the_terminal_open() {
    let open =
        |path: &str, flags| File::options().read(true).write(true).custom_flags(flags).open(path).unwrap();
    let (mut master, mut number) = (open("/dev/ptmx", O_NOCTTY), 0);
    sys!(SYS_ioctl, &master, TIOCSPTLCK, &[0]);
    sys!(SYS_ioctl, &master, TIOCGPTN, &raw mut number);
    let slave = format!("/dev/pts/{}", number as u32);
    let session = fork(|| {
        sys!(SYS_setsid);
        sys!(SYS_rt_sigprocmask, SIG_BLOCK, &[1u64 << (SIGHUP - 1)], 0, 8);
        let mut old = open(&slave, 0);
        sys!(SYS_vhangup);
        eventually("the leader is told", || {
            fs::read_to_string("/proc/self/status").unwrap().lines().any(has_hup)
        });
        assert_eq!((old.read(&mut [0]).unwrap(), old.write(b"x").map_err(errno_of)), (0, Err(Errno::EIO)));
        assert_eq!(File::open("/dev/tty").map(drop).map_err(errno_of), Err(Errno::ENXIO));
        open(&slave, O_NOCTTY).write_all(b"new").unwrap();
        sys!(SYS_setresuid, NOBODY, NOBODY, NOBODY);
        assert_eq!(try_sys!(SYS_vhangup), Err(Errno::EPERM));
    });
    session.succeeds();
    assert_eq!(io::read_to_string((&mut master).take(3)).unwrap(), "new");
}

fn has_hup(line: &str) -> bool {
    let pending = line.strip_prefix("SigPnd:\t").or(line.strip_prefix("ShdPnd:\t"));
    pending.is_some_and(|set| u64::from_str_radix(set, 16).unwrap() & 1 != 0)
}
