//! Dying with a core: the thread that takes the signal ends the others, keeps their registers, and writes it.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_sync::SpinLock;
use spin::Once;

use super::regset::{NO_CALL, ThreadState};
use super::signal::{self, SigInfo, SignalSet};
use super::{Caller, ExitStatus, Thread, exit, ptrace};
use crate::Result;

bitflags::bitflags! {
    /// `coredump_filter`: the kinds of memory that go into a core.
    #[derive(Clone, Copy)]
    pub struct CoreFilter: u16 {
        const ANONYMOUS_PRIVATE = 1;
        const ANONYMOUS_SHARED = 2;
        const FILE_PRIVATE = 4;
        const FILE_SHARED = 8;
        const ELF_HEADERS = 0x10;
        /// Huge pages and direct mappings, of which there are none.
        const OTHERS = 0x1e0;
    }
}

impl CoreFilter {
    pub const INITIAL: Self = Self::from_bits_retain(0x33);
}

/// What stores cores. Files and pipes lie above this folder.
pub trait Writer: Sync {
    fn wants_core(&self, caller: &Caller) -> bool;

    /// The thread that took the signal is first.
    fn write(&self, caller: &Caller, info: SigInfo, threads: &mut [Remains]) -> Result<()>;
}

static WRITER: Once<&'static dyn Writer> = Once::new();

pub struct Remains {
    pub thread: Arc<Thread>,
    pub state: ThreadState,
}

/// From when a process begins to dump: how it dies, and the threads that have exited since.
#[derive(Default)]
pub(super) struct Dumping(SpinLock<Option<(ExitStatus, Vec<Remains>)>>);

pub fn register(writer: &'static dyn Writer) {
    WRITER.call_once(|| writer);
}

fn remains(caller: &Caller) -> Remains {
    Remains { thread: caller.thread.clone(), state: ThreadState::of(caller, NO_CALL) }
}

/// Ends the process by a signal that dumps core.
pub(super) fn die(caller: &mut Caller, info: SigInfo) {
    let (process, status) = (&caller.process, ExitStatus::killed(info.signal));
    // The death of an owner rolls its transaction back, and the core would go too.
    let is_futile =
        caller.is_cancelled() || caller.tx().is_some_and(|tx| tx.contender.party.pid == process.pid);
    let may_dump = !is_futile && process.attributes.glance(caller.tx()).is_dumpable;
    let Some(writer) = WRITER.get().filter(|writer| may_dump && writer.wants_core(caller)) else {
        return process.terminate(status);
    };
    let mut dumping = process.dumping.0.lock();
    if dumping.is_some() {
        // Another thread was first, and ends the process.
        drop(dumping);
        return caller.thread.kill();
    }
    *dumping = Some((status, Vec::new()));
    drop(dumping);
    let is_alone = exit::kill_other_threads(caller);
    let (_, mut threads) = process.dumping.0.lock().take().unwrap_or((status, Vec::new()));
    threads.insert(0, remains(caller));
    let mask = signal::set_mask(caller, SignalSet(u64::MAX));
    let is_dumped = is_alone && !caller.must_attend() && writer.write(caller, info, &mut threads).is_ok();
    caller.thread.swap_mask(mask);
    process.terminate(if is_dumped { status.with_core() } else { status });
}

/// The caller is exiting, perhaps because another thread dumps.
#[inline]
pub(super) fn leave_remains(caller: &mut Caller) {
    if let Some((status, threads)) = &mut *caller.process.dumping.0.lock() {
        threads.push(remains(caller));
        ptrace::note_exit_status(&caller.thread, *status);
        // A debugger finds the threads by that word.
        caller.registered.clear_child_tid = 0;
    }
}
