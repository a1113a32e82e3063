//! `ptrace`, and the other ways into a process's memory.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::{Command, id};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::{hint, thread};

use escrow_guest_tests::handlers::handle;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::tracing::*;
use escrow_guest_tests::{Test, avx, eventually, fork, seccomp, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_tracer_sees_changes_and_skips_calls,
    a_tracer_passes_swaps_or_drops_a_signal,
    an_interrupted_call_shows_its_code_and_starts_again,
    a_breakpoint_in_code_stops_only_the_tracee,
    steps_cover_calls_and_leave_no_trap_flag,
    a_watchpoint_stops_after_the_store,
    the_extended_registers_can_be_read_and_set,
    children_and_threads_are_traced_from_birth,
    an_exec_by_a_thread_takes_the_leaders_id,
    a_seized_process_reports_its_stop_and_continuation,
    a_tracers_exit_frees_or_kills,
    a_filter_can_call_the_tracer,
    only_the_same_user_may_look_inside_what_is_dumpable,
    a_set_id_program_gains_nothing_under_a_users_tracer,
    a_transfer_stops_at_the_first_bad_page,
];

const USER: u32 = 1234;
const DEBUG_REGISTERS: usize = std::mem::offset_of!(user, u_debugreg);

static WORD: AtomicU64 = AtomicU64::new(1);

fn word() -> usize {
    WORD.as_ptr().expose_provenance()
}

fn exit_with(code: usize) {
    sys!(SYS_exit_group, code);
}

fn sleeper() -> Tracee {
    let child = fork(|| {
        loop {
            let _ = try_sys!(SYS_pause);
        }
    });
    Tracee(child.pid)
}

fn has_status(tracee: Tracee, line: &str) -> bool {
    fs::read_to_string(format!("/proc/{}/status", tracee.0)).unwrap().contains(line)
}

fn a_tracer_sees_changes_and_skips_calls() {
    let tracee = Tracee::start(0, || {
        assert_eq!(sys!(SYS_umask, 7, 8), id() as usize);
        exit_with(sys!(SYS_getppid));
    });
    tracee.run_to(SYS_umask);
    let info = || tracee.get::<[u64; 11]>(PTRACE_GET_SYSCALL_INFO, 88).unwrap();
    assert_eq!((info()[0] as u8, &info()[3..6]), (1, &[SYS_umask as u64, 7, 8][..]));
    assert_eq!(tracee.registers().rax as i32, -ENOSYS);
    tracee.change_registers(|all| all.orig_rax = SYS_getpid as u64);
    assert_eq!(tracee.resume(PTRACE_SYSCALL, 0), AT_CALL);
    assert_eq!((info()[0] as u8, info()[3]), (2, tracee.0 as u64));
    tracee.run_to(SYS_getppid);
    tracee.change_registers(|all| (all.orig_rax, all.rax) = (u64::MAX, 42));
    assert_eq!(tracee.resume(PTRACE_CONT, 0), 42 << 8);
}

fn a_tracer_passes_swaps_or_drops_a_signal() {
    let outcome = |given| {
        let tracee = Tracee::start(0, || _ = sys!(SYS_kill, id(), SIGUSR1));
        assert_eq!(tracee.resume(PTRACE_CONT, 0), stopped(SIGUSR1));
        let info: [i32; 32] = tracee.get(PTRACE_GETSIGINFO, 0).unwrap();
        assert_eq!([info[0], info[2], info[4]], [SIGUSR1, SI_USER, tracee.0]);
        assert_eq!(tracee.request(PTRACE_CONT, 0, 65), Err(Errno::EIO));
        tracee.resume(PTRACE_CONT, given)
    };
    assert_eq!([SIGUSR1, SIGTERM, 0].map(outcome), [SIGUSR1, SIGTERM, 0]);
}

fn an_interrupted_call_shows_its_code_and_starts_again() {
    const ERESTARTNOHAND: i32 = 514;
    let tracee = Tracee::start(0, || assert_eq!(try_sys!(SYS_pause), Ok(9)));
    tracee.run_to(SYS_pause);
    assert!(has_status(tracee, "State:\tt") && has_status(tracee, &format!("TracerPid:\t{}\n", id())));
    assert_eq!(tracee.request(PTRACE_ATTACH, 0, 0), Err(Errno::EPERM));
    let interrupt = || {
        tracee.request(PTRACE_CONT, 0, 0).unwrap();
        assert_eq!(tracee.request(PTRACE_GETREGS, 0, 0), Err(Errno::ESRCH));
        sys!(SYS_kill, tracee.0, SIGWINCH);
        assert_eq!((tracee.wait(), tracee.registers().rax as i32), (stopped(SIGWINCH), -ERESTARTNOHAND));
    };
    interrupt();
    assert_eq!((tracee.resume(PTRACE_SYSCALL, 0), tracee.registers().orig_rax), (AT_CALL, SYS_pause as u64));
    interrupt();
    tracee.change_registers(|all| all.rax = 9);
    assert_eq!(tracee.resume(PTRACE_CONT, 0), 0);
}

