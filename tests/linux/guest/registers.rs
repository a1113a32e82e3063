//! The state of the CPU across switches, forks and signals, and what a handler is told of a trap.

use std::arch::asm;
use std::os::unix::process::ExitStatusExt;
use std::process::id;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::{fs, thread};

use escrow_guest_tests::avx::{across_call, set_upper, upper};
use escrow_guest_tests::handlers::{Handler, handle, word_of};
use escrow_guest_tests::{Child, Test, fork, shared, sys, tests};
use libc::*;

pub const TESTS: &[Test] = tests![
    avx_is_offered,
    avx_registers_follow_their_thread_and_its_child,
    a_handler_gets_fresh_registers_and_can_change_the_saved_ones,
    a_frame_that_the_cpu_would_refuse_is_a_fault,
    a_frame_tells_of_its_trap,
    each_x87_exception_has_its_code,
    a_program_can_return_by_iret,
];

// Offsets in the XSAVE area of a frame.
const MXCSR: usize = 24;
const MAGIC: usize = 464;
const XSTATE_LEN: usize = 480;
const HEADER: usize = 512;
const YMM15_UPPER: usize = 576 + 15 * 16;

fn saved(context: &mut ucontext_t, offset: usize) -> &mut u32 {
    // SAFETY: each offset that the tests use is aligned, and within the area.
    unsafe { &mut *context.uc_mcontext.fpregs.byte_add(offset).cast() }
}

/// What is left of 5 in an AVX register once `handler` has run.
fn after_handler(handler: Handler) -> u64 {
    handle(SIGUSR1, handler);
    across_call(5, SYS_kill, [id().into(), SIGUSR1 as u64]).1
}

/// Linux leaves two things to the CPU that QEMU 7.2 gets wrong, so there it cannot be the judge of them.
fn is_linux() -> bool {
    !fs::exists("/proc/tx").unwrap()
}

