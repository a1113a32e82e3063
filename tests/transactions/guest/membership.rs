//! Joining an open transaction, and preparing one to commit.

use escrow_abi::tx::{SYS_XCTL, SYS_XEND, op};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, eventually, fork, pause, tests, try_sys};
use libtx::{Flags, raw};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    joining_takes_an_invitation,
    only_the_owner_invites,
    a_guests_work_commits_with_the_owners,
    a_guests_work_rolls_back_and_the_guest_lives,
    a_prepared_transaction_beats_a_more_urgent_writer,
    prepare_fails_after_a_lost_conflict,
    a_prepared_transaction_can_still_be_aborted_by_its_owner,
];

fn joining_takes_an_invitation() {
    let stranger = Outsider::start();
    committed(PLAIN, || {
        let id = status().id;
        stranger
            .run(move || assert!(raw::join(id).is_err() && raw::join(id + 1000).is_err() && !is_inside()));
    });
}

fn only_the_owner_invites() {
    let stranger = Outsider::start();
    committed(PLAIN, || {
        fork(|| assert_eq!(try_sys!(SYS_XCTL.into(), op::INVITE, stranger.pid()), Err(Errno::EPERM)))
            .succeeds();
    });
}

/// Has `guest` join, see the owner's file and make its own. Once resumed, its `xend` must give `outcome`.
fn host(guest: &Outsider, outcome: Result<usize, Errno>) {
    write("owner", "");
    raw::invite(guest.pid()).unwrap();
    let id = status().id;
    guest.run(move || {
        raw::join(id).unwrap();
        assert!(exists("owner"));
        write("guest", "");
        pause();
        assert_eq!(try_sys!(SYS_XEND.into()), outcome);
        assert!(!is_inside());
    });
    assert_eq!((status().members, exists("guest")), (2, true));
    guest.resume();
}

fn a_guests_work_commits_with_the_owners() {
    let guest = Outsider::start();
    committed(PLAIN, || host(&guest, Ok(0)));
    guest.finish();
    assert_eq!(names("."), ["guest", "owner"]);
}

fn a_guests_work_rolls_back_and_the_guest_lives() {
    let guest = Outsider::start();
    aborted(PLAIN, || {
        host(&guest, Err(Errno::ECANCELED));
        eventually("the guest has ended", || status().members == 1);
    });
    guest.finish();
    assert_eq!(names("."), [""; 0]);
}

fn a_prepared_transaction_beats_a_more_urgent_writer() {
    let (rival, watcher) = (rival(), Outsider::start());
    committed(PLAIN, || {
        write(CONTESTED, "prepared");
        raw::prepare().unwrap();
        rival.begin(|| write(CONTESTED, "rival"));
        assert_eq!(errno(std::fs::write("more", "")), Some(Errno::EBUSY), "it could lose a new conflict");
        watcher.run(|| eventually("the rival waits", || read("/proc/tx/active").contains("waiter")));
    });
    rival.finish();
}

fn prepare_fails_after_a_lost_conflict() {
    let rival = rival();
    xbegin(Flags::NO_USER_ROLLBACK).unwrap();
    lose_to(&rival);
    assert_eq!(try_sys!(SYS_XCTL.into(), op::PREPARE), Err(Errno::ECANCELED));
    raw::xabort(true).unwrap();
}

fn a_prepared_transaction_can_still_be_aborted_by_its_owner() {
    aborted(PLAIN, || {
        write("file", "");
        raw::prepare().unwrap();
    });
    assert!(!exists("file"));
}
