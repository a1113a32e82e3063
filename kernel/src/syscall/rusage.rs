//! Calls that report CPU time.

use escrow_abi::Errno;
use escrow_hal::time;
use linux_raw_sys::general as linux;
use zerocopy::{Immutable, IntoBytes};

use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::time::clock::{NANOS_PER_TICK, Timeval};

/// `struct rusage`
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct Rusage {
    user_time: Timeval,
    uncounted: [u64; 16],
}

impl Rusage {
    pub(super) fn new(nanos: u64) -> Self {
        Self { user_time: Timeval::from_nanos(nanos), uncounted: [0; 16] }
    }
}

pub fn getrusage(caller: &mut Caller, whose: i32, into: Pointer<Rusage>) -> Result<()> {
    let nanos = match whose {
        linux::RUSAGE_CHILDREN => caller.process.children_cpu_nanos(),
        _ if whose as u32 == linux::RUSAGE_SELF => caller.process.cpu_nanos(),
        _ if whose as u32 == linux::RUSAGE_THREAD => caller.thread.runner.cpu_nanos(),
        _ => return Err(Errno::EINVAL),
    };
    caller.write(into, &Rusage::new(nanos))
}

pub fn times(caller: &mut Caller, into: Pointer<[u64; 4]>) -> Result<u64> {
    let nanos = [caller.process.cpu_nanos(), 0, caller.process.children_cpu_nanos(), 0];
    caller
        .write_unless_null(into, &nanos.map(|nanos| nanos / NANOS_PER_TICK))
        .map(|()| time::now() / NANOS_PER_TICK)
}
