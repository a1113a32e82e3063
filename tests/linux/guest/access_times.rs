//! Access times, as each mount asks.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, symlink};
use std::time::{SystemTime, UNIX_EPOCH};

use escrow_guest_tests::mounts::{mount, mount_info, set_flags};
use escrow_guest_tests::{Test, sys, tests};
use libc::*;

pub const TESTS: &[Test] =
    tests![each_mount_sets_them_as_it_asks, a_remount_keeps_them_unless_it_asks, o_noatime_spares_one];

fn mount_with(flags: u64) -> String {
    let dir = format!("{flags:x}");
    fs::create_dir(&dir).unwrap();
    mount("none", &dir, "tmpfs", flags, "").unwrap();
    fs::write(format!("{dir}/file"), "text").and(symlink("file", format!("{dir}/link"))).unwrap();
    dir
}

/// Whether `read` changes an access time that was this many seconds from now.
fn is_set_by<T>(read: impl Fn(&str) -> std::io::Result<T>, path: &str, seconds: i64) -> bool {
    let before = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64 + seconds;
    let (name, times) = (CString::new(path).unwrap(), [before, 0, 0, UTIME_OMIT]);
    sys!(SYS_utimensat, AT_FDCWD, &*name, &times, AT_SYMLINK_NOFOLLOW);
    read(path).unwrap();
    fs::symlink_metadata(path).unwrap().atime() != before
}

fn each_mount_sets_them_as_it_asks() {
    for (flags, options, expected) in [
        (0, "rw,relatime", [true, false, true, true]),
        (MS_NOATIME, "rw,noatime", [false; 4]),
        (MS_STRICTATIME, "rw", [true; 4]),
        (MS_NODIRATIME, "rw,nodiratime,relatime", [true, false, false, true]),
    ] {
        let dir = mount_with(flags);
        let file = |seconds| is_set_by(|path| fs::read(path), &format!("{dir}/file"), seconds);
        let listed = is_set_by(|path| fs::read_dir(path).map(Iterator::count), &dir, -100);
        let link = is_set_by(|path| fs::read_link(path), &format!("{dir}/link"), -100);
        assert_eq!([file(-100), file(1000), listed, link], expected, "{options}");
        assert_eq!(mount_info().iter().find(|line| line[4] == dir).unwrap()[5], options);
    }
}

fn a_remount_keeps_them_unless_it_asks() {
    let dir = mount_with(MS_NOATIME);
    for (flags, options) in [(MS_NODEV, "rw,nodev,noatime"), (MS_RELATIME, "rw,relatime"), (0, "rw,relatime")]
    {
        set_flags(&dir, flags).unwrap();
        assert_eq!(mount_info()[0][5], options);
    }
}

fn o_noatime_spares_one() {
    let path = mount_with(MS_STRICTATIME) + "/file";
    let read = |path: &str| File::options().read(true).custom_flags(O_NOATIME).open(path)?.read(&mut [0; 9]);
    assert!(!is_set_by(read, &path, -100));
}
