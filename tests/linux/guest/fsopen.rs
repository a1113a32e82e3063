//! Mounting by way of descriptors, and resizing a tmpfs.

use std::ffi::CStr;
use std::fs::{self, File};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, symlink};

use escrow_guest_tests::fsopen::{
    CREATE, RECONFIGURE, attach, clone_tree, command, detached_tmpfs, fsmount, fsopen, fspick, set,
};
use escrow_guest_tests::mounts::{Outcome, bind, change, mount, mount_info, mounted, tmpfs, umount};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, sys, tests, try_sys};
use libc::*;

use crate::mounts::{errno, folders, statfs, text};

pub const TESTS: &[Test] = tests![
    a_context_goes_from_options_to_a_mount_in_order,
    a_descriptor_stays_on_its_mount_when_that_is_attached,
    a_copy_of_a_tree_can_be_attached_only_while_its_descriptor_is_open,
    an_attached_tree_is_like_any_other,
    a_tree_propagates_when_it_is_attached_and_receives_nothing_before,
    move_mount_follows_links_only_when_asked,
    attributes_change_for_all_of_a_tree_or_none,
    bad_attributes_are_refused,
    a_picked_superblock_changes_for_all_its_mounts,
    a_tmpfs_grows_and_shrinks_to_what_it_holds,
    only_root_may_mount_by_descriptor,
];

fn within(tree: &OwnedFd, name: &str) -> String {
    format!("/proc/self/fd/{}/{name}", tree.as_raw_fd())
}

fn set_attributes(path: &CStr, flags: i32, [set, clear, propagation]: [u64; 3]) -> Outcome {
    try_sys!(SYS_mount_setattr, AT_FDCWD, path, flags, &[set, clear, propagation, 0], 32).map(drop)
}

fn a_context_goes_from_options_to_a_mount_in_order() {
    folders(&["a"]);
    assert_eq!(try_sys!(SYS_fsopen, c"nonsense", 0), Err(Errno::ENODEV));
    assert_eq!(command(&fsopen(c"ext4"), CREATE), Err(Errno::EINVAL));
    let context = fsopen(c"tmpfs");
    for (key, value) in [(c"source", c"mine"), (c"size", c"4k"), (c"size", c"8k"), (c"mode", c"750")] {
        set(&context, key, value).unwrap();
    }
    for (key, value) in [(c"source", c"again"), (c"nonsense", c""), (c"mode", c"7,ro"), (c"", c"1")] {
        assert_eq!(set(&context, key, value), Err(Errno::EINVAL), "{key:?}");
    }
    assert_eq!(
        (fsmount(&context, 0).err(), command(&context, RECONFIGURE)),
        (Some(Errno::EINVAL), Err(Errno::EBUSY))
    );
    command(&context, CREATE).unwrap();
    assert_eq!([command(&context, CREATE), set(&context, c"ro", c"")], [Err(Errno::EBUSY); 2]);
    let tree = fsmount(&context, MOUNT_ATTR_NOEXEC | MOUNT_ATTR_NOATIME).unwrap();
    assert_eq!(fsmount(&context, 0).err(), Some(Errno::EBUSY));
    assert_eq!(mounted(), [""; 0]);
    attach(&tree, c"a").unwrap();
    let [line] = mount_info().try_into().unwrap();
    assert_eq!([&line[5], &line[8]], ["rw,noexec,noatime", "mine"]);
    assert_eq!((statfs(c"a")[2], fs::metadata("a").unwrap().mode() & 0o777), (2, 0o750));
}

fn a_descriptor_stays_on_its_mount_when_that_is_attached() {
    folders(&["a", "b"]);
    fs::write("beside", "text").unwrap();
    let tree = detached_tmpfs();
    fs::write(within(&tree, "file"), "early").unwrap();
    assert_eq!((text(&within(&tree, "../beside")), attach(&tree, c"beside")), (None, Err(Errno::EINVAL)));
    attach(&tree, c"a").unwrap();
    assert_eq!([text("a/file"), text(&within(&tree, "../beside"))].map(Option::unwrap), ["early", "text"]);
    attach(&tree, c"b").unwrap();
    assert_eq!((mounted(), umount("b", 0)), (vec!["b".into()], Err(Errno::EBUSY)));
    drop(tree);
    umount("b", 0).unwrap();
}