#[inline(never)]
fn landmark() -> usize {
    hint::black_box(5)
}

fn a_breakpoint_in_code_stops_only_the_tracee() {
    let (tracee, address) = (Tracee::start(0, || exit_with(landmark())), landmark as fn() -> usize as usize);
    let original: usize = tracee.get(PTRACE_PEEKTEXT, address).unwrap();
    assert_eq!(tracee.transfer(SYS_process_vm_writev, address, 0), Err(Errno::EFAULT));
    tracee.request(PTRACE_POKETEXT, address, original & !0xff | 0xcc).unwrap();
    assert_eq!(landmark(), 5);
    assert_eq!(
        (tracee.resume(PTRACE_CONT, 0), tracee.registers().rip),
        (stopped(SIGTRAP), address as u64 + 1)
    );
    let memory = File::options().write(true).open(format!("/proc/{}/mem", tracee.0)).unwrap();
    memory.write_all_at(&[original as u8], address as u64).unwrap();
    assert_eq!(memory.write_at(&[0], 0).unwrap_err().raw_os_error(), Some(EIO));
    tracee.change_registers(|all| all.rip -= 1);
    assert_eq!(tracee.resume(PTRACE_CONT, 0), 5 << 8);
}

fn steps_cover_calls_and_leave_no_trap_flag() {
    extern "C" fn handler(_: i32, _: &siginfo_t, _: &mut ucontext_t) {}
    handle(SIGUSR1, handler);
    let tracee = Tracee::start(0, || _ = sys!(SYS_getppid));
    let step = |signal| {
        assert_eq!(tracee.resume(PTRACE_SINGLESTEP, signal), stopped(SIGTRAP));
        tracee.registers()
    };
    assert_eq!(step(SIGUSR1).rip, handler as *const () as u64);
    let last = std::iter::repeat_with(|| step(0)).find(|all| all.orig_rax == SYS_getppid as u64).unwrap();
    assert_eq!((last.rax, last.eflags & 0x100), (id().into(), 0));
    assert_eq!(tracee.resume(PTRACE_CONT, 0), 0);
}

fn a_watchpoint_stops_after_the_store() {
    let tracee = Tracee::start(0, || WORD.store(landmark() as u64, SeqCst));
    let set = |number: usize, value| tracee.request(PTRACE_POKEUSER, DEBUG_REGISTERS + 8 * number, value);
    let causes = || tracee.get::<u64>(PTRACE_PEEKUSER, DEBUG_REGISTERS + 8 * 6).unwrap() & 0xf;
    assert_eq!(set(0, usize::MAX << 20), Err(Errno::EINVAL));
    // The first is on an instruction, and the second on stores to eight bytes.
    set(0, landmark as fn() -> usize as usize)
        .and(set(1, word()))
        .and(set(7, 0b1001 << 20 | 0b0101))
        .unwrap();
    assert_eq!((tracee.resume(PTRACE_CONT, 0), causes()), (stopped(SIGTRAP), 1));
    assert_eq!((tracee.resume(PTRACE_CONT, 0), causes()), (stopped(SIGTRAP), 2));
    assert_eq!(tracee.get::<[i32; 32]>(PTRACE_GETSIGINFO, 0).unwrap()[2], TRAP_HWBKPT);
    assert_eq!(tracee.get(PTRACE_PEEKDATA, word()), Ok(5_u64));
    assert_eq!(tracee.resume(PTRACE_CONT, 0), 0);
}

