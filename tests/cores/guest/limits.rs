//! A program cannot take the kernel's memory through the shape of its address space.

use std::sync::atomic::Ordering::SeqCst;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, sys, tests, try_sys};
use libc::*;

use crate::memory::{PAGE, PRIVATE, Remote, Waits, byte, map, move_to};

pub const TESTS: &[Test] = tests![
    scattered_mappings_are_refused_in_the_end,
    so_are_holes,
    the_size_limit_counts_every_thread,
    page_tables_go_with_their_process
];

const BASE: usize = 0x1000_0000_0000;

fn free_bytes() -> usize {
    // SAFETY: zeros are a valid `sysinfo`.
    let mut info: sysinfo = unsafe { std::mem::zeroed() };
    sys!(SYS_sysinfo, &raw mut info);
    info.freeram as usize * info.mem_unit as usize
}

/// Repeats `step` until it is refused, which must be before it has taken much. Unmapping makes room again.
fn is_refused_in_the_end(step: impl Fn(usize) -> Result<usize, Errno>) {
    let _makes_it_threaded = Remote::on(1, Waits::Asleep);
    let before = free_bytes();
    let refusal = (0..70_000).find_map(|index| step(index).err().map(|errno| (index, errno)));
    let taken = before.saturating_sub(free_bytes());
    sys!(SYS_munmap, BASE, BASE);
    assert!(matches!(refusal, Some((500.., Errno::ENOMEM))), "{refusal:?}");
    assert!(taken < before / 64, "it took {taken} of {before} bytes");
    sys!(SYS_mmap, BASE, PAGE, PROT_READ, PRIVATE | MAP_FIXED, -1, 0);
}

fn scattered_mappings_are_refused_in_the_end() {
    is_refused_in_the_end(|index| {
        try_sys!(SYS_mmap, BASE + (index << 27), PAGE, PROT_READ, PRIVATE | MAP_FIXED, -1, 0)
    });
}

fn so_are_holes() {
    sys!(SYS_mmap, BASE, BASE, PROT_NONE, PRIVATE | MAP_FIXED, -1, 0);
    is_refused_in_the_end(|index| try_sys!(SYS_munmap, BASE + (2 * index + 1) * PAGE, PAGE));
}

fn the_size_limit_counts_every_thread() {
    const GIB: usize = 1 << 30;
    sys!(SYS_setrlimit, RLIMIT_AS, &[11 * GIB; 2]);
    let granted = |cpu| {
        move_to(cpu);
        (0..4).filter(|_| try_sys!(SYS_mmap, 0, 2 * GIB, PROT_NONE, PRIVATE, -1, 0).is_ok()).count()
    };
    let threads = [0, 1, 2, 3].map(|cpu| std::thread::spawn(move || granted(cpu)));
    assert_eq!(threads.map(|thread| thread.join().unwrap()).iter().sum::<usize>(), 5);
}

/// The other CPU goes idle with the dead process's table still loaded.
fn page_tables_go_with_their_process() {
    const TABLE: usize = 2 << 20;
    move_to(0);
    let before = free_bytes();
    fork(|| {
        let remote = Remote::on(3, Waits::Asleep);
        for _ in 0..16 {
            let start = map(128 * TABLE);
            remote.run(|start| (0..128).map(|index| byte(start + index * TABLE).load(SeqCst)).sum(), start);
        }
        assert!(before - free_bytes() > 3 * 2000 * PAGE, "each page takes a table and a replica of it");
    })
    .succeeds();
    assert!(before.saturating_sub(free_bytes()) < 1000 * PAGE);
}