fn a_copy_of_a_tree_can_be_attached_only_while_its_descriptor_is_open() {
    ["a", "a/in"].into_iter().for_each(tmpfs);
    fs::write("a/in/file", "text").unwrap();
    let [alone, whole] = [0, AT_RECURSIVE].map(|flags| clone_tree(c"a", flags).unwrap());
    assert_eq!([&alone, &whole].map(|tree| text(&within(tree, "in/file"))), [None, Some("text".into())]);
    let top = OwnedFd::from(File::open(within(&whole, "")).unwrap());
    drop(whole);
    assert_eq!((errno(fs::write(within(&top, "new"), "")), attach(&top, c"a")), (None, Err(Errno::EINVAL)));
    change("a", MS_UNBINDABLE).unwrap();
    assert_eq!(clone_tree(c"a", 0).err(), Some(Errno::EINVAL));
}

fn an_attached_tree_is_like_any_other() {
    folders(&["b", "c"]);
    ["a", "a/in"].into_iter().for_each(tmpfs);
    attach(&clone_tree(c"a", AT_RECURSIVE).unwrap(), c"b").unwrap();
    tmpfs("b/in/deep");
    bind("b/in/deep", "c").unwrap();
    assert_eq!(errno(fs::remove_dir("a/in/deep")), Some(Errno::EBUSY));
    sys!(SYS_unshare, CLONE_NEWNS);
    assert_eq!(mounted(), ["a", "a/in", "b", "b/in", "b/in/deep", "c"]);
    umount("b", MNT_DETACH).unwrap();
    assert_eq!(mounted(), ["a", "a/in", "c"]);
}

fn a_tree_propagates_when_it_is_attached_and_receives_nothing_before() {
    tmpfs("a");
    folders(&["a/in", "b", "c"]);
    change("a", MS_SHARED).and_then(|()| bind("a", "b")).unwrap();
    let peer = clone_tree(c"a", 0).unwrap();
    attach(&detached_tmpfs(), c"a/in").and_then(|()| attach(&peer, c"c")).unwrap();
    drop(peer);
    tmpfs("a/late");
    assert_eq!(mounted(), ["a", "a/in", "a/late", "b", "b/in", "b/late", "c", "c/late"]);
}

fn move_mount_follows_links_only_when_asked() {
    tmpfs("a");
    folders(&["b"]);
    symlink("a", "from").and(symlink("b", "to")).unwrap();
    let go = |flags| try_sys!(SYS_move_mount, AT_FDCWD, c"from", AT_FDCWD, c"to", flags);
    assert_eq!([MOVE_MOUNT_F_SYMLINKS, MOVE_MOUNT_T_SYMLINKS, 8].map(go), [Err(Errno::EINVAL); 3]);
    go(MOVE_MOUNT_F_SYMLINKS | MOVE_MOUNT_T_SYMLINKS).unwrap();
    assert_eq!(mounted(), ["b"]);
}

fn attributes_change_for_all_of_a_tree_or_none() {
    let flags = || [c"a", c"a/in"].map(|path| statfs(path)[10] & (ST_RDONLY | ST_NODEV | ST_NOEXEC));
    ["a", "a/in"].into_iter().for_each(tmpfs);
    set_attributes(c"a", 0, [MOUNT_ATTR_NODEV | MOUNT_ATTR_NOEXEC, 0, 0]).unwrap();
    let writer = File::create("a/in/file").unwrap();
    let protect = || set_attributes(c"a", AT_RECURSIVE, [MOUNT_ATTR_RDONLY, MOUNT_ATTR_NODEV, MS_SHARED]);
    let shared = || mount_info().iter().filter(|line| line[6].starts_with("shared:")).count();
    assert_eq!((protect(), flags(), shared()), (Err(Errno::EBUSY), [ST_NODEV | ST_NOEXEC, 0], 0));
    drop(writer);
    assert_eq!((protect(), flags(), shared()), (Ok(()), [ST_RDONLY | ST_NOEXEC, ST_RDONLY], 2));

    let tree = clone_tree(c"a", AT_RECURSIVE).unwrap();
    sys!(SYS_mount_setattr, &tree, c"", AT_EMPTY_PATH | AT_RECURSIVE, &[0, MOUNT_ATTR_RDONLY, 0, 0], 32);
    fs::write(within(&tree, "in/file"), "text").unwrap();
    assert_eq!(errno(fs::write("a/in/file", "")), Some(Errno::EROFS));
}

