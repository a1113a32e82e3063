//! Wake-ups and limits on CPU time. Each thread looks at them when it is interrupted, at least once in a slice.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;
use core::task::Waker;

use escrow_sync::{Once, PreemptGuard, SpinLock};

use super::signal::{SigInfo, Signal};
use super::{Caller, Process, Resource, Rlimit, Thread};
use crate::time::clock::NANOS_PER_SECOND;

/// The CPU time of a process, or of one of its threads.
#[derive(Clone)]
pub struct CpuClock {
    process: Weak<Process>,
    thread: Option<Weak<Thread>>,
    /// It leaves out system time.
    is_virtual: bool,
}

/// A clock among those of a process, a deadline, and the order in which it was set.
type Key = ((usize, bool), u64, u64);
type Pending = SpinLock<BTreeMap<Key, Waker>>;

#[derive(Default)]
pub(super) struct CpuTimers {
    /// Most processes never need one.
    pending: Once<Arc<Pending>>,
    set_so_far: AtomicU64,
    /// The seconds of CPU time before which it gets no further `SIGXCPU`.
    next_warning: AtomicU64,
}

/// Dropping it cancels the wake-up.
pub struct CpuTimer(Arc<Pending>, Key);

impl CpuClock {
    pub fn new(process: &Arc<Process>, thread: Option<&Arc<Thread>>, is_virtual: bool) -> Self {
        Self { process: Arc::downgrade(process), thread: thread.map(Arc::downgrade), is_virtual }
    }

    /// `None` once its owner is gone.
    pub fn now(&self) -> Option<u64> {
        Some(match (&self.thread, self.is_virtual) {
            (Some(thread), false) => thread.upgrade()?.runner.cpu_nanos(),
            (Some(thread), true) => thread.upgrade()?.runner.usage().user,
            (None, false) => self.process.upgrade()?.cpu_nanos(),
            (None, true) => self.process.upgrade()?.usage().user,
        })
    }

    pub fn is_of(&self, thread: &Arc<Thread>) -> bool {
        self.thread.as_ref().is_some_and(|own| own.as_ptr() == Arc::as_ptr(thread))
    }

    fn id(&self) -> (usize, bool) {
        (self.thread.as_ref().map_or(0, |thread| thread.as_ptr().addr()), self.is_virtual)
    }

    /// `waker` runs with no lock held, and must not sleep.
    pub(super) fn at(&self, deadline: u64, waker: Waker) -> Option<CpuTimer> {
        let timers = &self.process.upgrade()?.cpu_timers;
        let key = (self.id(), deadline, timers.set_so_far.fetch_add(1, Relaxed));
        let pending = timers.pending.call_once(Arc::default).clone();
        pending.lock().insert(key, waker);
        Some(CpuTimer(pending, key))
    }

    fn fire(&self, pending: &Pending) {
        let first = || pending.lock().range((self.id(), 0, 0)..).next().map(|(key, _)| *key);
        while let Some(key @ (id, deadline, _)) = first()
            && id == self.id()
            && self.now().is_some_and(|now| deadline <= now)
        {
            let (due, _stays_on_cpu) = (pending.lock().remove(&key), PreemptGuard::new());
            due.into_iter().for_each(Waker::wake);
        }
    }
}

impl Drop for CpuTimer {
    fn drop(&mut self) {
        let _dropped_unlocked = self.0.lock().remove(&self.1);
    }
}

pub(super) fn tick(caller: &Caller) {
    if let Some(pending) = caller.process.cpu_timers.pending.get() {
        for (thread, is_virtual) in
            [None, Some(&caller.thread)].into_iter().flat_map(|it| [(it, false), (it, true)])
        {
            CpuClock::new(&caller.process, thread, is_virtual).fire(pending);
        }
    }
    if caller.limit(Resource::CPU) != Rlimit::INFINITY {
        enforce(caller, Resource::CPU, caller.process.cpu_nanos(), NANOS_PER_SECOND);
    }
    if caller.thread.runner.rt_priority() != 0 {
        enforce(caller, Resource::RTTIME, caller.thread.runner.rt_nanos_awake.load(Relaxed), 1000);
    }
}

/// `SIGXCPU` once a second past the soft limit, and `SIGKILL` at the hard one. The limit counts in `unit` nanoseconds.
fn enforce(caller: &Caller, resource: Resource, used: u64, unit: u64) {
    let (process, Rlimit { soft, hard }) =
        (&caller.process, caller.process.limits.glance(caller.tx(), resource));
    let is_time_to_warn = || {
        let second = process.cpu_nanos() / NANOS_PER_SECOND;
        process.cpu_timers.next_warning.fetch_max(second + 1, Relaxed) <= second
    };
    if used / unit >= hard {
        process.notify(SigInfo::from_kernel(Signal::KILL), caller.tx());
    } else if used / unit >= soft && is_time_to_warn() {
        process.notify(SigInfo::from_kernel(Signal::XCPU), caller.tx());
    }
}
