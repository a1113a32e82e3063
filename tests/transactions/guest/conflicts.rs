//! What conflicts and what does not, who waits, and that nobody waits for ever.

use std::fs::{self, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, fork, pause, tests};
use libc::SIGKILL;
use libtx::{Cause, Flags, raw};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    a_plain_reader_sees_the_committed_state_without_waiting,
    a_plain_writer_waits_and_then_acts_on_the_result,
    a_failed_lookup_holds_the_name,
    a_listing_holds_every_name,
    a_waiting_writer_can_be_killed,
    different_names_in_one_folder_do_not_conflict,
    different_bytes_of_one_page_do_not_conflict,
    the_older_transaction_wins,
    a_transaction_that_sleeps_on_its_waiter_loses,
    a_user_cannot_hold_up_another_for_ever,
    a_user_cannot_abort_another_by_being_older,
    a_long_transaction_finishes_against_short_ones_and_plain_writers,
];

fn a_plain_reader_sees_the_committed_state_without_waiting() {
    write("changed", "old");
    write("deleted", "");
    let reader = rival();
    committed(PLAIN, || {
        write("changed", "newer");
        fs::rename("deleted", "added").unwrap();
        reader.run(|| {
            assert_eq!((read("changed"), names(".").join(" ")), ("old".into(), "changed deleted".into()))
        });
    });
    reader.run(|| {
        assert_eq!((read("changed"), names(".").join(" ")), ("newer".into(), "added changed".into()))
    });
}

/// Checks that `plain` waits for a transaction that has done `hold`, and then succeeds.
fn assert_waits(hold: impl FnOnce(), plain: fn()) {
    let writer = Outsider::start();
    committed(PLAIN, || {
        hold();
        writer.begin(plain);
        await_waiter(&writer);
    });
    writer.finish();
}

fn a_plain_writer_waits_and_then_acts_on_the_result() {
    write("file", "old");
    assert_waits(|| write("file", "inside"), || open("file").write_all_at(b"be", 0).unwrap());
    assert_eq!(read("file"), "beside");
}

fn a_failed_lookup_holds_the_name() {
    assert_waits(|| assert!(!exists("file")), || write("file", ""));
}

fn a_listing_holds_every_name() {
    assert_waits(|| assert!(names(".").is_empty()), || write("phantom", ""));
}

fn a_waiting_writer_can_be_killed() {
    let (writer, killer) = (Outsider::start(), Outsider::start());
    let process = writer.process;
    committed(PLAIN, || {
        write("file", "inside");
        writer.begin(|| write("file", "outside"));
        await_waiter(&writer);
        killer.run(move || process.signal(SIGKILL));
        escrow_guest_tests::eventually("the waiter is gone", || !read("/proc/tx/active").contains("waiter"));
    });
    assert!(!process.wait().success());
    assert_eq!(read("file"), "inside");
}

/// The other is more urgent, so any conflict would abort the first.
fn side_by_side(first: fn(), second: fn()) {
    let other = rival();
    committed(PLAIN, || {
        first();
        other.run(move || committed(PLAIN, second));
    });
}

fn different_names_in_one_folder_do_not_conflict() {
    fn churn(name: &str) {
        fs::create_dir(format!("{name} folder")).unwrap();
        fs::rename(name, format!("{name} moved")).unwrap();
    }
    write("a", "");
    write("b", "");
    side_by_side(|| churn("a"), || churn("b"));
    assert_eq!(names("."), ["a folder", "a moved", "b folder", "b moved"]);
}

fn different_bytes_of_one_page_do_not_conflict() {
    write("file", "....");
    side_by_side(
        || open("file").write_all_at(b"ab", 0).unwrap(),
        || open("file").write_all_at(b"cd", 2).unwrap(),
    );
    assert_eq!(read("file"), "abcd");
}

/// Opens a transaction, pauses, and writes the contested file when it is resumed.
fn begin_early() {
    committed(PLAIN, || {
        pause();
        write(CONTESTED, "older");
    });
}

fn the_older_transaction_wins() {
    let older = Outsider::start();
    older.run(begin_early);
    if xbegin(Flags::NO_AUTO_RETRY).is_ok() {
        write(CONTESTED, "younger");
        older.resume();
        await_abort();
    }
    older.finish();
    assert_eq!((last_cause(), read(CONTESTED).as_str()), (Cause::Conflict, "older"));
}

fn a_transaction_that_sleeps_on_its_waiter_loses() {
    let writer = Outsider::start();
    if xbegin(Flags::NO_AUTO_RETRY).is_ok() {
        write("file", "inside");
        writer.run(|| write("file", "outside"));
        unreachable!("the writer did not wait");
    }
    assert_eq!(last_cause(), Cause::Deadlock);
}

fn let_everyone_write() {
    fs::set_permissions(".", Permissions::from_mode(0o777)).unwrap();
    write(CONTESTED, "");
    fs::set_permissions(CONTESTED, Permissions::from_mode(0o666)).unwrap();
}

fn a_user_cannot_hold_up_another_for_ever() {
    let_everyone_write();
    let other = Outsider::start();
    other.run(|| become_user(NOBODY - 1));
    become_user(NOBODY);
    if xbegin(Flags::NO_AUTO_RETRY).is_ok() {
        // Not even a prepared transaction may.
        write(CONTESTED, "hostage");
        raw::prepare().unwrap();
        other.begin(|| write(CONTESTED, "free"));
        await_abort();
    }
    other.finish();
    assert_eq!((last_cause(), read(CONTESTED).as_str()), (Cause::HeldUpOtherUser, "free"));
}

fn a_user_cannot_abort_another_by_being_older() {
    let_everyone_write();
    let older = Outsider::start();
    older.run(|| become_user(NOBODY));
    older.run(begin_early);
    committed(PLAIN, || {
        write(CONTESTED, "root");
        older.resume();
        await_waiter(&older);
    });
    older.finish();
    assert_eq!(read(CONTESTED), "older");
}

fn a_long_transaction_finishes_against_short_ones_and_plain_writers() {
    const FILES: u32 = 40;
    let name = |index: u32| format!("file{}", index % FILES);
    (0..FILES).for_each(|index| write(&name(index), ""));
    let stream = |in_transactions: bool| {
        fork(|| {
            for index in 0.. {
                let attempt = in_transactions.then(|| xbegin(Flags::NONDURABLE));
                assert_ne!(attempt, Some(Err(Errno::ECANCELED)));
                write(&name(index), "short");
                attempt.inspect(|_| raw::xend().unwrap());
            }
        })
    };
    let streams = [stream(true), stream(false)];
    xbegin(PLAIN).unwrap();
    (0..FILES).for_each(|index| write(&name(index), "long"));
    assert!((0..FILES).all(|index| read(&name(index)) == "long"));
    raw::xend().unwrap();
    assert!(streams.iter().all(|stream| stream.try_wait().is_none()), "a stream stopped");
}
