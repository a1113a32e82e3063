//! Seccomp's modes, actions and limits.

use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::sync::Barrier;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::{fs, thread};

use escrow_guest_tests::handlers::{handle, word_of};
use escrow_guest_tests::seccomp::*;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, eventually, fork, shared, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    strict_mode_allows_four_calls,
    a_filter_takes_privilege_or_no_new_privileges,
    bad_filters_and_flags_are_refused,
    the_strictest_answer_wins_and_then_the_newest,
    a_filter_sees_the_arguments_of_each_call,
    a_trap_tells_which_call_it_stopped,
    a_kill_ends_the_thread_or_the_process,
    children_and_new_programs_inherit_filters,
    all_threads_get_a_filter_unless_one_has_its_own,
    a_chain_has_a_limit,
];

fn strict_mode_allows_four_calls() {
    let end_by = |call: i64| {
        let child = fork(|| {
            sys!(SYS_prctl, PR_SET_SECCOMP, SECCOMP_MODE_STRICT);
            sys!(SYS_write, 1, c"", 0);
            sys!(call, 7);
        });
        child.wait().into_raw()
    };
    assert_eq!([SYS_exit, SYS_exit_group].map(end_by), [7 << 8, SIGKILL]);
}

fn a_filter_takes_privilege_or_no_new_privileges() {
    sys!(SYS_setuid, 1234);
    assert_eq!(install(&[ALLOW], 0), Err(Errno::EACCES));
    assert_eq!(sys!(SYS_prctl, PR_GET_SECCOMP), 0);
    forbid_new_privileges();
    assert_eq!(install(&[ALLOW], 0), Ok(0));
    assert_eq!(sys!(SYS_prctl, PR_GET_SECCOMP), 2);
    assert_eq!(try_sys!(SYS_seccomp, SECCOMP_SET_MODE_STRICT, 0, 0), Err(Errno::EINVAL));
}

fn bad_filters_and_flags_are_refused() {
    let load = |code, offset| [step(BPF_LD | BPF_ABS | code, 0, offset), ALLOW];
    for program in [&load(BPF_W, 64)[..], &load(BPF_W, 2), &load(BPF_B, 0), &load(BPF_W, 0)[..1], &[]] {
        assert_eq!(install(program, 0), Err(Errno::EINVAL));
    }
    assert_eq!(install(&[ALLOW], 1 << 20), Err(Errno::EINVAL));
    assert_eq!(
        try_sys!(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, 0),
        Err(Errno::EFAULT)
    );
    let has = |action: u32| try_sys!(SYS_seccomp, SECCOMP_GET_ACTION_AVAIL, 0, &[action]);
    assert_eq!([SECCOMP_RET_LOG, 0x1234_0000].map(has), [Ok(0), Err(Errno::EOPNOTSUPP)]);
}

fn the_strictest_answer_wins_and_then_the_newest() {
    let after = |new| {
        answer(SYS_getppid, new);
        try_sys!(SYS_getppid).map(|parent| parent != 0)
    };
    assert_eq!(after(SECCOMP_RET_LOG), Ok(true));
    assert_eq!(after(SECCOMP_RET_TRACE), Err(Errno::ENOSYS));
    assert_eq!(after(fail_with(0)), Ok(false));
    assert_eq!(after(fail_with(512)), Err(Errno(512)));
    assert_eq!(after(fail_with(60000)), Err(Errno(4095)));
    assert_eq!(after(SECCOMP_RET_TRACE), Err(Errno(4095)));
}

fn a_filter_sees_the_arguments_of_each_call() {
    install(&on_word(16 + 5 * 8 + 4, 0x5ecc, fail_with(EDOM)), 0).unwrap();
    let with = |last: u64| try_sys!(SYS_sched_yield, 0, 0, 0, 0, 0, last);
    assert_eq!([0, 0x5ecc << 32, 0x5ecc].map(with), [Ok(0), Err(Errno::EDOM), Ok(0)]);
}

fn a_trap_tells_which_call_it_stopped() {
    extern "C" fn emulate(_: i32, info: &siginfo_t, context: &mut ucontext_t) {
        let registers = &mut context.uc_mcontext.gregs;
        assert_eq!((info.si_code, info.si_errno), (1, 9));
        assert_eq!(word_of(info, 2), registers[REG_RIP as usize] as u64);
        assert_eq!(word_of(info, 3), 0xc000_003e << 32 | SYS_getppid as u64);
        registers[REG_RAX as usize] += 1000;
    }
    answer(SYS_getppid, SECCOMP_RET_TRAP | 9);
    assert_eq!(fork(|| _ = sys!(SYS_getppid)).wait().signal(), Some(SIGSYS));
    handle(SIGSYS, emulate);
    assert_eq!(sys!(SYS_getppid), SYS_getppid as usize + 1000);
}

fn a_kill_ends_the_thread_or_the_process() {
    let outcome = |action| {
        let id = shared(AtomicU64::new(0));
        let child = fork(|| {
            answer(SYS_getppid, action);
            thread::spawn(|| {
                id.store(sys!(SYS_gettid) as u64, SeqCst);
                sys!(SYS_getppid);
                sys!(SYS_exit_group, 1);
            });
            eventually("the thread starts", || id.load(SeqCst) != 0);
            eventually("the thread ends", || try_sys!(SYS_tkill, id.load(SeqCst), 0).is_err());
        });
        child.wait().into_raw() & !0x80
    };
    assert_eq!(
        [SECCOMP_RET_KILL_THREAD, SECCOMP_RET_KILL_PROCESS, 0x1_0000].map(outcome),
        [0, SIGSYS, SIGSYS]
    );
}

fn children_and_new_programs_inherit_filters() {
    answer(SYS_mkdir, fail_with(EPERM));
    answer(SYS_mkdirat, fail_with(EPERM));
    let output = Command::new("/bin/sh").args(["-c", "mkdir new; cat /proc/self/status"]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("\nSeccomp:\t2\nSeccomp_filters:\t2\n"));
    assert!(!fs::exists("new").unwrap());
}

fn all_threads_get_a_filter_unless_one_has_its_own() {
    let (steps, filter) = (Barrier::new(2), on_word(0, SYS_getppid as u32, fail_with(EDOM)));
    let next = || _ = steps.wait();
    thread::scope(|scope| {
        let other = scope.spawn(|| {
            next();
            let seen = (try_sys!(SYS_getppid), has_no_new_privileges());
            install(&[ALLOW], 0).unwrap();
            next();
            next();
            (seen, try_sys!(SYS_gettid))
        });
        forbid_new_privileges();
        let first = install(&filter, SECCOMP_FILTER_FLAG_TSYNC);
        next();
        next();
        let refusals = [0, SECCOMP_FILTER_FLAG_TSYNC_ESRCH]
            .map(|flag| install(&filter, SECCOMP_FILTER_FLAG_TSYNC | flag));
        next();
        let (seen, id) = other.join().unwrap();
        assert_eq!((first, seen, refusals), (Ok(0), (Err(Errno::EDOM), true), [id, Err(Errno::ESRCH)]));
    });
}

fn a_chain_has_a_limit() {
    let mut program = vec![step(BPF_LD | BPF_ABS, 0, 0); 4096];
    program.push(ALLOW);
    assert_eq!(install(&program, 0), Err(Errno::EINVAL));
    let outcomes: Vec<_> = (0..8).map(|_| install(&program[1..], 0)).collect();
    assert_eq!(outcomes[6..], [Ok(0), Err(Errno::ENOMEM)]);
}
