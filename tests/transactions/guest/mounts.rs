//! Mounts and mount namespaces inside transactions. `vfs/tests` has the conflicts, case by case.

use std::fs::{self, File};
use std::process::Command;
use std::thread;

use escrow_guest_tests::fsopen::{CREATE, attach, clone_tree, command, fsmount, fsopen, set};
use escrow_guest_tests::handles::{handle_of, open_handle};
use escrow_guest_tests::mounts::{bind, mount, mounted, set_flags, tmpfs, umount};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, sys, tests};
use libc::*;
use libtx::{MountAction, raw};

use crate::support::{PAGE, PLAIN, aborted, await_waiter, committed, exists, names, open, read, write};

pub const TESTS: &[Test] = tests![
    a_mount_on_a_new_folder_is_hidden_until_the_commit,
    an_outsider_s_mount_waits_only_for_a_transaction_that_went_that_way,
    what_members_have_closed_keeps_no_mount_busy,
    an_outsider_s_open_file_does,
    an_abort_takes_a_thread_back_to_the_namespace_and_directory_that_it_shared,
    pivot_root_moves_outsiders_at_the_commit,
    the_list_has_each_net_change,
    a_link_of_proc_cannot_be_mounted_on,
    a_handle_finds_only_what_the_caller_s_version_has,
    an_abort_leaves_a_tree_detached_and_a_context_unused,
    each_party_has_the_size_of_tmpfs_that_it_sees,
];

fn a_mount_on_a_new_folder_is_hidden_until_the_commit() {
    fs::create_dir("source").unwrap();
    let outsider = Outsider::start();
    let install = || {
        fs::create_dir("target").unwrap();
        bind("source", "target").unwrap();
        write("target/file", "text");
        assert_eq!((mounted(), read("source/file")), (vec!["target".into()], "text".into()));
        assert!(
            outsider.ask(|| mounted().is_empty() && names(".") == ["source"] && names("source").is_empty())
        );
    };
    aborted(PLAIN, install);
    committed(PLAIN, install);
    assert!(outsider.ask(|| mounted() == ["target"] && exists("target/file")));
}

fn an_outsider_s_mount_waits_only_for_a_transaction_that_went_that_way() {
    fs::create_dir("used").and(fs::create_dir("unused")).unwrap();
    let outsider = Outsider::start();
    committed(PLAIN, || {
        write("used/file", "text");
        outsider.run(|| mount("none", "unused", "tmpfs", 0, "").unwrap());
        outsider.begin(|| mount("none", "used", "tmpfs", 0, "").unwrap());
        await_waiter(&outsider);
        assert!(exists("used/file"));
    });
    outsider.finish();
    assert_eq!((mounted().len(), exists("used/file")), (2, false));
}

fn what_members_have_closed_keeps_no_mount_busy() {
    tmpfs("old");
    committed(PLAIN, || {
        tmpfs("new");
        for dir in ["old", "new"] {
            let script = format!("cp /bin/true {dir} && cd {dir} && ./true >out && ls | cat >>out");
            assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
            let file = open(&format!("{dir}/out"));
            sys!(SYS_flock, &file, LOCK_EX);
            sys!(SYS_fcntl, &file, F_SETFL, O_APPEND);
            let mapped = sys!(SYS_mmap, 0, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, &file, 0);
            drop(file);
            assert_eq!(umount(dir, 0), Err(Errno::EBUSY));
            sys!(SYS_munmap, mapped, PAGE);
            std::env::set_current_dir(dir).and_then(|()| std::env::set_current_dir("..")).unwrap();
            umount(dir, 0).unwrap();
        }
    });
    assert_eq!(mounted(), [""; 0]);
}

fn an_outsider_s_open_file_does() {
    tmpfs("a");
    let outsider = Outsider::start();
    outsider.run(|| std::mem::forget(File::create("a/file").unwrap()));
    committed(PLAIN, || {
        assert_eq!([umount("a", 0), set_flags("a", MS_RDONLY)], [Err(Errno::EBUSY); 2]);
        umount("a", MNT_DETACH).unwrap();
        assert!(outsider.ask(|| exists("a/file")));
    });
    assert!(!outsider.ask(|| exists("a/file")));
}

fn an_abort_takes_a_thread_back_to_the_namespace_and_directory_that_it_shared() {
    fs::create_dir("dir").unwrap();
    let namespace = || fs::read_link("/proc/thread-self/ns/mnt").unwrap();
    let before = namespace();
    thread::scope(|scope| {
        scope.spawn(|| {
            raw::xbegin(libtx::Flags::NO_USER_ROLLBACK).unwrap();
            sys!(SYS_unshare, CLONE_NEWNS);
            assert_ne!(namespace(), before);
            raw::xabort(true).unwrap();
            assert_eq!(namespace(), before);
            sys!(SYS_chdir, c"dir");
        });
    });
    assert!(std::env::current_dir().unwrap().ends_with("dir"));
}

