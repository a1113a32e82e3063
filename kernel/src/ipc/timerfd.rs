//! timerfd: a timer whose expiries are read as a count.
//!
//! Only a read moves the deadline on. So one wake-up serves any number of expiries, and an abort puts them
//! back by restoring the schedule.

use alloc::sync::Arc;
use alloc::task::Wake;

use escrow_abi::Errno;
use escrow_hal::time;
use escrow_sync::{SpinLock, WaitQueue};
use zerocopy::IntoBytes;

use crate::Result;
use crate::file::undo::{Undo, Within};
use crate::file::{FileOps, Io, Ready};
use crate::process::Caller;
use crate::sched::timers::{self, Schedule, Timer};

pub struct TimerFile {
    /// An absolute time is one of the wall clock.
    pub follows_wall: bool,
    shared: Arc<Shared>,
    undo: Undo,
}

#[derive(Default)]
struct Shared {
    state: SpinLock<(Schedule, Option<Timer>)>,
    bell: Arc<Bell>,
}

#[derive(Default)]
struct Bell(WaitQueue);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.wake_all();
    }
}

impl Shared {
    fn change<T>(&self, change: impl FnOnce(&mut Schedule) -> T) -> T {
        let mut state = self.state.lock();
        let value = change(&mut state.0);
        state.1 = state.0.rings_at().map(|deadline| timers::at(deadline, self.bell.clone().into()));
        value
    }
}

impl TimerFile {
    pub fn new(caller: &Caller, follows_wall: bool) -> Self {
        Self { follows_wall, shared: Arc::default(), undo: Undo::new(caller.transaction_id()) }
    }

    pub fn schedule(&self) -> Schedule {
        self.shared.state.lock().0
    }

    pub fn change<T>(&self, within: Within<'_>, change: impl FnOnce(&mut Schedule) -> T) -> Result<T> {
        let (shared, old) = (self.shared.clone(), self.schedule());
        self.undo.save(within, move || shared.change(|schedule| *schedule = old))?;
        Ok(self.shared.change(change))
    }
}

impl FileOps for TimerFile {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        io.require_room(size_of::<u64>())?;
        match self.change(io.transaction, |schedule| schedule.advance(time::now()))? {
            0 => Err(Errno::EAGAIN),
            expiries => io.buffer.put(expiries.as_bytes()),
        }
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn ready(&self, _view: u64) -> Ready {
        if self.schedule().advance(time::now()) == 0 { Ready::empty() } else { Ready::IN }
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.shared.bell.0)
    }
}