fn avx_is_offered() {
    assert!(is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma"));
    let info = fs::read_to_string("/proc/cpuinfo").unwrap();
    let flags: Vec<_> = info.lines().find(|line| line.starts_with("flags")).unwrap().split(' ').collect();
    assert!(["sse2", "lm", "sse4_2", "xsave", "avx", "avx2", "bmi2"].iter().all(|flag| flags.contains(flag)));
    // SAFETY: it only reads the auxiliary vector.
    assert!(unsafe { getauxval(AT_MINSIGSTKSZ) } > 440 + YMM15_UPPER as u64);
}

fn avx_registers_follow_their_thread_and_its_child() {
    let (child, inherited) = across_call(7, SYS_fork, [0; 2]);
    if child == 0 {
        sys!(SYS_exit_group, inherited);
    }
    assert_eq!(Child { pid: child as i32 }.wait().code(), Some(7));
    sys!(SYS_sched_setaffinity, 0, 8, &[1u64]);
    let keep =
        |own| move || (0..100).for_each(|_| assert_eq!(across_call(own, SYS_sched_yield, [0; 2]).1, own));
    thread::scope(|scope| (1..4).for_each(|own| _ = scope.spawn(keep(own))));
}

fn a_handler_gets_fresh_registers_and_can_change_the_saved_ones() {
    extern "C" fn clobber(_: i32, _: &siginfo_t, context: &mut ucontext_t) {
        assert_eq!((upper(), context.uc_flags & 1, *saved(context, MAGIC)), (0, 1, 0x4650_5853));
        let len = *saved(context, XSTATE_LEN) as usize;
        assert_eq!(*saved(context, len), 0x4650_5845);
        set_upper(6);
    }
    extern "C" fn edit(_: i32, _: &siginfo_t, context: &mut ucontext_t) {
        *saved(context, YMM15_UPPER) += 3;
    }
    extern "C" fn unmark(_: i32, _: &siginfo_t, context: &mut ucontext_t) {
        *saved(context, MAGIC) = 0;
    }
    assert_eq!([clobber, edit, unmark].map(after_handler), [5, 8, 0]);
}

fn a_frame_that_the_cpu_would_refuse_is_a_fault() {
    extern "C" fn spoil<const OFFSET: usize>(_: i32, _: &siginfo_t, context: &mut ucontext_t) {
        *saved(context, OFFSET) |= 1 << 30;
    }
    if is_linux() {
        return;
    }
    let outcome = |handler: Handler| fork(|| _ = after_handler(handler)).wait().signal();
    assert_eq!(
        [spoil::<HEADER> as Handler, spoil::<{ HEADER + 8 }>, spoil::<MXCSR>].map(outcome),
        [Some(SIGSEGV); 3]
    );
}

/// The signal, its code and address, the trap's number and error code, and CR2.
fn trap_of(cause: impl FnOnce()) -> [u64; 6] {
    static SEEN: AtomicU64 = AtomicU64::new(0);
    extern "C" fn note(signal: i32, info: &siginfo_t, context: &mut ucontext_t) {
        let [trap, error, cr2] =
            [REG_TRAPNO, REG_ERR, REG_CR2].map(|at| context.uc_mcontext.gregs[at as usize] as u64);
        let words = [signal as u64, info.si_code as u64, word_of(info, 2), trap, error, cr2];
        // SAFETY: it points to shared memory of that size, which the parent reads only later.
        unsafe { (SEEN.load(SeqCst) as *mut [u64; 6]).write(words) };
        sys!(SYS_exit_group, 0);
    }
    let seen = shared([const { AtomicU64::new(0) }; 6]);
    SEEN.store(seen.as_ptr().expose_provenance() as u64, SeqCst);
    [SIGSEGV, SIGFPE, SIGILL, SIGTRAP].into_iter().for_each(|signal| handle(signal, note));
    fork(cause).succeeds();
    seen.each_ref().map(|word| word.load(SeqCst))
}

/// Runs instructions that end in a trap.
macro_rules! trap {
    ($($code:tt)*) => {
        // SAFETY: the handler ends the process, so nothing runs after them.
        trap_of(|| unsafe { asm!($($code)*) })
    };
}

fn a_frame_tells_of_its_trap() {
    let code = trap_of as fn(fn()) -> _ as usize as u64;
    let segv = SIGSEGV as u64;
    assert_eq!(trap!("mov al, [0x18]"), [segv, 1, 0x18, 14, 4, 0x18]);
    assert_eq!(trap!("mov al, [rdi]", "mov [rdi], al", in("rdi") code), [segv, 2, code, 14, 7, code]);
    assert_eq!(trap!("hlt"), [segv, SI_KERNEL as u64, 0, 13, 0, 0]);
    let brief = |[signal, code, _, trap, ..]: [u64; 6]| (signal as i32, code as i32, trap);
    assert_eq!(brief(trap!("xor ecx, ecx", "div ecx")), (SIGFPE, 1, 0));
    assert_eq!(brief(trap!("ud2")), (SIGILL, 2, 6));
    assert_eq!(brief(trap!("int3")), (SIGTRAP, SI_KERNEL, 3));
    assert_eq!(brief(trap!("push 0x302", "popfq", "nop")), (SIGTRAP, TRAP_TRACE, 1));
}

fn each_x87_exception_has_its_code() {
    let code_of = |flag: u32| {
        let environment = [0x37f & !flag, 0x8080 | flag, 0xffff, 0, 0, 0, 0];
        trap!("fldenv [rdi]", "fwait", in("rdi") &environment)[1]
    };
    // Invalid, division by zero, overflow, underflow, inexact.
    assert_eq!([1, 4, 8, 16, 32].map(code_of), [7, 3, 4, 5, 6]);
}

fn a_program_can_return_by_iret() {
    if is_linux() {
        return;
    }
    // SAFETY: it goes on after itself, with the same stack, flags and segments.
    unsafe {
        asm!(
            "mov rax, rsp", "push 0x2b", "push rax", "pushfq", "push 0x33", "lea rax, [rip + 2f]", "push rax", "iretq", "ud2",
            "2:", "push 0x33", "lea rax, [rip + 3f]", "push rax", "retfq", "ud2", "3:",
            out("rax") _,
        )
    }
}
