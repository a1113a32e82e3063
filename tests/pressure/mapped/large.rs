//! Calls on ranges that the kernel works through in several pieces.

use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use escrow_guest_tests::{Test, fork, sys, tests};
use libc::*;

use crate::mapping::{Mapping, PAGE, READ_WRITE, sparse_file};

pub const TESTS: &[Test] =
    tests![fork_copies_one_instant, calls_reach_every_piece_and_no_further, a_file_takes_all_its_pages_back];

/// One page is touched in each of this many page tables, so the range is large and takes little memory.
const TABLES: usize = 256;
const STRIDE: usize = 512;

fn touched() -> impl DoubleEndedIterator<Item = usize> + Clone {
    (0..TABLES).map(|table| table * STRIDE)
}

fn fork_copies_one_instant() {
    let (mapping, is_over) = (Mapping::anonymous(TABLES * STRIDE), AtomicBool::new(false));
    touched().for_each(|page| mapping.set_first_word(page, 0));
    std::thread::scope(|threads| {
        // It writes upwards, so no page is ever ahead of one below it.
        threads.spawn(|| {
            for round in (1..).take_while(|_| !is_over.load(Relaxed)) {
                touched().for_each(|page| mapping.set_first_word(page, round));
            }
        });
        // The child takes no lock that the other thread could hold.
        let check = || assert!(touched().rev().map(|page| mapping.first_word(page)).is_sorted());
        let all_passed = (0..20).all(|_| fork(check).wait().success());
        is_over.store(true, Relaxed);
        assert!(all_passed);
    });
}

fn calls_reach_every_piece_and_no_further() {
    let (mapping, len) = (Mapping::anonymous(TABLES * STRIDE), TABLES * STRIDE * PAGE);
    // Another thread has the pages in its CPU's tables too.
    std::thread::spawn(move || mapping.fill(touched(), 1)).join().unwrap();
    let faults = |touch: &dyn Fn()| fork(touch).wait().signal() == Some(SIGSEGV);
    let last = (TABLES - 1) * STRIDE;
    // All but the first and the last page that were touched.
    let inner = |mapping: Mapping| (mapping.0 + PAGE, (last - 1) * PAGE);
    let check = |mapping: Mapping, version| {
        let version_of = |page| if [0, last].contains(&page) { 1 } else { version };
        touched().for_each(|page| mapping.check(page..page + 1, version_of));
    };

    sys!(SYS_mprotect, inner(mapping).0, inner(mapping).1, PROT_NONE);
    assert!(faults(&|| _ = mapping.first_word(last - STRIDE)) && !faults(&|| mapping.fill([0, last], 2)));
    sys!(SYS_mprotect, mapping.0, len, READ_WRITE);

    let target = Mapping::anonymous(TABLES * STRIDE + 1).0 + PAGE;
    let moved = Mapping(sys!(SYS_mremap, mapping.0, len, len, MREMAP_MAYMOVE | MREMAP_FIXED, target));
    check(moved, 1);

    sys!(SYS_madvise, inner(moved).0, inner(moved).1, MADV_DONTNEED);
    check(moved, 0);

    sys!(SYS_munmap, inner(moved).0, inner(moved).1);
    assert!(faults(&|| _ = moved.first_word(last / 2 / STRIDE * STRIDE)));
    [0, last].iter().for_each(|&page| moved.check(page..page + 1, |_| 1));
}

fn a_file_takes_all_its_pages_back() {
    let len = TABLES * STRIDE * PAGE;
    let file = sparse_file("file", len);
    let mapping = Mapping::of(&file, READ_WRITE, MAP_SHARED);
    // More than fits in all, so each round's pages must have been freed.
    for version in 1..=16 {
        touched().for_each(|page| mapping.check(page..page + 4, |_| 0));
        touched().for_each(|page| mapping.fill(page..page + 4, version));
        file.set_len(0).unwrap();
        file.set_len(len as u64).unwrap();
    }
}
