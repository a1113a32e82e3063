//! PID namespaces, UTS namespaces, and the files that stand for a namespace.

use std::fs::{self, File};
use std::io::{Read, pipe};
use std::os::fd::FromRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::thread;

use escrow_guest_tests::mounts::{bind, mount, umount};
use escrow_guest_tests::namespaces::*;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Child, Outsider, Test, eventually, fork, sockets, sys, tests, try_sys};
use libc::*;

use crate::mounts::{errno, folders, text};
use crate::user_namespaces::{block, sender_of};

pub const TESTS: &[Test] = tests![
    calls_take_and_report_the_namespace_s_numbers,
    a_group_keeps_its_number_after_its_leader,
    no_number_leads_outside,
    a_sender_outside_has_no_number,
    its_init_adopts_orphans,
    its_init_gets_only_what_it_handles_unless_from_outside,
    the_rest_end_with_its_init,
    reboot_ends_only_the_namespace,
    proc_shows_the_namespace_that_mounted_it,
    one_can_enter_only_downward,
    a_pidfd_leads_into_several_namespaces_or_none,
    they_nest_only_so_deep,
    a_host_name_is_its_namespace_s_own,
    a_bound_file_keeps_a_namespace,
    a_file_leads_to_its_owner_and_parent_if_those_are_in_reach,
];

fn calls_take_and_report_the_namespace_s_numbers() {
    let init = fork_init(|| {
        assert_eq!([sys!(SYS_getpid), sys!(SYS_gettid), sys!(SYS_getppid), sys!(SYS_getpgrp)], [1, 1, 0, 0]);
        assert_eq!([sys!(SYS_setsid), sys!(SYS_getsid, 1)], [1, 1]);
        block(SIGCHLD);
        let child = fork(|| {
            assert_eq!([sys!(SYS_getpid), sys!(SYS_getppid)], [2, 1]);
            let own = thread::spawn(|| (sys!(SYS_gettid), sys!(SYS_tgkill, 2, 3, 0), sys!(SYS_getpgid, 3)));
            assert_eq!(own.join().unwrap(), (3, 0, 1));
        });
        assert_eq!((child.pid, sender_of(SIGCHLD)[0]), (2, 2));
        let (mut info, mut status) = ([0u32; 32], -1);
        sys!(SYS_waitid, P_PID, 2, &raw mut info, WEXITED | WNOWAIT, 0);
        assert_eq!((info[4], sys!(SYS_wait4, -1, &raw mut status, 0, 0)), (2, 2));
        assert_eq!(status, 0);

        let (file, whole) = (File::create("locked").unwrap(), [F_WRLCK as u64, 0, 0, 0]);
        sys!(SYS_fcntl, &file, F_SETLK, &whole);
        let asker = fork(|| {
            let mut found = whole;
            sys!(SYS_fcntl, &file, F_GETLK, &raw mut found);
            assert_eq!(found[3] as u32, 1);
        });
        asker.succeeds();
    });
    init.succeeds();
}

fn a_group_keeps_its_number_after_its_leader() {
    let init = fork_init(|| {
        let [leader, member] = [(); 2].map(|()| fork(sleep_for_ever));
        [leader, member].iter().for_each(|child| _ = sys!(SYS_setpgid, child.pid, leader.pid));
        leader.signal(SIGKILL);
        leader.wait();
        assert_eq!(sys!(SYS_getpgid, member.pid), leader.pid as usize);
        sys!(SYS_kill, -leader.pid, SIGKILL);
        assert_eq!(sys!(SYS_wait4, -leader.pid, 0, 0, 0), member.pid as usize);
    });
    init.succeeds();
}

