//! Each writable sysctl has its effect. What the same steps do before the write is the control.

use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, lchown, symlink};

use escrow_guest_tests::events::{epoll, notices, notifier, ready, watch};
use escrow_guest_tests::kernel_files::{get, set, tune};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, sockets, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    only_root_writes_and_only_what_is_allowed,
    a_new_host_name_shows_in_uname_and_to_poll,
    a_planted_link_is_not_followed,
    a_planted_file_is_not_opened_in_place_of_a_new_one,
    a_user_links_only_what_it_could_read_and_write,
    ids_wrap_at_pid_max,
    limits_on_descriptors_pipes_and_backlogs,
    limits_on_inotify,
    limits_on_mappings,
];

const USER: u32 = 1234;
const PLANTER: u32 = 1235;

fn as_user(body: impl FnOnce()) {
    let child = fork(|| {
        sys!(SYS_setresuid, USER, USER, USER);
        body();
    });
    child.succeeds();
}

fn set_mode(path: &str, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn only_root_writes_and_only_what_is_allowed() {
    const PATH: &str = "/proc/sys/fs/protected_fifos";
    for wrong in ["3", "-1", "one", "99999999999999999999999"] {
        assert_eq!(set(PATH, wrong), Err(Errno::EINVAL), "{wrong}");
    }
    assert_eq!(set("/proc/sys/kernel/ostype", "Other"), Err(Errno::EACCES));
    let _set = tune("fs.protected_fifos", "2\n");
    let opened_by_root = File::options().write(true).open(PATH).unwrap();
    as_user(|| {
        assert_eq!(set(PATH, "0"), Err(Errno::EACCES));
        assert_eq!(try_sys!(SYS_write, &opened_by_root, c"0", 1), Err(Errno::EPERM));
    });
    assert_eq!(get(PATH), "2");
}

fn a_new_host_name_shows_in_uname_and_to_poll() {
    let file = File::open("/proc/sys/kernel/hostname").unwrap();
    let watcher = epoll(&[file.as_raw_fd()], EPOLLPRI);
    assert_eq!(ready(watcher), []);
    let (_set, mut fields) = (tune("kernel.hostname", "elsewhere\n"), [[0u8; 65]; 6]);
    sys!(SYS_uname, &raw mut fields);
    assert!(fields[1].starts_with(b"elsewhere\0"));
    assert_eq!([ready(watcher).len(), ready(watcher).len()], [1, 0]);
}

fn a_planted_link_is_not_followed() {
    symlink(".", "link").and(symlink(".", "own")).and(lchown("link", Some(PLANTER), None)).unwrap();
    set_mode(".", 0o1777);
    let follow = |path| try_sys!(SYS_access, path, F_OK);
    let _off = tune("fs.protected_symlinks", "0");
    assert_eq!(follow(c"link"), Ok(0));
    let _set = tune("fs.protected_symlinks", "1");
    assert_eq!([follow(c"link"), follow(c"own"), follow(c"link/own")], [Err(Errno::EACCES), Ok(0), Ok(0)]);
    set_mode(".", 0o777);
    assert_eq!(follow(c"link"), Ok(0));
}

fn a_planted_file_is_not_opened_in_place_of_a_new_one() {
    for (name, path, kind) in
        [("fs.protected_regular", c"file", S_IFREG), ("fs.protected_fifos", c"fifo", S_IFIFO)]
    {
        sys!(SYS_mknod, path, kind | 0o666, 0);
        sys!(SYS_chown, path, PLANTER, 0);
        let is_refused = |(level, mode), flags| {
            let _set = tune(name, level);
            set_mode(".", mode);
            try_sys!(SYS_open, path, O_RDWR | flags, 0o600) == Err(Errno::EACCES)
        };
        let cases = [("0", 0o1777), ("1", 0o1777), ("1", 0o1775), ("2", 0o1775), ("2", 0o777)];
        assert_eq!(cases.map(|case| is_refused(case, O_CREAT)), [false, true, false, true, false], "{name}");
        assert!(!is_refused(("2", 0o1777), 0));
    }
}

fn a_user_links_only_what_it_could_read_and_write() {
    set_mode(".", 0o777);
    for (name, mode) in [("closed", 0o644), ("setuid", 0o4666), ("open", 0o666)] {
        fs::write(name, "").unwrap();
        set_mode(name, mode);
    }
    let link = |path| try_sys!(SYS_link, path, c"new").and_then(|_| try_sys!(SYS_unlink, c"new"));
    let _off = tune("fs.protected_hardlinks", "0");
    as_user(|| assert_eq!([c"closed", c"setuid", c"open"].map(link), [Ok(0); 3]));
    let _set = tune("fs.protected_hardlinks", "1");
    as_user(|| {
        assert_eq!([c"closed", c"setuid", c"open"].map(link), [Err(Errno::EPERM), Err(Errno::EPERM), Ok(0)])
    });
}

fn ids_wrap_at_pid_max() {
    let next_id = || std::thread::spawn(|| sys!(SYS_gettid)).join().unwrap();
    let last = std::iter::repeat_with(next_id).find(|&id| id > 400).unwrap();
    let lowered = tune("kernel.pid_max", &last.to_string());
    assert!(next_id() < last);
    drop(lowered);
    // Other tests take their process's id for a name that nothing has had.
    while next_id() < last {}
}

fn limits_on_descriptors_pipes_and_backlogs() {
    let _set =
        [tune("fs.nr_open", "2048"), tune("fs.pipe-max-size", "8192"), tune("net.core.somaxconn", "1")];
    let limit = |count: u64| try_sys!(SYS_setrlimit, RLIMIT_NOFILE, &[100, count]);
    assert_eq!([limit(2049), limit(2048)], [Err(Errno::EPERM), Ok(0)]);

    let grow = || {
        let (pipe, _) = std::io::pipe().unwrap();
        (sys!(SYS_fcntl, &pipe, F_GETPIPE_SZ), try_sys!(SYS_fcntl, &pipe, F_SETPIPE_SZ, 1 << 17))
    };
    assert_eq!(grow(), (1 << 16, Ok(1 << 17)));
    as_user(|| assert_eq!(grow(), (8192, Err(Errno::EPERM))));

    sys!(SYS_listen, sockets::listener(SOCK_STREAM, "socket"), 100);
    let connect = |_| sockets::connect(sockets::socket(SOCK_STREAM | SOCK_NONBLOCK), "socket");
    assert_eq!([(); 3].map(connect), [Ok(0), Ok(0), Err(Errno::EAGAIN)]);
}

fn limits_on_inotify() {
    set_mode(".", 0o777);
    let _set = [("max_user_instances", "1"), ("max_user_watches", "1"), ("max_queued_events", "2")]
        .map(|(name, value)| tune(&format!("fs.inotify.{name}"), value));
    as_user(|| {
        let only = notifier();
        assert_eq!(try_sys!(SYS_inotify_init1, 0), Err(Errno::EMFILE));
        assert_eq!(
            [watch(only, c".", IN_CREATE), watch(only, c"..", IN_CREATE)],
            [Ok(1), Err(Errno::ENOSPC)]
        );
        ["a", "b", "c", "d"].map(File::create).map(Result::unwrap).into_iter().for_each(drop);
        let masks: Vec<_> = notices(only).into_iter().map(|(mask, _)| mask).collect();
        assert_eq!(masks, [IN_CREATE, IN_CREATE, IN_Q_OVERFLOW]);
    });
}

fn limits_on_mappings() {
    let map = |len: usize, rights| try_sys!(SYS_mmap, 0, len, rights, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert_eq!(map(1 << 40, PROT_WRITE), Err(Errno::ENOMEM));
    let _set = [tune("vm.overcommit_memory", "1"), tune("vm.max_map_count", "200")];
    assert!(map(1 << 40, PROT_WRITE).is_ok());
    let child = fork(|| {
        let made =
            [PROT_READ, PROT_NONE].into_iter().cycle().take(400).take_while(|&it| map(4096, it).is_ok());
        assert!((100..200).contains(&made.count()));
    });
    child.succeeds();
}
