//! What each case starts with: a few files, descriptors for them, a mapping and an outsider.

use std::fs::{self, File};
use std::hint::black_box;

use escrow_guest_tests::{Outsider, sys};
use libc::*;

use crate::support::{PAGE, block};

/// `file`, open for reading and writing.
pub const FILE: i32 = 20;
/// `other`, likewise.
pub const OTHER: i32 = 21;
/// `dir`, which is empty.
pub const DIR: i32 = 22;
/// Not open, and the last that a case uses.
pub const FREE: i32 = 23;
/// The mount namespace that [`leave_namespace`] has left.
pub const NAMESPACE: i32 = 31;
/// One private page that starts with a 1. The page after it is not mapped.
pub const MAPPED: usize = 0x2000_0000_0000;
pub const UNMAPPED: usize = MAPPED + PAGE;
pub const PRIVATE_PAGE: i32 = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
/// An extended attribute that `file` has.
pub const OLD_ATTRIBUTE: &std::ffi::CStr = c"user.old";

pub struct Scene {
    /// It blocks `SIGUSR1`.
    pub outsider: Outsider,
}

impl Scene {
    pub fn new() -> Self {
        block(SIGUSR1);
        let outsider = Outsider::start();
        fs::write("file", "some text").and(fs::write("other", "OTHER")).and(fs::create_dir("dir")).unwrap();
        std::os::unix::fs::symlink("file", "link").unwrap();
        sys!(SYS_setxattr, c"file", OLD_ATTRIBUTE, c"1", 1, 0);
        for (name, fd) in [("file", FILE), ("other", OTHER), ("dir", DIR)] {
            sys!(SYS_dup2, &File::options().read(true).write(fd != DIR).open(name).unwrap(), fd);
        }
        sys!(SYS_mmap, MAPPED, PAGE, PROT_READ | PROT_WRITE, PRIVATE_PAGE, -1, 0);
        // SAFETY: the page has just been mapped.
        unsafe { (MAPPED as *mut u8).write_volatile(1) };
        settle_heap();
        Self { outsider }
    }
}

pub fn leave_namespace() {
    sys!(SYS_dup2, &File::open("/proc/self/ns/mnt").unwrap(), NAMESPACE);
    sys!(SYS_unshare, CLONE_NEWNS);
}

/// Grows the heap for good, so that the allocator does not move the program's break during the case.
fn settle_heap() {
    // SAFETY: it only sets a parameter of the allocator.
    unsafe { mallopt(M_TRIM_THRESHOLD, i32::MAX) };
    black_box((0..16).map(|_| Vec::<u8>::with_capacity(1 << 16)).collect::<Vec<_>>());
}
