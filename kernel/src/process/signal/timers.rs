//! POSIX timers.
//!
//! A timer has at most one signal pending, which counts the expiries that come meanwhile.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::task::Wake;

use escrow_abi::Errno;
use escrow_hal::time;
use linux_raw_sys::general as linux;

use super::alarm::SHORTEST_INTERVAL_NANOS;
use super::{Info, Signal};
use crate::Result;
use crate::mm::quota::Charge;
use crate::process::{Caller, Process, Resource, Thread};
use crate::sched::timers::{self, Schedule, Timer};

/// What a timer and its pending signal are taken to cost.
const TIMER_BYTES: usize = 512;

#[derive(Default)]
pub struct Timers(BTreeMap<u32, (Setting, Option<Timer>)>);

/// What a timer does when it expires.
#[derive(Clone)]
pub struct Notification {
    pub signal: Option<Signal>,
    /// With none, it is the timer's id.
    pub value: Option<u64>,
    pub thread: Option<Arc<Thread>>,
}

#[derive(Clone)]
pub struct Setting {
    pub follows_wall: bool,
    pub schedule: Schedule,
    /// Of its latest signal.
    pub overruns: u32,
    notification: Notification,
    /// The transaction that set it, or 0.
    origin: u64,
    _charge: Arc<Charge>,
}

struct Bell(Weak<Process>, u32);

impl Timers {
    /// `None` deletes it. It rings no sooner than `not_before`.
    fn store(&mut self, process: &Arc<Process>, id: u32, setting: Option<Setting>, not_before: u64) {
        let Some(setting) = setting.filter(|_| process.exit_status().is_none()) else {
            return drop(self.0.remove(&id));
        };
        let ring_at = |deadline: u64| {
            timers::at(deadline.max(not_before), Arc::new(Bell(Arc::downgrade(process), id)).into())
        };
        let timer = setting.notification.signal.and(setting.schedule.rings_at()).map(ring_at);
        self.0.insert(id, (setting, timer));
    }

    pub fn get(&self, id: u32) -> Result<Setting> {
        self.0.get(&id).map(|(setting, _)| setting.clone()).ok_or(Errno::EINVAL)
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let (Some(process), id) = (self.0.upgrade(), self.1) else { return };
        let (mut timers, now) = (process.timers.lock(), time::now());
        let Ok(mut setting) = timers.get(id) else { return };
        let expiries = setting.schedule.advance(now).min(i32::MAX as u64) as u32;
        let Some(signal) = setting.notification.signal.filter(|_| expiries != 0) else { return };
        let counted = process.signals.add_overruns(id, expiries);
        setting.overruns = counted.unwrap_or(expiries - 1);
        // However many timers a process has, they leave time for other things.
        let not_before = now + SHORTEST_INTERVAL_NANOS * timers.0.len() as u64;
        timers.store(&process, id, Some(setting.clone()), not_before);
        drop(timers);
        if counted.is_none() {
            let value = setting.notification.value.unwrap_or(id.into());
            let info = Info::from_process(signal, linux::SI_TIMER, id, setting.overruns).with_value(value);
            let is_live =
                |only: &Arc<Thread>| process.with_threads(|all| all.iter().any(|one| Arc::ptr_eq(one, only)));
            if setting.notification.thread.as_ref().is_none_or(is_live) {
                let _ = process.send(info, setting.notification.thread, setting.origin);
            }
        }
    }
}

impl Caller {
    fn store_timer(&self, timers: &mut Timers, id: u32, new: Option<Setting>) -> Result<()> {
        let (process, old) = (self.process.clone(), timers.get(id).ok());
        self.on_abort(process.born_in, move || process.timers.lock().store(&process, id, old, 0))?;
        timers.store(&self.process, id, new, 0);
        Ok(())
    }

    pub fn create_timer(&self, follows_wall: bool, notification: Notification) -> Result<u32> {
        let charge = Arc::new(self.charge(TIMER_BYTES, Errno::EAGAIN)?);
        let mut timers = self.process.timers.lock();
        let limit = self.process.limits.current(Resource::PENDING_SIGNALS).min(u16::MAX.into()) as u32;
        let id = (0..limit).find(|id| !timers.0.contains_key(id)).ok_or(Errno::EAGAIN)?;
        let new = Setting {
            follows_wall,
            schedule: Schedule::default(),
            overruns: 0,
            notification,
            origin: 0,
            _charge: charge,
        };
        self.store_timer(&mut timers, id, Some(new)).map(|()| id)
    }

    /// Gives the old schedule.
    pub fn set_timer(&self, id: u32, schedule: Schedule) -> Result<Schedule> {
        let mut timers = self.process.timers.lock();
        let old = timers.get(id)?;
        let new = Setting { schedule, overruns: 0, origin: self.transaction_id(), ..old.clone() };
        self.store_timer(&mut timers, id, Some(new)).map(|()| old.schedule)
    }

    pub fn delete_timer(&self, id: u32) -> Result<()> {
        let mut timers = self.process.timers.lock();
        timers.get(id).and_then(|_| self.store_timer(&mut timers, id, None))
    }

    /// As for a new program.
    pub fn delete_timers(&self) -> Result<()> {
        let mut timers = self.process.timers.lock();
        while let Some(&id) = timers.0.keys().next() {
            self.store_timer(&mut timers, id, None)?;
        }
        Ok(())
    }
}
