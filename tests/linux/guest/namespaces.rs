//! Mount namespaces, `unshare`, `setns` and `pivot_root`.

use std::ffi::CStr;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::{env, thread};

use escrow_guest_tests::mounts::{Outcome, bind, change, mount, mounted, tmpfs, umount};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Child, Outsider, Test, fork, sys, tests, try_sys};
use libc::*;

use crate::mounts::{errno, folders, text};

pub const TESTS: &[Test] = tests![
    a_new_namespace_starts_as_a_copy_and_goes_its_own_way,
    clone_can_give_the_child_a_namespace,
    shared_mounts_propagate_between_namespaces,
    a_mount_point_of_another_namespace_can_be_renamed_and_removed,
    a_descriptor_keeps_a_namespace_to_enter,
    a_thread_can_stop_sharing_its_directory_and_descriptors,
    a_table_that_is_over_the_limit_cannot_be_unshared,
    pivot_root_moves_the_processes_at_the_old_root,
    pivot_root_can_stack_the_old_root_on_the_new,
    pivot_root_refuses_what_would_break_the_tree,
    a_new_terminal_gets_the_options_of_devpts,
    only_root_may_mount,
];

fn unshare() {
    sys!(SYS_unshare, CLONE_NEWNS);
}

fn a_new_namespace_starts_as_a_copy_and_goes_its_own_way() {
    tmpfs("old");
    let (outsider, before) = (Outsider::start(), fs::read_link("/proc/self/ns/mnt").unwrap());
    unshare();
    assert_ne!(fs::read_link("/proc/self/ns/mnt").unwrap(), before);
    fs::write("old/file", "one superblock").unwrap();
    tmpfs("mine");
    umount("old", 0).unwrap();
    outsider.run(|| tmpfs("theirs"));
    assert_eq!(mounted(), ["mine"]);
    assert!(outsider.ask(|| mounted() == ["old", "theirs"] && text("old/file").is_some()));
    let theirs = format!("/proc/{}", outsider.pid());
    assert!(text(&format!("{theirs}/mountinfo")).unwrap().contains("/theirs "));
    assert!(text(&format!("{theirs}/cwd/old/file")).is_some());
    assert_eq!(fs::read_link(format!("{theirs}/cwd")).unwrap(), env::current_dir().unwrap());
    assert_eq!(bind(&format!("{theirs}/cwd/old"), "old"), Err(Errno::EINVAL));
}

fn clone_can_give_the_child_a_namespace() {
    assert_eq!(try_sys!(SYS_clone, CLONE_NEWNS | CLONE_FS | SIGCHLD, 0), Err(Errno::EINVAL));
    folders(&["a"]);
    let pid = sys!(SYS_clone, CLONE_NEWNS | SIGCHLD, 0) as i32;
    if pid == 0 {
        sys!(SYS_exit, i32::from(bind("a", "a").is_err() || mounted() != ["a"]));
    }
    Child { pid }.succeeds();
    assert_eq!(mounted(), [""; 0]);
}

fn shared_mounts_propagate_between_namespaces() {
    tmpfs("a");
    change("a", MS_SHARED).unwrap();
    let outsider = Outsider::start();
    unshare();
    tmpfs("a/both");
    change("a", MS_SLAVE).unwrap();
    tmpfs("a/mine");
    outsider.run(|| tmpfs("a/theirs"));
    assert_eq!(mounted(), ["a", "a/both", "a/mine", "a/theirs"]);
    assert!(outsider.ask(|| mounted() == ["a", "a/both", "a/theirs"] && umount("a/both", 0).is_ok()));
    assert_eq!(mounted(), ["a", "a/mine", "a/theirs"]);
}

fn a_mount_point_of_another_namespace_can_be_renamed_and_removed() {
    let outsider = Outsider::start();
    unshare();
    ["a", "a/in"].into_iter().for_each(tmpfs);
    fs::write("file", "").and(fs::write("source", "")).unwrap();
    bind("source", "file").unwrap();
    outsider.run(|| fs::rename("a", "b").unwrap());
    assert_eq!(mounted(), ["b", "b/in", "file"]);
    outsider.run(|| fs::remove_dir("b").and(fs::remove_file("file")).unwrap());
    assert_eq!(mounted(), [""; 0]);
}

fn a_descriptor_keeps_a_namespace_to_enter() {
    let (outsider, here) = (Outsider::start(), env::current_dir().unwrap());
    outsider.run(|| {
        unshare();
        tmpfs("theirs");
    });
    let namespace = File::open(format!("/proc/{}/ns/mnt", outsider.pid())).unwrap();
    outsider.process.signal(SIGKILL);
    outsider.process.wait();
    assert_eq!(try_sys!(SYS_setns, &namespace, CLONE_NEWNET), Err(Errno::EINVAL));
    assert_eq!(try_sys!(SYS_setns, &File::open(".").unwrap(), 0), Err(Errno::EINVAL));
    sys!(SYS_setns, &namespace, CLONE_NEWNS);
    assert_eq!(env::current_dir().unwrap().as_os_str(), "/");
    env::set_current_dir(here).unwrap();
    assert_eq!(mounted(), ["theirs"]);
}

