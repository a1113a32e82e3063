//! Calls on memory and file systems that few programs make.

use std::ffi::CStr;
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::id as pid;

use escrow_guest_tests::mounts::mount;
use escrow_guest_tests::sys::{Errno, is_newer_than_linux};
use escrow_guest_tests::{Test, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    remap_file_pages_reorders_a_shared_mapping,
    advice_pages_out_a_file_and_loses_nothing,
    a_memory_policy_is_checked_and_inherited,
    sysfs_numbers_the_types_of_file_system,
    ustat_finds_a_file_system_by_its_device,
    attributes_can_be_named_from_a_directory,
];

const PAGE: usize = 4096;

/// Maps a file of two pages, of ones and of twos.
fn two_pages(flags: i32) -> usize {
    fs::write("file", [[1; PAGE], [2; PAGE]].concat()).unwrap();
    let file = File::options().read(true).write(true).open("file").unwrap();
    sys!(SYS_mmap, 0, 2 * PAGE, PROT_READ | PROT_WRITE, flags, &file, 0)
}

fn first_bytes(start: usize) -> [u8; 2] {
    // SAFETY: the two pages are mapped.
    [start, start + PAGE].map(|address| unsafe { (address as *const u8).read_volatile() })
}

fn remap_file_pages_reorders_a_shared_mapping() {
    let (private, start) = (two_pages(MAP_PRIVATE), two_pages(MAP_SHARED));
    assert_eq!(first_bytes(start), [1, 2]);
    sys!(SYS_remap_file_pages, start, PAGE, 0, 1, 0);
    sys!(SYS_remap_file_pages, start + PAGE, PAGE, 0, 0, 0);
    assert_eq!(first_bytes(start), [2, 1]);
    assert_eq!(try_sys!(SYS_remap_file_pages, private, PAGE, 0, 1, 0), Err(Errno::EINVAL));
}

fn advice_pages_out_a_file_and_loses_nothing() {
    let (start, own) = (two_pages(MAP_PRIVATE), sys!(SYS_pidfd_open, pid(), 0));
    // SAFETY: the page is mapped, and writable.
    unsafe { (start as *mut u8).write_volatile(3) };
    assert_eq!(first_bytes(start), [3, 2]);
    let advise =
        |advice: i32| try_sys!(SYS_process_madvise, own, &[start, PAGE, start + PAGE, PAGE], 2, advice, 0);
    assert_eq!([MADV_COLD, MADV_PAGEOUT, 999].map(advise), [Ok(2 * PAGE), Ok(2 * PAGE), Err(Errno::EINVAL)]);
    assert_eq!(first_bytes(start), [3, 2]);
    sys!(SYS_mlock, start, PAGE);
    assert_eq!(advise(MADV_PAGEOUT), Err(Errno::EINVAL));
}

fn a_memory_policy_is_checked_and_inherited() {
    const NODE_AT_ADDRESS: u32 = 3;
    let set = |mode: i32, nodes: u64| try_sys!(SYS_set_mempolicy, mode, &[nodes], 65);
    let get = |address: usize, flags: u32| {
        let (mut mode, mut nodes) = (-1, u64::MAX);
        try_sys!(SYS_get_mempolicy, &raw mut mode, &raw mut nodes, 65, address, flags).map(|_| (mode, nodes))
    };
    assert_eq!([set(MPOL_BIND, 0), set(MPOL_BIND, 1 << 40), set(MPOL_DEFAULT, 1)], [Err(Errno::EINVAL); 3]);
    set(MPOL_INTERLEAVE, 1).unwrap();
    fork(|| assert_eq!(get(0, 0), Ok((MPOL_INTERLEAVE, 1)))).succeeds();
    let page = sys!(SYS_mmap, 0, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert_eq!(
        [page, PAGE].map(|at| get(at, NODE_AT_ADDRESS).map(|found| found.0)),
        [Ok(0), Err(Errno::EFAULT)]
    );
}

fn sysfs_numbers_the_types_of_file_system() {
    let (index, mut name) = (sys!(SYS_sysfs, 1, c"tmpfs"), [1u8; 32]);
    sys!(SYS_sysfs, 2, index, name.as_mut_ptr());
    assert_eq!(CStr::from_bytes_until_nul(&name), Ok(c"tmpfs"));
    assert_eq!(try_sys!(SYS_sysfs, 2, sys!(SYS_sysfs, 3), name.as_mut_ptr()), Err(Errno::EINVAL));
}

fn ustat_finds_a_file_system_by_its_device() {
    fs::create_dir("small").unwrap();
    mount("none", "small", "tmpfs", 0, "size=40k").unwrap();
    let mut free = [0u64; 4];
    sys!(SYS_ustat, fs::metadata("small").unwrap().dev(), free.as_mut_ptr());
    assert_eq!(free[0] as u32, 10);
    assert_eq!(try_sys!(SYS_ustat, u32::MAX, free.as_mut_ptr()), Err(Errno::EINVAL));
}

fn attributes_can_be_named_from_a_directory() {
    const SET: i64 = 463;
    const GET: i64 = 464;
    const LIST: i64 = 465;
    const REMOVE: i64 = 466;
    if is_newer_than_linux(SET) {
        return;
    }
    fs::create_dir("dir").and(fs::write("dir/file", "")).and(symlink("file", "dir/link")).unwrap();
    let (dir, file, mut value) = (File::open("dir").unwrap(), File::open("dir/file").unwrap(), [0u8; 4]);
    sys!(SET, &dir, c"link", 0, c"user.a", &[c"text".as_ptr() as u64, 4], 16);
    assert_eq!(sys!(GET, &file, 0, AT_EMPTY_PATH, c"user.a", &[value.as_mut_ptr() as u64, 4], 16), 4);
    assert_eq!(&value, b"text");
    assert_eq!([0, AT_SYMLINK_NOFOLLOW].map(|flags| sys!(LIST, &dir, c"link", flags, 0, 0)), [7, 0]);
    assert_eq!([(); 2].map(|()| try_sys!(REMOVE, &dir, c"file", 0, c"user.a")), [Ok(0), Err(Errno::ENODATA)]);
}
