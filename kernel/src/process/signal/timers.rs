//! POSIX timers, and those behind `alarm` and `setitimer`.
//!
//! Each setting of a timer is a version of its own, which runs until it is dropped. One that an open
//! transaction has replaced is silent, and catches up if that aborts. A POSIX timer has at most one signal
//! pending, which counts the expiries that come meanwhile.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::task::Wake;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_sync::{Once, SpinLock, cond_resched};
use escrow_txn::{Actor, MapView, Observer, Transaction, TxId, VarMap};
use linux_raw_sys::general as linux;

use super::{SigInfo, Signal};
use crate::mm::quota::Charge;
use crate::process::clock::{Clock, Schedule, WakeUp};
use crate::process::{Caller, Process, Resource, Thread};
use crate::{Result, system};

/// What a timer and its pending signal are taken to cost.
const TIMER_BYTES: usize = 512;
/// A shorter interval would leave no time for anything else.
const SHORTEST_INTERVAL_NANOS: u64 = 100_000;
/// The keys of `setitimer`'s three timers start here, above those of POSIX timers.
const FIRST_ITIMER: u32 = u32::MAX - 2;

type Table = BTreeMap<u32, Arc<Timer>>;

pub struct Timers {
    creator: Option<TxId>,
    /// Most processes never need one.
    table: Once<VarMap<Table, Restarter>>,
}

/// Starts again the timers that fell silent for a transaction.
#[derive(Default)]
struct Restarter {
    /// How many versions of timers the process has.
    count: AtomicU64,
}

/// What `struct sigevent` asks for when a timer expires.
#[derive(Clone)]
pub struct SigEvent {
    pub signal: Option<Signal>,
    /// With none, it is the timer's id.
    pub value: Option<u64>,
    pub thread: Option<Arc<Thread>>,
}

/// Which timer of `setitimer`.
#[derive(Clone, Copy)]
pub enum Itimer {
    Real,
    Virtual,
    Profile,
}

/// What a timer keeps from its creation.
struct Identity {
    clock: Clock,
    event: SigEvent,
    _charge: Option<Charge>,
}

pub struct Timer {
    id: u32,
    identity: Arc<Identity>,
    process: Weak<Process>,
    /// The transaction that set it.
    origin: Weak<Transaction>,
    state: SpinLock<State>,
}

struct State {
    schedule: Schedule,
    /// Of the signal that was last taken.
    overruns: u32,
    wake_up: Option<WakeUp>,
}

struct Expiry(Weak<Timer>);

impl Observer<VarMap<Table, Self>> for Restarter {
    fn changed(&self, table: &VarMap<Table, Self>) {
        let committed: Vec<_> =
            table.peek(None, |view| view.iter().map(|(_, timer)| timer.clone()).collect());
        for timer in &committed {
            cond_resched();
            timer.start();
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.process
            .upgrade()
            .inspect(|process| _ = process.timers.table().observer().count.fetch_sub(1, Relaxed));
    }
}

impl Timer {
    pub fn clock(&self) -> Clock {
        self.identity.clock.clone()
    }

    pub fn schedule(&self) -> Schedule {
        self.state.lock().schedule.clone()
    }

    pub fn overruns(&self) -> u32 {
        self.state.lock().overruns
    }

    fn start(self: &Arc<Self>) {
        let mut state = self.state.lock();
        if state.wake_up.is_none() {
            self.arm(&mut state, 0);
        }
    }

    fn arm(self: &Arc<Self>, state: &mut State, not_before: u64) {
        let wake_at = |deadline: u64| {
            state.schedule.clock.at(deadline.max(not_before), Arc::new(Expiry(Arc::downgrade(self))).into())
        };
        state.wake_up = self.identity.event.signal.and(state.schedule.deadline).map(wake_at);
    }

    fn expire(self: &Arc<Self>, process: &Arc<Process>, signal: Signal) {
        let origin = self.origin.upgrade().filter(|origin| !origin.has_committed());
        let (origin, mut state) = (origin.as_deref(), self.state.lock());
        let is_current = |view: &MapView<'_, Table>| {
            view.get(self.id).is_some_and(|seen| Arc::ptr_eq(seen, self))
                && !view.is_claimed_by_other(self.id)
        };
        if origin.is_some_and(Transaction::is_aborted) || !process.timers.table().peek(origin, is_current) {
            state.wake_up = None;
            return;
        }
        let now = state.schedule.clock.now().unwrap_or(0);
        let expiries = state.schedule.advance().min(i32::MAX as u64) as u32;
        // However many timers a process has, they leave time for other things.
        self.arm(
            &mut state,
            now + SHORTEST_INTERVAL_NANOS * process.timers.table().observer().count.load(Relaxed),
        );
        let SigEvent { value, thread, .. } = self.identity.event.clone();
        let info = if self.id >= FIRST_ITIMER {
            SigInfo::from_kernel(signal)
        } else {
            if process.add_overruns(origin, self.id, expiries).is_some() {
                return;
            }
            SigInfo::from_process(signal, linux::SI_TIMER, self.id, expiries.saturating_sub(1))
                .with_value(value.unwrap_or(self.id.into()))
        };
        drop(state);
        let is_live =
            |only: &Arc<Thread>| process.with_threads(|all| all.iter().any(|one| Arc::ptr_eq(one, only)));
        if expiries != 0 && thread.as_ref().is_none_or(is_live) {
            let _ = process.send(info, thread, origin);
        }
    }
}

