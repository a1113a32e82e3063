//! What synchronisation needs from the machine. The kernel installs it at boot; on a host, `std` serves.

use core::task::Waker;

use spin::Once;

pub trait Machine: Sync {
    /// The index of the CPU that the caller runs on. It holds until the caller next sleeps or is preempted.
    fn cpu(&self) -> usize;
    /// The number of CPUs, at most 64.
    fn cpus(&self) -> usize;
    /// The NUMA node of [`Machine::cpu`].
    fn node(&self) -> usize {
        0
    }
    fn nodes(&self) -> usize {
        1
    }
    /// Runs `work`, which must not sleep, with the memory that it allocates coming from `node`.
    fn on_node(&self, _node: usize, work: &mut dyn FnMut()) {
        work();
    }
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
    /// The slow part of [`cond_resched`](crate::cond_resched): takes interrupts, and yields if that is due.
    fn preempt(&self) {}
    /// Shrinks caches and writes changes back, so that a failed [`memory::require`](crate::memory::require)
    /// is worth another try. It kills nobody. The caller holds no lock.
    fn reclaim(&self, _bytes: usize) {}
}

static MACHINE: Once<&'static dyn Machine> = Once::new();

/// Sets the machine. Only the first call counts.
pub fn install(machine: &'static dyn Machine) {
    MACHINE.call_once(|| machine);
}

#[inline]
fn installed() -> Option<&'static dyn Machine> {
    #[cfg(not(target_os = "none"))]
    install(&crate::host::Host);
    MACHINE.get().copied()
}

#[inline]
pub fn get() -> &'static dyn Machine {
    installed().expect("the machine is installed before anything waits")
}

/// [`Machine::relax`], usable before a machine is installed.
pub fn relax() {
    installed().map_or_else(core::hint::spin_loop, Machine::relax);
}

#[cold]
pub(crate) fn preempt() {
    installed().inspect(|machine| machine.preempt());
}

/// [`Machine::cpu`]. Every use of a cached count asks, so in the kernel the linker binds it, and it is one load.
#[inline]
pub fn cpu() -> usize {
    #[cfg(target_os = "none")]
    // SAFETY: the hardware layer defines it with this signature.
    unsafe extern "Rust" {
        safe fn escrow_current_cpu() -> usize;
    }
    #[cfg(target_os = "none")]
    return escrow_current_cpu();
    #[cfg(not(target_os = "none"))]
    get().cpu()
}

pub fn cpus() -> usize {
    get().cpus()
}

#[inline]
pub fn node() -> usize {
    get().node()
}

pub fn nodes() -> usize {
    get().nodes()
}

#[inline]
pub fn on_node(node: usize, mut work: impl FnMut()) {
    let _preempt = crate::PreemptGuard::new();
    get().on_node(node, &mut work);
}
