//! timerfd: a timer whose expiries are read as a count.
//!
//! Only a read moves the deadline on. So one wake-up serves any number of expiries, and the versioned
//! schedule is all the state that there is.

use alloc::sync::Arc;
use alloc::task::Wake;

use escrow_abi::Errno;
use escrow_sync::WaitQueue;
use escrow_txn::{Actor, Observer, Transaction, TxId, Var};
use zerocopy::IntoBytes;

use crate::file::{FileOps, Io, Ready};
use crate::process::Caller;
use crate::process::clock::{Clock, Schedule, WakeUp};
use crate::time::clock;
use crate::{Result, system};

pub struct TimerFd {
    pub clock: Clock,
    setting: Var<Setting, Readers>,
}

/// Each version has its own wake-up, which goes with it.
#[derive(Clone, Default)]
struct Setting {
    schedule: Schedule,
    /// For `TFD_TIMER_CANCEL_ON_SET`: the steps of the wall clock that it knows of.
    known_steps: Option<u64>,
    _wake_ups: Option<Arc<[Option<WakeUp>; 2]>>,
}

impl Setting {
    fn is_cancelled(&self) -> bool {
        self.known_steps.is_some_and(|known| known != clock::steps())
    }

    /// Whether the clock has been set since it last said so.
    fn take_cancellation(&mut self) -> bool {
        let steps = clock::steps();
        self.known_steps.as_mut().is_some_and(|known| core::mem::replace(known, steps) != steps)
    }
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
    pub fn new(creator: Option<TxId>, clock: Clock) -> Self {
        let readers = Readers(Arc::new(Waiting(WaitQueue::new())));
        Self { clock, setting: Var::observed("timerfd", creator, Setting::default(), readers) }
    }

    pub fn schedule(&self, actor: Actor<'_>) -> Result<Schedule> {
        self.setting.read(system::domain(), actor).map(|setting| setting.schedule)
    }

    /// Gives the old schedule, or `None` if the clock has been set unnoticed under a timer that still asks to know.
    pub fn set_schedule(
        &self,
        actor: Actor<'_>,
        new: Schedule,
        cancel_on_set: bool,
    ) -> Result<Option<Schedule>> {
        let cancels = cancel_on_set && matches!(new.clock, Clock::Realtime);
        self.update(actor, |setting| {
            let was_cancelled = setting.is_cancelled() && cancels && new.deadline.is_some();
            setting.known_steps = cancels.then(clock::steps);
            Some(core::mem::replace(&mut setting.schedule, new.clone())).filter(|_| !was_cancelled)
        })
    }

    fn update<T>(&self, actor: Actor<'_>, change: impl Fn(&mut Setting) -> T) -> Result<T> {
        let readers = self.setting.observer();
        let value = self.setting.update(system::domain(), actor, |setting| {
            let value = change(setting);
            let wake_at = |deadline| setting.schedule.clock.at(deadline, readers.0.clone().into());
            // A time of day that is long past rings whenever the clock is set.
            let wake_ups =
                [setting.schedule.deadline, setting.known_steps.map(|_| 0)].map(|at| at.map(wake_at));
            setting._wake_ups = wake_ups.iter().any(Option::is_some).then(|| Arc::new(wake_ups));
            Ok(value)
        })?;
        // The timer may have fired before the members could see its shadow.
        if actor.tx().is_some() {
            readers.changed(&self.setting);
        }
        Ok(value)
    }

    fn has_expired(&self, transaction: Option<&Transaction>) -> bool {
        self.setting.peek(transaction, |setting| setting.schedule.is_due() || setting.is_cancelled())
    }
}

impl FileOps for TimerFd {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        io.require_room(size_of::<u64>())?;
        // A read that finds nothing changes nothing, and so conflicts with nobody.
        if !self.has_expired(io.tx()) {
            return Err(Errno::EAGAIN);
        }
        match self.update(io.actor, |setting| (setting.take_cancellation(), setting.schedule.advance()))? {
            (true, _) => Err(Errno::ECANCELED),
            (false, 0) => Err(Errno::EAGAIN),
            (false, expiries) => io.buffer.put(expiries.as_bytes()),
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
