//! The state behind `adjtimex`: the phase-locked loop of RFC 5905's kernel model, `adjtime`, and leap seconds.
//!
//! It knows no hardware. Its owner calls [`Ntp::next_second`] on each second, and runs the clock at [`Ntp::rate`].

use escrow_abi::Errno;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::clock::NANOS_PER_SECOND;
use crate::Result;

const SECOND: i64 = NANOS_PER_SECOND as i64;
const DAY_SECONDS: i64 = 86_400;
/// Parts in a million have 16 fractional bits.
const MAX_FREQUENCY: i64 = 500 << 16;
/// What `adjtime` makes up in a second, and what the error grows by, in microseconds.
const MAX_SLEW: i64 = 500;
const MAX_ERROR: i64 = 16_000_000;
const MAX_CONSTANT: i64 = 10;
const TICKS_PER_SECOND: i64 = 100;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct Modes: u32 {
        const OFFSET = 1;
        const FREQUENCY = 2;
        const MAXERROR = 4;
        const ESTERROR = 8;
        const STATUS = 0x10;
        const TIMECONST = 0x20;
        const TAI = 0x80;
        const SETOFFSET = 0x100;
        const MICRO = 0x1000;
        const NANO = 0x2000;
        const TICK = 0x4000;
        /// With it, `NANO` means that the call only reads.
        const ADJTIME = 0x8000;
    }

    #[derive(Clone, Copy)]
    struct Status: u32 {
        const PLL = 1;
        const FLL = 8;
        const INSERT = 0x10;
        const DELETE = 0x20;
        const UNSYNC = 0x40;
        const FREQHOLD = 0x80;
        const NANO = 0x2000;
        const MODE = 0x4000;
        const READ_ONLY = 0xff00;
    }
}

/// Numbered as `adjtimex` returns them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Leap {
    None,
    Insert,
    Delete,
    InProgress,
    Done,
}

const TIME_ERROR: u32 = 5;

/// `struct timex`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Timex {
    modes: [u32; 2],
    offset: i64,
    frequency: i64,
    max_error: i64,
    estimated_error: i64,
    status: [u32; 2],
    constant: i64,
    precision: i64,
    tolerance: i64,
    time: [i64; 2],
    tick: i64,
    pulse_per_second: [i64; 8],
    tai: [i32; 12],
}

pub struct Ntp {
    status: Status,
    leap: Leap,
    /// The nanoseconds that the loop has yet to make up, and the microseconds that `adjtime` has.
    offset: i64,
    adjust: i64,
    /// The nanoseconds of both that this second makes up.
    slew: i64,
    /// Nanoseconds in a second, with 16 fractional bits.
    frequency: i64,
    /// In microseconds, as are the errors.
    tick: i64,
    max_error: i64,
    estimated_error: i64,
    constant: i64,
    /// The second in which the loop last got an offset.
    updated_at: i64,
    tai_seconds: i64,
}

impl Timex {
    fn modes(&self) -> Modes {
        Modes::from_bits_retain(self.modes[0])
    }

    pub fn changes_the_clock(&self) -> bool {
        let modes = self.modes();
        modes.contains(Modes::SETOFFSET) || !modes.is_empty() && !modes.contains(Modes::ADJTIME | Modes::NANO)
    }

    /// Checks the request, and gives the nanoseconds that it steps the clock by.
    pub fn validate(&self) -> Result<Option<i64>> {
        let (modes, [seconds, fraction]) = (self.modes(), self.time);
        let unit = if modes.contains(Modes::NANO) { 1 } else { 1000 };
        let is_valid = match modes.contains(Modes::ADJTIME) {
            true => modes.contains(Modes::OFFSET),
            false => !modes.contains(Modes::TICK) || (9000..=11_000).contains(&self.tick),
        };
        match modes.contains(Modes::SETOFFSET) {
            _ if !is_valid => Err(Errno::EINVAL),
            true if !(0..SECOND / unit).contains(&fraction) => Err(Errno::EINVAL),
            steps => Ok(steps.then(|| seconds.saturating_mul(SECOND).saturating_add(fraction * unit))),
        }
    }
}

impl Ntp {
    pub const INITIAL: Self = Self {
        status: Status::UNSYNC,
        leap: Leap::None,
        offset: 0,
        adjust: 0,
        slew: 0,
        frequency: 0,
        tick: 1_000_000 / TICKS_PER_SECOND,
        max_error: MAX_ERROR,
        estimated_error: MAX_ERROR,
        constant: 2,
        updated_at: 0,
        tai_seconds: 0,
    };

    /// The nanoseconds that the clock is to gain in a second of the hardware's.
    pub fn rate(&self) -> u64 {
        (self.tick * 1000 * TICKS_PER_SECOND + (self.frequency >> 16) + self.slew) as u64
    }

    pub fn tai_offset(&self) -> i64 {
        self.tai_seconds * SECOND
    }

    /// Whether [`Self::next_second`] has anything to do.
    pub fn is_busy(&self) -> bool {
        [self.loop_share(), self.adjust, self.slew] != [0; 3]
            || !self.status.contains(Status::UNSYNC)
            || self.max_error < MAX_ERROR
            || self.leap != Leap::None
            || self.status.intersects(Status::INSERT | Status::DELETE)
    }

    /// The clock has been set, so what was known of its error is void.
    pub fn clear(&mut self) {
        self.status |= Status::UNSYNC;
        (self.offset, self.adjust, self.slew) = (0, 0, 0);
        (self.max_error, self.estimated_error) = (MAX_ERROR, MAX_ERROR);
    }

