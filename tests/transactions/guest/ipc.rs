//! Semaphores and queues that members share with each other, and with the outside.

use escrow_guest_tests::events::until_asleep;
use escrow_guest_tests::ipc::*;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, fork, sys, tests, try_sys};
use libc::*;

use crate::support::*;

pub const TESTS: &[Test] = tests![
    members_wait_for_each_other_on_a_semaphore,
    a_member_that_sleeps_lets_an_outsider_wake_it,
    a_sleeper_outside_wakes_only_at_the_commit,
    adjustments_roll_back_with_their_values,
    held_messages_come_after_those_sent_meanwhile,
    a_notice_goes_outside_at_the_commit,
    a_members_notice_rolls_back,
    a_mapping_that_may_store_waits_for_a_seal,
];

fn members_wait_for_each_other_on_a_semaphore() {
    let id = semaphores(&[0, 0]);
    let meet = || {
        let child = fork(|| _ = operate(id, &[[0, -1, 0], [1, 3, 0]]).unwrap());
        until_one_sleeps(id, 0, GETNCNT);
        operate(id, &[[0, 1, 0]]).and_then(|_| operate(id, &[[1, -1, 0]])).unwrap();
        child.succeeds();
    };
    aborted(PLAIN, meet);
    assert_eq!(values(id), [0, 0]);
    committed(PLAIN, meet);
    assert_eq!(values(id), [0, 2]);
}

fn a_member_that_sleeps_lets_an_outsider_wake_it() {
    let (id, outsider) = (semaphores(&[0, 0]), Outsider::start());
    aborted(PLAIN, || {
        operate(id, &[[1, 1, 0]]).unwrap();
        outsider.begin(move || {
            until_one_sleeps(id, 0, GETNCNT);
            operate(id, &[[0, 1, 0]]).unwrap();
        });
        operate(id, &[[0, -1, 0]]).unwrap();
    });
    outsider.finish();
    assert_eq!(values(id), [1, 0]);
}

fn a_sleeper_outside_wakes_only_at_the_commit() {
    let id = semaphores(&[0]);
    let sleeper = fork(|| _ = operate(id, &[[0, -1, 0]]).unwrap());
    until_one_sleeps(id, 0, GETNCNT);
    aborted(PLAIN, || _ = operate(id, &[[0, 1, 0]]).unwrap());
    until_asleep(sleeper.pid);
    assert_eq!(sys!(SYS_semctl, id, 0, GETNCNT), 1);
    committed(PLAIN, || operate(id, &[[0, 1, 0]]).unwrap());
    sleeper.succeeds();
}

fn adjustments_roll_back_with_their_values() {
    let id = semaphores(&[10]);
    let take = |amount: i16| _ = operate(id, &[[0, -amount, UNDO]]).unwrap();
    let holder = fork(|| {
        take(1);
        aborted(PLAIN, || take(2));
        committed(PLAIN, || {
            take(4);
            fork(|| take(5)).succeeds();
        });
        assert_eq!(values(id), [5]);
    });
    holder.succeeds();
    assert_eq!(values(id), [10]);
}

fn held_messages_come_after_those_sent_meanwhile() {
    let (id, outsider) = (message_queue(), Outsider::start());
    committed(PLAIN, || {
        [1, 2].into_iter().for_each(|word| _ = send_message(id, word, word).unwrap());
        assert!(outsider.ask(move || messages(id).is_empty() && send_message(id, 1, 3).is_ok()));
        assert_eq!(receive_message(id, 2, 0), Ok(2));
    });
    assert_eq!(messages(id), [3, 1]);
}

fn a_notice_goes_outside_at_the_commit() {
    block(SIGUSR1);
    let (queue, outsider) = (open_queue(O_CREAT).unwrap(), Outsider::start());
    outsider.run(move || _ = ask_for_notice(queue).unwrap());
    let post_unheard = || assert!(post(queue, 0, 1).is_ok() && !outsider.ask(|| is_pending(SIGUSR1)));
    aborted(PLAIN, post_unheard);
    committed(PLAIN, post_unheard);
    assert!(outsider.ask(|| is_pending(SIGUSR1)));
}

fn a_members_notice_rolls_back() {
    block(SIGUSR1);
    let queue = open_queue(O_CREAT).unwrap();
    ask_for_notice(queue).unwrap();
    let post_heard = || assert!(post(queue, 0, 1).is_ok() && is_pending(SIGUSR1));
    aborted(PLAIN, post_heard);
    assert_eq!((is_pending(SIGUSR1), ask_for_notice(queue)), (false, Err(Errno::EBUSY)));
    committed(PLAIN, post_heard);
    assert_eq!(ask_for_notice(queue), Ok(0));
}

fn a_mapping_that_may_store_waits_for_a_seal() {
    let (fd, outsider) = (sys!(SYS_memfd_create, c"sealed", MFD_ALLOW_SEALING), Outsider::start());
    committed(PLAIN, || {
        sys!(SYS_fcntl, fd, F_ADD_SEALS, F_SEAL_WRITE);
        assert_eq!(try_sys!(SYS_write, fd, c"x", 1), Err(Errno::EPERM));
        outsider.begin(move || {
            assert_eq!(try_sys!(SYS_mmap, 0, PAGE, PROT_WRITE, MAP_SHARED, fd, 0), Err(Errno::EPERM))
        });
        await_waiter(&outsider);
    });
    outsider.finish();
}
