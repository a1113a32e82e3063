//! The cap on the memory that one user's transactions may hold.

use std::fs::File;
use std::io::Write;

use escrow_guest_tests::sys::{Errno, errno_of};
use escrow_guest_tests::{Outsider, Test, tests};

use crate::support::*;

pub const TESTS: &[Test] = tests![past_the_cap_a_call_fails_and_the_system_goes_on];

const CHUNK: usize = 1 << 20;

fn memory_size() -> usize {
    let kibibytes = read("/proc/meminfo").split_whitespace().nth(1).unwrap().parse::<usize>();
    kibibytes.unwrap() << 10
}

/// Fills a file in tmpfs, whose pages cannot go to a disk, and returns how much it took.
fn fill() -> usize {
    let (mut file, chunk) = (File::create("/dev/shm/filler").unwrap(), vec![1; CHUNK]);
    let failure = (0..).find_map(|chunks| Some((chunks, file.write_all(&chunk).err()?)));
    let (chunks, error) = failure.unwrap();
    assert_eq!(errno_of(error), Errno::ENOMEM);
    chunks * CHUNK
}

fn past_the_cap_a_call_fails_and_the_system_goes_on() {
    let (root, memory) = (Outsider::start(), memory_size());
    become_user(NOBODY);
    // The second round shows that the first gave its share back.
    for _ in 0..2 {
        aborted(PLAIN, || {
            let held = fill();
            assert!((memory / 8..memory / 3).contains(&held), "{held} of {memory} bytes");
            root.run(|| committed(PLAIN, || write("file", &"x".repeat(CHUNK))));
        });
    }
}