    fn loop_share(&self) -> i64 {
        self.offset / (4 << self.constant)
    }

    /// `second` of the epoch begins. Gives the nanoseconds to step the clock by, for a leap second.
    pub fn next_second(&mut self, second: i64) -> i64 {
        let (inserts, deletes) = (self.status.contains(Status::INSERT), self.status.contains(Status::DELETE));
        let (leap, step) = match self.leap {
            Leap::None if inserts => (Leap::Insert, 0),
            Leap::None if deletes => (Leap::Delete, 0),
            Leap::Insert if inserts && second % DAY_SECONDS == 0 => (Leap::InProgress, -1),
            Leap::Delete if deletes && (second + 1) % DAY_SECONDS == 0 => (Leap::Done, 1),
            Leap::Insert if !inserts => (Leap::None, 0),
            Leap::Delete if !deletes => (Leap::None, 0),
            Leap::InProgress => (Leap::Done, 0),
            Leap::Done if !inserts && !deletes => (Leap::None, 0),
            same => (same, 0),
        };
        (self.leap, self.tai_seconds) = (leap, self.tai_seconds - step);
        if self.max_error + MAX_SLEW > MAX_ERROR {
            self.status |= Status::UNSYNC;
        }
        self.max_error = MAX_ERROR.min(self.max_error + MAX_SLEW);
        let (by_loop, by_adjtime) = (self.loop_share(), self.adjust.clamp(-MAX_SLEW, MAX_SLEW));
        (self.offset, self.adjust) = (self.offset - by_loop, self.adjust - by_adjtime);
        self.slew = by_loop + by_adjtime * 1000;
        step * SECOND
    }

    /// Carries out a valid request at the time `wall`, but for its step. Gives the answer, and the clock's state.
    pub fn adjust(&mut self, request: &Timex, wall: i64) -> (Timex, u32) {
        let (modes, old_adjust) = (request.modes(), self.adjust);
        if !modes.contains(Modes::ADJTIME) {
            self.set(request, wall / SECOND);
        } else if !modes.contains(Modes::NANO) {
            self.adjust = request.offset;
        }
        let answer = Timex {
            modes: request.modes,
            offset: if modes.contains(Modes::ADJTIME) { old_adjust } else { self.offset / self.unit() },
            frequency: self.frequency / 1000,
            max_error: self.max_error,
            estimated_error: self.estimated_error,
            status: [self.status.bits(), 0],
            constant: self.constant,
            precision: 1,
            tolerance: MAX_FREQUENCY,
            time: [wall / SECOND, wall % SECOND / self.unit()],
            tick: self.tick,
            tai: core::array::from_fn(|index| if index == 0 { self.tai_seconds as i32 } else { 0 }),
            ..Timex::new_zeroed()
        };
        (answer, if self.status.contains(Status::UNSYNC) { TIME_ERROR } else { self.leap as u32 })
    }

    /// The nanoseconds in one unit of an offset.
    fn unit(&self) -> i64 {
        if self.status.contains(Status::NANO) { 1 } else { 1000 }
    }

    fn set(&mut self, request: &Timex, second: i64) {
        let has = |mode| request.modes().contains(mode);
        if has(Modes::STATUS) {
            let new = Status::from_bits_retain(request.status[0]);
            match (self.status.contains(Status::PLL), new.contains(Status::PLL)) {
                (true, false) => (self.leap, self.status) = (Leap::None, Status::UNSYNC),
                (false, true) => self.updated_at = second,
                _ => {}
            }
            self.status = self.status & Status::READ_ONLY | (new - Status::READ_ONLY);
        }
        if has(Modes::NANO) || has(Modes::MICRO) {
            self.status.set(Status::NANO, !has(Modes::MICRO));
        }
        if has(Modes::FREQUENCY) {
            self.frequency = request.frequency.clamp(-MAX_FREQUENCY, MAX_FREQUENCY) * 1000;
        }
        if has(Modes::MAXERROR) {
            self.max_error = request.max_error.clamp(0, MAX_ERROR);
        }
        if has(Modes::ESTERROR) {
            self.estimated_error = request.estimated_error.clamp(0, MAX_ERROR);
        }
        if has(Modes::TIMECONST) {
            let bias = if self.status.contains(Status::NANO) { 0 } else { 4 };
            self.constant = request.constant.saturating_add(bias).clamp(0, MAX_CONSTANT);
        }
        if has(Modes::TAI) && (0..=100_000).contains(&request.constant) {
            self.tai_seconds = request.constant;
        }
        if has(Modes::OFFSET) && self.status.contains(Status::PLL) {
            self.steer(request.offset.saturating_mul(self.unit()).clamp(-SECOND / 2, SECOND / 2), second);
        }
        if has(Modes::TICK) {
            self.tick = request.tick;
        }
    }

    /// Takes a measured offset, and learns the frequency from it. Over a long interval it locks on frequency too.
    fn steer(&mut self, offset: i64, second: i64) {
        let since = second - core::mem::replace(&mut self.updated_at, second);
        let interval = if self.status.contains(Status::FREQHOLD) { 0 } else { since.max(0) };
        let locks_frequency = interval > 2048 || interval >= 256 && self.status.contains(Status::FLL);
        self.status.set(Status::MODE, locks_frequency);
        let by_frequency = if locks_frequency { (offset << 16) / (4 * interval) } else { 0 };
        let by_phase = ((offset << 16) * interval.min(8 << self.constant)) >> (2 * (4 + self.constant));
        let most = MAX_FREQUENCY * 1000;
        (self.frequency, self.offset) =
            ((self.frequency + by_frequency + by_phase).clamp(-most, most), offset);
    }
}
