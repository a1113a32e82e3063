//! Threads that are born inside a transaction, and threads that stand beside one.

use std::fs::File;
use std::os::fd::IntoRawFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Barrier, Mutex, mpsc};
use std::thread;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, eventually, sys, tests, try_sys};
use libc::{SYS_chdir, SYS_close, SYS_dup3, SYS_getpid, SYS_pread64, SYS_umask};
use libtx::Flags;

use crate::support::*;

pub const TESTS: &[Test] = tests![
    several_threads_need_no_user_rollback,
    threads_born_inside_are_members_and_share_futexes,
    an_abort_kills_a_thread_born_inside,
    an_older_thread_stays_outside,
    two_threads_have_a_transaction_each,
    two_threads_open_and_close_and_one_aborts,
    many_threads_leave_exactly_the_descriptors_that_they_committed,
    a_thread_sees_anothers_working_directory_and_umask_at_the_commit,
    a_thread_that_closes_the_same_descriptor_waits_and_its_close_stands,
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

/// A descriptor of a new file that holds its own name.
fn named(name: &str) -> i32 {
    write(name, name);
    File::open(name).unwrap().into_raw_fd()
}

/// `None` if it is closed.
fn name_behind(fd: i32) -> Option<String> {
    let mut bytes = [0; 32];
    let len = try_sys!(SYS_pread64, fd, bytes.as_mut_ptr(), bytes.len(), 0).ok()?;
    Some(String::from_utf8_lossy(&bytes[..len]).into())
}

/// What a thread that is in no transaction gets from `look`.
fn beside<T: Send>(inside: impl FnOnce(&dyn Fn() -> T), look: impl Fn() -> T + Send) {
    let ((ask, asked), (answer, answered)) = (mpsc::channel(), mpsc::channel());
    thread::scope(|scope| {
        scope.spawn(move || asked.iter().for_each(|()| answer.send(look()).unwrap()));
        inside(&move || ask.send(()).map(|()| answered.recv().unwrap()).unwrap());
    });
}

fn two_threads_open_and_close_and_one_aborts() {
    let (old, new, step) = (["a", "b"].map(named), Mutex::new([0; 2]), Barrier::new(3));
    let work = |which: usize| {
        new.lock().unwrap()[which] = named(["new a", "new b"][which]);
        sys!(SYS_close, old[which]);
        step.wait();
        let [own, other] =
            [which, 1 - which].map(|side| [old[side], new.lock().unwrap()[side]].map(name_behind));
        assert_eq!(own.map(|name| name.is_some()), [false, true]);
        assert_eq!(other.map(|name| name.is_some()), [true, false]);
        step.wait();
    };
    let all = || [old, *new.lock().unwrap()].map(|pair| pair.map(|fd| name_behind(fd).unwrap_or_default()));
    thread::scope(|scope| {
        scope.spawn(|| committed(Flags::NO_USER_ROLLBACK, || work(0)));
        scope.spawn(|| aborted(Flags::NO_USER_ROLLBACK, || work(1)));
        step.wait();
        assert_eq!(all(), [["a", "b"], ["", ""]]);
        step.wait();
    });
    assert_eq!(all(), [["", "b"], ["new a", ""]]);
}

fn many_threads_leave_exactly_the_descriptors_that_they_committed() {
    let open_now = || names("/proc/self/fd").len();
    let (before, flags) = (open_now(), Flags::NO_USER_ROLLBACK | Flags::NONDURABLE);
    let churn = |name: String| {
        let mut kept = named(&name);
        for round in 0..100 {
            let replace = || {
                let new = File::open(&name).unwrap().into_raw_fd();
                sys!(SYS_close, kept);
                new
            };
            match round % 3 {
                0 => aborted(flags, || _ = replace()),
                1 => kept = committed(flags, replace),
                _ => kept = replace(),
            }
            assert_eq!(name_behind(kept).as_ref(), Some(&name));
        }
    };
    thread::scope(|scope| (0..4).for_each(|index| _ = scope.spawn(move || churn(format!("file {index}")))));
    assert_eq!(open_now(), before + 4);
}

fn a_thread_sees_anothers_working_directory_and_umask_at_the_commit() {
    std::fs::create_dir("inner").unwrap();
    write("inner/marker", "");
    sys!(SYS_umask, 0o22);
    let look = || (exists("marker"), read("/proc/self/status").contains("Umask:\t0077"));
    let inside = |others_view: &dyn Fn() -> (bool, bool)| {
        let change = || {
            sys!(SYS_chdir, c"inner");
            sys!(SYS_umask, 0o77);
            assert_eq!((look(), others_view()), ((true, true), (false, false)));
        };
        aborted(Flags::NO_USER_ROLLBACK, change);
        assert_eq!((look(), others_view()), ((false, false), (false, false)));
        committed(Flags::NO_USER_ROLLBACK, change);
        assert_eq!((look(), others_view()), ((true, true), (true, true)));
    };
    beside(inside, look);
}

fn a_thread_that_closes_the_same_descriptor_waits_and_its_close_stands() {
    let ([fd, other], go) = (["old", "other"].map(named), Barrier::new(2));
    thread::scope(|scope| {
        scope.spawn(|| (go.wait(), sys!(SYS_close, fd)));
        aborted(Flags::NO_USER_ROLLBACK, || {
            sys!(SYS_dup3, other, fd, 0);
            go.wait();
            let line = format!("waiter pid={} transaction=- path=file", sys!(SYS_getpid));
            eventually("the other thread waits", || read("/proc/tx/active").contains(&line));
        });
    });
    assert_eq!(name_behind(fd), None);
}
