//! What synchronisation needs from the machine. The kernel installs it at boot; on a host, `std` serves.

use core::task::Waker;

use spin::Once;

pub trait Machine: Sync {
    /// The index of the CPU that the caller runs on. It holds until the caller next sleeps.
    fn cpu(&self) -> usize;
    /// Nanoseconds since boot.
    fn now(&self) -> u64;
    /// Nanoseconds since the Unix epoch.
    fn wall_clock(&self) -> i64;
    /// Wakes the calling thread from [`Machine::park`]. It may be used from an interrupt handler.
    fn waker(&self) -> Waker;
    /// Sleeps until woken or until [`Machine::now`] reaches `deadline`. A wake-up that came first makes
    /// it return at once, and it may return for no reason.
    fn park(&self, deadline: Option<u64>);
    /// Whether the calling thread should give up an interruptible wait, as for a signal.
    fn interrupted(&self) -> bool;
    /// One turn of a spin loop. The kernel spins with interrupts off, and answers other CPUs here.
    fn relax(&self);
}

static MACHINE: Once<&'static dyn Machine> = Once::new();

/// Sets the machine. Only the first call counts.
pub fn install(machine: &'static dyn Machine) {
    MACHINE.call_once(|| machine);
}

#[inline]
pub fn get() -> &'static dyn Machine {
    #[cfg(not(target_os = "none"))]
    install(&crate::host::Host);
    *MACHINE.get().expect("the machine is installed before anything waits")
}

/// [`Machine::relax`], usable before a machine is installed.
pub fn relax() {
    #[cfg(not(target_os = "none"))]
    install(&crate::host::Host);
    match MACHINE.get() {
        Some(machine) => machine.relax(),
        None => core::hint::spin_loop(),
    }
}
