//! The flags of `mmap`, and locked memory.

use std::fs;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    locking_brings_pages_in,
    locked_and_populated_mappings_start_in_memory,
    a_user_locks_no_more_than_the_limit,
    shared_validate_refuses_flags_that_it_does_not_know,
    only_private_anonymous_memory_grows_down,
    growth_stops_at_the_stack_limit_and_short_of_a_neighbour,
    new_mappings_keep_out_of_the_guard_gap,
];

const MIB: usize = 1 << 20;
/// Far from anything that the program has mapped.
const LONELY: usize = 1 << 40;
const PAGE: usize = 4096;

fn locking_brings_pages_in() {
    let start = sys!(SYS_mmap, 0, 4 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    let resident = || {
        let mut pages = [0u8; 3];
        sys!(SYS_mincore, start, 3 * PAGE, &raw mut pages);
        pages
    };
    sys!(SYS_munmap, start + 3 * PAGE, PAGE);
    sys!(SYS_mlock2, start, PAGE, MLOCK_ONFAULT);
    sys!(SYS_mlock, start + PAGE + 1, 1);
    assert_eq!(resident(), [0, 1, 0]);
    sys!(SYS_mlockall, MCL_CURRENT);
    assert_eq!(resident(), [1; 3]);
    assert_eq!(try_sys!(SYS_munlock, start, 4 * PAGE), Err(Errno::ENOMEM));
    assert_eq!(try_sys!(SYS_mlockall, MCL_ONFAULT), Err(Errno::EINVAL));
}

fn anonymous(address: usize, len: usize, flags: i32) -> Result<usize, Errno> {
    try_sys!(SYS_mmap, address, len, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0)
}

fn of_file(flags: i32) -> Result<(), Errno> {
    let fd = sys!(SYS_open, c"/etc/passwd".as_ptr(), O_RDONLY);
    try_sys!(SYS_mmap, 0, PAGE, PROT_READ, flags, fd, 0).map(drop)
}

/// The kernel stores there, and faults as the program would.
fn can_store_at(address: usize) -> bool {
    try_sys!(SYS_getrandom, address, 1, 0).is_ok()
}

fn set_limit(resource: u32, bytes: usize) {
    sys!(SYS_setrlimit, resource, &[bytes; 2]);
}

fn locked_and_populated_mappings_start_in_memory() {
    let resident = |flags| {
        let mut pages = [0u8; 3];
        sys!(SYS_mincore, anonymous(0, 3 * PAGE, flags).unwrap(), 3 * PAGE, &raw mut pages);
        pages
    };
    assert_eq!(
        [0, MAP_LOCKED, MAP_POPULATE, MAP_POPULATE | MAP_NONBLOCK].map(resident),
        [[0; 3], [1; 3], [1; 3], [0; 3]]
    );
}

fn a_user_locks_no_more_than_the_limit() {
    set_limit(RLIMIT_MEMLOCK, 4 * PAGE);
    sys!(SYS_munmap, anonymous(0, 5 * PAGE, MAP_LOCKED).expect("root has no limit"), 5 * PAGE);
    sys!(SYS_setuid, 1000);
    let (locked, other) = (anonymous(0, 3 * PAGE, MAP_LOCKED).unwrap(), anonymous(0, 2 * PAGE, 0).unwrap());
    assert_eq!(anonymous(0, 2 * PAGE, MAP_LOCKED), Err(Errno::EAGAIN));
    assert_eq!(try_sys!(SYS_mlock, other, 2 * PAGE), Err(Errno::ENOMEM));
    assert_eq!(try_sys!(SYS_mlockall, MCL_CURRENT), Err(Errno::ENOMEM));
    // What is locked already counts once.
    sys!(SYS_mlock, locked, 3 * PAGE);
    sys!(SYS_munlock, locked, PAGE);
    sys!(SYS_mlock, other, 2 * PAGE);
    set_limit(RLIMIT_MEMLOCK, 0);
    assert_eq!(anonymous(0, PAGE, MAP_LOCKED), Err(Errno::EPERM));
}

fn shared_validate_refuses_flags_that_it_does_not_know() {
    const UNKNOWN: i32 = 0x80_0000;
    assert_eq!(of_file(MAP_SHARED_VALIDATE | MAP_POPULATE | MAP_NORESERVE), Ok(()));
    assert_eq!(of_file(MAP_SHARED | UNKNOWN), Ok(()));
    assert_eq!(of_file(MAP_SHARED_VALIDATE | UNKNOWN), Err(Errno::EOPNOTSUPP));
    assert_eq!(of_file(MAP_SHARED_VALIDATE | MAP_SYNC), Err(Errno::EOPNOTSUPP));
    assert_eq!(of_file(MAP_SHARED_VALIDATE | MAP_ANONYMOUS), Err(Errno::EINVAL));
}

fn only_private_anonymous_memory_grows_down() {
    assert_eq!(of_file(MAP_PRIVATE | MAP_GROWSDOWN), Err(Errno::EINVAL));
    assert_eq!(of_file(MAP_SHARED | MAP_ANONYMOUS | MAP_GROWSDOWN), Err(Errno::EINVAL));
    anonymous(LONELY, PAGE, MAP_FIXED).unwrap();
    assert!(!can_store_at(LONELY - 1));
    anonymous(LONELY, PAGE, MAP_FIXED | MAP_GROWSDOWN).unwrap();
    assert!(can_store_at(LONELY - 2 * PAGE));
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    assert!(maps.contains(&format!("{:x}-{:x} rw-p", LONELY - 2 * PAGE, LONELY + PAGE)), "{maps}");
    assert_eq!(maps.matches("[stack]").count(), 1);
}

fn growth_stops_at_the_stack_limit_and_short_of_a_neighbour() {
    set_limit(RLIMIT_STACK, 4 * MIB);
    let end = anonymous(LONELY, PAGE, MAP_FIXED | MAP_GROWSDOWN).unwrap() + PAGE;
    assert_eq!([end - 4 * MIB - 1, end - 4 * MIB].map(can_store_at), [false, true]);

    let neighbour_end = anonymous(2 * LONELY, PAGE, MAP_FIXED).unwrap() + PAGE;
    anonymous(neighbour_end + 2 * MIB, PAGE, MAP_FIXED | MAP_GROWSDOWN).unwrap();
    assert_eq!([neighbour_end + MIB - 1, neighbour_end + MIB].map(can_store_at), [false, true]);
}

fn new_mappings_keep_out_of_the_guard_gap() {
    // Too large for any hole, so each goes below the last.
    let stack = anonymous(0, 3 * MIB, MAP_GROWSDOWN).unwrap();
    let is_clear = |start: usize, len| start > stack || start + len <= stack - MIB;
    assert!(is_clear(anonymous(0, 3 * MIB, 0).unwrap(), 3 * MIB));
    assert!(is_clear(anonymous(stack - PAGE, PAGE, 0).unwrap(), PAGE));
    assert!(!can_store_at(stack - 1));
}
