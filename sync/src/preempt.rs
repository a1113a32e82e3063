//! Where a thread may lose its CPU, and where it may not.
//!
//! A thread loses its CPU only where it sleeps or calls [`cond_resched`]. While it has a [`PreemptGuard`] the
//! first is a bug and the second does nothing. Every guard of a spinning lock carries one.

use core::marker::PhantomData;

use crate::machine;

/// Keeps the thread on its CPU. It panics if the thread sleeps, or takes a sleeping lock, while this exists.
#[must_use]
pub struct PreemptGuard(PhantomData<*const ()>);

// SAFETY: a reference to it can do nothing.
unsafe impl Sync for PreemptGuard {}

impl PreemptGuard {
    #[inline(always)]
    pub fn new() -> Self {
        local::add_guards::<1>();
        Self(PhantomData)
    }
}

impl Default for PreemptGuard {
    #[inline(always)]
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for PreemptGuard {
    #[inline(always)]
    fn drop(&mut self) {
        local::add_guards::<-1>();
    }
}

/// Whether the caller has no [`PreemptGuard`].
#[inline(always)]
pub fn is_preemptible() -> bool {
    local::guards() == 0
}

/// Opens a function that may sleep, so that a wrong caller is found even if it happens not to wait.
#[inline(always)]
#[track_caller]
pub fn might_sleep() {
    assert!(is_preemptible(), "sleeping with a spin lock or another PreemptGuard held");
}

/// A point at which long work takes interrupts and lets other threads run. The caller may go on on another
/// CPU. It does nothing under a [`PreemptGuard`], and most often only reads the time-stamp counter.
#[inline]
pub fn cond_resched() {
    if is_preemptible() && local::is_poll_due() {
        machine::preempt();
    }
}

/// What the hardware layer keeps at the start of each CPU's GS segment. All zeros is the state at boot.
#[repr(C)]
pub struct PreemptState {
    guards: core::cell::Cell<usize>,
    /// [`cond_resched`] does nothing until the time-stamp counter reaches this.
    pub next_poll: core::cell::Cell<u64>,
}

#[cfg(target_os = "none")]
mod local {
    use core::arch::asm;
    use core::mem::offset_of;

    use super::PreemptState;

    const GUARDS: usize = offset_of!(PreemptState, guards);

    #[inline(always)]
    pub fn add_guards<const CHANGE: isize>() {
        // SAFETY: GS points at this CPU's `PreemptState`, whose count nothing but this module reaches.
        unsafe { asm!("add qword ptr gs:[{}], {}", const GUARDS, const CHANGE, options(nostack, nomem)) }
    }

    #[inline(always)]
    pub fn guards() -> usize {
        let guards;
        // SAFETY: as above.
        unsafe {
            asm!("mov {}, gs:[{}]", out(reg) guards, const GUARDS, options(nostack, nomem, preserves_flags))
        }
        guards
    }

    #[inline(always)]
    pub fn is_poll_due() -> bool {
        const NEXT_POLL: usize = offset_of!(PreemptState, next_poll);
        let next: u64;
        // SAFETY: GS points at this CPU's `PreemptState`, and reading the counter has no effect.
        unsafe {
            asm!("mov {}, gs:[{}]", out(reg) next, const NEXT_POLL, options(nostack, readonly, preserves_flags));
            core::arch::x86_64::_rdtsc() >= next
        }
    }
}

#[cfg(not(target_os = "none"))]
mod local {
    std::thread_local!(static GUARDS: core::cell::Cell<usize> = const { core::cell::Cell::new(0) });

    #[inline]
    pub fn add_guards<const CHANGE: isize>() {
        GUARDS.set(GUARDS.get().wrapping_add_signed(CHANGE));
    }

    #[inline]
    pub fn guards() -> usize {
        GUARDS.get()
    }

    /// The host preempts its threads by itself.
    #[inline]
    pub fn is_poll_due() -> bool {
        false
    }
}
