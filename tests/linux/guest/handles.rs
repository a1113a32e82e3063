//! `name_to_handle_at` and `open_by_handle_at`.

use std::ffi::CStr;
use std::fs;
use std::io::read_to_string;
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;

use escrow_guest_tests::handles::{Handle, handle_of, open_handle};
use escrow_guest_tests::mounts::{bind, mount_info, tmpfs};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, sys, tests, try_sys};
use libc::*;

use crate::mounts::{folders, text};

pub const TESTS: &[Test] = tests![
    a_handle_tells_files_apart_and_names_the_mount,
    a_handle_follows_its_file_until_that_is_removed,
    a_handle_is_opened_as_the_flags_and_rights_say,
];

fn read(handle: &Handle) -> Result<String, Errno> {
    open_handle(handle, O_RDONLY).map(|file| read_to_string(file).unwrap())
}

fn a_handle_tells_files_apart_and_names_the_mount() {
    fs::write("file", "").and(fs::hard_link("file", "same")).and(symlink("file", "link")).unwrap();
    let first = handle_of(c"file", 0);
    assert_eq!([handle_of(c"same", 0), handle_of(c"link", AT_SYMLINK_FOLLOW)], [first; 2]);
    assert_ne!(handle_of(c"link", 0), first);

    let ask = |path: &CStr, room: u32| {
        let (mut handle, mut mount_id) = ([room; 34], [0u32]);
        let outcome =
            try_sys!(SYS_name_to_handle_at, AT_FDCWD, path, handle.as_mut_ptr(), mount_id.as_mut_ptr());
        (outcome, handle[0], mount_id[0].to_string())
    };
    tmpfs("a");
    let (outcome, needed, mount_id) = ask(c"a", 0);
    assert_eq!((outcome, &mount_id), (Err(Errno::EOVERFLOW), &mount_info()[0][0]));
    let outcomes = [ask(c"a", needed).0, ask(c"a", 129).0, ask(c"/proc/self", 128).0];
    assert_eq!(outcomes, [Ok(0), Err(Errno::EINVAL), Err(Errno::EOPNOTSUPP)]);
}

fn a_handle_follows_its_file_until_that_is_removed() {
    // A small mount keeps the searches short.
    folders(&["disk"]);
    bind("disk", "disk").unwrap();
    tmpfs("memory");
    for place in ["disk", "../memory"] {
        std::env::set_current_dir(place).unwrap();
        folders(&["a/b", "c"]);
        fs::write("a/b/file", "text").unwrap();
        let [file, dir] = [c"a/b/file", c"a/b"].map(|path| handle_of(path, 0));
        fs::rename("a", "c/moved").unwrap();
        for _ in 0..2 {
            assert_eq!(read(&file).unwrap(), "text");
            let dir = open_handle(&dir, O_DIRECTORY).unwrap();
            assert_eq!(
                text(&format!("/proc/self/fd/{}/../../moved/b/file", dir.as_raw_fd())).unwrap(),
                "text"
            );
            drop(dir);
            sys!(SYS_sync);
            fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
        }
        fs::hard_link("c/moved/b/file", "link").and(fs::remove_dir_all("c")).unwrap();
        assert_eq!(read(&file).unwrap(), "text");
        fs::remove_file("link").unwrap();
        sys!(SYS_sync);
        (0..9).for_each(|name| fs::write(name.to_string(), "it may have the same number").unwrap());
        assert_eq!([read(&file), read(&dir)], [Err(Errno::ESTALE), Err(Errno::ESTALE)]);
    }
}

fn a_handle_is_opened_as_the_flags_and_rights_say() {
    fs::write("file", "text").and(symlink("file", "link")).unwrap();
    let [file, link] = [c"file", c"link"].map(|path| handle_of(path, 0));
    let refusals = [open_handle(&link, O_RDONLY), open_handle(&link, O_PATH), open_handle(&[0; 6], O_RDONLY)];
    assert_eq!(refusals.map(Result::err), [Some(Errno::ELOOP), None, Some(Errno::EINVAL)]);
    open_handle(&file, O_WRONLY | O_TRUNC).unwrap();
    assert_eq!(text("file").unwrap(), "");
    sys!(SYS_setuid, 65534);
    assert_eq!(read(&file), Err(Errno::EPERM));
}
