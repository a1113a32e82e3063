//! Calls that report CPU time.

use escrow_abi::Errno;
use escrow_hal::time;
use linux_raw_sys::general as linux;
use zerocopy::{Immutable, IntoBytes};

use crate::Result;
use crate::mm::PAGE;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::sched::cputime::Usage;
use crate::time::clock::{NANOS_PER_TICK, Timeval};

/// `struct rusage`
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct Rusage {
    times: [Timeval; 2],
    sizes: [u64; 4],
    /// Every fault counts as a minor one.
    faults: [u64; 2],
    uncounted: [u64; 6],
    switches: [u64; 2],
}

impl Rusage {
    pub(super) fn new(usage: Usage) -> Self {
        Self {
            times: [usage.user, usage.system].map(Timeval::from_nanos),
            sizes: [usage.peak_pages * (PAGE / 1024), 0, 0, 0],
            faults: [usage.faults, 0],
            uncounted: [0; 6],
            switches: [usage.sleeps, usage.preemptions],
        }
    }
}

pub fn getrusage(caller: &mut Caller, whose: i32, into: Pointer<Rusage>) -> Result<()> {
    caller.sample_resident_size();
    let usage = match whose {
        linux::RUSAGE_CHILDREN => caller.process.children_usage(),
        _ if whose as u32 == linux::RUSAGE_SELF => caller.process.usage(),
        _ if whose as u32 == linux::RUSAGE_THREAD => caller.thread.runner.usage(),
        _ => return Err(Errno::EINVAL),
    };
    caller.write(into, &Rusage::new(usage))
}

pub fn times(caller: &mut Caller, into: Pointer<[u64; 4]>) -> Result<u64> {
    let (own, children) = (caller.process.usage(), caller.process.children_usage());
    let nanos = [own.user, own.system, children.user, children.system];
    caller
        .write_unless_null(into, &nanos.map(|nanos| nanos / NANOS_PER_TICK))
        .map(|()| time::now() / NANOS_PER_TICK)
}
