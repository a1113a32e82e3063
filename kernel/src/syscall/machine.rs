//! Calls on the machine as a whole.

use escrow_abi::{Capabilities, Errno};
use escrow_hal::{memory, time};
use linux_raw_sys::general as linux;

use super::require_only;
use crate::file::{Buffer, Segment};
use crate::fs::devfs;
use crate::mm::PAGE;
use crate::mm::user::Pointer;
use crate::process::{Caller, table};
use crate::time::clock::NANOS_PER_SECOND;
use crate::{Result, sched};

pub fn sysinfo(caller: &mut Caller, into: Pointer<[u64; 14]>) -> Result<()> {
    let (up, threads) =
        (time::now().div_ceil(NANOS_PER_SECOND), table::thread_count().min(u16::MAX.into()) as u64);
    let [total, free] = [memory::total_pages(), memory::free_pages()].map(|pages| pages as u64 * PAGE);
    let ([minute, five, fifteen], unit) = (sched::load::averages(), 1);
    caller.write(into, &[up, minute, five, fifteen, total, free, 0, 0, 0, 0, threads, 0, 0, unit])
}

/// The generator is seeded before any program runs, so it never has to wait.
pub fn getrandom(caller: &mut Caller, address: u64, len: u64, flags: u32) -> Result<usize> {
    require_only(
        flags,
        linux::GRND_NONBLOCK
            | if flags & linux::GRND_RANDOM != 0 { linux::GRND_RANDOM } else { linux::GRND_INSECURE },
    )?;
    let segments = [Segment { address, len }];
    let mut buffer = Buffer::of_program(caller, &segments)?;
    let outcome = devfs::read_random(caller, &mut buffer);
    buffer.count(outcome)
}

pub fn reboot(caller: &mut Caller, first_magic: u32, second_magic: u32, command: u32) -> Result<()> {
    const MAGIC: (u32, [u32; 4]) = (0xfee1_dead, [0x2812_1969, 0x0512_1996, 0x1604_1998, 0x2011_2000]);
    const RESTART_HALT_OR_POWER_OFF: [u32; 3] = [0x0123_4567, 0xcdef_0123, 0x4321_fedc];
    caller.credentials.require(Capabilities::SYS_BOOT)?;
    if first_magic == MAGIC.0
        && MAGIC.1.contains(&second_magic)
        && RESTART_HALT_OR_POWER_OFF.contains(&command)
    {
        crate::process::reboot::power_off();
    }
    Err(Errno::EINVAL)
}
