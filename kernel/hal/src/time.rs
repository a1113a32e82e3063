//! The clock. It is the time-stamp counter, which all CPUs share, scaled by a rate found at boot, and then slewed.

use core::arch::asm;
use core::arch::x86_64::_rdtsc;
use core::hint::black_box;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicI64, AtomicU64, fence};

use x86_64::instructions::port::Port;

use crate::acpi;
use crate::cpu::{apic, features};
use crate::user::Vdso;

const NANOS_PER_SECOND: u64 = 1_000_000_000;
const PM_TIMER_HZ: u64 = 3_579_545;
const PM_TIMER_MASK: u32 = 0xff_ffff;
/// 3 ms, which gives the rate to about one part in ten thousand.
const MEASURED_PM_TICKS: u32 = PM_TIMER_HZ as u32 * 3 / 1000;

static TSC_AT_BOOT: AtomicU64 = AtomicU64::new(0);
static NANOS_PER_TSC_TICK: Ratio = Ratio::new();
static TSC_TICKS_PER_NANO: Ratio = Ratio::new();
static TIMER_TICKS_PER_NANO: Ratio = Ratio::new();
static BOOT_WALL_CLOCK: AtomicI64 = AtomicI64::new(0);
static SLEW: Slew = Slew {
    sequence: AtomicU64::new(0),
    raw_base: AtomicU64::new(0),
    base: AtomicU64::new(0),
    rate: Ratio::new(),
};

/// The way from [`raw`] to [`now`], under a seqlock. The vDSO has a copy, and depends on this order.
#[repr(C)]
pub(crate) struct Slew {
    /// Zero until the first change of rate, and odd during one.
    sequence: AtomicU64,
    /// The two clocks at the last change.
    raw_base: AtomicU64,
    base: AtomicU64,
    rate: Ratio,
}

impl Slew {
    fn apply(&self, raw: u64) -> u64 {
        self.base.load(Relaxed) + self.rate.apply(raw.saturating_sub(self.raw_base.load(Relaxed)))
    }

    #[inline(never)]
    fn now(&self) -> u64 {
        loop {
            let (sequence, now) = (self.sequence.load(Acquire), self.apply(raw()));
            fence(Acquire);
            if sequence.is_multiple_of(2) && self.sequence.load(Relaxed) == sequence {
                return now;
            }
            core::hint::spin_loop();
        }
    }

    #[inline]
    fn is_on(&self) -> bool {
        self.sequence.load(Relaxed) != 0
    }
}

/// A factor with 32 fractional bits.
#[repr(transparent)]
struct Ratio(AtomicU64);

impl Ratio {
    const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    fn set(&self, numerator: u64, denominator: u64) {
        self.0.store(((u128::from(numerator) << 32) / u128::from(denominator)) as u64, Relaxed);
    }

    #[inline]
    fn apply(&self, value: u64) -> u64 {
        ((u128::from(value) * u128::from(self.0.load(Relaxed))) >> 32) as u64
    }
}

/// Nanoseconds since boot. It never goes back, even from one CPU to another.
#[inline]
pub fn now() -> u64 {
    let raw = raw();
    if SLEW.is_on() { SLEW.now() } else { raw }
}

/// As [`now`], at the hardware's own rate.
#[inline]
pub fn raw() -> u64 {
    NANOS_PER_TSC_TICK.apply(tsc().saturating_sub(TSC_AT_BOOT.load(Relaxed)))
}

/// From now on [`now`] gains this much in a second of [`raw`], within a factor of two. Callers take turns.
pub fn set_rate(nanos_per_second: u64, vdso: &Vdso) {
    let (was_on, copies) = (SLEW.is_on(), [&SLEW, vdso.slew()]);
    copies.iter().for_each(|copy| _ = copy.sequence.fetch_add(1, SeqCst));
    let raw = raw();
    let now = if was_on { SLEW.apply(raw) } else { raw };
    for copy in copies {
        copy.raw_base.store(raw, Relaxed);
        copy.base.store(now, Relaxed);
        copy.rate.set(nanos_per_second.clamp(NANOS_PER_SECOND / 2, NANOS_PER_SECOND * 2), NANOS_PER_SECOND);
    }
    copies.iter().for_each(|copy| _ = copy.sequence.fetch_add(1, Release));
}

/// Nanoseconds since the Unix epoch when [`now`] was zero. The RTC gives it to the second.
pub fn boot_wall_clock() -> i64 {
    BOOT_WALL_CLOCK.load(Relaxed)
}

/// The counter at boot, and the nanoseconds in one of its ticks with 32 fractional bits.
pub(crate) fn scale() -> [u64; 2] {
    [TSC_AT_BOOT.load(Relaxed), NANOS_PER_TSC_TICK.0.load(Relaxed)]
}

