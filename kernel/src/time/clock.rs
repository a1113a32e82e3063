//! The time of day, and the forms in which programs pass times.

use core::sync::atomic::AtomicI64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_hal::time;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Result;

pub const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// The unit of `times` and of `/proc`.
pub const NANOS_PER_TICK: u64 = 10_000_000;

/// How far programs have moved the clock from the hardware's.
static ADJUSTMENT: AtomicI64 = AtomicI64::new(0);

/// Nanoseconds since the Unix epoch.
pub fn wall() -> i64 {
    wall_at_boot().saturating_add(time::now() as i64)
}

pub fn wall_at_boot() -> i64 {
    time::boot_wall_clock().saturating_add(ADJUSTMENT.load(Relaxed))
}

pub fn set_wall(nanos: u64) {
    ADJUSTMENT.store(nanos as i64 - time::boot_wall_clock() - time::now() as i64, Relaxed);
    crate::system::get().vdso.set_wall_clock_at_boot(wall_at_boot());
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
