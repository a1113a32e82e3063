//! A sampling profiler. The kernel runs with interrupts off, so the PIT sends the first CPU an NMI, and that one
//! sends it on.
//!
//! Samples are counted in a tree of call sites, which goes to the serial port at power-off as lines of
//! `PROFILE SITE PARENT ADDRESS SAMPLES`, in hexadecimal. The root is site 0, and address 0 is a program.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::RangeInclusive;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use x86_64::instructions::port::Port;

use crate::backtrace::{self, MAX_FRAMES};
use crate::cpu::{apic, interrupts, irqsoff};
use crate::serial;

/// The PIT goes no slower, and an emulated CPU would do nothing else if it went faster.
pub const RATES: RangeInclusive<u32> = 19..=100_000;

const SITE_BITS: u32 = 16;
const MAX_PROBES: usize = 256;
const PIT_HERTZ: u32 = 1_193_182;
/// The PIT's line at the I/O APIC.
const PIT_LINE: u8 = 2;
const PIT_COUNTER: u16 = 0x40;
const PIT_CONTROL: u16 = 0x43;
const PERIODIC_WITH_TWO_BYTES: u8 = 0x34;

#[derive(Clone, Copy, Default)]
struct Site {
    /// Its parent, and its address. `None` while the place is free.
    key: Option<(u16, u64)>,
    samples: u32,
}

/// Whoever holds this outside an NMI has turned [`IS_ON`] off. A `SpinLock` would use per-CPU data.
static SITES: spin::Mutex<Vec<Site>> = spin::Mutex::new(Vec::new());
static IS_ON: AtomicBool = AtomicBool::new(false);

/// Every CPU is up, and `hertz` is within [`RATES`]. `None` if there is no I/O APIC.
pub fn start(hertz: u32) -> Option<()> {
    *SITES.lock() = vec![Site::default(); 1 << SITE_BITS];
    // SAFETY: nothing else uses the PIT.
    unsafe {
        Port::new(PIT_CONTROL).write(PERIODIC_WITH_TWO_BYTES);
        for byte in ((PIT_HERTZ / hertz) as u16).to_le_bytes() {
            Port::new(PIT_COUNTER).write(byte);
        }
    }
    apic::route_line_as_nmi(PIT_LINE).map(|()| IS_ON.store(true, SeqCst))
}

/// # Safety
/// Called in an NMI, with the registers of what it interrupted.
pub(crate) unsafe extern "sysv64" fn sample(rip: u64, code_segment: u64, rbp: u64) {
    if !IS_ON.load(SeqCst) {
        return;
    }
    apic::pass_on_nmi();
    // Elsewhere GS may be the program's.
    let has_cpu_data = code_segment & 3 == 0 && !interrupts::entry_code().contains(&rip);
    if irqsoff::is_on() && !(has_cpu_data && irqsoff::overdue().is_some()) {
        return;
    }
    let (mut stack, mut depth) = ([0; MAX_FRAMES + 1], 1);
    if code_segment & 3 == 0 {
        stack[0] = rip;
        // The entry code may run with the program's `rbp`.
        if has_cpu_data {
            // SAFETY: the interrupted code is the kernel's, and waits for this handler.
            for address in unsafe { backtrace::return_addresses(rbp) } {
                // Just past its call, the address may belong to the next function.
                (stack[depth], depth) = (address - 1, depth + 1);
            }
        }
    }
    let mut sites = SITES.lock();
    // Once the tree is full, a sample counts for the deepest caller that has a site.
    let (Ok(site) | Err(site)) = stack[..depth]
        .iter()
        .rev()
        .try_fold(0, |parent, &address| find_or_add(&mut sites, parent, address).ok_or(parent));
    sites[usize::from(site)].samples += 1;
}

fn find_or_add(sites: &mut [Site], parent: u16, address: u64) -> Option<u16> {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    let first = ((address ^ u64::from(parent) << 32).wrapping_mul(GOLDEN_RATIO) >> (64 - SITE_BITS)) as u16;
    let mut places = (0..MAX_PROBES).map(|step| first.wrapping_add(step as u16)).filter(|&place| place != 0);
    places.find(|&place| *sites[usize::from(place)].key.get_or_insert((parent, address)) == (parent, address))
}

/// Stops, and writes out the tree. It does nothing unless the profiler is on.
pub fn report() {
    if IS_ON.swap(false, SeqCst) {
        let sites = SITES.lock().clone();
        for (index, Site { key, samples }) in sites.into_iter().enumerate() {
            if let Some((parent, address)) = key {
                serial::write_line(format_args!("PROFILE {index:x} {parent:x} {address:x} {samples:x}"));
            }
        }
    }
}