#[inline]
pub(crate) fn tsc() -> u64 {
    // SAFETY: neither has an effect. The fence keeps the read after earlier loads.
    unsafe {
        asm!("lfence", options(nostack, preserves_flags));
        _rdtsc()
    }
}

/// The counter when [`now`] gives `nanos`.
#[inline]
pub(crate) fn tsc_at(nanos: u64) -> u64 {
    if SLEW.is_on() {
        return tsc() + TSC_TICKS_PER_NANO.apply(nanos.saturating_sub(now()));
    }
    TSC_AT_BOOT.load(Relaxed) + TSC_TICKS_PER_NANO.apply(nanos)
}

/// The ticks of the local APIC's timer in `nanos`.
pub(crate) fn timer_ticks(nanos: u64) -> u64 {
    match SLEW.rate.0.load(Relaxed) {
        0 => TIMER_TICKS_PER_NANO.apply(nanos),
        rate => TIMER_TICKS_PER_NANO.apply(((u128::from(nanos) << 32) / u128::from(rate)) as u64),
    }
}

pub(crate) fn init() {
    TSC_AT_BOOT.store(tsc(), Relaxed);
    let (tsc_hz, timer_hz) = match features::clock_rates() {
        Some((tsc_hz, bus_hz)) => (tsc_hz, bus_hz / apic::TIMER_DIVISOR),
        None => measure_rates(),
    };
    NANOS_PER_TSC_TICK.set(NANOS_PER_SECOND, tsc_hz);
    TSC_TICKS_PER_NANO.set(tsc_hz, NANOS_PER_SECOND);
    TIMER_TICKS_PER_NANO.set(timer_hz, NANOS_PER_SECOND);
    BOOT_WALL_CLOCK.store(rtc_seconds() * NANOS_PER_SECOND as i64 - now() as i64, Relaxed);
}

/// The rates of the TSC and of the APIC timer, by the ACPI PM timer.
fn measure_rates() -> (u64, u64) {
    let port = acpi::get().timer_port;
    // SAFETY: reading the PM timer has no effect.
    let pm_timer = || unsafe { Port::<u32>::new(port).read() };
    apic::start_timer(u32::MAX);
    let (pm_start, apic_start) = (sample(pm_timer), sample(apic::timer_count));
    while pm_timer().wrapping_sub(pm_start.count) & PM_TIMER_MASK < MEASURED_PM_TICKS {
        // When an emulator counts instructions as time, plain ones pass it much faster than port reads.
        (0..4096).for_each(|turn| _ = black_box(turn));
    }
    let (pm_end, apic_end) = (sample(pm_timer), sample(apic::timer_count));
    apic::start_timer(0);

    let pm_ticks = pm_end.count.wrapping_sub(pm_start.count) & PM_TIMER_MASK;
    let tsc_hz = (pm_end.tsc - pm_start.tsc) * PM_TIMER_HZ / u64::from(pm_ticks);
    let apic_ticks = u64::from(apic_start.count - apic_end.count);
    (tsc_hz, apic_ticks * tsc_hz / (apic_end.tsc - apic_start.tsc))
}

struct Sample {
    count: u32,
    tsc: u64,
}

/// Reads a counter and the TSC together. The quickest of several tries is the one least disturbed.
fn sample(counter: impl Fn() -> u32) -> Sample {
    let tries = (0..8).map(|_| {
        let (before, count, after) = (tsc(), counter(), tsc());
        (after - before, Sample { count, tsc: before.midpoint(after) })
    });
    tries.min_by_key(|(spread, _)| *spread).expect("there are several tries").1
}

fn rtc_register(index: u8) -> u8 {
    // SAFETY: these are the CMOS ports, which only the boot CPU uses.
    unsafe {
        Port::new(0x70).write(index);
        Port::new(0x71).read()
    }
}

/// Seconds since the Unix epoch, by the RTC in its power-on format: BCD and 24 hours.
fn rtc_seconds() -> i64 {
    let read = || [0x32, 9, 8, 7, 4, 2, 0].map(rtc_register);
    let mut fields = read();
    // Two equal readings did not straddle an update.
    while core::mem::replace(&mut fields, read()) != fields {}
    let [century, year, month, day, hour, minute, second] =
        fields.map(|bcd| i64::from(bcd >> 4) * 10 + i64::from(bcd & 0xf));

    // Years start in March here, so that a leap day is the last of its year.
    let year = century * 100 + year - i64::from(month <= 2);
    let day_of_year = (153 * ((month + 9) % 12) + 2) / 5 + day - 1;
    const DAYS_BEFORE_EPOCH: i64 = 719_468;
    let days = year * 365 + year / 4 - year / 100 + year / 400 + day_of_year - DAYS_BEFORE_EPOCH;
    ((days * 24 + hour) * 60 + minute) * 60 + second
}
