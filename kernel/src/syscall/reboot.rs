//! `reboot`

use escrow_abi::{Capabilities, Errno};

use crate::Result;
use crate::process::{Caller, reboot};

const MAGIC: (u32, [u32; 4]) = (0xfee1_dead, [0x2812_1969, 0x0512_1996, 0x1604_1998, 0x2011_2000]);
const CAD_OFF: u32 = 0;
const CAD_ON: u32 = 0x89ab_cdef;
const RESTART: u32 = 0x0123_4567;
/// Its string is for the firmware, and a PC's takes none.
const RESTART2: u32 = 0xa1b2_c3d4;
const HALT: u32 = 0xcdef_0123;
const POWER_OFF: u32 = 0x4321_fedc;

pub fn reboot(caller: &mut Caller, first_magic: u32, second_magic: u32, command: u32) -> Result<()> {
    caller.credentials.require(Capabilities::SYS_BOOT)?;
    if first_magic != MAGIC.0 || !MAGIC.1.contains(&second_magic) {
        return Err(Errno::EINVAL);
    }
    match command {
        CAD_OFF | CAD_ON => reboot::set_ctrl_alt_del(command == CAD_ON),
        RESTART | RESTART2 => reboot::restart(),
        HALT | POWER_OFF => reboot::power_off(),
        _ => return Err(Errno::EINVAL),
    }
    Ok(())
}