fn pivot_root_moves_outsiders_at_the_commit() {
    sys!(SYS_unshare, CLONE_NEWNS);
    tmpfs("new");
    write("new/mark", "");
    let outsider = Outsider::start();
    let pivot = || {
        sys!(SYS_pivot_root, c"new", c"new");
        assert!(exists("/mark") && !outsider.ask(|| exists("/mark")));
    };
    aborted(PLAIN, pivot);
    assert!(!exists("/mark"));
    committed(PLAIN, pivot);
    assert!(outsider.ask(|| exists("/mark")));
}

fn the_list_has_each_net_change() {
    ["flagged", "gone"].into_iter().for_each(tmpfs);
    fs::create_dir("flagged/dir").and(fs::create_dir("bound")).unwrap();
    aborted(PLAIN, || {
        bind("flagged/dir", "bound").and_then(|()| set_flags("flagged", MS_RDONLY)).unwrap();
        umount("gone", 0).and_then(|()| bind("bound", "gone")).and_then(|()| umount("gone", 0)).unwrap();
        let (here, changes) = (std::env::current_dir().unwrap(), raw::mount_changes().unwrap());
        let listed =
            changes.iter().map(|it| (it.action, it.path.strip_prefix(&here).unwrap().to_str().unwrap()));
        let expected = [
            (MountAction::Mounted, "bound"),
            (MountAction::Remounted, "flagged"),
            (MountAction::Unmounted, "gone"),
        ];
        assert_eq!(listed.collect::<Vec<_>>(), expected);
        assert_eq!((&*changes[0].fs_type, &*changes[0].source), ("tmpfs", "none"));
        assert_eq!((changes[0].root.to_str(), &*changes[1].options), (Some("/dir"), "ro,relatime"));
    });
}

fn listed() -> Vec<(MountAction, String)> {
    let here = std::env::current_dir().unwrap();
    let changes = raw::mount_changes().unwrap().into_iter();
    changes.map(|it| (it.action, it.path.strip_prefix(&here).unwrap().display().to_string())).collect()
}

fn an_abort_leaves_a_tree_detached_and_a_context_unused() {
    ["a", "a/in"].into_iter().for_each(tmpfs);
    fs::create_dir("b").and(fs::create_dir("c")).unwrap();
    write("a/in/file", "text");
    let (outsider, tree, context) =
        (Outsider::start(), clone_tree(c"a", AT_RECURSIVE).unwrap(), fsopen(c"tmpfs"));
    let work = || {
        set(&context, c"source", c"once").and_then(|()| command(&context, CREATE)).unwrap();
        let _never_attached = clone_tree(c"a", 0).unwrap();
        attach(&tree, c"b").and_then(|()| attach(&fsmount(&context, 0)?, c"c")).unwrap();
        assert_eq!(listed(), ["b", "b/in", "c"].map(|path| (MountAction::Mounted, path.into())));
        assert!(exists("b/in/file") && outsider.ask(|| mounted() == ["a", "a/in"]));
    };
    aborted(PLAIN, work);
    committed(PLAIN, work);
    drop(tree);
    assert!(outsider.ask(|| mounted() == ["a", "a/in", "b", "b/in", "c"] && exists("b/in/file")));
}

fn each_party_has_the_size_of_tmpfs_that_it_sees() {
    fs::create_dir("a").unwrap();
    mount("none", "a", "tmpfs", 0, "size=4k,nr_inodes=9").unwrap();
    let (outsider, fits) = (Outsider::start(), |name| fs::write(name, [1; 2 * PAGE]).is_ok());
    let grow = || {
        mount("", "a", "", MS_REMOUNT, "size=1m").unwrap();
        assert_eq!(listed(), [(MountAction::Remounted, "a".into())]);
        assert!(!outsider.ask(move || fits("a/theirs")) && fits("a/own"));
    };
    aborted(PLAIN, grow);
    assert!(!fits("a/theirs"));
    committed(PLAIN, grow);
    assert!(outsider.ask(move || fits("a/theirs")));
}

fn a_handle_finds_only_what_the_caller_s_version_has() {
    tmpfs("a");
    std::env::set_current_dir("a").unwrap();
    write("old", "text");
    let (outsider, old) = (Outsider::start(), handle_of(c"old", 0));
    aborted(PLAIN, || {
        write("new", "text");
        fs::remove_file("old").unwrap();
        let new = handle_of(c"new", 0);
        let refusals = move || [old, new].map(|handle| open_handle(&handle, O_RDONLY).err());
        assert_eq!(refusals(), [Some(Errno::ESTALE), None]);
        assert!(outsider.ask(move || refusals() == [None, Some(Errno::ESTALE)]));
    });
}

/// Linux 6.1 allows it, so this is not among the tests that run there.
fn a_link_of_proc_cannot_be_mounted_on() {
    let file = clone_tree(c"/etc/passwd", 0).unwrap();
    assert_eq!(
        [c"/proc/self/fd/1", c"/proc/self/stat"].map(|at| attach(&file, at)),
        [Err(Errno::ENOENT), Ok(())]
    );
    umount("/proc/self/stat", MNT_DETACH).unwrap();
}