fn a_thread_can_stop_sharing_its_directory_and_descriptors() {
    let (file, here) = (File::open("/proc/self/ns/mnt").unwrap(), env::current_dir().unwrap());
    thread::scope(|scope| {
        scope.spawn(|| {
            assert_eq!(try_sys!(SYS_setns, &file, 0), Err(Errno::EINVAL));
            assert_eq!(try_sys!(SYS_unshare, CLONE_VM), Err(Errno::EINVAL));
            sys!(SYS_unshare, CLONE_FS | CLONE_FILES);
            sys!(SYS_chdir, c"/");
            sys!(SYS_close, &file);
        });
    });
    assert_eq!((env::current_dir().unwrap(), errno(file.metadata())), (here, None));
    assert_eq!(try_sys!(SYS_unshare, CLONE_PARENT), Err(Errno::EINVAL));
}

fn pivot_root(new: &CStr, old: &CStr) -> Outcome {
    try_sys!(SYS_pivot_root, new, old).map(drop)
}

/// A namespace with a tmpfs `new`, which has `/mark` and `/old`.
fn prepare_new_root() {
    unshare();
    tmpfs("new");
    folders(&["new/old"]);
    fs::write("new/mark", "").unwrap();
}

fn pivot_root_moves_the_processes_at_the_old_root() {
    let (outsider, here) = (Outsider::start(), env::current_dir().unwrap());
    prepare_new_root();
    let sibling = Outsider::start();
    sibling.run(|| env::set_current_dir("/").unwrap());
    pivot_root(c"new", c"new/old").unwrap();
    assert!(text("/mark").is_some() && text("/old/proc/version").is_some());
    assert_eq!(env::current_dir().unwrap().as_os_str(), &*format!("/old{}", here.display()));
    assert!(sibling.ask(|| text("/mark").is_some() && text("mark").is_some()));
    assert!(outsider.ask(|| text("/mark").is_none()));
    umount("/old", MNT_DETACH).unwrap();
    assert_eq!(fs::read_dir("/old").unwrap().count(), 0);
}

fn pivot_root_can_stack_the_old_root_on_the_new() {
    prepare_new_root();
    env::set_current_dir("new").unwrap();
    pivot_root(c".", c".").and_then(|()| umount(".", MNT_DETACH)).unwrap();
    assert!(text("/mark").is_some() && text("/../mark").is_some());
}

fn pivot_root_refuses_what_would_break_the_tree() {
    prepare_new_root();
    tmpfs("beside");
    let outcomes = [
        (c"new/mark", c"new"),
        (c"/", c"new"),
        (c"new", c"."),
        (c"new", c"beside"),
        (c"new/old", c"new/old"),
    ];
    let expected = [Errno::ENOTDIR, Errno::EBUSY, Errno::EBUSY, Errno::EINVAL, Errno::EINVAL];
    assert_eq!(outcomes.map(|(new, old)| pivot_root(new, old)), expected.map(Err));
    change("/", MS_SHARED).unwrap();
    assert_eq!(pivot_root(c"new", c"new/old"), Err(Errno::EINVAL));
}

fn a_new_terminal_gets_the_options_of_devpts() {
    unshare();
    mount("devpts", "/dev/pts", "devpts", 0, "gid=5,mode=620").unwrap();
    let (master, mut number) = (File::open("/dev/ptmx").unwrap(), 0u32);
    sys!(SYS_ioctl, &master, TIOCGPTN, &raw mut number);
    let slave = fs::metadata(format!("/dev/pts/{number}")).unwrap();
    assert_eq!((slave.uid(), slave.gid(), slave.mode() & 0o777), (0, 5, 0o620));
}

fn a_table_that_is_over_the_limit_cannot_be_unshared() {
    const LIMIT: &str = "/proc/sys/fs/nr_open";
    sys!(SYS_dup2, 2, 100);
    let outcomes = ["64".into(), text(LIMIT).unwrap()].map(|limit: String| {
        fs::write(LIMIT, limit).unwrap();
        thread::spawn(|| try_sys!(SYS_unshare, CLONE_FILES)).join().unwrap()
    });
    assert_eq!(outcomes, [Err(Errno::EMFILE), Ok(0)]);
}

fn only_root_may_mount() {
    prepare_new_root();
    let namespace = File::open("/proc/self/ns/mnt").unwrap();
    let user = fork(|| {
        sys!(SYS_setuid, 1234);
        let outcomes = [
            bind("new", "new"),
            change("new", MS_SHARED),
            umount("new", MNT_DETACH),
            pivot_root(c"new", c"new/old"),
            try_sys!(SYS_unshare, CLONE_NEWNS).map(drop),
            try_sys!(SYS_clone, CLONE_NEWNS | SIGCHLD, 0).map(drop),
            try_sys!(SYS_setns, &namespace, 0).map(drop),
        ];
        assert_eq!(outcomes, [Err(Errno::EPERM); _]);
    });
    user.succeeds();
}