fn bad_attributes_are_refused() {
    tmpfs("a");
    folders(&["a/plain"]);
    for attributes in [
        [1 << 8, 0, 0],
        [1 << 40, 0, 0],
        [0, 0, MS_SHARED | MS_SLAVE],
        [MOUNT_ATTR_NOATIME, 0, 0],
        [0, MOUNT_ATTR_NOATIME, 0],
        [MOUNT_ATTR__ATIME, MOUNT_ATTR__ATIME, 0],
    ] {
        assert_eq!(set_attributes(c"a", 0, attributes), Err(Errno::EINVAL), "{attributes:x?}");
    }
    assert_eq!(set_attributes(c"a/plain", 0, [MOUNT_ATTR_NODEV, 0, 0]), Err(Errno::EINVAL));
    let with_len = |len| try_sys!(SYS_mount_setattr, AT_FDCWD, c"a", 0, &[0u64, 0, 0, 0, 0, 1], len);
    assert_eq!([24, 40, 48].map(with_len), [Err(Errno::EINVAL), Ok(0), Err(Errno::E2BIG)]);
}

fn a_picked_superblock_changes_for_all_its_mounts() {
    tmpfs("a");
    folders(&["a/plain", "b"]);
    bind("a", "b").unwrap();
    assert_eq!(fspick(c"a/plain").err(), Some(Errno::EINVAL));
    let context = fspick(c"a").unwrap();
    umount("a", 0).unwrap();
    let refusal_after = |context: &OwnedFd, key, value| {
        set(context, key, value).and_then(|()| command(context, RECONFIGURE)).unwrap();
        errno(fs::write("b/file", ""))
    };
    assert_eq!(refusal_after(&context, c"ro", c""), Some(Errno::EROFS));
    assert_eq!(refusal_after(&fspick(c"b").unwrap(), c"size", c"8k"), Some(Errno::EROFS));
    assert_eq!(refusal_after(&context, c"rw", c""), None);
    assert_eq!(statfs(c"b")[2], 2);
}

fn a_tmpfs_grows_and_shrinks_to_what_it_holds() {
    folders(&["a"]);
    mount("none", "a", "tmpfs", 0, "size=8k,nr_inodes=9").unwrap();
    let resize = |data| mount("", "a", "", MS_REMOUNT, data);
    let fill = |pages: usize| errno(fs::write("a/file", vec![1; pages << 12]));
    assert_eq!((fill(3), resize("size=16k"), fill(4)), (Some(Errno::ENOSPC), Ok(()), None));
    assert_eq!((resize("size=12k"), statfs(c"a")[2..6].to_vec()), (Err(Errno::EINVAL), vec![4, 0, 0, 9]));
    assert_eq!(
        (fill(5), fill(1), resize("size=4k"), fill(2)),
        (Some(Errno::ENOSPC), None, Ok(()), Some(Errno::ENOSPC))
    );

    resize("nr_inodes=20").unwrap();
    assert!(mount_info()[0][9].starts_with("rw,size=4k,nr_inodes=20"));
    let made = (0..30).take_while(|name| File::create(format!("a/{name}")).is_ok()).count();
    assert!((18..20).contains(&made), "{made}");
    assert_eq!(
        (errno(fs::hard_link("a/0", "a/link")), resize("nr_inodes=9")),
        (Some(Errno::ENOSPC), Err(Errno::EINVAL))
    );
}

fn only_root_may_mount_by_descriptor() {
    tmpfs("a");
    let (tree, context) = (detached_tmpfs(), fsopen(c"tmpfs"));
    sys!(SYS_setuid, 65534);
    let outcomes = [
        try_sys!(SYS_fsopen, c"tmpfs", 0).map(drop),
        command(&context, CREATE),
        fsmount(&context, 0).map(drop),
        fspick(c"a").map(drop),
        clone_tree(c"a", 0).map(drop),
        attach(&tree, c"a"),
        set_attributes(c"a", 0, [MOUNT_ATTR_RDONLY, 0, 0]),
    ];
    assert_eq!(outcomes, [Err(Errno::EPERM); 7]);
    let path = sys!(SYS_open_tree, AT_FDCWD, c"a", OPEN_TREE_CLOEXEC);
    assert_eq!([F_GETFD, F_GETFL].map(|what| sys!(SYS_fcntl, path, what) as i32), [FD_CLOEXEC, O_PATH]);
}
