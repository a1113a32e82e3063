//! timerfd: a timer whose expiries are read as a count.
//!
//! Only a read moves the deadline on. So one wake-up serves any number of expiries, and the versioned
//! schedule is all the state that there is.

use alloc::sync::Arc;
use alloc::task::Wake;

use escrow_abi::Errno;
use escrow_hal::time;
use escrow_sync::{PreemptGuard, WaitQueue};
use escrow_txn::{Actor, Observer, Transaction, TxId, Var};
use zerocopy::IntoBytes;

use crate::file::{FileOps, Io, Ready};
use crate::process::Caller;
use crate::sched::timers::{self, Schedule, Timer};
use crate::{Result, system};

pub struct TimerFd {
    /// An absolute time is one of the wall clock.
    pub follows_wall: bool,
    setting: Var<Setting, Readers>,
}

/// Each version has its own wake-up, which goes with it.
#[derive(Clone, Default)]
struct Setting {
    schedule: Schedule,
    _timer: Option<Arc<Timer>>,
}

struct Readers(Arc<Waiting>);

struct Waiting(WaitQueue);

impl Wake for Waiting {
    fn wake(self: Arc<Self>) {
        self.0.wake_all();
    }
}

impl<V> Observer<V> for Readers {
    fn changed(&self, _: &V) {
        self.0.0.wake_all();
    }
}

impl TimerFd {
    pub fn new(creator: Option<TxId>, follows_wall: bool) -> Self {
        let readers = Readers(Arc::new(Waiting(WaitQueue::new())));
        Self { follows_wall, setting: Var::observed("timerfd", creator, Setting::default(), readers) }
    }

    pub fn schedule(&self, actor: Actor<'_>) -> Result<Schedule> {
        self.setting.read(system::domain(), actor).map(|setting| setting.schedule)
    }

    /// Gives the old schedule.
    pub fn set_schedule(&self, actor: Actor<'_>, new: Schedule) -> Result<Schedule> {
        self.update(actor, |schedule| core::mem::replace(schedule, new))
    }

    fn update<T>(&self, actor: Actor<'_>, change: impl Fn(&mut Schedule) -> T) -> Result<T> {
        let readers = self.setting.observer();
        let value = self.setting.update(system::domain(), actor, |Setting { schedule, _timer: timer }| {
            let (value, _stays_on_cpu) = (change(schedule), PreemptGuard::new());
            *timer =
                schedule.rings_at().map(|deadline| Arc::new(timers::at(deadline, readers.0.clone().into())));
            Ok(value)
        })?;
        // The timer may have fired before the members could see its shadow.
        if actor.tx().is_some() {
            readers.changed(&self.setting);
        }
        Ok(value)
    }

    fn has_expired(&self, transaction: Option<&Transaction>) -> bool {
        self.setting.peek(transaction, |setting| setting.schedule).advance(time::now()) != 0
    }
}

impl FileOps for TimerFd {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        io.require_room(size_of::<u64>())?;
        // A read that finds nothing changes nothing, and so conflicts with nobody.
        if !self.has_expired(io.tx()) {
            return Err(Errno::EAGAIN);
        }
        match self.update(io.actor, |schedule| schedule.advance(time::now()))? {
            0 => Err(Errno::EAGAIN),
            expiries => io.buffer.put(expiries.as_bytes()),
        }
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn poll(&self, _: &Caller, transaction: Option<&Transaction>) -> Ready {
        if self.has_expired(transaction) { Ready::IN } else { Ready::empty() }
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.setting.observer().0.0)
    }
}
