//! Once a call has taken a page or a right away, no CPU uses the translation that it had before.

use std::io::Write;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use escrow_guest_tests::{Child, Test, sys, tests};
use libc::*;

use crate::memory::{PAGE, PRIVATE, READ_WRITE, Remote, Waits, byte, map, move_to};

pub const TESTS: &[Test] = tests![
    a_store_faults_after_munmap,
    a_store_faults_after_mprotect,
    a_store_faults_after_mremap,
    control_a_store_does_not_fault_by_itself,
    a_load_sees_the_copy_after_a_copy_on_write_break,
    a_store_after_fork_does_not_reach_the_child,
    a_load_sees_zeros_after_the_page_is_replaced,
];

const ROUNDS: usize = 2;
/// It holds a whole page table wherever it starts.
const LARGE: usize = 4 << 20;

static FAULTS: AtomicUsize = AtomicUsize::new(0);

/// Counts the fault, and puts a new page there so that the access can finish.
extern "C" fn on_fault(_: i32, info: &siginfo_t, _: usize) {
    FAULTS.fetch_add(1, SeqCst);
    // SAFETY: the signal is a fault, so it has an address.
    let page = unsafe { info.si_addr() }.addr() & !(PAGE - 1);
    sys!(SYS_mmap, page, PAGE, READ_WRITE, PRIVATE | MAP_FIXED, -1, 0);
}

/// Runs `body` with threads that have each added one to a new page: on this CPU's node, and on another.
fn with_used_page(body: impl Fn(&[&Remote], usize)) {
    // SAFETY: zeros are a valid `sigaction`, and the handler makes only a system call.
    unsafe {
        let action = sigaction {
            sa_sigaction: on_fault as *const () as usize,
            sa_flags: SA_SIGINFO,
            ..std::mem::zeroed()
        };
        assert_eq!(sigaction(SIGSEGV, &action, std::ptr::null_mut()), 0);
    }
    move_to(0);
    let remotes = [(1, Waits::Spinning), (2, Waits::Spinning), (3, Waits::Asleep)];
    let [near, far, sleepy] = remotes.map(|(cpu, waits)| Remote::on(cpu, waits));
    for users in [&[&*near][..], &[&far], &[&sleepy], &[&sleepy, &far, &near]] {
        for _ in 0..ROUNDS {
            let page = map(LARGE) + LARGE / 2;
            users.iter().for_each(|user| _ = user.increment(page));
            body(users, page);
        }
    }
}

fn faults_after(expected: usize, change: impl Fn(usize)) {
    with_used_page(|users, page| {
        let before = FAULTS.load(SeqCst);
        change(page);
        users[users.len() / 2].increment(page);
        assert_eq!(FAULTS.load(SeqCst) - before, expected);
    });
}

fn a_store_faults_after_munmap() {
    let round = AtomicUsize::new(0);
    faults_after(1, |page| {
        let (start, len) = [(page, PAGE), (page - LARGE / 2, LARGE)][round.fetch_add(1, SeqCst) % 2];
        sys!(SYS_munmap, start, len);
    });
}

fn a_store_faults_after_mprotect() {
    faults_after(1, |page| _ = sys!(SYS_mprotect, page, PAGE, PROT_READ));
}

fn a_store_faults_after_mremap() {
    faults_after(1, |page| {
        _ = sys!(SYS_mremap, page, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, page + PAGE)
    });
}

fn control_a_store_does_not_fault_by_itself() {
    faults_after(0, |page| _ = sys!(SYS_mprotect, page + PAGE, PAGE, PROT_READ));
}

/// Gives what a child, forked before `body`, finds at `page` after it.
fn seen_by_child(page: usize, body: impl FnOnce()) -> u8 {
    let (reader, mut writer) = std::io::pipe().unwrap();
    let pid = sys!(SYS_fork) as i32;
    if pid == 0 {
        let mut signal = 0_u8;
        sys!(SYS_read, &reader, &raw mut signal, 1);
        sys!(SYS_exit_group, u32::from(byte(page).load(SeqCst)));
    }
    body();
    writer.write_all(&[0]).unwrap();
    Child { pid }.wait().code().unwrap() as u8
}

fn a_load_sees_the_copy_after_a_copy_on_write_break() {
    with_used_page(|users, page| {
        let old = seen_by_child(page, || {
            assert!(users.iter().all(|user| usize::from(user.read(page)) == users.len()));
            byte(page).store(99, SeqCst);
            assert!(users.iter().all(|user| user.read(page) == 99));
        });
        assert_eq!(usize::from(old), users.len());
    });
}

fn a_store_after_fork_does_not_reach_the_child() {
    with_used_page(|users, page| {
        let old = seen_by_child(page, || users.iter().for_each(|user| _ = user.increment(page)));
        assert_eq!([old, byte(page).load(SeqCst)].map(usize::from), [users.len(), 2 * users.len()]);
    });
}

fn a_load_sees_zeros_after_the_page_is_replaced() {
    with_used_page(|users, page| {
        sys!(SYS_madvise, page, PAGE, MADV_DONTNEED);
        assert!(users.iter().enumerate().all(|(index, user)| usize::from(user.increment(page)) == index));
        sys!(SYS_mmap, page, PAGE, READ_WRITE, PRIVATE | MAP_FIXED, -1, 0);
        byte(page).store(99, SeqCst);
        assert!(users.iter().all(|user| user.read(page) == 99));
    });
}
