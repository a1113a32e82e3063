//! Holding an address space still through work that is too long for a spin lock, as `mmap_lock` does on Linux.
//!
//! While a space is frozen, faults and changes sleep. Readers go on, and so does a file that takes its shared
//! pages away or puts one in, since it cannot sleep and the freezer leaves those pages alone.

use core::ops::Range;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

use escrow_sync::{SpinGuard, WaitQueue, cond_resched};

use super::{AddressSpace, ExecLayout, LockedRange};

pub(super) struct Freezer {
    /// It is set with the `ExecLayout` and the whole space locked.
    is_frozen: AtomicBool,
    thawed: WaitQueue,
}

impl Freezer {
    pub fn new() -> Self {
        Self { is_frozen: AtomicBool::new(false), thawed: WaitQueue::new() }
    }

    #[inline]
    fn pass<G>(&self, lock: impl Fn() -> G) -> G {
        loop {
            let guard = lock();
            if !self.is_frozen.load(SeqCst) {
                return guard;
            }
            drop(guard);
            self.await_thaw();
        }
    }

    #[cold]
    fn await_thaw(&self) {
        self.thawed.wait(|| (!self.is_frozen.load(SeqCst)).then_some(()));
    }
}

/// A whole space, held for one piece of work that may take several turns on the CPU.
pub(super) struct Exclusive<'a> {
    // In this order, since dropping what was removed may sleep.
    pub exec_layout: SpinGuard<'a, ExecLayout>,
    frozen: Option<Frozen<'a>>,
    pub locked: LockedRange<'a>,
}

struct Frozen<'a>(&'a Freezer);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.is_frozen.store(false, SeqCst);
        self.0.thawed.wake_all();
    }
}

impl Exclusive<'_> {
    /// A preemption point. Work that never comes to one never freezes the space.
    #[must_use]
    pub fn pause(self) -> Self {
        let Self { exec_layout, frozen, locked } = self;
        let space = locked.space;
        let frozen = frozen.or_else(|| {
            space.freezer.is_frozen.store(true, SeqCst);
            Some(Frozen(&space.freezer))
        });
        drop((exec_layout, locked));
        cond_resched();
        Self { exec_layout: space.exec_layout.lock(), frozen, locked: space.lock_all() }
    }
}

impl AddressSpace {
    #[inline]
    pub(super) fn lock_to_change(&self, range: Range<u64>) -> LockedRange<'_> {
        self.freezer.pass(|| self.lock(range.clone()))
    }

    pub(super) fn lock_all_to_change(&self) -> LockedRange<'_> {
        self.freezer.pass(|| self.lock_all())
    }

    /// Nobody freezes the space while they are held, so the locks above then do not sleep.
    pub(super) fn exec_layout_to_change(&self) -> SpinGuard<'_, ExecLayout> {
        self.freezer.pass(|| self.exec_layout.lock())
    }

    pub(super) fn exclusive(&self) -> Exclusive<'_> {
        Exclusive { exec_layout: self.exec_layout_to_change(), frozen: None, locked: self.lock_all() }
    }
}