impl Wake for Expiry {
    fn wake(self: Arc<Self>) {
        if let Some(timer) = self.0.upgrade()
            && let (Some(process), Some(signal)) = (timer.process.upgrade(), timer.identity.event.signal)
        {
            timer.expire(&process, signal);
        }
    }
}

impl Timers {
    pub fn new(creator: Option<TxId>) -> Self {
        Self { creator, table: Once::new() }
    }

    fn table(&self) -> &VarMap<Table, Restarter> {
        self.table.call_once(|| VarMap::new("timers", self.creator, Table::new(), Restarter::default()))
    }

    /// A POSIX timer.
    pub fn get(&self, tx: Option<&Transaction>, id: u32) -> Result<Arc<Timer>> {
        self.table().peek(tx, |view| posix(view, id).cloned())
    }

    /// A signal has been taken, which may be a timer's.
    pub(super) fn note_taken(&self, tx: Option<&Transaction>, info: &SigInfo) {
        if info.code == linux::SI_TIMER
            && let Ok(timer) = self.get(tx, info.fields[0] as u32)
        {
            timer.state.lock().overruns = (info.fields[0] >> 32) as u32;
        }
    }

    pub fn itimer(&self, tx: Option<&Transaction>, which: Itimer) -> Schedule {
        self.table()
            .peek(tx, |view| view.get(FIRST_ITIMER + which as u32).cloned())
            .map(|timer| timer.schedule())
            .unwrap_or_default()
    }

    pub fn delete(&self, actor: Actor<'_>, id: u32) -> Result<()> {
        self.table()
            .update(system::domain(), actor, |view| posix(view, id).map(|_| id), |_, _| None)
            .map(drop)
    }

    /// As for a new program, which keeps the timers of `setitimer`.
    pub fn delete_posix(&self, actor: Actor<'_>) -> Result<()> {
        let ids = |view: &MapView<'_, Table>| {
            view.iter().map(|(id, _)| id).filter(|&id| id < FIRST_ITIMER).collect()
        };
        let ids: Vec<_> = self.table.get().map(|table| table.peek(actor.tx(), ids)).unwrap_or_default();
        ids.into_iter().inspect(|_| cond_resched()).try_for_each(|id| self.delete(actor, id))
    }

    /// The process has exited.
    pub fn cancel_all(&self) {
        self.table.get().map(VarMap::take_all);
    }
}

fn posix<'a>(view: &MapView<'a, Table>, id: u32) -> Result<&'a Arc<Timer>> {
    view.get(id).filter(|_| id < FIRST_ITIMER).ok_or(Errno::EINVAL)
}

/// Gives the timer that `choose` names a new version, and starts that. It keeps its identity, or takes `fresh`.
/// Gives the id and the old schedule.
fn store(
    process: &Arc<Process>,
    actor: Actor<'_>,
    choose: impl FnMut(&MapView<'_, Table>) -> Result<u32>,
    fresh: Option<Identity>,
    schedule: Schedule,
) -> Result<(u32, Schedule)> {
    let (table, mut old, mut new) = (&process.timers.table(), None, None);
    let (id, _replaced) = table.update(system::domain(), actor, choose, |view, id| {
        old = view.get(id).cloned();
        let identity = old.as_ref().map(|old| old.identity.clone()).or_else(|| fresh.map(Arc::new))?;
        table.observer().count.fetch_add(1, Relaxed);
        let timer = Timer {
            id,
            identity,
            process: Arc::downgrade(process),
            origin: actor.transaction().map_or_else(Weak::new, Arc::downgrade),
            state: SpinLock::new(State { schedule, overruns: 0, wake_up: None }),
        };
        Some(new.insert(Arc::new(timer)).clone())
    })?;
    new.iter().for_each(Timer::start);
    Ok((id, old.map(|old| old.schedule()).unwrap_or_default()))
}

pub fn create(caller: &Caller, clock: Clock, event: SigEvent) -> Result<u32> {
    let identity = Identity { clock, event, _charge: Some(caller.charge(TIMER_BYTES, Errno::EAGAIN)?) };
    let limit = caller.limit(Resource::SIGPENDING).min(u16::MAX.into()) as u32;
    let first_free = |view: &MapView<'_, Table>| {
        (0..limit).find(|&id| view.get(id).is_none() && !view.is_claimed_by_other(id)).ok_or(Errno::EAGAIN)
    };
    store(&caller.process, caller.actor(), first_free, Some(identity), Schedule::default()).map(|(id, _)| id)
}

/// Gives the old schedule.
pub fn set(process: &Arc<Process>, actor: Actor<'_>, id: u32, schedule: Schedule) -> Result<Schedule> {
    store(process, actor, |view| posix(view, id).map(|_| id), None, schedule).map(|(_, old)| old)
}

/// Gives the old schedule.
pub fn set_itimer(
    process: &Arc<Process>,
    actor: Actor<'_>,
    which: Itimer,
    schedule: Schedule,
) -> Result<Schedule> {
    let signal = [Signal::ALRM, Signal::VTALRM, Signal::PROF][which as usize];
    let event = SigEvent { signal: Some(signal), value: None, thread: None };
    let identity = Identity { clock: schedule.clock.clone(), event, _charge: None };
    store(process, actor, |_| Ok(FIRST_ITIMER + which as u32), Some(identity), schedule).map(|(_, old)| old)
}
