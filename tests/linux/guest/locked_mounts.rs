//! What a mount namespace that a user has made may mount, and what it may not undo.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use escrow_guest_tests::mounts::{bind, change, mount, mounted, set_flags, tmpfs, umount};
use escrow_guest_tests::namespaces::{become_user, fork_init, in_container, unshare_as_root};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, fork, sys, tests, try_sys};
use libc::*;

use crate::mounts::{errno, folders, text};

pub const TESTS: &[Test] = tests![
    a_locked_flag_cannot_be_cleared,
    a_locked_mount_cannot_be_taken_off_what_it_covers,
    nor_by_way_of_a_copy,
    nor_by_outliving_its_namespace,
    mounts_propagate_in_locked_and_never_out,
    only_some_types_can_be_mounted,
    a_new_proc_may_show_no_more_than_the_old,
    no_device_can_be_opened_on_its_own_tmpfs,
    its_devpts_has_only_its_own_terminals,
    its_mount_does_not_keep_root_from_renaming_a_file,
    a_user_can_pivot_into_a_root_of_its_own,
];

const USER: u32 = 1234;
const SECRET: &str = "top/covered/secret";

fn confine() {
    become_user(USER);
    unshare_as_root(CLONE_NEWNS);
}

fn cover_a_secret() {
    sys!(SYS_unshare, CLONE_NEWNS);
    folders(&["other"]);
    tmpfs("top");
    fs::create_dir("top/covered").and(fs::write(SECRET, "")).unwrap();
    tmpfs("top/covered");
}

fn a_locked_flag_cannot_be_cleared() {
    const FLAGS: [u64; 4] = [MS_RDONLY, MS_NOSUID, MS_NODEV, MS_NOEXEC];
    let all: u64 = FLAGS.iter().sum();
    sys!(SYS_unshare, CLONE_NEWNS);
    folders(&["copy"]);
    ["locked", "free"].into_iter().for_each(tmpfs);
    set_flags("locked", all).unwrap();
    confine();
    bind("locked", "copy").unwrap();
    for path in ["locked", "copy"] {
        assert_eq!(FLAGS.map(|flag| set_flags(path, all - flag)), [Err(Errno::EPERM); 4]);
    }
    assert_eq!([set_flags("locked", all), set_flags("free", all), set_flags("free", 0)], [Ok(()); 3]);
    assert_eq!(change("free", MS_REMOUNT | MS_RDONLY), Err(Errno::EPERM));
    tmpfs("copy");
    assert_eq!(change("copy", MS_REMOUNT | MS_RDONLY), Ok(()));
}

fn a_locked_mount_cannot_be_taken_off_what_it_covers() {
    cover_a_secret();
    let privileged = fork(|| {
        sys!(SYS_unshare, CLONE_NEWNS);
        assert_eq!((umount("top/covered", 0), text(SECRET).is_some()), (Ok(()), true));
    });
    privileged.succeeds();
    confine();
    let outcomes = [
        umount("top/covered", 0),
        umount("top", MNT_DETACH),
        mount("top/covered", "other", "", MS_MOVE, ""),
        bind("top", "other"),
        try_sys!(SYS_pivot_root, c"top/covered", c"top/covered").map(drop),
    ];
    assert_eq!(outcomes, [Err(Errno::EINVAL); _]);
    change("top/covered", MS_UNBINDABLE).unwrap();
    assert_eq!(mount("top", "other", "", MS_BIND | MS_REC, ""), Err(Errno::EPERM));
    sys!(SYS_unshare, CLONE_NEWNS);
    assert_eq!(umount("top/covered", 0), Err(Errno::EINVAL));
}

fn through(dir: &File, path: &str) -> Option<String> {
    text(&format!("/proc/self/fd/{}/{path}", dir.as_raw_fd()))
}

fn nor_by_way_of_a_copy() {
    cover_a_secret();
    fs::write("top/open", "").unwrap();
    confine();
    change("top", MS_SHARED).and(mount("top", "other", "", MS_BIND | MS_REC, "")).unwrap();
    assert_eq!(umount("other/covered", 0), Err(Errno::EINVAL));
    let copy = File::open("other").unwrap();
    umount("other", MNT_DETACH).unwrap();
    assert!(through(&copy, "open").is_some());
    assert_eq!([through(&copy, "covered/secret"), text(SECRET)], [None, None]);
}

fn nor_by_outliving_its_namespace() {
    cover_a_secret();
    fs::write("top/open", "").unwrap();
    confine();
    let top = File::open("top").unwrap();
    sys!(SYS_unshare, CLONE_NEWNS);
    assert_eq!((through(&top, "open").is_some(), through(&top, "covered/secret")), (true, None));
}