fn the_extended_registers_can_be_read_and_set() {
    const YMM15_UPPER: usize = (576 + 15 * 16) / 8;
    let tracee = Tracee::start(0, || exit_with(avx::across_call(5, SYS_getppid, [0; 2]).1 as usize));
    tracee.run_to(SYS_getppid);
    let mut area = [0_u64; 2048];
    let exchange = |request, area: &mut [u64]| {
        let mut buffer = [area.as_mut_ptr().expose_provenance(), size_of_val(area)];
        tracee.request(request, 0x202, buffer.as_mut_ptr().expose_provenance())
    };
    exchange(PTRACE_GETREGSET, &mut area).unwrap();
    area[YMM15_UPPER] += 1;
    exchange(PTRACE_SETREGSET, &mut area).unwrap();
    area[65] = 1;
    assert_eq!(exchange(PTRACE_SETREGSET, &mut area), Err(Errno::EINVAL));
    assert_eq!(tracee.resume(PTRACE_CONT, 0), 6 << 8);
}

fn new_tracee(parent: Tracee, kind: i32) -> Tracee {
    assert_eq!(parent.resume(PTRACE_CONT, 0), event(kind));
    let child = Tracee(parent.get::<u64>(PTRACE_GETEVENTMSG, 0).unwrap() as i32);
    assert_eq!(child.wait(), stopped(SIGSTOP));
    child
}

fn children_and_threads_are_traced_from_birth() {
    let parent = Tracee::start(PTRACE_O_TRACEFORK | PTRACE_O_TRACECLONE | PTRACE_O_TRACEEXIT, || {
        thread::spawn(|| {}).join().unwrap();
        assert_eq!(fork(|| exit_with(3)).wait().code(), Some(3));
    });
    for (kind, status) in [(PTRACE_EVENT_CLONE, 0), (PTRACE_EVENT_FORK, 3 << 8)] {
        let child = new_tracee(parent, kind);
        assert_eq!(child.resume(PTRACE_CONT, 0), event(PTRACE_EVENT_EXIT));
        assert_eq!(child.get(PTRACE_GETEVENTMSG, 0), Ok(status as u64));
        assert_eq!(child.resume(PTRACE_CONT, 0), status);
    }
    eventually("the parent is told too", || has_status(parent, "ShdPnd:\t0000000000010000"));
    assert_eq!(parent.resume(PTRACE_CONT, 0), stopped(SIGCHLD));
    assert_eq!(parent.resume(PTRACE_CONT, 0), event(PTRACE_EVENT_EXIT));
    assert_eq!(parent.resume(PTRACE_CONT, 0), 0);
    assert_eq!(try_sys!(SYS_wait4, -1, 0, __WALL, 0), Err(Errno::ECHILD));
}

fn an_exec_by_a_thread_takes_the_leaders_id() {
    let run_false = || _ = Command::new("/bin/false").exec();
    let leader =
        Tracee::start(PTRACE_O_TRACECLONE | PTRACE_O_TRACEEXEC, || thread::spawn(run_false).join().unwrap());
    let other = new_tracee(leader, PTRACE_EVENT_CLONE);
    leader.request(PTRACE_CONT, 0, 0).and(other.request(PTRACE_CONT, 0, 0)).unwrap();
    assert_eq!(leader.wait(), event(PTRACE_EVENT_EXEC));
    assert_eq!(leader.get(PTRACE_GETEVENTMSG, 0), Ok(other.0 as u64));
    let vector = fs::read(format!("/proc/{}/auxv", leader.0)).unwrap();
    assert!(vector.chunks(16).any(|pair| pair == [AT_PAGESZ, 4096].map(u64::to_ne_bytes).as_flattened()));
    assert_eq!(leader.resume(PTRACE_CONT, 0), 1 << 8);
}

fn a_seized_process_reports_its_stop_and_continuation() {
    let tracee = sleeper();
    tracee.request(PTRACE_SEIZE, 0, 0).and(tracee.request(PTRACE_INTERRUPT, 0, 0)).unwrap();
    assert_eq!(tracee.wait(), event(PTRACE_EVENT_STOP));
    sys!(SYS_kill, tracee.0, SIGSTOP);
    assert_eq!(tracee.resume(PTRACE_CONT, 0), stopped(SIGSTOP));
    assert_eq!(tracee.request(PTRACE_LISTEN, 0, 0), Err(Errno::EIO));
    assert_eq!(tracee.resume(PTRACE_CONT, SIGSTOP), stopped(SIGSTOP | PTRACE_EVENT_STOP << 8));
    tracee.request(PTRACE_LISTEN, 0, 0).unwrap();
    sys!(SYS_kill, tracee.0, SIGCONT);
    assert_eq!(tracee.wait(), event(PTRACE_EVENT_STOP));
    assert_eq!(tracee.resume(PTRACE_CONT, 0), stopped(SIGCONT));
    assert_eq!(tracee.resume(PTRACE_DETACH, SIGTERM), SIGTERM);
}

