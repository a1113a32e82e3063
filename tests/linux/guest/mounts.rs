//! Bind mounts, flags, options, moves and unmounts.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::process::Command;

use escrow_guest_tests::mounts::{bind, change, mount, mount_info, mounted, set_flags, tmpfs, umount};
use escrow_guest_tests::sys::{Errno, errno_of};
use escrow_guest_tests::{Test, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_bind_shows_the_same_files_on_another_mount,
    only_a_recursive_bind_takes_the_mounts_below,
    a_bind_of_a_file_covers_one_name,
    dot_dot_leaves_a_bind_by_its_mount_point,
    a_read_only_bind_refuses_every_change,
    flags_belong_to_one_mount,
    a_remount_changes_the_superblock_unless_a_file_is_open_for_writing,
    options_are_honoured_or_refused,
    hidepid_hides_the_processes_of_other_users,
    a_mount_point_is_busy_but_its_parent_can_move,
    a_move_takes_the_mounts_below_and_makes_no_loop,
    mounts_stack_and_leave_from_the_top,
    a_lazy_unmount_leaves_open_files_working,
    folders_and_files_of_proc_can_be_mounted_on,
    a_disk_that_is_mounted_twice_has_one_superblock,
    mountinfo_and_statx_agree,
];

pub fn errno<T>(outcome: io::Result<T>) -> Option<Errno> {
    outcome.err().map(errno_of)
}

pub fn text(path: &str) -> Option<String> {
    fs::read_to_string(path).ok()
}

pub fn folders(names: &[&str]) {
    names.iter().for_each(|name| fs::create_dir_all(name).unwrap());
}

/// `a/file`, which also shows as `b/file`.
fn a_bound_to_b() {
    folders(&["a", "b"]);
    fs::write("a/file", "text").unwrap();
    bind("a", "b").unwrap();
}

fn a_bind_shows_the_same_files_on_another_mount() {
    a_bound_to_b();
    let identity = |path| fs::metadata(path).map(|it| (it.dev(), it.ino())).unwrap();
    assert_eq!(identity("a/file"), identity("b/file"));
    fs::write("b/new", "new").unwrap();
    assert_eq!(text("a/new").unwrap(), "new");
    assert_eq!(
        [fs::rename("a/new", "b/x"), fs::hard_link("a/new", "b/x")].map(errno),
        [Some(Errno::EXDEV); 2]
    );
    assert_eq!([bind("a", "a/file"), bind("a/file", "a")], [Err(Errno::ENOTDIR); 2]);
    assert_eq!([bind("", "b"), bind("none", "b")], [Err(Errno::EINVAL), Err(Errno::ENOENT)]);
    umount("b", 0).unwrap();
    assert_eq!((text("b/file"), umount("b", 0)), (None, Err(Errno::EINVAL)));
}

fn only_a_recursive_bind_takes_the_mounts_below() {
    folders(&["a", "b", "c"]);
    ["a/in", "a/in/deep", "a/secret", "beside"].into_iter().for_each(tmpfs);
    change("a/secret", MS_UNBINDABLE).unwrap();
    bind("a", "b").and_then(|()| mount("a", "c", "", MS_BIND | MS_REC, "")).unwrap();
    assert_eq!(mounted(), ["a/in", "a/in/deep", "a/secret", "b", "beside", "c", "c/in", "c/in/deep"]);
    assert_eq!(bind("a/secret", "b"), Err(Errno::EINVAL));
}

fn a_bind_of_a_file_covers_one_name() {
    fs::write("source", "new").and(fs::write("target", "old")).and(fs::hard_link("target", "link")).unwrap();
    bind("source", "target").unwrap();
    assert_eq!(["target", "link"].map(|path| text(path).unwrap()), ["new", "old"]);
    let changes = [fs::remove_file("target"), fs::rename("target", "x")];
    assert_eq!(changes.map(errno), [Some(Errno::EBUSY); 2]);
    let file = File::open("target").unwrap();
    let shown = fs::read_link(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file))).unwrap();
    assert!(shown.ends_with("target"), "{shown:?}");
    fs::remove_file("source").unwrap();
    assert_eq!(text("target").unwrap(), "new");
    assert!(mount_info()[0][3].ends_with("/source//deleted"));
    umount("target", MNT_DETACH).unwrap();
}

