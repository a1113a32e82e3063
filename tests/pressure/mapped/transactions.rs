//! In a transaction. The first test leaves the file that the others use.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use escrow_guest_tests::{Outsider, Test, eventually, sys, tests};
use libc::{MAP_PRIVATE, MAP_SHARED, PRIO_PROCESS, PROT_READ, SYS_setpriority};
use libtx::{Cause, Error, Flags, raw};

use crate::mapping::{Mapping, PAGE, PAGES, READ_WRITE, cause_reclaim, sparse_file};
use crate::pattern::{FILE_BYTES, assert_holds};

pub const TESTS: &[Test] = tests![
    stores_commit,
    stores_roll_back,
    an_older_private_mapping_never_changes_under_a_transaction,
    an_older_private_mapping_forgets_aborted_writes,
];

const FILE: &str = "/srv/committed";

fn stores_commit() {
    raw::xbegin(Flags::NO_AUTO_RETRY).unwrap();
    let file = sparse_file(FILE, FILE_BYTES);
    Mapping::of(&file, READ_WRITE, MAP_SHARED).fill(0..PAGES, 1);
    Mapping::of(&file, PROT_READ, MAP_PRIVATE).check(0..PAGES / 16, |_| 1);
    raw::xend().unwrap();
    assert_holds(&file, 1);
}

fn stores_roll_back() {
    let file = File::options().read(true).write(true).open(FILE).unwrap();
    let [shared, private] = [MAP_SHARED, MAP_PRIVATE].map(|sharing| Mapping::of(&file, READ_WRITE, sharing));
    // The checkpoint starts with most of memory mapped, and the heap below needs that back.
    private.check(0..PAGES / 3, |_| 1);
    private.fill([5], 3);
    let version_of = |others| move |page| if page == 5 { 3 } else { others };
    match raw::xbegin(Flags::NO_AUTO_RETRY) {
        Ok(_) => {
            Mapping::anonymous(PAGES / 6).fill(0..PAGES / 6, 4);
            shared.fill(0..PAGES, 2);
            shared.check(0..PAGES / 16, |_| 2);
            private.check(0..PAGES / 16, version_of(2));
            panic!("xabort returned {:?}", raw::xabort(true));
        }
        Err(Error::RolledBack(_)) => assert_eq!(raw::last_abort().unwrap().cause, Cause::Requested),
        Err(error) => panic!("xbegin: {error}"),
    }
    private.check(0..PAGES / 16, version_of(1));
    assert_holds(&file, 1);
}

fn an_older_private_mapping_never_changes_under_a_transaction() {
    let mapping = Mapping::of(&sparse_file("small", PAGE), PROT_READ, MAP_PRIVATE);
    let (large, rival) = (File::open(FILE).unwrap(), Outsider::start());
    rival.run(|| _ = sys!(SYS_setpriority, PRIO_PROCESS, 0, -10));
    raw::xbegin(Flags::NO_USER_ROLLBACK).unwrap();
    assert_eq!(mapping.first_word(0), 0);
    cause_reclaim(&large);
    assert_eq!(mapping.resident(1), 0);
    rival.run(|| File::options().write(true).open("small").unwrap().write_all_at(b"new", 0).unwrap());
    eventually("it is aborted", || raw::status().unwrap().unwrap().cause != Cause::None as u32);
    raw::xend().unwrap_err();
}

fn an_older_private_mapping_forgets_aborted_writes() {
    fs::write("small", [1]).unwrap();
    let mapping = Mapping::of(&File::open("small").unwrap(), PROT_READ, MAP_PRIVATE);
    raw::xbegin(Flags::NO_USER_ROLLBACK).unwrap();
    fs::write("small", [2]).unwrap();
    assert_eq!(mapping.first_word(0), 2);
    raw::xabort(true).unwrap();
    assert_eq!(mapping.first_word(0), 1);
}
