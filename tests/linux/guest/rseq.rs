//! Restartable sequences.

use std::os::unix::process::ExitStatusExt;

use escrow_guest_tests::rseq::*;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, sys, tests};
use libc::*;

pub const TESTS: &[Test] = tests![
    the_area_follows_the_thread,
    preemption_aborts_a_section,
    a_fault_aborts_a_section_before_its_handler,
    a_wrong_signature_kills
];

/// Loops in a critical section that reads `address`, until that is aborted.
fn spin_in_section(address: *const u8) {
    // SAFETY: it writes only its own stack and the area, and leaves the stack as it was.
    unsafe {
        std::arch::asm!(
            "mov {old}, rsp",
            "and rsp, -32",
            "lea {word}, [rip + 4f]",
            "push {word}",
            "lea {start}, [rip + 2f]",
            "sub {word}, {start}",
            "push {word}",
            "push {start}",
            "push 0",
            "mov [{area} + 8], rsp",
            "2: cmp byte ptr [{address}], 0",
            "jmp 2b",
            ".long {signature}",
            "4: mov rsp, {old}",
            old = out(reg) _,
            start = out(reg) _,
            word = out(reg) _,
            area = in(reg) area(),
            address = in(reg) address,
            signature = const SIGNATURE,
        );
    }
}

fn pin_to(cpu: i32) {
    sys!(SYS_sched_setaffinity, 0, 8, &[1u64 << cpu]);
}

fn the_area_follows_the_thread() {
    assert_eq!([SIGNATURE, 1].map(|signature| control(0, signature)), [Err(Errno::EBUSY), Err(Errno::EPERM)]);
    for wanted in [1, 0, 1] {
        pin_to(wanted);
        assert_eq!(cpu(), wanted);
    }
    fork(|| assert_eq!((pin_to(0), cpu()), ((), 0))).succeeds();
    control(UNREGISTER, SIGNATURE).unwrap();
    assert_eq!((pin_to(0), cpu()), ((), -1));
}

fn preemption_aborts_a_section() {
    pin_to(0);
    fork(|| {
        loop {
            std::hint::spin_loop()
        }
    });
    spin_in_section(&0);
}

fn a_fault_aborts_a_section_before_its_handler() {
    extern "C" fn ignore(_: i32) {}
    // SAFETY: the handler does nothing. It returns to the end of the section, and not to the fault.
    unsafe { signal(SIGSEGV, ignore as *const () as usize) };
    spin_in_section(std::ptr::null());
}

fn a_wrong_signature_kills() {
    let child = fork(|| {
        control(UNREGISTER, SIGNATURE).and_then(|_| control(0, 1)).unwrap();
        preemption_aborts_a_section();
    });
    assert_eq!(child.wait().signal(), Some(SIGSEGV));
}