fn dot_dot_leaves_a_bind_by_its_mount_point() {
    folders(&["a/sub/deep", "under/b"]);
    fs::write("under/mark", "").unwrap();
    bind("a", "under/b").unwrap();
    let top = std::env::current_dir().unwrap();
    std::env::set_current_dir("under/b/sub/deep").unwrap();
    assert_eq!(std::env::current_dir().unwrap(), top.join("under/b/sub/deep"));
    assert!(text("../../../mark").is_some());
    fs::rename(top.join("a/sub"), top.join("escaped")).unwrap();
    assert_eq!(errno(fs::metadata("../..")), Some(Errno::ENOENT));
}

fn a_read_only_bind_refuses_every_change() {
    a_bound_to_b();
    fs::create_dir("a/dir").unwrap();
    sys!(SYS_mknod, c"a/null", S_IFCHR | 0o666, 0x103);
    set_flags("b", MS_RDONLY).unwrap();
    let reader = File::open("b/file").unwrap();
    let outcomes = [
        try_sys!(SYS_open, c"b/file", O_WRONLY),
        try_sys!(SYS_open, c"b/file", O_RDONLY | O_TRUNC),
        try_sys!(SYS_open, c"b/new", O_CREAT, 0o644),
        try_sys!(SYS_open, c"b", O_TMPFILE | O_WRONLY, 0o644),
        try_sys!(SYS_mkdir, c"b/new", 0o755),
        try_sys!(SYS_symlink, c"file", c"b/new"),
        try_sys!(SYS_link, c"b/file", c"b/new"),
        try_sys!(SYS_rename, c"b/file", c"b/new"),
        try_sys!(SYS_unlink, c"b/file"),
        try_sys!(SYS_rmdir, c"b/dir"),
        try_sys!(SYS_truncate, c"b/file", 0),
        try_sys!(SYS_chmod, c"b/file", 0),
        try_sys!(SYS_fchown, &reader, 1, 1),
        try_sys!(SYS_utimes, c"b/file", 0),
        try_sys!(SYS_setxattr, c"b/file", c"user.a", c"1", 1, 0),
        try_sys!(SYS_access, c"b/file", W_OK),
    ];
    assert_eq!(outcomes, [Err(Errno::EROFS); _]);
    assert_eq!(errno(fs::create_dir("b/dir")), Some(Errno::EEXIST));
    fs::write("b/null", "a device is not on the mount").and(fs::write("a/file", "changed")).unwrap();
    set_flags("b", 0).unwrap();
    fs::write("b/new", "").unwrap();
}

fn flags_belong_to_one_mount() {
    a_bound_to_b();
    fs::copy("/usr/bin/id", "a/id").and(symlink("file", "a/link")).unwrap();
    sys!(SYS_chown, c"a/id", 1234, 0);
    fs::set_permissions("a/id", PermissionsExt::from_mode(0o4755)).unwrap();
    sys!(SYS_mknod, c"a/null", S_IFCHR | 0o666, 0x103);
    let user =
        |dir| Command::new(format!("{dir}/id")).arg("-u").output().map(|it| it.stdout).map_err(errno_of);
    let uses = |dir| {
        let opens = ["null", "link"].map(|name| errno(File::open(format!("{dir}/{name}"))));
        (user(dir), opens)
    };
    set_flags("b", MS_NOSUID | MS_NODEV).unwrap();
    assert_eq!(uses("b"), (Ok(b"0\n".into()), [Some(Errno::EACCES), None]));
    set_flags("b", MS_NOEXEC | MS_NOSYMFOLLOW).unwrap();
    assert_eq!(uses("b"), (Err(Errno::EACCES), [None, Some(Errno::ELOOP)]));
    let program = File::open("b/id").unwrap();
    assert_eq!(try_sys!(SYS_mmap, 0, 4096, PROT_EXEC, MAP_PRIVATE, &program, 0), Err(Errno::EPERM));
    assert_eq!(try_sys!(SYS_access, c"b/id", X_OK), Err(Errno::EACCES));
    assert_eq!(uses("a"), (Ok(b"1234\n".into()), [None, None]));
    folders(&["c"]);
    bind("b", "c").unwrap();
    assert_eq!(statfs(c"c")[10] & (ST_NOEXEC | ST_NOSUID), ST_NOEXEC);
}

pub fn statfs(path: &std::ffi::CStr) -> [u64; 15] {
    let mut words = [0; 15];
    sys!(SYS_statfs, path, words.as_mut_ptr());
    words
}

