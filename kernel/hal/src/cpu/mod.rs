//! The CPUs: which one this is, starting the others, idling, and waking each other.

pub(crate) mod apic;
pub(crate) mod descriptor_tables;
pub(crate) mod features;
mod flags;
pub(crate) mod interrupts;
pub mod irqsoff;
pub(crate) mod percpu;
pub(crate) mod smp;

use core::arch::asm;

pub use features::{description, hardware_capabilities, random_seed, signature};
pub use flags::flags;
pub use percpu::id;
pub use smp::{others_started, start_others};

use crate::paging::tlb;
use crate::{acpi, time};

/// A set of CPUs fits in a `u64`.
pub const MAX_CPUS: usize = 64;

/// How many CPUs the machine has, started or not. Their ids are `0..count()`.
pub fn count() -> usize {
    acpi::get().apic_ids.len()
}

/// One turn of a spin loop. It answers TLB shootdowns, so the CPU being waited for can make progress.
#[inline]
pub fn relax() {
    tlb::answer();
    core::hint::spin_loop();
}

/// Halts until an interrupt has been handled. One that is already pending counts.
// A profile shows it by name.
#[inline(never)]
pub fn idle() {
    tlb::go_lazy();
    // SAFETY: handlers preserve all registers. `sti` takes effect only after `hlt` has begun.
    irqsoff::around(|| unsafe { asm!("sti", "hlt", "cli") });
}

/// Like [`idle`], for a CPU that keeps its address space. Says whether its timer rang meanwhile.
pub fn doze() -> bool {
    let is_armed = || percpu::get().timer_deadline.get() != 0;
    let was_armed = is_armed();
    // SAFETY: as in `idle`.
    irqsoff::around(|| unsafe { asm!("sti", "hlt", "cli") });
    was_armed && !is_armed()
}

/// Handles pending interrupts. The caller holds no spin lock.
#[inline]
pub fn poll_interrupts() {
    // SAFETY: handlers preserve all registers.
    irqsoff::around(|| unsafe { asm!("sti", "nop", "cli") });
}

/// Has [`escrow_sync::cond_resched`] do nothing on this CPU until [`time::now`] reaches `deadline_ns`.
#[inline]
pub fn set_next_poll(deadline_ns: u64) {
    percpu::get().preempt.next_poll.set(time::tsc_at(deadline_ns));
}

/// Interrupts `cpu`, which then leaves user mode or [`idle`].
pub fn kick(cpu: usize) {
    apic::send(cpu, interrupts::KICK);
}

/// Has this CPU interrupted once [`time::now`] reaches `deadline_ns`, in place of any earlier deadline.
pub fn set_timer(deadline_ns: u64) {
    // Zero stands for a timer that is not armed.
    let deadline = deadline_ns.max(1);
    if percpu::get().timer_deadline.replace(deadline) != deadline {
        arm_timer(deadline.saturating_sub(time::now()));
    }
}

fn arm_timer(nanos: u64) {
    const LONGEST: u64 = 60_000_000_000;
    // The margin covers the error in the measured rates, which would cost a second interrupt.
    let ticks = time::timer_ticks(nanos.min(LONGEST));
    apic::start_timer(u32::try_from(ticks + ticks / 2048 + 1).unwrap_or(u32::MAX));
}

/// Keeps the timer running if it rang before its deadline, as it does for a distant one.
fn timer_rang() {
    let deadline = &percpu::get().timer_deadline;
    match deadline.get().saturating_sub(time::now()) {
        0 => deadline.set(0),
        left => arm_timer(left),
    }
}

pub(crate) fn halt_forever() -> ! {
    loop {
        x86_64::instructions::hlt();
    }
}

/// The CPUs in a set.
pub(crate) fn members(mut set: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        let cpu = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(cpu)
    })
}
