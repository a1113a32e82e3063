//! `reboot`

use escrow_abi::{Capabilities, Errno};

use crate::Result;
use crate::process::namespace::Namespace;
use crate::process::signal::Signal;
use crate::process::{Caller, ExitStatus, reboot, table};

const MAGIC: (u32, [u32; 4]) = (0xfee1_dead, [0x2812_1969, 0x0512_1996, 0x1604_1998, 0x2011_2000]);
const CAD_OFF: u32 = 0;
const CAD_ON: u32 = 0x89ab_cdef;
const RESTART: u32 = 0x0123_4567;
/// Its string is for the firmware, and a PC's takes none.
const RESTART2: u32 = 0xa1b2_c3d4;
const HALT: u32 = 0xcdef_0123;
const POWER_OFF: u32 = 0x4321_fedc;

pub fn reboot(caller: &mut Caller, first_magic: u32, second_magic: u32, command: u32) -> Result<()> {
    let namespace = caller.process.pid_ns();
    caller.credentials.require_in(namespace.common().owner(), Capabilities::SYS_BOOT)?;
    if first_magic != MAGIC.0 || !MAGIC.1.contains(&second_magic) {
        return Err(Errno::EINVAL);
    }
    match command {
        _ if namespace.parent.is_some() => return end_namespace(caller, command),
        CAD_OFF | CAD_ON => reboot::set_ctrl_alt_del(command == CAD_ON),
        RESTART | RESTART2 => reboot::restart(),
        HALT | POWER_OFF => reboot::power_off(),
        _ => return Err(Errno::EINVAL),
    }
    Ok(())
}

/// The parent of its process 1 learns from the status what was asked for.
fn end_namespace(caller: &Caller, command: u32) -> Result<()> {
    let signal = match command {
        RESTART | RESTART2 => Signal::HUP,
        HALT | POWER_OFF => Signal::INT,
        _ => return Err(Errno::EINVAL),
    };
    let init = caller.process.pid_ns().init().and_then(table::process);
    init.inspect(|init| init.terminate(ExitStatus::killed(signal)));
    caller.process.terminate(ExitStatus::exited(0));
    Ok(())
}
