//! Outside any transaction. The first test leaves the file that the others read.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use escrow_guest_tests::{Test, fork, sys, tests};
use libc::{MAP_PRIVATE, MAP_SHARED, PROT_READ, SYS_mlock, SYS_munlock};

use crate::mapping::{Mapping, PAGE, PAGES, READ_WRITE, cause_reclaim, sparse_file};
use crate::pattern::{FILE_BYTES, assert_holds};

pub const TESTS: &[Test] = tests![
    threads_fill_a_shared_mapping,
    written_private_pages_outlast_reclaim_and_fork,
    holes_take_no_memory_and_their_page_tables_go,
    only_locked_and_written_pages_stay,
    a_program_outlasts_its_name,
];

const FILE: &str = "/srv/plain";

fn threads_fill_a_shared_mapping() {
    let file = sparse_file(FILE, FILE_BYTES);
    let mapping = Mapping::of(&file, READ_WRITE, MAP_SHARED);
    std::thread::scope(|threads| {
        for half in [0..PAGES / 2, PAGES / 2..PAGES] {
            threads.spawn(move || mapping.fill(half, 1));
        }
    });
    mapping.check(0..PAGES, |_| 1);
    assert_holds(&file, 1);
}

fn written_private_pages_outlast_reclaim_and_fork() {
    let mapping = Mapping::of(&File::open(FILE).unwrap(), READ_WRITE, MAP_PRIVATE);
    // Half of them are read first, so that the file's own page is there to be replaced.
    (0..PAGES).step_by(128).for_each(|page| _ = mapping.first_word(page));
    mapping.fill((0..PAGES).step_by(64), 2);
    let version_of = |page| if page % 64 == 0 { 2 } else { 1 };
    mapping.check(0..PAGES / 4, version_of);
    fork(|| {
        mapping.fill((0..PAGES).step_by(128), 3);
        mapping.check(0..PAGES, |page| if page % 128 == 0 { 3 } else { version_of(page) });
    })
    .succeeds();
    mapping.check(0..PAGES, version_of);
}

fn holes_take_no_memory_and_their_page_tables_go() {
    // Each page that is touched needs a page table of its own.
    const STRIDE: usize = 512;
    for (path, sharing) in [("sparse", MAP_SHARED), ("/dev/shm/sparse", MAP_PRIVATE)] {
        let mapping = Mapping::of(&sparse_file(path, FILE_BYTES * STRIDE), READ_WRITE, sharing);
        fs::remove_file(path).unwrap();
        assert_eq!(mapping.first_word(1), 0);
        mapping.fill([1], 1);
        assert!((0..PAGES * 5 / 8).all(|page| mapping.first_word(page * STRIDE) == 0));
        mapping.check(0..3, |page| (page == 1).into());
    }
}

fn only_locked_and_written_pages_stay() {
    const SOME: usize = 64;
    let file = sparse_file("small", SOME * PAGE);
    Mapping::of(&file, READ_WRITE, MAP_SHARED).fill(0..SOME, 1);
    let [locked, unlocked] = [(); 2].map(|()| Mapping::of(&file, PROT_READ, MAP_PRIVATE));
    [locked, unlocked].iter().for_each(|mapping| _ = sys!(SYS_mlock, mapping.0, SOME * PAGE));
    sys!(SYS_munlock, unlocked.0, SOME * PAGE);

    // Once its file has moved on, the page is this mapping's alone, and is written in place.
    let lone_file = sparse_file("lone", PAGE);
    (&lone_file).write_all(b"old").unwrap();
    let written = Mapping::of(&lone_file, READ_WRITE, MAP_PRIVATE);
    written.first_word(0);
    (&lone_file).write_all(b"new").unwrap();
    written.fill([0], 2);

    cause_reclaim(&File::open(FILE).unwrap());
    assert_eq!([locked.resident(SOME), unlocked.resident(SOME)], [SOME, 0]);
    unlocked.check(0..SOME, |_| 1);
    written.check(0..1, |_| 2);
}

fn a_program_outlasts_its_name() {
    fs::copy("/bin/bash", "shell").unwrap();
    let script = "cp /bin/true other; mv other shell; echo; read; exit $((6 * 7))";
    let mut command = Command::new("./shell");
    let mut shell =
        command.args(["-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    shell.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    cause_reclaim(&File::open(FILE).unwrap());
    assert_eq!(shell.wait().unwrap().code(), Some(42));
}
