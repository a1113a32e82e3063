//! `reboot`

use escrow_abi::{Capabilities, Errno};

use crate::Result;
use crate::process::{Caller, reboot};

pub fn reboot(caller: &mut Caller, first_magic: u32, second_magic: u32, command: u32) -> Result<()> {
    const MAGIC: (u32, [u32; 4]) = (0xfee1_dead, [0x2812_1969, 0x0512_1996, 0x1604_1998, 0x2011_2000]);
    const RESTART_HALT_OR_POWER_OFF: [u32; 3] = [0x0123_4567, 0xcdef_0123, 0x4321_fedc];
    caller.credentials.require(Capabilities::SYS_BOOT)?;
    if first_magic == MAGIC.0
        && MAGIC.1.contains(&second_magic)
        && RESTART_HALT_OR_POWER_OFF.contains(&command)
    {
        reboot::power_off();
    }
    Err(Errno::EINVAL)
}
