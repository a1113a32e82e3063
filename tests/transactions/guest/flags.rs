//! Each flag of `xbegin`, beside the behaviour without it.

use std::arch::asm;
use std::fs::File;
use std::hint::black_box;
use std::io::{Read, Seek, pipe};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use escrow_abi::tx::{SYS_XABORT, SYS_XBEGIN, SYS_XCTL, SYS_XEND, op};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, sys, tests, try_sys};
use libc::{SYS_dup2, SYS_read, SYS_write};
use libtx::{Flags, raw};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    any_other_bit_is_einval,
    the_other_calls_are_einval_outside_a_transaction,
    bad_arguments_of_xctl_leave_the_transaction_open,
    the_status_has_the_flags_and_a_new_id,
    nondurable_still_commits_and_rolls_back,
    memory_rolls_back,
    registers_roll_back,
    no_user_rollback_keeps_memory,
    error_unsupported_fails_the_call_and_goes_on,
    live_dangerously_acts_at_once_and_for_good,
    live_stdio_output_is_not_held,
    live_stdio_keeps_a_log_file,
    live_stdio_input_is_consumed_for_good,
];

fn any_other_bit_is_einval() {
    for bit in (0..u64::BITS).filter(|bit| u64::from(Flags::all().bits()) >> bit & 1 == 0) {
        assert_eq!(try_sys!(SYS_XBEGIN.into(), 1u64 << bit), Err(Errno::EINVAL), "bit {bit}");
        assert!(!is_inside());
    }
}

fn the_other_calls_are_einval_outside_a_transaction() {
    assert_eq!(try_sys!(SYS_XEND.into()), Err(Errno::EINVAL));
    assert_eq!(try_sys!(SYS_XABORT.into(), 0), Err(Errno::EINVAL));
    for operation in [op::PREPARE, op::KEEP_OUTSIDE, op::INVITE, op::CHANGES, op::DETACH] {
        assert_eq!(try_sys!(SYS_XCTL.into(), operation, 1), Err(Errno::EINVAL), "operation {operation}");
    }
}

fn bad_arguments_of_xctl_leave_the_transaction_open() {
    committed(PLAIN, || {
        assert_eq!(try_sys!(SYS_XCTL.into(), 999), Err(Errno::EINVAL));
        assert_eq!(try_sys!(SYS_XCTL.into(), op::KEEP_OUTSIDE, 999), Err(Errno::EBADF));
        for operation in [op::STATUS, op::LAST_ABORT, op::OPEN_COMMITTED] {
            assert_eq!(try_sys!(SYS_XCTL.into(), operation, 8), Err(Errno::EFAULT), "operation {operation}");
        }
    });
}

fn the_status_has_the_flags_and_a_new_id() {
    let flags = Flags::NONDURABLE | Flags::NO_AUTO_RETRY;
    let (first, second) = (committed(flags, status), committed(flags, status));
    assert_eq!((first.flags, first.depth, first.attempt, first.members), (flags.bits(), 1, 0, 1));
    assert!(first.id != 0 && first.id != second.id);
}

fn nondurable_still_commits_and_rolls_back() {
    aborted(Flags::NONDURABLE, || write("file", "lost"));
    assert!(!exists("file"));
    committed(Flags::NONDURABLE, || write("file", "kept"));
    assert_eq!(read("file"), "kept");
}

/// A global, the stack and the heap, after a transaction that changes each has been aborted.
fn memory_after_abort(flags: Flags) -> (u32, u32, usize) {
    static GLOBAL: AtomicU32 = AtomicU32::new(1);
    let (mut local, mut heap) = (1, vec![1u8]);
    aborted(flags, || {
        GLOBAL.store(2, SeqCst);
        *black_box(&mut local) = 2;
        black_box(&mut heap).resize(1 << 20, 2);
    });
    (GLOBAL.load(SeqCst), *black_box(&local), black_box(&heap).len())
}

fn memory_rolls_back() {
    assert_eq!(memory_after_abort(PLAIN), (1, 1, 1));
}

fn no_user_rollback_keeps_memory() {
    assert_eq!(memory_after_abort(Flags::NO_USER_ROLLBACK), (2, 2, 1 << 20));
}

fn registers_roll_back() {
    let (mut attempts, mut general, mut vector) = (u64::from(SYS_XBEGIN), 7u64, 7.0f64);
    // SAFETY: it changes only the registers that it names. The first attempt spoils two, and aborts.
    unsafe {
        asm!(
            "syscall",
            "test rax, rax",
            "jnz 2f",
            "xor r12d, r12d",
            "pxor xmm7, xmm7",
            "mov eax, {xabort}",
            "syscall",
            "2:",
            xabort = const SYS_XABORT,
            inout("rax") attempts,
            in("rdi") 0,
            inout("r12") general,
            inout("xmm7") vector,
            out("rcx") _,
            out("r11") _,
        );
    }
    assert_eq!((attempts, general, vector), (1, 7, 7.0));
    raw::xend().unwrap();
}

fn error_unsupported_fails_the_call_and_goes_on() {
    let tomorrow = clock() + DAY;
    committed(Flags::ERROR_UNSUPPORTED, || {
        assert_eq!(set_clock(tomorrow), Err(Errno::ENOTXSUPPORT));
        write("file", "");
    });
    assert!(clock() < tomorrow && exists("file"));
}

fn live_dangerously_acts_at_once_and_for_good() {
    let (outsider, tomorrow) = (Outsider::start(), clock() + DAY);
    aborted(Flags::LIVE_DANGEROUSLY, || {
        write("file", "");
        set_clock(tomorrow).unwrap();
        outsider.run(move || assert!(clock() >= tomorrow));
    });
    assert!(clock() >= tomorrow && !exists("file"));
    set_clock(clock() - DAY).unwrap();
}

fn live_stdio_output_is_not_held() {
    let (reader, writer) = pipe().unwrap();
    sys!(SYS_dup2, &writer, 1);
    aborted(PLAIN, || _ = sys!(SYS_write, 1, c"held", 4));
    aborted(Flags::LIVE_STDIO, || _ = sys!(SYS_write, 1, c"live", 4));
    assert_eq!(drain(&reader), "live");
}

fn live_stdio_keeps_a_log_file() {
    let mut log = File::create("log").unwrap();
    sys!(SYS_dup2, &log, 1);
    aborted(PLAIN, || _ = sys!(SYS_write, 1, c"held back", 9));
    aborted(Flags::LIVE_STDIO, || _ = sys!(SYS_write, 1, c"live", 4));
    assert_eq!((read("log").as_str(), log.stream_position().unwrap()), ("live", 4));
}

fn live_stdio_input_is_consumed_for_good() {
    write("input", "abc");
    let mut input = open("input");
    sys!(SYS_dup2, &input, 0);
    for (flags, consumed) in [(PLAIN, false), (Flags::LIVE_STDIO, true)] {
        aborted(flags, || _ = sys!(SYS_read, 0, [0u8].as_mut_ptr(), 1));
        assert_eq!(raw::last_abort().unwrap().consumed_input, consumed);
    }
    let mut rest = String::new();
    input.read_to_string(&mut rest).unwrap();
    assert_eq!(rest, "bc");
}
