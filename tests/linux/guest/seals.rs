//! Seals on files in memory.

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    each_seal_forbids_its_own_changes,
    only_a_willing_file_takes_seals,
    a_mapping_that_may_store_meets_the_write_seals
];

fn sealed(seals: i32) -> usize {
    let fd = sys!(SYS_memfd_create, c"sealed", MFD_ALLOW_SEALING);
    sys!(SYS_write, fd, &[1u8; 8192], 8192);
    sys!(SYS_fcntl, fd, F_ADD_SEALS, seals);
    assert_eq!(sys!(SYS_fcntl, fd, F_GET_SEALS), seals as usize);
    fd
}

fn map(fd: usize, protection: i32) -> Result<usize, Errno> {
    try_sys!(SYS_mmap, 0, 4096, protection, MAP_SHARED, fd, 0)
}

fn each_seal_forbids_its_own_changes() {
    const WRITES: i32 = F_SEAL_WRITE | F_SEAL_FUTURE_WRITE;
    type Change = fn(usize) -> Result<usize, Errno>;
    let changes: [(i32, Change); 8] = [
        (WRITES, |fd| try_sys!(SYS_pwrite64, fd, c"x", 1, 5)),
        (WRITES | F_SEAL_GROW, |fd| try_sys!(SYS_write, fd, c"x", 1)),
        (WRITES, |fd| try_sys!(SYS_fallocate, fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 4096)),
        (WRITES, |fd| map(fd, PROT_WRITE)),
        (F_SEAL_SHRINK, |fd| try_sys!(SYS_ftruncate, fd, 1)),
        (F_SEAL_GROW, |fd| try_sys!(SYS_ftruncate, fd, 9000)),
        (F_SEAL_GROW, |fd| try_sys!(SYS_fallocate, fd, 0, 0, 9000)),
        (F_SEAL_SEAL, |fd| try_sys!(SYS_fcntl, fd, F_ADD_SEALS, F_SEAL_GROW)),
    ];
    for seal in [F_SEAL_SEAL, F_SEAL_SHRINK, F_SEAL_GROW, F_SEAL_WRITE, F_SEAL_FUTURE_WRITE] {
        for (index, (forbidden_by, change)) in changes.iter().enumerate() {
            let wanted = (seal & forbidden_by != 0).then_some(Errno::EPERM);
            assert_eq!(change(sealed(seal)).err(), wanted, "seal {seal}, change {index}");
        }
    }
}

fn only_a_willing_file_takes_seals() {
    let plain = sys!(SYS_memfd_create, c"plain", 0);
    assert_eq!(sys!(SYS_fcntl, plain, F_GET_SEALS), F_SEAL_SEAL as usize);
    assert_eq!(try_sys!(SYS_fcntl, plain, F_ADD_SEALS, F_SEAL_GROW), Err(Errno::EPERM));
    assert_eq!(try_sys!(SYS_fcntl, sealed(0), F_ADD_SEALS, 1 << 12), Err(Errno::EINVAL));
    assert_eq!(
        try_sys!(SYS_fcntl, &std::fs::File::create("on disk").unwrap(), F_GET_SEALS),
        Err(Errno::EINVAL)
    );
}

fn a_mapping_that_may_store_meets_the_write_seals() {
    let fd = sealed(0);
    let address = map(fd, PROT_READ).unwrap();
    assert_eq!(try_sys!(SYS_fcntl, fd, F_ADD_SEALS, F_SEAL_WRITE), Err(Errno::EBUSY));
    sys!(SYS_fcntl, fd, F_ADD_SEALS, F_SEAL_FUTURE_WRITE);
    sys!(SYS_mprotect, address, 4096, PROT_WRITE);
    sys!(SYS_uname, address);
    sys!(SYS_munmap, address, 4096);
    sys!(SYS_fcntl, fd, F_ADD_SEALS, F_SEAL_WRITE);
    assert!(
        map(fd, PROT_READ).and_then(|address| try_sys!(SYS_mprotect, address, 4096, PROT_WRITE)).is_err()
    );
}
