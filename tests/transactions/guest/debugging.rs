//! A tracer outside sees nothing that is not committed, and a member does nothing that an abort cannot undo.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use escrow_abi::tx::SYS_XBEGIN;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::tracing::*;
use escrow_guest_tests::{Outsider, Test, eventually, fork, shared, sys, tests, try_sys};
use libc::*;
use libtx::{Cause, Flags, raw};

use crate::support::{open, read, write, *};

pub const TESTS: &[Test] = tests![
    an_abort_leaves_the_owner_no_tracee,
    a_stopped_tracee_stays_so_through_a_detaching_commit,
    a_tracer_outside_sees_a_transaction_as_one_call,
    an_outsider_cannot_reach_into_a_member,
    a_member_can_only_look_at_an_outsider,
    a_members_look_leaves_no_uncommitted_page_in_an_outsider,
    an_abort_puts_back_the_report_of_a_tracee_outside,
    a_core_is_a_file_like_any_other,
    no_helper_gets_a_members_core,
];

static WORD: AtomicU64 = AtomicU64::new(1);

fn word() -> usize {
    WORD.as_ptr().expose_provenance()
}

fn an_abort_leaves_the_owner_no_tracee() {
    block(SIGCHLD);
    aborted(PLAIN, || {
        let parent = Tracee::start(PTRACE_O_TRACEFORK | PTRACE_O_TRACEEXIT, || _ = fork(|| {}));
        assert_eq!(parent.resume(PTRACE_CONT, 0), event(PTRACE_EVENT_FORK));
    });
    assert_eq!((try_sys!(SYS_wait4, -1, 0, __WALL, 0), is_pending(SIGCHLD)), (Err(Errno::ECHILD), false));
}

fn a_stopped_tracee_stays_so_through_a_detaching_commit() {
    let tracee = committed(PLAIN, || {
        raw::detach().unwrap();
        Tracee::start(0, || assert_eq!((WORD.load(SeqCst), is_inside()), (2, false)))
    });
    tracee.request(PTRACE_POKEDATA, word(), 2).unwrap();
    assert_eq!(tracee.resume(PTRACE_CONT, 0), 0);
}

fn a_tracer_outside_sees_a_transaction_as_one_call() {
    let work = || {
        sys!(SYS_umask, 0);
        fork(|| {}).succeeds();
    };
    let calls_seen = |body: &dyn Fn()| {
        block(SIGCHLD);
        let (tracee, mut seen) = (Tracee::start(PTRACE_O_TRACEFORK, body), Vec::new());
        while tracee.resume(PTRACE_SYSCALL, 0) == AT_CALL {
            seen.push(tracee.registers().orig_rax as i64);
        }
        seen.retain(|call| [SYS_XBEGIN.into(), SYS_umask].contains(call));
        seen
    };
    assert_eq!(calls_seen(&|| _ = sys!(SYS_umask, 0)), [SYS_umask; 2]);
    assert_eq!(calls_seen(&|| committed(PLAIN, work)), [SYS_XBEGIN.into(); 2]);
    assert_eq!(calls_seen(&|| aborted(PLAIN, work)), [SYS_XBEGIN.into(); 2]);
}

fn an_outsider_cannot_reach_into_a_member() {
    let stage = shared(AtomicU64::new(0));
    let reach = |number| eventually("the other has got there", || stage.load(SeqCst) == number);
    let child = fork(|| {
        reach(1);
        aborted(PLAIN, || {
            WORD.store(2, SeqCst);
            stage.store(2, SeqCst);
            reach(3);
        });
        stage.store(4, SeqCst);
        reach(5);
    });
    let (member, path) = (Tracee(child.pid), format!("/proc/{}/mem", child.pid));
    let memory = File::open(&path).unwrap();
    let read_memory = || errno(memory.read_exact_at(&mut [0], word() as u64));
    assert_eq!(read_memory(), None);
    stage.store(1, SeqCst);
    reach(2);
    assert_eq!((read_memory(), errno(File::open(&path))), (Some(Errno::EPERM), Some(Errno::EACCES)));
    assert_eq!(member.transfer(SYS_process_vm_readv, word(), 0), Err(Errno::EPERM));
    assert_eq!(member.transfer(SYS_process_vm_writev, word(), 0), Err(Errno::EPERM));
    assert_eq!(member.request(PTRACE_SEIZE, 0, 0), Err(Errno::EPERM));
    stage.store(3, SeqCst);
    reach(4);
    assert_eq!(member.transfer(SYS_process_vm_readv, word(), 0), Ok(1));
    assert_eq!(member.request(PTRACE_SEIZE, 0, 0), Ok(0));
    stage.store(5, SeqCst);
    child.succeeds();
}

