//! The time of day, and the forms in which programs pass times.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicI64, AtomicU64};

use escrow_abi::Errno;
use escrow_hal::time;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Result;

pub const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// The unit of `times` and of `/proc`.
pub const NANOS_PER_TICK: u64 = 10_000_000;

/// How far programs have moved the clock from the hardware's.
static ADJUSTMENT: AtomicI64 = AtomicI64::new(0);
static STEPS: AtomicU64 = AtomicU64::new(0);
/// How far atomic time is ahead of the wall clock.
static TAI_OFFSET: AtomicI64 = AtomicI64::new(0);

/// Nanoseconds since the Unix epoch.
pub fn wall() -> i64 {
    wall_at_boot().saturating_add(time::now() as i64)
}

pub fn wall_at_boot() -> i64 {
    time::boot_wall_clock().saturating_add(ADJUSTMENT.load(Relaxed))
}

/// As [`wall`], or atomic time.
pub fn time_of_day(is_tai: bool) -> u64 {
    wall().saturating_add(if is_tai { TAI_OFFSET.load(Relaxed) } else { 0 }).max(0) as u64
}

/// Callers take turns, and tell the timers.
pub fn step(nanos: i64, tai_offset: i64) {
    if nanos != 0 {
        ADJUSTMENT.fetch_add(nanos, Relaxed);
        STEPS.fetch_add(1, Relaxed);
    }
    TAI_OFFSET.store(tai_offset, Relaxed);
    crate::system::get().vdso.set_wall_clock_at_boot(wall_at_boot());
}

/// How often the wall clock has jumped.
pub fn steps() -> u64 {
    STEPS.load(Relaxed)
}

/// The time since boot at which the wall clock will read `nanos`.
pub fn wall_to_deadline(nanos: u64) -> u64 {
    nanos.saturating_add_signed(-wall_at_boot())
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Timespec {
    pub seconds: i64,
    pub nanoseconds: i64,
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Timeval {
    pub seconds: i64,
    pub microseconds: i64,
}

impl Timespec {
    pub fn from_nanos(nanos: u64) -> Self {
        Self { seconds: (nanos / NANOS_PER_SECOND) as i64, nanoseconds: (nanos % NANOS_PER_SECOND) as i64 }
    }

    /// At most `i64::MAX`, so that adding the present time cannot overflow.
    pub fn to_nanos(self) -> Result<u64> {
        if self.seconds < 0 || !(0..NANOS_PER_SECOND as i64).contains(&self.nanoseconds) {
            return Err(Errno::EINVAL);
        }
        Ok(self.seconds.saturating_mul(NANOS_PER_SECOND as i64).saturating_add(self.nanoseconds) as u64)
    }
}

impl Timeval {
    pub fn from_nanos(nanos: u64) -> Self {
        let Timespec { seconds, nanoseconds } = Timespec::from_nanos(nanos);
        Self { seconds, microseconds: nanoseconds / 1000 }
    }

    pub fn to_nanos(self) -> Result<u64> {
        Timespec { seconds: self.seconds, nanoseconds: self.microseconds.saturating_mul(1000) }.to_nanos()
    }
}
