//! User namespaces: how ids are translated, and what root of one may and may not do.

use std::ffi::CStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::process::Command;

use escrow_guest_tests::mounts::{mount, tmpfs};
use escrow_guest_tests::namespaces::*;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, eventually, fork, sockets, sys, tests, try_sys};
use libc::*;

use crate::mounts::{errno, text};

pub const TESTS: &[Test] = tests![
    a_user_may_map_only_itself_and_only_once,
    a_bad_map_is_refused,
    a_descriptor_lends_a_map_no_rights,
    calls_take_and_report_the_namespace_s_ids,
    an_access_list_is_translated,
    a_peer_and_a_signal_s_sender_are_translated,
    its_root_overrides_only_the_files_of_those_whom_it_maps,
    its_root_has_no_right_over_the_machine,
    its_root_has_no_right_over_processes_outside,
    a_set_id_program_grants_only_ids_that_are_mapped,
    its_file_capabilities_count_only_inside,
    only_its_maker_and_root_may_enter_it,
    one_that_enters_is_not_open_to_its_root,
    none_can_be_made_under_a_changed_root_or_among_threads,
    their_number_and_depth_are_limited,
    root_can_keep_them_to_itself,
];

const USER: u32 = 1234;
const NOBODY: u32 = 65534;
const EPERM: Option<Errno> = Some(Errno::EPERM);
const EACCES: Option<Errno> = Some(Errno::EACCES);

fn put(path: &str, text: &str) -> Option<Errno> {
    errno(fs::write(path, text))
}

fn words(path: &str) -> Vec<String> {
    text(path).unwrap().split_whitespace().map(String::from).collect()
}

