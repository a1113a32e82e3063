//! Setting and slewing the wall clock.

use alloc::sync::Arc;
use alloc::task::Wake;

use escrow_abi::Errno;
use escrow_hal::time;
use escrow_sync::SpinLock;

use super::timers::{self, Timer};
use super::wall_timers;
use crate::time::clock::{self, NANOS_PER_SECOND};
use crate::time::ntp::{Ntp, Timex};
use crate::{Result, system};

const SECOND: i64 = NANOS_PER_SECOND as i64;
/// The clock must be able to run on for decades without overflowing.
const LATEST: i64 = i64::MAX - 30 * 365 * 86_400 * SECOND;

struct Timekeeper {
    ntp: Ntp,
    /// It runs only while there is something to do on each second.
    next_second: Option<Timer>,
}

static TIMEKEEPER: SpinLock<Timekeeper> = SpinLock::new(Timekeeper { ntp: Ntp::INITIAL, next_second: None });

struct NextSecond;

impl Wake for NextSecond {
    fn wake(self: Arc<Self>) {
        change(|ntp| {
            let leap = ntp.next_second((clock::wall() + SECOND / 2) / SECOND);
            clock::step(leap, ntp.tai_offset());
        });
    }
}

/// Brings the clock's rate and the timers into line with what `change` does.
fn change<T>(change: impl FnOnce(&mut Ntp) -> T) -> T {
    let Timekeeper { ntp, next_second } = &mut *TIMEKEEPER.lock();
    let (rate, jumps) = (ntp.rate(), (clock::steps(), ntp.tai_offset()));
    let outcome = change(ntp);
    if ntp.rate() != rate {
        time::set_rate(ntp.rate(), &system::get().vdso);
    }
    if (clock::steps(), ntp.tai_offset()) != jumps {
        clock::step(0, ntp.tai_offset());
        wall_timers::clock_was_set();
    }
    let rest_of_second = NANOS_PER_SECOND - clock::time_of_day(false) % NANOS_PER_SECOND;
    *next_second =
        ntp.is_busy().then(|| timers::at(time::now() + rest_of_second, Arc::new(NextSecond).into()));
    outcome
}

fn step(ntp: &mut Ntp, to: impl FnOnce(i64) -> i64) -> Result<()> {
    let old = clock::wall();
    let new = Some(to(old)).filter(|new| (0..=LATEST).contains(new)).ok_or(Errno::EINVAL)?;
    ntp.clear();
    clock::step(new - old, ntp.tai_offset());
    Ok(())
}

pub fn require_settable(nanos: u64) -> Result<()> {
    if nanos > LATEST as u64 { Err(Errno::EINVAL) } else { Ok(()) }
}

pub fn set(nanos: u64) -> Result<()> {
    change(|ntp| step(ntp, |_| nanos as i64))
}

/// `adjtimex`
pub fn adjust(request: &Timex) -> Result<(Timex, u32)> {
    let distance = request.validate()?;
    if !request.changes_the_clock() {
        return Ok(TIMEKEEPER.lock().ntp.adjust(request, clock::wall()));
    }
    change(|ntp| {
        distance.map(|distance| step(ntp, |old| old.saturating_add(distance))).transpose()?;
        Ok(ntp.adjust(request, clock::wall()))
    })
}