fn a_remount_changes_the_superblock_unless_a_file_is_open_for_writing() {
    tmpfs("a");
    a_bound_to_b();
    let writer = File::create("b/file").unwrap();
    assert_eq!([change("a", MS_REMOUNT | MS_RDONLY), set_flags("b", MS_RDONLY)], [Err(Errno::EBUSY); 2]);
    set_flags("a", MS_RDONLY).unwrap();
    drop(writer);
    let _reader = sys!(SYS_open, c"b/lock", O_CREAT | O_RDONLY, 0o644);
    change("a", MS_REMOUNT | MS_RDONLY).unwrap();
    assert_eq!(errno(fs::write("b/file", "")), Some(Errno::EROFS));
    let line = &mount_info()[1];
    assert_eq!([&line[5][..2], &line[9][..2]], ["rw", "ro"]);
    change("a", MS_REMOUNT).unwrap();
    fs::write("b/file", "").unwrap();
    assert_eq!([change("a/file", MS_REMOUNT), set_flags(".", 0)], [Err(Errno::EINVAL); 2]);
}

fn options_are_honoured_or_refused() {
    folders(&["a", "b"]);
    for (kind, data) in
        [("tmpfs", "nonsense"), ("tmpfs", "size=1x"), ("tmpfs", "mode=9"), ("proc", "nonsense")]
    {
        assert_eq!(mount("none", "a", kind, 0, data), Err(Errno::EINVAL), "{kind} {data}");
    }
    assert_eq!(mount("none", "a", "nonsense", 0, ""), Err(Errno::ENODEV));
    mount("none", "a", "tmpfs", 0, "size=8k,nr_inodes=5,mode=750,uid=12,gid=34").unwrap();
    let root = fs::metadata("a").unwrap();
    assert_eq!((root.mode() & 0o7777, root.uid(), root.gid()), (0o750, 12, 34));
    assert_eq!((statfs(c"a")[2], statfs(c"a")[5]), (2, 5));
    assert_eq!(errno(fs::write("a/file", [1; 9000])), Some(Errno::ENOSPC));
    assert!(mount_info()[0][9].starts_with("rw,size=8k,nr_inodes=5,mode=750,uid=12,gid=34"));
    mount("", "a", "", MS_REMOUNT, "size=8k").unwrap();
    assert_eq!(mount("", "a", "", MS_REMOUNT, "nonsense"), Err(Errno::EINVAL));
    mount("none", "b", "tmpfs", 0, "ro").unwrap();
    assert_eq!(errno(fs::write("b/file", "")), Some(Errno::EROFS));
}

fn hidepid_hides_the_processes_of_other_users() {
    folders(&["proc"]);
    mount("proc", "proc", "proc", 0, "hidepid=2").unwrap();
    assert_eq!(mount_info()[0][9], "rw,hidepid=invisible");
    let sees_init = |proc: &str| {
        let is_listed = fs::read_dir(proc).unwrap().any(|entry| entry.unwrap().file_name() == "1");
        (is_listed, text(&format!("{proc}/1/stat")).is_some())
    };
    assert_eq!(sees_init("proc"), (true, true));
    sys!(SYS_setgid, 1234);
    sys!(SYS_setuid, 1234);
    assert_eq!([sees_init("proc"), sees_init("/proc")], [(false, false), (true, true)]);
    assert!(text("proc/self/stat").is_some());
}

fn a_mount_point_is_busy_but_its_parent_can_move() {
    tmpfs("parent/point");
    folders(&["empty", "alias"]);
    bind("parent", "alias").unwrap();
    let changes = [
        fs::remove_dir("parent/point"),
        fs::rename("parent/point", "moved"),
        fs::rename("empty", "parent/point"),
        fs::remove_dir("alias/point"),
        fs::rename("alias/point", "alias/moved"),
    ];
    assert_eq!(changes.map(errno), [Some(Errno::EBUSY); _]);
    fs::rename("parent", "renamed").unwrap();
    assert_eq!(mounted(), ["alias", "renamed/point"]);
}

fn a_move_takes_the_mounts_below_and_makes_no_loop() {
    ["a", "a/in"].into_iter().for_each(tmpfs);
    folders(&["b", "a/dir"]);
    let move_mount = |from, to| mount(from, to, "", MS_MOVE, "");
    assert_eq!([move_mount("a", "a/in"), move_mount("a/dir", "b")], [Err(Errno::ELOOP), Err(Errno::EINVAL)]);
    let file = File::create("a/in/file").unwrap();
    move_mount("a", "b").unwrap();
    (&file).write_all(b"text").unwrap();
    assert_eq!((mounted(), text("b/in/file").unwrap()), (vec!["b".into(), "b/in".into()], "text".into()));
    change("b", MS_SHARED).unwrap();
    assert_eq!(move_mount("b/in", "a"), Err(Errno::EINVAL));
}

