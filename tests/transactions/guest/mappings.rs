//! Shared file mappings show a transaction its own changes, and everyone else only commits.

use std::os::unix::fs::FileExt;

use escrow_guest_tests::{Outsider, Test, sys, tests};
use libc::{MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE, SYS_mmap};
use libtx::Flags;

use crate::support::*;

pub const TESTS: &[Test] = tests![
    a_store_through_an_older_mapping_rolls_back,
    a_store_rolls_back_even_when_memory_does_not,
    a_store_is_hidden_until_the_commit,
    a_mapping_shows_the_transactions_own_write,
    a_mapping_made_inside_works_after_the_commit,
    a_private_mapping_never_reaches_the_file,
];

/// The first byte of a mapping of `file`.
#[derive(Clone, Copy)]
struct Mapping(usize);

impl Mapping {
    fn new(sharing: i32) -> Self {
        Self(sys!(SYS_mmap, 0, PAGE, PROT_READ | PROT_WRITE, sharing, &open("file"), 0))
    }

    /// Already touched, so that its page is mapped and writable.
    fn of_new_file() -> Self {
        write("file", "-");
        let mapping = Self::new(MAP_SHARED);
        mapping.store(b'a');
        mapping
    }

    fn load(self) -> u8 {
        // SAFETY: the page stays mapped, and within the file.
        unsafe { (self.0 as *const u8).read_volatile() }
    }

    fn store(self, byte: u8) {
        // SAFETY: as for `load`.
        unsafe { (self.0 as *mut u8).write_volatile(byte) }
    }
}

fn store_and_abort(flags: Flags) {
    let mapping = Mapping::of_new_file();
    aborted(flags, || {
        mapping.store(b'b');
        assert_eq!(read("file"), "b");
    });
    assert_eq!((mapping.load(), read("file").as_str()), (b'a', "a"));
}

fn a_store_through_an_older_mapping_rolls_back() {
    store_and_abort(PLAIN);
}

fn a_store_rolls_back_even_when_memory_does_not() {
    store_and_abort(Flags::NO_USER_ROLLBACK);
}

/// An outsider with the same mapping sees what `change` does only after the commit.
fn assert_isolated(change: fn(Mapping)) {
    let mapping = Mapping::of_new_file();
    let outsider = Outsider::start();
    committed(PLAIN, || {
        assert_eq!(mapping.load(), b'a');
        change(mapping);
        assert_eq!(mapping.load(), b'b');
        outsider.run(move || assert_eq!((mapping.load(), read("file").as_str()), (b'a', "a")));
    });
    outsider.run(move || assert_eq!((mapping.load(), read("file").as_str()), (b'b', "b")));
}

fn a_store_is_hidden_until_the_commit() {
    assert_isolated(|mapping| mapping.store(b'b'));
}

fn a_mapping_shows_the_transactions_own_write() {
    assert_isolated(|_| open("file").write_all_at(b"b", 0).unwrap());
}

fn a_mapping_made_inside_works_after_the_commit() {
    let mapping = committed(PLAIN, Mapping::of_new_file);
    assert_eq!(read("file"), "a");
    mapping.store(b'b');
    assert_eq!(read("file"), "b");
}

fn a_private_mapping_never_reaches_the_file() {
    write("file", "a");
    let mapping = Mapping::new(MAP_PRIVATE);
    aborted(PLAIN, || mapping.store(b'b'));
    assert_eq!(mapping.load(), b'a');
    committed(PLAIN, || mapping.store(b'c'));
    assert_eq!((mapping.load(), read("file").as_str()), (b'c', "a"));
}
