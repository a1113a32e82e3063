//! The cases whose effect shows only when the program is replaced, or when its thread ends.
//!
//! No outsider can reach the addresses that `set_tid_address` and `set_robust_list` register.

use std::ffi::{CStr, CString};
use std::os::unix::ffi::OsStringExt;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use escrow_guest_tests::{Test, eventually, fork, sys, tests};
use libc::*;
use libtx::{Cause, raw};

use super::has_transactions;
use crate::support::{PAGE, PLAIN, aborted, committed, last_cause, read, xbegin};

pub const TESTS: &[Test] = tests![execve, execveat, set_tid_address, set_robust_list];

const NEW_IMAGE_STATUS: i32 = 42;

/// Ends the transaction of the program that this one has replaced, if that is what it was started for.
pub fn serve_as_new_image() {
    match std::env::args().next().as_deref() {
        Some("abort") => raw::xabort(true).unwrap(),
        Some("abort-once-reniced") => {
            let is_reniced = || read("/proc/self/stat").split(' ').nth(18) == Some("7");
            eventually("the outsider is done or waits", || {
                is_reniced() || read("/proc/tx/active").contains("waiter")
            });
            raw::xabort(true).unwrap();
        }
        Some("commit") => raw::xend().unwrap(),
        Some("exit") => {}
        _ => return,
    }
    std::process::exit(NEW_IMAGE_STATUS);
}

fn check_exec(exec: fn(&CStr, &[*const c_char; 2])) {
    let program = CString::new(std::env::current_exe().unwrap().into_os_string().into_vec()).unwrap();
    let become_image = |order: &CStr| exec(&program, &[order.as_ptr(), std::ptr::null()]);
    let child = fork(|| {
        if !has_transactions() {
            become_image(c"exit");
        }
        let closed_by_exec = std::fs::File::create("file").unwrap();
        if xbegin(PLAIN).is_ok() {
            become_image(c"abort");
        }
        assert_eq!(last_cause(), Cause::Requested);
        closed_by_exec.metadata().unwrap();
        check_outsider(|| become_image(c"abort-once-reniced"));
        committed(PLAIN, || become_image(c"commit"));
    });
    assert_eq!(child.wait().code(), Some(NEW_IMAGE_STATUS));
}

/// An outsider sees the old name and handlers, and the abort leaves the niceness that it sets.
fn check_outsider(exec: impl Fn()) {
    sys!(SYS_prctl, PR_SET_NAME, c"old");
    sys!(SYS_rt_sigaction, SIGUSR2, &[PAGE, 0, 0, 0], 0, 8);
    let own = std::process::id();
    let look = || read(&format!("/proc/{own}/status")).lines().filter(is_set_by_exec).collect::<String>();
    let before = look();
    let outsider = fork(|| {
        eventually("the new program runs", || {
            read(&format!("/proc/{own}/cmdline")).starts_with("abort-once")
        });
        let seen = look();
        sys!(SYS_setpriority, PRIO_PROCESS, own, 7);
        assert_eq!(seen, before);
    });
    if xbegin(PLAIN).is_ok() {
        exec();
    }
    outsider.succeeds();
    assert_eq!((look(), sys!(SYS_getpriority, PRIO_PROCESS, 0)), (before, 20 - 7));
}

fn is_set_by_exec(line: &&str) -> bool {
    line.starts_with("Name") || line.starts_with("SigCgt")
}

fn execve() {
    check_exec(|program, words| _ = sys!(SYS_execve, program, words, &[0usize]));
}

fn execveat() {
    check_exec(|program, words| _ = sys!(SYS_execveat, AT_FDCWD, program, words, &[0usize], 0));
}

/// `register` asks the kernel to change a word, which holds the thread's id, when the thread ends.
fn check_at_exit(register: fn(&AtomicU32)) {
    let page = sys!(SYS_mmap, 0, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    // SAFETY: the page is zeroed, and stays mapped.
    let word = unsafe { AtomicU32::from_ptr(page as *mut u32) };
    let is_changed_after = |around: fn(&dyn Fn())| {
        let child = fork(|| {
            word.store(std::process::id(), SeqCst);
            around(&|| register(word));
            // Linux clears the word only if somebody else still uses the memory.
            share_memory_with_a_sleeper();
        });
        child.succeeds();
        word.load(SeqCst) != child.pid as u32
    };
    assert!(!is_changed_after(|_| {}));
    if has_transactions() {
        assert!(!is_changed_after(|call| aborted(PLAIN, call)), "the abort left the change");
        assert!(is_changed_after(|call| committed(PLAIN, call)));
    } else {
        assert!(is_changed_after(|call| call()));
    }
}

fn set_tid_address() {
    check_at_exit(|word| _ = sys!(SYS_set_tid_address, word.as_ptr()));
}

fn set_robust_list() {
    check_at_exit(|word| {
        // An empty list, with the word as the lock that the thread was about to take.
        let head = Box::leak(Box::new([0, 0, word.as_ptr() as usize]));
        head[0] = head.as_ptr() as usize;
        sys!(SYS_set_robust_list, &*head, size_of_val(head));
    });
}

/// The sleeper stays until the runner kills the test's process group.
fn share_memory_with_a_sleeper() {
    extern "C" fn sleep_for_ever(_: *mut c_void) -> i32 {
        loop {
            sys!(SYS_pause);
        }
    }
    let stack = vec![0u128; PAGE].leak().as_mut_ptr_range().end;
    // SAFETY: the new process has a stack of its own, and touches nothing else.
    assert!(unsafe { clone(sleep_for_ever, stack.cast(), CLONE_VM | SIGCHLD, std::ptr::null_mut()) } > 0);
}
