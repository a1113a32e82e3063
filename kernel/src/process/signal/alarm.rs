//! The timer that sends `SIGALRM`.

use alloc::sync::{Arc, Weak};
use alloc::task::Wake;

use escrow_hal::time;

use super::{Info, Signal};
use crate::Result;
use crate::process::{Caller, Process};
use crate::sched::timers::{self, Timer};

/// A shorter interval would leave no time for anything else.
pub(super) const SHORTEST_INTERVAL_NANOS: u64 = 100_000;

#[derive(Default)]
pub struct Alarm {
    setting: Setting,
    _timer: Option<Timer>,
}

#[derive(Clone, Copy, Default)]
struct Setting {
    deadline: Option<u64>,
    interval: u64,
    /// The transaction that set it, or 0.
    origin: u64,
}

struct Bell(Weak<Process>);

impl Alarm {
    fn new(process: &Arc<Process>, setting: Setting) -> Self {
        let ring_at = |deadline| timers::at(deadline, Arc::new(Bell(Arc::downgrade(process))).into());
        Self { setting, _timer: setting.deadline.map(ring_at) }
    }

    /// The nanoseconds left, or 0 if it is off, and the interval.
    pub fn remaining(&self) -> (u64, u64) {
        let left = self.setting.deadline.map(|deadline| deadline.saturating_sub(time::now()).max(1000));
        (left.unwrap_or(0), self.setting.interval)
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let Some(process) = self.0.upgrade() else { return };
        let (mut alarm, now) = (process.alarm.lock(), time::now());
        let setting = alarm.setting;
        let Some(due) = setting.deadline.filter(|&deadline| deadline <= now) else { return };
        let next = (setting.interval != 0)
            .then(|| due.saturating_add(setting.interval).max(now + SHORTEST_INTERVAL_NANOS));
        *alarm = Alarm::new(&process, Setting { deadline: next, ..setting });
        drop(alarm);
        process.notify(Info::from_kernel(Signal::ALRM), setting.origin);
    }
}

impl Caller {
    /// Zero `nanos` turn it off. Gives what [`Alarm::remaining`] was.
    pub fn set_alarm(&self, nanos: u64, interval: u64) -> Result<(u64, u64)> {
        let (process, old) = (self.process.clone(), self.process.alarm.lock().setting);
        self.on_abort(process.born_in, move || *process.alarm.lock() = Alarm::new(&process, old))?;
        let deadline = (nanos != 0).then(|| time::now().saturating_add(nanos));
        let setting = Setting {
            deadline,
            interval: if nanos == 0 { 0 } else { interval },
            origin: self.transaction_id(),
        };
        Ok(core::mem::replace(&mut *self.process.alarm.lock(), Alarm::new(&self.process, setting))
            .remaining())
    }
}
