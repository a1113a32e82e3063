//! Threads that are born inside a transaction, and threads that stand beside one.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Barrier, Mutex, mpsc};
use std::thread;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, eventually, tests};
use libtx::Flags;

use crate::support::*;

pub const TESTS: &[Test] = tests![
    several_threads_need_no_user_rollback,
    threads_born_inside_are_members_and_share_futexes,
    an_abort_kills_a_thread_born_inside,
    an_older_thread_stays_outside,
    two_threads_have_a_transaction_each,
];

fn several_threads_need_no_user_rollback() {
    thread::spawn(|| {
        loop {
            thread::park();
        }
    });
    assert_eq!(xbegin(PLAIN), Err(Errno::EINVAL));
    committed(Flags::NO_USER_ROLLBACK, || {});
}

fn threads_born_inside_are_members_and_share_futexes() {
    let work = || {
        let (id, total, all_started) = (status().id, Mutex::new(0), Barrier::new(3));
        thread::scope(|scope| {
            for name in ["a", "b", "c"] {
                scope.spawn(|| {
                    all_started.wait();
                    assert_eq!(status().id, id);
                    write(name, "");
                    *total.lock().unwrap() += 1;
                });
            }
        });
        assert_eq!(total.into_inner().unwrap(), 3);
    };
    aborted(PLAIN, work);
    assert_eq!(names("."), [""; 0]);
    committed(PLAIN, work);
    assert_eq!(names("."), ["a", "b", "c"]);
}

fn an_abort_kills_a_thread_born_inside() {
    static RUNNING: AtomicBool = AtomicBool::new(false);
    aborted(PLAIN, || {
        thread::spawn(|| {
            loop {
                RUNNING.store(true, SeqCst);
            }
        });
        eventually("the thread runs", || RUNNING.load(SeqCst));
    });
    // This is refused while there is a second thread.
    committed(PLAIN, || {});
    assert!(!RUNNING.load(SeqCst));
}

fn an_older_thread_stays_outside() {
    let ((go, gone), (done, await_done)) = (mpsc::channel(), mpsc::channel());
    let older = thread::spawn(move || {
        gone.recv().unwrap();
        let view = (is_inside(), exists("inside"));
        write("outside", "its own");
        let file = open("outside");
        done.send(()).unwrap();
        (view, file)
    });
    aborted(Flags::NO_USER_ROLLBACK, || {
        write("inside", "");
        go.send(()).unwrap();
        await_done.recv().unwrap();
    });
    let (view, file) = older.join().unwrap();
    assert_eq!((view, names(".")), ((false, false), vec!["outside".into()]));
    assert_eq!(std::io::read_to_string(file).unwrap(), "its own", "the abort closed its descriptor");
}

fn two_threads_have_a_transaction_each() {
    let both_open = Barrier::new(2);
    let make = |name| {
        write(name, "");
        both_open.wait();
    };
    thread::scope(|scope| {
        scope.spawn(|| committed(Flags::NO_USER_ROLLBACK, || make("kept")));
        scope.spawn(|| aborted(Flags::NO_USER_ROLLBACK, || make("lost")));
    });
    assert_eq!(names("."), ["kept"]);
}