fn no_number_leads_outside() {
    let outsider = Outsider::start();
    let pid = outsider.pid();
    let init = fork_init(|| {
        let outcomes = [
            try_sys!(SYS_kill, pid, 0),
            try_sys!(SYS_kill, -1, 0),
            try_sys!(SYS_tkill, pid, 0),
            try_sys!(SYS_rt_sigqueueinfo, pid, 0, &[0, 0, SI_QUEUE, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
            try_sys!(SYS_getpgid, pid),
            try_sys!(SYS_getpriority, PRIO_PROCESS, pid),
            try_sys!(SYS_sched_getscheduler, pid),
            try_sys!(SYS_prlimit64, pid, RLIMIT_CORE, 0, 0),
            try_sys!(SYS_fcntl, sockets::socket(SOCK_STREAM), F_SETOWN, pid),
        ];
        assert_eq!(outcomes, [Err(Errno::ESRCH); _]);
        let child = fork(sleep_for_ever);
        sys!(SYS_setpriority, PRIO_USER, 0, 7);
        sys!(SYS_kill, -1, SIGKILL);
        assert_eq!(child.wait().signal(), Some(SIGKILL));
    });
    init.succeeds();
    assert!(outsider.ask(|| sys!(SYS_getpriority, PRIO_PROCESS, 0) == 20));
}

fn a_sender_outside_has_no_number() {
    let [outer, inner] = sockets::pair(SOCK_DGRAM);
    sys!(SYS_setsockopt, outer, SOL_SOCKET, SO_PASSCRED, &[1], 4);
    block(SIGUSR1);
    let init = fork_init(|| {
        sockets::send_control(inner, SCM_CREDENTIALS, &[1, 0, 0]).unwrap();
        assert_eq!(
            [sender_of(SIGUSR1)[0], sockets::option::<3>(inner, SO_PEERCRED).unwrap()[0] as u32],
            [0, 0]
        );
    });
    eventually("it has sent", || sockets::readiness(outer) & POLLIN != 0);
    assert_eq!(sockets::receive_control(outer, 64).unwrap().1[0], init.pid);
    init.signal(SIGUSR1);
    init.succeeds();
}

fn its_init_adopts_orphans() {
    let init = fork_init(|| {
        fork(|| _ = fork(|| eventually("it is adopted", || sys!(SYS_getppid) == 1))).succeeds();
        Child { pid: 3 }.succeeds();
    });
    init.succeeds();
}

fn its_init_gets_only_what_it_handles_unless_from_outside() {
    let (mut survived, writer) = pipe().unwrap();
    let init = fork_init(move || {
        fork(|| [SIGKILL, SIGSTOP, SIGTERM].into_iter().for_each(|signal| _ = sys!(SYS_kill, 1, signal)))
            .succeeds();
        sys!(SYS_write, &writer, c".", 1);
        sleep_for_ever();
    });
    survived.read_exact(&mut [0]).unwrap();
    [SIGTERM, SIGSTOP].into_iter().for_each(|signal| init.signal(signal));
    let mut status = 0;
    sys!(SYS_wait4, init.pid, &raw mut status, WUNTRACED, 0);
    assert!(WIFSTOPPED(status));
    init.signal(SIGKILL);
    assert_eq!(init.wait().signal(), Some(SIGKILL));
}

fn the_rest_end_with_its_init() {
    let (mut reader, writer) = pipe().unwrap();
    sys!(SYS_unshare, CLONE_NEWPID);
    let init = fork(move || {
        fork(|| _ = fork_init(sleep_for_ever).wait());
        fork(|| {
            fork(sleep_for_ever);
            sleep_for_ever();
        });
        drop(writer);
    });
    init.succeeds();
    sys!(SYS_fcntl, &reader, F_SETFL, O_NONBLOCK);
    assert_eq!(reader.read(&mut [0]).ok(), Some(0), "one of them still has the pipe");
    assert_eq!(try_sys!(SYS_fork), Err(Errno::ENOMEM));
}

fn reboot_ends_only_the_namespace() {
    for (command, signal) in [(LINUX_REBOOT_CMD_RESTART, SIGHUP), (LINUX_REBOOT_CMD_POWER_OFF, SIGINT)] {
        let init = fork_init(|| {
            let reboot =
                |command: i32| try_sys!(SYS_reboot, LINUX_REBOOT_MAGIC1, LINUX_REBOOT_MAGIC2, command);
            assert_eq!(reboot(LINUX_REBOOT_CMD_CAD_ON), Err(Errno::EINVAL));
            fork(|| _ = reboot(command));
            sleep_for_ever();
        });
        assert_eq!(init.wait().signal(), Some(signal));
    }
}

fn proc_shows_the_namespace_that_mounted_it() {
    sys!(SYS_unshare, CLONE_NEWNS);
    folders(&["proc"]);
    let init = fork_init(|| {
        mount("none", "proc", "proc", 0, "").unwrap();
        fork(sleep_for_ever);
        assert_eq!(fs::read_link("proc/thread-self").unwrap().to_str(), Some("1/task/1"));
        fs::write("ready", "").unwrap();
        sleep_for_ever();
    });
    eventually("it has forked", || text("ready").is_some());
    let names = fs::read_dir("proc").unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(names.filter_map(|name| name.to_str()?.parse().ok()).collect::<Vec<u32>>(), [1, 2]);
    assert_eq!(errno(fs::read_link("proc/self")), Some(Errno::ENOENT));
    assert!(
        text("proc/2/stat").unwrap().starts_with("2 (")
            && text("proc/2/status").unwrap().contains("PPid:\t1\n")
    );
    assert!(text("proc/1/status").unwrap().contains("NSpid:\t1\n"));
    assert!(
        text(&format!("/proc/{}/status", init.pid)).unwrap().contains(&format!("NSpid:\t{}\t1\n", init.pid))
    );
    init.signal(SIGKILL);
    init.wait();
}

fn one_can_enter_only_downward() {
    let outer = File::open("/proc/self/ns/pid").unwrap();
    let init = fork_init(sleep_for_ever);
    sys!(SYS_setns, &File::open(format!("/proc/{}/ns/pid", init.pid)).unwrap(), CLONE_NEWPID);
    assert_eq!(name_of("self", "pid_for_children"), name_of(init.pid, "pid"));
    assert_ne!(name_of("self", "pid"), name_of(init.pid, "pid"));
    assert_eq!(try_sys!(SYS_unshare, CLONE_NEWPID), Err(Errno::EINVAL));
    assert!(thread::Builder::new().spawn(|| {}).is_err());
    let visitor = fork(|| {
        assert_eq!([sys!(SYS_getpid), sys!(SYS_getppid)], [2, 0]);
        assert_eq!(try_sys!(SYS_setns, &outer, 0), Err(Errno::EINVAL));
        sys!(SYS_unshare, CLONE_NEWPID);
        assert_eq!(errno(fs::read_link("/proc/self/ns/pid_for_children")), Some(Errno::ENOENT));
    });
    visitor.succeeds();
    init.signal(SIGKILL);
    init.wait();
}

fn a_pidfd_leads_into_several_namespaces_or_none() {
    let [maker, neighbour] = [(); 2].map(|()| Outsider::start());
    maker.run(|| {
        become_user(1234);
        unshare_as_root(CLONE_NEWUTS | CLONE_NEWNS);
    });
    neighbour.run(|| become_user(1234));
    become_user(1234);
    let [inner, outer] = [&maker, &neighbour].map(|it| sys!(SYS_pidfd_open, it.pid(), 0));
    let names = |process: &str| ["user", "uts", "mnt"].map(|kind| name_of(process, kind));
    let before = names("self");
    assert_eq!(try_sys!(SYS_setns, inner, 0), Err(Errno::EINVAL));
    // It has no right over the network that the other is still in.
    assert_eq!(try_sys!(SYS_setns, inner, CLONE_NEWUSER | CLONE_NEWUTS | CLONE_NEWNET), Err(Errno::EPERM));
    assert_eq!((names("self"), try_sys!(SYS_pidfd_getfd, outer, 1, 0).is_ok()), (before, true));
    sys!(SYS_setns, inner, CLONE_NEWUSER | CLONE_NEWUTS | CLONE_NEWNS);
    assert_eq!(names("self"), names(&maker.pid().to_string()));
    assert_eq!(try_sys!(SYS_pidfd_getfd, outer, 1, 0), Err(Errno::EPERM));
}

fn they_nest_only_so_deep() {
    fn descend(depth: u32) {
        let outcome = try_sys!(SYS_unshare, CLONE_NEWPID);
        assert_eq!(outcome, if depth < 32 { Ok(0) } else { Err(Errno::ENOSPC) });
        if outcome.is_ok() {
            fork(|| descend(depth + 1)).succeeds();
        }
    }
    descend(0);
}

fn a_host_name_is_its_namespace_s_own() {
    let (outsider, before) = (Outsider::start(), host_name());
    sys!(SYS_unshare, CLONE_NEWUTS);
    assert_eq!(host_name(), before);
    set_host_name("inner").unwrap();
    assert!(host_name() == "inner" && outsider.ask(|| host_name() != "inner"));
    sys!(SYS_setns, &File::open(format!("/proc/{}/ns/uts", outsider.pid())).unwrap(), 0);
    assert_eq!(host_name(), before);
}

fn a_bound_file_keeps_a_namespace() {
    const NSFS_MAGIC: u64 = 0x6e73_6673;
    sys!(SYS_unshare, CLONE_NEWNS);
    fs::write("kept", "").unwrap();
    assert_eq!(bind("/proc/self/ns/mnt", "kept"), Err(Errno::EINVAL));
    let maker = fork(|| {
        sys!(SYS_unshare, CLONE_NEWUTS);
        set_host_name("kept").and(bind("/proc/self/ns/uts", "kept")).unwrap();
    });
    maker.succeeds();
    let mut statistics = [0u64; 15];
    sys!(SYS_statfs, c"kept", &raw mut statistics);
    sys!(SYS_setns, &File::open("kept").unwrap(), CLONE_NEWUTS);
    assert_eq!((statistics[0], &*host_name()), (NSFS_MAGIC, "kept"));
    assert!(text("/proc/self/mountinfo").unwrap().contains(&name_of("self", "uts")));
    umount("kept", 0).unwrap();
}

fn a_file_leads_to_its_owner_and_parent_if_those_are_in_reach() {
    let open = |kind| File::open(format!("/proc/self/ns/{kind}")).unwrap();
    let ino = |file: &File| file.metadata().unwrap().ino();
    let related = |file: &File, request: Ioctl| {
        // SAFETY: the call has just made the descriptor.
        try_sys!(SYS_ioctl, file, request).map(|fd| ino(&unsafe { File::from_raw_fd(fd as i32) }))
    };
    let (users, pids, maker) = (open("user"), open("pid"), Outsider::start());
    maker.run(|| {
        become_user(1234);
        unshare_as_root(CLONE_NEWUTS);
    });
    let [new_users, new_names] =
        ["user", "uts"].map(|kind| File::open(format!("/proc/{}/ns/{kind}", maker.pid())).unwrap());
    assert_eq!(
        [related(&new_names, NS_GET_USERNS), related(&new_users, NS_GET_PARENT)],
        [Ok(ino(&new_users)), Ok(ino(&users))]
    );
    assert_eq!(
        [related(&new_names, NS_GET_PARENT), related(&users, NS_GET_PARENT), related(&pids, NS_GET_PARENT)],
        [Errno::EINVAL, Errno::EPERM, Errno::EPERM].map(Err)
    );
    let mut owner = 0u32;
    sys!(SYS_ioctl, &new_users, NS_GET_OWNER_UID, &raw mut owner);
    assert_eq!((owner, sys!(SYS_ioctl, &new_names, NS_GET_NSTYPE)), (1234, CLONE_NEWUTS as usize));

    fork_init(|| assert_eq!(related(&open("pid"), NS_GET_PARENT), Err(Errno::EPERM))).succeeds();
    sys!(SYS_setns, &new_users, 0);
    assert_eq!([related(&new_users, NS_GET_PARENT), related(&pids, NS_GET_USERNS)], [Err(Errno::EPERM); 2]);
}