fn mounts_stack_and_leave_from_the_top() {
    for layer in ["1", "2", "3"] {
        tmpfs("a");
        fs::write("a/layer", layer).unwrap();
    }
    folders(&["a/dir"]);
    assert!(fs::exists("a/dir/../../a/layer").unwrap());
    symlink("a", "link").unwrap();
    assert_eq!([umount("link", UMOUNT_NOFOLLOW), umount("a", 0x100)], [Err(Errno::EINVAL); 2]);
    for layer in ["3", "2", "1"] {
        assert_eq!(text("a/layer").unwrap(), layer);
        umount("link", 0).unwrap();
    }
}

fn a_lazy_unmount_leaves_open_files_working() {
    ["a", "a/in"].into_iter().for_each(tmpfs);
    fs::write("a/in/below", "").unwrap();
    let (dir, file) = (File::open("a").unwrap(), File::create("a/in/file").unwrap());
    assert_eq!([umount("a", 0), umount("a/in", MNT_FORCE)], [Err(Errno::EBUSY); 2]);
    umount("a", MNT_DETACH).unwrap();
    assert_eq!(mounted(), [""; 0]);
    (&file).write_all(b"text").unwrap();
    sys!(SYS_fchdir, &dir);
    fs::write("../new", "the top is its own parent").unwrap();
    assert_eq!((text("new").is_some(), text("in/below")), (true, None));
    assert_eq!([mount("none", "in", "tmpfs", 0, ""), umount(".", 0)].map(|it| it.is_err()), [true; 2]);
}

fn folders_and_files_of_proc_can_be_mounted_on() {
    folders(&["proc"]);
    fs::write("fake", "fake").unwrap();
    mount("proc", "proc", "proc", 0, "").and_then(|()| bind("fake", "proc/version")).unwrap();
    bind("proc/sys", "proc/sys").and_then(|()| set_flags("proc/sys", MS_RDONLY)).unwrap();
    tmpfs("proc/sys/kernel/random");
    fs::write("proc/sys/kernel/random/new", "").unwrap();
    assert_eq!(text("proc/sys/kernel/random/../../../version").unwrap(), "fake");
    assert_ne!(text("/proc/version").unwrap(), "fake");
    assert_eq!(errno(fs::write("proc/sys/vm/drop_caches", "1")), Some(Errno::EROFS));
    assert_eq!(mounted(), ["proc", "proc/sys", "proc/sys/kernel/random", "proc/version"]);
}

fn a_disk_that_is_mounted_twice_has_one_superblock() {
    folders(&["again"]);
    assert_eq!(mount("/dev/vda", "again", "ext4", MS_RDONLY, ""), Err(Errno::EBUSY));
    let with_null = [(0, c"ext4".as_ptr().addr()), (c"/dev/vda".as_ptr().addr(), 0)];
    assert_eq!(
        with_null.map(|(source, kind)| try_sys!(SYS_mount, source, c"again", kind)),
        [Err(Errno::EINVAL); 2]
    );
    mount("/dev/vda", "again", "ext4", 0, "errors=remount-ro").unwrap();
    assert_eq!(mount("/dev/vda", "again", "ext4", 0, ""), Err(Errno::EBUSY));
    fs::write("file", "text").unwrap();
    assert_eq!(text(&format!("again{}/file", std::env::current_dir().unwrap().display())).unwrap(), "text");
    umount("again", 0).unwrap();
    fs::write("file", "the disk is still open").unwrap();
}

fn mountinfo_and_statx_agree() {
    tmpfs("a b");
    folders(&["a b/dir", "a b/bound"]);
    bind("a b/dir", "a b/bound").unwrap();
    let statx = |path: &std::ffi::CStr| {
        let mut words = [0u64; 32];
        sys!(SYS_statx, AT_FDCWD, path, 0, STATX_MNT_ID, words.as_mut_ptr());
        (words[18].to_string(), words[1] & STATX_ATTR_MOUNT_ROOT as u64 != 0)
    };
    let [outer, inner] = mount_info().try_into().unwrap();
    assert_eq!([&outer[3..5], &inner[3..5]], [["/", r"a\040b"], ["/dir", r"a\040b/bound"]]);
    assert_eq!((&inner[1..3], &inner[6..9]), (&[&*outer[0], &outer[2]].map(String::from)[..], &outer[6..9]));
    assert_eq!(outer[6..9], ["-", "tmpfs", "none"]);
    let expected = [(outer[1].clone(), false), (outer[0].clone(), false), (inner[0].clone(), true)];
    assert_eq!([c".", c"a b/dir", c"a b/bound"].map(statx), expected);
}