fn mounts_propagate_in_locked_and_never_out() {
    cover_a_secret();
    tmpfs("shared");
    folders(&["shared/of_root", "shared/of_user"]);
    change("shared", MS_SHARED).and(set_flags("top", MS_NOEXEC)).unwrap();
    let user = Outsider::start();
    user.run(|| {
        confine();
        tmpfs("shared/of_user");
    });
    assert!(!mounted().contains(&"shared/of_user".into()));
    mount("top", "shared/of_root", "", MS_BIND | MS_REC, "").unwrap();
    user.run(|| {
        assert_eq!(umount("shared/of_root/covered", 0), Err(Errno::EINVAL));
        assert_eq!(set_flags("shared/of_root", 0), Err(Errno::EPERM));
    });
    umount("shared/of_root", MNT_DETACH).unwrap();
    assert!(user.ask(|| !mounted().iter().any(|path| path.starts_with("shared/of_root"))));
}

fn only_some_types_can_be_mounted() {
    folders(&["a"]);
    confine();
    for (source, kind) in [("/dev/vda", "ext4"), ("none", "devtmpfs"), ("none", "proc")] {
        assert_eq!(mount(source, "a", kind, 0, ""), Err(Errno::EPERM), "{kind}");
    }
    assert_eq!(mount("none", "a", "tmpfs", 0, "uid=1"), Err(Errno::EINVAL));
    for options in ["", "uid=0"] {
        mount("none", "a", "tmpfs", 0, options).unwrap();
        assert_eq!(fs::metadata("a").unwrap().uid(), 0);
    }
}

fn a_new_proc_may_show_no_more_than_the_old() {
    let mounts_proc = |flags, expected| {
        let user = fork(|| {
            confine();
            sys!(SYS_unshare, CLONE_NEWPID);
            let init = fork(|| {
                assert_eq!(mount("none", "proc", "proc", flags, ""), expected);
                assert!(flags == 0 || set_flags("proc", 0) == Err(Errno::EPERM));
            });
            init.succeeds();
        });
        user.succeeds();
    };
    sys!(SYS_unshare, CLONE_NEWNS);
    folders(&["proc"]);
    // Other tests leave theirs.
    change("/", MS_REC | MS_PRIVATE).unwrap();
    let unmount_one = || {
        let lines = text("/proc/mounts").unwrap();
        let mut paths = lines.lines().filter_map(|line| line.split(' ').nth(1));
        paths.any(|path| path.starts_with("/var/tmp/tests/") && umount(path, MNT_DETACH).is_ok())
    };
    while unmount_one() {}
    // On Linux the new one must also keep access times as the old one does.
    set_flags("/proc", MS_RELATIME).unwrap();
    mounts_proc(0, Ok(()));
    bind("/dev/null", "/proc/uptime").unwrap();
    mounts_proc(0, Err(Errno::EPERM));
    fork_init(|| mount("none", "proc", "proc", MS_RDONLY, "").unwrap()).succeeds();
    mounts_proc(0, Err(Errno::EPERM));
    mounts_proc(MS_RDONLY, Ok(()));
}

fn no_device_can_be_opened_on_its_own_tmpfs() {
    folders(&["own"]);
    let user = Outsider::start();
    user.run(|| {
        confine();
        tmpfs("own");
    });
    let node = format!("/proc/{}/cwd/own/null\0", user.pid());
    sys!(SYS_setfsgid, USER);
    sys!(SYS_prctl, PR_SET_SECUREBITS, 1 << 2);
    sys!(SYS_setfsuid, USER);
    sys!(SYS_mknod, node.as_bytes(), S_IFCHR | 0o666, 0x103);
    assert!(user.ask(|| errno(File::open("own/null")) == Some(Errno::EACCES)));
}

fn its_devpts_has_only_its_own_terminals() {
    let _outer = File::open("/dev/ptmx").unwrap();
    let count =
        |path| fs::read_dir(path).unwrap().filter(|it| it.as_ref().unwrap().file_name() != "ptmx").count();
    folders(&["pts"]);
    let container = in_container(CLONE_NEWNS, || {
        let before = count("/dev/pts");
        mount("none", "pts", "devpts", 0, "newinstance,ptmxmode=0666,mode=620,gid=5").unwrap();
        assert_eq!(count("pts"), 0);
        let (master, mut number) = (File::open("pts/ptmx").unwrap(), 0u32);
        sys!(SYS_ioctl, &master, TIOCGPTN, &raw mut number);
        assert_eq!((count("pts"), count("/dev/pts")), (1, before));
        assert_eq!(fs::metadata(format!("pts/{number}")).unwrap().gid(), 5);
    });
    container.succeeds();
}

fn its_mount_does_not_keep_root_from_renaming_a_file() {
    fs::write("file", "").unwrap();
    let user = Outsider::start();
    user.run(|| {
        confine();
        bind("/dev/null", "file").unwrap();
    });
    fs::rename("file", "moved").and(fs::remove_file("moved")).unwrap();
}

fn a_user_can_pivot_into_a_root_of_its_own() {
    folders(&["new"]);
    confine();
    tmpfs("new");
    fs::write("new/mark", "").and(std::env::set_current_dir("new")).unwrap();
    sys!(SYS_pivot_root, c".", c".");
    umount(".", MNT_DETACH).unwrap();
    assert_eq!((text("/mark").is_some(), text("/../etc/passwd")), (true, None));
    // The new root has taken over the lock.
    assert_eq!(umount("/", MNT_DETACH), Err(Errno::EINVAL));
    sys!(SYS_unshare, CLONE_NEWUSER);
}
