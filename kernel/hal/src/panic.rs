//! The last words of the kernel. This path takes no lock, allocates nothing and uses no per-CPU data.

use core::arch::asm;
use core::fmt::Write;
use core::panic::PanicInfo;
use core::sync::atomic::Ordering::SeqCst;

use x86_64::instructions::port::Port;

use crate::backtrace;
use crate::cpu::{self, interrupts::PANICS};
use crate::serial::Serial;

const DEBUG_EXIT_PORT: u16 = 0xf4;
const DEBUG_EXIT_VALUE: u32 = 0x7f;

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    let own = u32::from(cpu::features::initial_apic_id()) + 1;
    match PANICS.compare_exchange(0, own, SeqCst, SeqCst) {
        Ok(_) => report(info),
        // The report itself panicked.
        Err(first) if first == own => {}
        Err(_) => cpu::halt_forever(),
    }
    // SAFETY: the port is QEMU's exit device, or nothing.
    unsafe { Port::new(DEBUG_EXIT_PORT).write(DEBUG_EXIT_VALUE) };
    cpu::halt_forever()
}

fn report(info: &PanicInfo) {
    cpu::apic::stop_others();
    // SAFETY: the other CPUs are stopping, and this one never returns to the logger.
    let mut serial = unsafe { Serial::open() };
    let _ = write!(serial, "\nKERNEL PANIC: {}", info.message());
    let _ = match info.location() {
        Some(location) => writeln!(serial, " ({location})"),
        None => writeln!(serial),
    };

    let frame: u64;
    // SAFETY: it only reads a register.
    unsafe { asm!("mov {}, rbp", out(reg) frame, options(nomem, nostack)) };
    // SAFETY: the frame is this function's own.
    for address in unsafe { backtrace::return_addresses(frame) } {
        let _ = writeln!(serial, "  frame {address:#x}");
    }
}
