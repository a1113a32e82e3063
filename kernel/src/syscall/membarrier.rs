//! `membarrier`, which orders the memory accesses of other threads.

use escrow_abi::Errno;

use super::require_only;
use crate::Result;
use crate::process::Caller;

const BARRIER_QUERY: u32 = 0;
/// The global, the global expedited and the private expedited barrier.
const BARRIERS: u32 = 1 | 2 | 8;
/// The commands that announce a use of the last two. Here a barrier reaches every CPU in any case.
const BARRIER_REGISTRATIONS: u32 = 4 | 16;

pub fn membarrier(_: &mut Caller, command: u32, flags: u32) -> Result<u32> {
    require_only(flags, 0)?;
    match command {
        BARRIER_QUERY => return Ok(BARRIERS | BARRIER_REGISTRATIONS),
        _ if !command.is_power_of_two() => return Err(Errno::EINVAL),
        _ if command & BARRIERS != 0 => escrow_hal::paging::fence_every_cpu(),
        _ => require_only(command, BARRIER_REGISTRATIONS)?,
    }
    Ok(0)
}