fn file(path: &str, [user, group]: [u32; 2], mode: u32) {
    File::options().append(true).create(true).open(path).and(chown(path, Some(user), Some(group))).unwrap();
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn owners(path: &str) -> [u32; 2] {
    fs::metadata(path).map(|it| [it.uid(), it.gid()]).unwrap()
}

fn a_user_may_map_only_itself_and_only_once() {
    become_user(USER);
    sys!(SYS_unshare, CLONE_NEWUSER);
    assert_eq!((sys!(SYS_getuid), try_sys!(SYS_setuid, 0)), (NOBODY as usize, Err(Errno::EINVAL)));
    assert_eq!(try_sys!(SYS_unshare, CLONE_NEWUSER), Err(Errno::EPERM));
    for map in ["0 0 1", "0 1235 1", "0 1234 2", "0 1234 1\n1 1235 1"] {
        assert_eq!(put("/proc/self/uid_map", map), EPERM, "{map}");
    }
    assert_eq!([put("/proc/self/uid_map", "7 1234 1"), put("/proc/self/uid_map", "7 1234 1")], [None, EPERM]);
    assert_eq!((sys!(SYS_getuid), words("/proc/self/uid_map").join(" ")), (7, "7 1234 1".into()));

    // It could otherwise drop a group that a file is closed to.
    assert_eq!(put("/proc/self/gid_map", "0 1234 1"), EPERM);
    assert_eq!([put("/proc/self/setgroups", "deny"), put("/proc/self/setgroups", "allow")], [None, EPERM]);
    assert_eq!(put("/proc/self/gid_map", "0 1234 1"), None);
    assert_eq!(try_sys!(SYS_setgroups, 0, 0), Err(Errno::EPERM));
    sys!(SYS_unshare, CLONE_NEWUSER);
    assert_eq!(words("/proc/self/setgroups"), ["deny"]);
}

fn unmapped_outsider() -> (Outsider, String) {
    let outsider = Outsider::start();
    outsider.run(|| _ = sys!(SYS_unshare, CLONE_NEWUSER));
    let map = format!("/proc/{}/uid_map", outsider.pid());
    (outsider, map)
}

fn a_bad_map_is_refused() {
    let (_outsider, map) = unmapped_outsider();
    let too_long: String = (0..341).map(|id| format!("{id} {id} 1\n")).collect();
    let overlapping = ["0 10 5\n4 20 1", "0 10 5\n9 14 1"];
    for bad in ["0 1", "0 1 0", "0 1 1 1", "a 1 1", "1 1 4294967295", &too_long].iter().chain(&overlapping) {
        assert_eq!(put(&map, bad), Some(Errno::EINVAL), "{bad}");
    }
    assert_eq!(put(&map, "0 10 5\n5 20 1\n"), None);
    assert_eq!(words(&map), ["0", "10", "5", "5", "20", "1"]);
}

fn a_descriptor_lends_a_map_no_rights() {
    let (_outsider, map) = unmapped_outsider();
    let mut of_root = File::options().write(true).open(&map).unwrap();
    sys!(SYS_setresuid, -1, USER, -1);
    assert_eq!(errno(of_root.write(b"0 500 1")), EPERM);
    sys!(SYS_setresuid, -1, 0, -1);
    assert_eq!(errno(of_root.write(b"0 500 1")), None);

    let user = Outsider::start();
    user.run(|| {
        become_user(USER);
        sys!(SYS_unshare, CLONE_NEWUSER);
    });
    sys!(SYS_setresuid, -1, USER, -1);
    let mut of_user = File::options().write(true).open(format!("/proc/{}/uid_map", user.pid())).unwrap();
    sys!(SYS_setresuid, -1, 0, -1);
    assert_eq!(errno(of_user.write(b"0 500 1")), EPERM);
}

fn calls_take_and_report_the_namespace_s_ids() {
    file("mapped", [FIRST_ID + 5, FIRST_ID + 6], 0o644);
    file("unmapped", [0, 0], 0o644);
    let container = in_container(0, || {
        assert_eq!([owners("mapped"), owners("unmapped")], [[5, 6], [NOBODY; 2]]);
        assert_eq!(errno(chown("mapped", Some(1000), None)), Some(Errno::EINVAL));
        chown("mapped", Some(7), Some(8)).unwrap();
        assert_eq!(try_sys!(SYS_setgroups, 1, &[1000u32]), Err(Errno::EINVAL));
        sys!(SYS_setgroups, 2, &[3u32, 4]);
        let mut groups = [0u32; 2];
        sys!(SYS_getgroups, 2, &raw mut groups);
        assert_eq!(groups, [3, 4]);
        sys!(SYS_setresuid, 1, 2, 3);
        assert_eq!([sys!(SYS_getuid), sys!(SYS_geteuid), sys!(SYS_setfsuid, -1)], [1, 2, 2]);
        let status = text("/proc/self/status").unwrap();
        assert!(status.contains("Uid:\t1\t2\t3\t2\n") && status.contains("Groups:\t3 4 \n"), "{status}");
        // It is no longer root, and so has lost its capabilities.
        assert_eq!(try_sys!(SYS_setuid, 0), Err(Errno::EPERM));
    });
    container.succeeds();
    assert_eq!(owners("mapped"), [FIRST_ID + 7, FIRST_ID + 8]);
}

fn an_access_list_is_translated() {
    const NAME: &CStr = c"system.posix_acl_access";
    let list = |user: u32| [2, 0x6_0001, !0, 0x4_0002, user, 0x4_0004, !0, 0x4_0010, !0, 0x4_0020, !0];
    let set = |path: &CStr, user| try_sys!(SYS_setxattr, path, NAME, &list(user), 44, 0);
    let get = |path: &CStr| {
        let mut found = [0u32; 11];
        sys!(SYS_getxattr, path, NAME, &raw mut found, 44);
        found[4]
    };
    file("file", [FIRST_ID; 2], 0o644);
    set(c"file", USER).unwrap();
    let container = in_container(0, || {
        assert_eq!((get(c"file"), set(c"file", 1000)), (u32::MAX, Err(Errno::EINVAL)));
        assert_eq!((set(c"file", 5), get(c"file")), (Ok(0), 5));
    });
    container.succeeds();
    assert_eq!(get(c"file"), FIRST_ID + 5);
}

/// Waits for `signal`, which must be blocked, and gives its sender's process and user.
pub fn sender_of(signal: i32) -> [u32; 2] {
    let mut info = [0u32; 32];
    sys!(SYS_rt_sigtimedwait, &[1u64 << (signal - 1)], &raw mut info, 0, 8);
    [info[4], info[5]]
}

pub fn block(signal: i32) {
    sys!(SYS_rt_sigprocmask, SIG_BLOCK, &[1u64 << (signal - 1)], 0, 8);
}

fn a_peer_and_a_signal_s_sender_are_translated() {
    let [outer, inner] = sockets::pair(SOCK_DGRAM);
    sys!(SYS_setsockopt, outer, SOL_SOCKET, SO_PASSCRED, &[1], 4);
    block(SIGUSR1);
    let container = in_container(0, || {
        let pid = sys!(SYS_getpid) as i32;
        assert_eq!(sockets::option::<3>(inner, SO_PEERCRED).unwrap()[1..], [NOBODY as i32; 2]);
        assert_eq!(sockets::send_control(inner, SCM_CREDENTIALS, &[pid, 1000, 0]), Err(Errno::EINVAL));
        assert_eq!(sockets::send_control(inner, SCM_CREDENTIALS, &[1, 0, 0]), Err(Errno::EPERM));
        sockets::send_control(inner, SCM_CREDENTIALS, &[pid, 5, 6]).unwrap();
        assert_eq!(sender_of(SIGUSR1)[1], NOBODY);
        sys!(SYS_kill, pid, SIGUSR1);
        assert_eq!(sender_of(SIGUSR1)[1], 0);
    });
    container.signal(SIGUSR1);
    container.succeeds();
    let claimed = sockets::receive_control(outer, 64).unwrap().1;
    assert_eq!(claimed, [container.pid, FIRST_ID as i32 + 5, FIRST_ID as i32 + 6]);
}

fn its_root_overrides_only_the_files_of_those_whom_it_maps() {
    fs::create_dir("sticky").and(fs::set_permissions("sticky", Permissions::from_mode(0o1777))).unwrap();
    let mapped = FIRST_ID + 1;
    for (name, ids) in [("mapped", [mapped; 2]), ("user", [0, mapped]), ("group", [mapped, 0])] {
        file(&format!("sticky/{name}"), ids, 0o600);
    }
    let container = in_container(0, || {
        let attempts = |path: &str| {
            [errno(fs::read(path)), errno(chown(path, Some(2), None)), errno(fs::remove_file(path))]
        };
        assert_eq!(attempts("sticky/mapped"), [None; 3]);
        assert_eq!([attempts("sticky/user"), attempts("sticky/group")], [[EACCES, EPERM, EPERM]; 2]);
        assert_eq!(try_sys!(SYS_chmod, c"sticky/user", 0o666), Err(Errno::EPERM));
        assert_eq!(try_sys!(SYS_utimes, c"sticky/user", &[0u64; 4]), Err(Errno::EPERM));
        assert_eq!(try_sys!(SYS_access, c"sticky/user", R_OK), Err(Errno::EACCES));
        assert_eq!(put("new", ""), EACCES);
    });
    container.succeeds();
}

fn its_root_has_no_right_over_the_machine() {
    fs::create_dir("own").and(chown("own", Some(USER), Some(USER))).unwrap();
    sys!(SYS_setrlimit, RLIMIT_NOFILE, &[64u64; 2]);
    become_user(USER);
    unshare_as_root(0);
    let mut now = [0u64; 2];
    sys!(SYS_clock_gettime, CLOCK_REALTIME, &raw mut now);
    let outcomes = [
        try_sys!(SYS_clock_settime, CLOCK_REALTIME, &now).map(drop),
        try_sys!(SYS_mknod, c"own/null", S_IFCHR, 0x103).map(drop),
        try_sys!(SYS_setrlimit, RLIMIT_NOFILE, &[65u64; 2]).map(drop),
        try_sys!(SYS_setxattr, c"own", c"trusted.a", c"", 0, 0).map(drop),
        try_sys!(SYS_reboot, 0, 0, 0).map(drop),
        set_host_name("other"),
        mount("none", "own", "tmpfs", 0, ""),
    ];
    assert_eq!(outcomes, [Err(Errno::EPERM); _]);
    assert_eq!(try_sys!(SYS_setpriority, PRIO_PROCESS, 0, -1), Err(Errno::EACCES));
    assert_eq!(put("/proc/sys/fs/pipe-max-size", "4096"), EACCES);

    sys!(SYS_unshare, CLONE_NEWUTS | CLONE_NEWNS);
    tmpfs("own");
    assert_eq!((set_host_name("other"), &*host_name()), (Ok(()), "other"));
}

fn its_root_has_no_right_over_processes_outside() {
    let (of_root, of_user) = (Outsider::start(), Outsider::start());
    of_user.run(|| become_user(USER));
    become_user(USER);
    let look_into = |pid| errno(fs::read_link(format!("/proc/{pid}/cwd")));
    assert_eq!(look_into(of_user.pid()), None);
    unshare_as_root(0);
    assert_eq!([look_into(of_root.pid()), look_into(of_user.pid())], [EACCES; 2]);
    assert_eq!(try_sys!(SYS_kill, of_root.pid(), 0), Err(Errno::EPERM));
    assert_eq!(try_sys!(SYS_setpriority, PRIO_PROCESS, of_root.pid(), 5), Err(Errno::EPERM));
    assert_eq!(try_sys!(SYS_prlimit64, of_root.pid(), RLIMIT_CORE, &[0u64; 2], 0), Err(Errno::EPERM));
    assert_eq!(look_into(Outsider::start().pid()), None);
}

fn output(program: &str, arguments: &[&str]) -> String {
    String::from_utf8(Command::new(program).args(arguments).output().unwrap().stdout).unwrap().trim().into()
}

fn a_set_id_program_grants_only_ids_that_are_mapped() {
    for (name, user) in [("mapped", FIRST_ID + 5), ("unmapped", 0)] {
        fs::copy("/usr/bin/id", name).unwrap();
        file(name, [user, FIRST_ID], 0o4755);
    }
    let container = in_container(0, || {
        become_user(1);
        assert_eq!([output("./mapped", &["-u"]), output("./unmapped", &["-u"])], ["5", "1"]);
    });
    container.succeeds();
}

fn its_file_capabilities_count_only_inside() {
    const NAME: &CStr = c"security.capability";
    const MAY_CHOWN: [u32; 5] = [0x200_0001, 1, 0, 0, 0];
    let has_chown = || output("./grep", &["CapEff", "/proc/self/status"]).ends_with("001");
    let get = || {
        let mut value = [0u32; 6];
        (sys!(SYS_getxattr, c"grep", NAME, &raw mut value, 24), value[5])
    };
    fs::copy("/usr/bin/grep", "grep").unwrap();
    file("grep", [FIRST_ID; 2], 0o755);
    file("of_root", [0; 2], 0o777);
    let container = in_container(0, || {
        assert_eq!(try_sys!(SYS_setxattr, c"of_root", NAME, &MAY_CHOWN, 20, 0), Err(Errno::EPERM));
        sys!(SYS_setxattr, c"grep", NAME, &MAY_CHOWN, 20, 0);
        become_user(1);
        assert_eq!((get(), has_chown()), ((20, 0), true));
    });
    container.succeeds();
    become_user(USER);
    assert_eq!((get(), has_chown()), ((24, FIRST_ID), false));
}

fn of_user() -> (Outsider, File) {
    let maker = Outsider::start();
    maker.run(|| {
        become_user(USER);
        unshare_as_root(CLONE_NEWUTS);
    });
    let namespace = File::open(format!("/proc/{}/ns/user", maker.pid())).unwrap();
    (maker, namespace)
}

fn only_its_maker_and_root_may_enter_it() {
    let ((maker, users), initial) = (of_user(), File::open("/proc/self/ns/user").unwrap());
    let names = File::open(format!("/proc/{}/ns/uts", maker.pid())).unwrap();
    fork(|| {
        become_user(USER + 1);
        assert_eq!(try_sys!(SYS_setns, &users, 0), Err(Errno::EPERM));
    })
    .succeeds();
    become_user(USER);
    assert_eq!(try_sys!(SYS_setns, &names, 0), Err(Errno::EPERM));
    sys!(SYS_setns, &users, CLONE_NEWUSER);
    sys!(SYS_setns, &names, CLONE_NEWUTS);
    assert_eq!((sys!(SYS_getuid), name_of("self", "uts")), (0, name_of(maker.pid(), "uts")));
    assert_eq!(
        [try_sys!(SYS_setns, &users, 0), try_sys!(SYS_setns, &initial, 0)],
        [Errno::EINVAL, Errno::EPERM].map(Err)
    );
}

fn one_that_enters_is_not_open_to_its_root() {
    let (maker, users) = of_user();
    let visitor = fork(|| {
        sys!(SYS_setns, &users, 0);
        sleep_for_ever();
    });
    let pid = visitor.pid;
    eventually("it has entered", || name_of(pid, "user") == name_of(maker.pid(), "user"));
    assert!(maker.ask(move || errno(fs::read_link(format!("/proc/{pid}/cwd"))) == EACCES));
    assert!(maker.ask(move || try_sys!(SYS_kill, pid, SIGKILL).is_ok()));
}

fn none_can_be_made_under_a_changed_root_or_among_threads() {
    assert_eq!(try_sys!(SYS_clone, CLONE_NEWUSER | CLONE_FS | SIGCHLD, 0), Err(Errno::EINVAL));
    let jailed = fork(|| {
        sys!(SYS_chroot, c".");
        assert_eq!(try_sys!(SYS_unshare, CLONE_NEWUSER), Err(Errno::EPERM));
    });
    jailed.succeeds();
    std::thread::spawn(sleep_for_ever);
    assert_eq!(try_sys!(SYS_unshare, CLONE_NEWUSER), Err(Errno::EINVAL));
}

fn their_number_and_depth_are_limited() {
    become_user(USER);
    assert_eq!(put("/proc/sys/user/max_uts_namespaces", "1"), EACCES);
    unshare_as_root(0);
    assert_eq!(put("/proc/sys/user/max_uts_namespaces", "1"), None);
    // A limit also binds the namespaces below.
    unshare_as_root(CLONE_NEWUTS);
    assert_eq!(try_sys!(SYS_unshare, CLONE_NEWUTS), Err(Errno::ENOSPC));
    (2..33).for_each(|_| unshare_as_root(0));
    assert_eq!(try_sys!(SYS_unshare, CLONE_NEWUSER), Err(Errno::ENOSPC));
}

fn root_can_keep_them_to_itself() {
    const SWITCH: &str = "/proc/sys/kernel/unprivileged_userns_clone";
    let may = |user| {
        let child = fork(|| {
            become_user(user);
            sys!(SYS_exit, i32::from(try_sys!(SYS_unshare, CLONE_NEWUSER).is_err()));
        });
        child.wait().success()
    };
    let outcomes = ["0", "1"].map(|value| (put(SWITCH, value), may(0), may(USER)));
    assert_eq!(outcomes, [(None, true, false), (None, true, true)]);
}