fn a_tracers_exit_frees_or_kills() {
    let outcome = |options: i32| {
        let tracee = sleeper();
        let tracer = fork(|| {
            tracee
                .request(PTRACE_SEIZE, 0, options as usize)
                .and(tracee.request(PTRACE_INTERRUPT, 0, 0))
                .unwrap();
            tracee.wait();
        });
        tracer.succeeds();
        sys!(SYS_kill, tracee.0, SIGTERM);
        tracee.wait()
    };
    assert_eq!([0, PTRACE_O_EXITKILL].map(outcome), [SIGTERM, SIGKILL]);
}

fn a_filter_can_call_the_tracer() {
    let tracee = Tracee::start(PTRACE_O_TRACESECCOMP, || {
        seccomp::answer(SYS_getppid, SECCOMP_RET_TRACE | 9);
        seccomp::answer(SYS_umask, seccomp::fail_with(EDOM));
        assert_eq!(try_sys!(SYS_getppid), Err(Errno::EDOM), "the changed call is filtered too");
    });
    assert_eq!(tracee.resume(PTRACE_CONT, 0), event(PTRACE_EVENT_SECCOMP));
    assert_eq!(tracee.get(PTRACE_GETEVENTMSG, 0), Ok(9_u64));
    tracee.change_registers(|all| all.orig_rax = SYS_umask as u64);
    assert_eq!(tracee.resume(PTRACE_CONT, 0), 0);
}

fn only_the_same_user_may_look_inside_what_is_dumpable() {
    let ways_in = |tracee: Tracee| {
        let memory = File::open(format!("/proc/{}/mem", tracee.0));
        [
            tracee.transfer(SYS_process_vm_readv, word(), 0).is_ok(),
            memory.is_ok(),
            tracee.request(PTRACE_SEIZE, 0, 0).is_ok(),
        ]
    };
    let roots = sleeper();
    sys!(SYS_setuid, USER);
    let once_roots = sleeper();
    sys!(SYS_prctl, PR_SET_DUMPABLE, 1);
    assert_eq!([roots, once_roots, sleeper()].map(ways_in), [[false; 3], [false; 3], [true; 3]]);
}

fn a_set_id_program_gains_nothing_under_a_users_tracer() {
    for (name, mode) in [("setuid", 0o4755), ("unreadable", 0o711)] {
        fs::copy("/bin/true", name).and(fs::set_permissions(name, Permissions::from_mode(mode))).unwrap();
    }
    let start = |name: &str| {
        let tracee = Tracee::start(0, || {
            sys!(SYS_setuid, USER);
            panic!("{}", Command::new(name).exec())
        });
        assert_eq!(tracee.resume(PTRACE_CONT, 0), stopped(SIGTRAP));
        tracee
    };
    let is_root = |tracee| has_status(tracee, &format!("Uid:\t{USER}\t0\t"));
    assert!(is_root(start("./setuid")));
    sys!(SYS_setuid, USER);
    sys!(SYS_prctl, PR_SET_DUMPABLE, 1);
    assert!(!is_root(start("./setuid")));
    let peek = |tracee: Tracee| tracee.get::<u64>(PTRACE_PEEKDATA, tracee.registers().rsp as usize);
    assert_eq!(["/bin/true", "./unreadable"].map(start).map(peek), [Ok(1), Err(Errno::EIO)]);
}

fn a_transfer_stops_at_the_first_bad_page() {
    let pages = sys!(SYS_mmap, 0, 8192, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    sys!(SYS_mprotect, pages + 4096, 4096, PROT_NONE);
    let (other, mut bytes) = (sleeper(), [7_u8; 64]);
    let local = [bytes.as_mut_ptr().expose_provenance(), 64];
    let transfer = |call, remote: &[usize; 4]| try_sys!(call, other.0, &local, 1, remote, 2, 0);
    assert_eq!(transfer(SYS_process_vm_writev, &[word(), 1, pages + 4090, 20]), Ok(7));
    assert_eq!(transfer(SYS_process_vm_readv, &[pages + 4096, 1, word(), 1]), Err(Errno::EFAULT));
    assert_eq!((other.transfer(SYS_process_vm_readv, word(), 0), WORD.load(SeqCst)), (Ok(7), 1));
}