fn a_member_can_only_look_at_an_outsider() {
    let (outsider, tracee) = (Outsider::start(), Tracee::start(0, || assert_eq!(WORD.load(SeqCst), 1)));
    let (untraced, refusal) = (Tracee(outsider.pid() as i32), Some(Errno::ENOTXSUPPORT));
    committed(Flags::ERROR_UNSUPPORTED, || {
        assert_eq!(untraced.transfer(SYS_process_vm_readv, word(), 0), Ok(1));
        assert_eq!(tracee.get(PTRACE_PEEKDATA, word()), Ok(1_u64));
        assert_eq!(untraced.transfer(SYS_process_vm_writev, word(), 2).err(), refusal);
        assert_eq!(errno(open(&format!("/proc/{}/mem", tracee.0)).write_at(&[2], word() as u64)), refusal);
        assert_eq!(untraced.request(PTRACE_ATTACH, 0, 0).err(), refusal);
        for request in [PTRACE_POKEDATA, PTRACE_CONT, PTRACE_DETACH, PTRACE_TRACEME] {
            assert_eq!(tracee.request(request, word(), 0).err(), refusal);
        }
    });
    if xbegin(PLAIN).is_ok() {
        panic!("the attach returned {:?}", untraced.request(PTRACE_ATTACH, 0, 0));
    }
    assert_eq!(last_cause(), Cause::Unsupported);
    aborted(PLAIN, || assert_eq!(tracee.request(PTRACE_KILL, 0, 0), Ok(0)));
    assert_eq!(tracee.resume(PTRACE_CONT, 0), 0);
}

fn a_members_look_leaves_no_uncommitted_page_in_an_outsider() {
    write("file", "old text");
    let map = |sharing| sys!(SYS_mmap, 0, PAGE, PROT_READ, sharing, &open("file"), 0);
    let (addresses, old) = ([MAP_PRIVATE, MAP_SHARED].map(map), Ok(u64::from_ne_bytes(*b"old text")));
    let outsider = Tracee::start(0, || {});
    let look = || addresses.map(|address| outsider.transfer(SYS_process_vm_readv, address, 0));
    aborted(PLAIN, || {
        open("file").write_all_at(b"new", 0).unwrap();
        assert_eq!(look(), [old; 2]);
    });
    assert_eq!(look(), [old; 2]);
}

fn an_abort_puts_back_the_report_of_a_tracee_outside() {
    let tracee = Tracee::start(0, stop_self);
    tracee.request(PTRACE_CONT, 0, 0).unwrap();
    let has_report = || sys!(SYS_wait4, tracee.0, 0, WNOHANG, 0) != 0;
    aborted(PLAIN, || assert_eq!((tracee.wait(), has_report()), (stopped(SIGSTOP), false)));
    assert!(committed(PLAIN, has_report) && !has_report());
}

fn dumps_core() -> bool {
    sys!(SYS_setrlimit, RLIMIT_CORE, &[u64::MAX; 2]);
    fork(|| _ = sys!(SYS_kill, std::process::id(), SIGQUIT)).wait().core_dumped()
}

fn a_core_is_a_file_like_any_other() {
    let outsider = Outsider::start();
    let dump = || assert!(dumps_core() && exists("core") && !outsider.ask(|| exists("core")));
    aborted(PLAIN, dump);
    assert!(!exists("core"));
    committed(PLAIN, dump);
    assert!(fs::read("core").unwrap().starts_with(b"\x7fELF"));
}

fn no_helper_gets_a_members_core() {
    let has_dumped = shared(AtomicBool::new(true));
    aborted(PLAIN, || {
        write("/proc/sys/kernel/core_pattern", "|/bin/dd of=/dev/null");
        has_dumped.store(dumps_core(), SeqCst);
    });
    assert_eq!((has_dumped.load(SeqCst), &*read("/proc/sys/kernel/core_pattern")), (false, "core\n"));
}
