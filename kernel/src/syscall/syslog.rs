//! `syslog`

use escrow_abi::Errno;

use crate::Result;
use crate::file::{Buffer, Segment};
use crate::fs::syslog;
use crate::process::Caller;
use crate::system::printk;

const CLOSE: u32 = 0;
const OPEN: u32 = 1;
const READ: u32 = 2;
const READ_ALL: u32 = 3;
const READ_CLEAR: u32 = 4;
const CLEAR: u32 = 5;
const CONSOLE_OFF: u32 = 6;
const CONSOLE_ON: u32 = 7;
const CONSOLE_LEVEL: u32 = 8;
const SIZE_UNREAD: u32 = 9;
const SIZE_BUFFER: u32 = 10;

pub fn syslog(caller: &mut Caller, action: u32, address: u64, len: i32) -> Result<usize> {
    match action {
        READ_ALL | SIZE_BUFFER => syslog::require_reader(caller)?,
        _ => syslog::require_privilege(caller)?,
    }
    match action {
        CLOSE | OPEN => {}
        READ | READ_ALL | READ_CLEAR if address != 0 && len >= 0 => {
            return read(caller, action, address, len as u64);
        }
        CLEAR => syslog::clear(caller.actor(), printk::extent().end)?,
        CONSOLE_OFF | CONSOLE_ON => syslog::switch_console(caller.actor(), action == CONSOLE_ON)?,
        CONSOLE_LEVEL if (1..=8).contains(&len) => syslog::set_console_level(caller.actor(), len as u64)?,
        SIZE_UNREAD => return Ok(syslog::unread_len(caller.tx())),
        SIZE_BUFFER => return Ok(printk::RING_BYTES),
        _ => return Err(Errno::EINVAL),
    }
    Ok(0)
}

fn read(caller: &Caller, action: u32, address: u64, len: u64) -> Result<usize> {
    let segments = [Segment { address, len }];
    let mut buffer = Buffer::of_program(caller, &segments)?;
    match action {
        _ if len == 0 => {}
        READ => syslog::read(caller, &mut buffer)?,
        READ_ALL => _ = syslog::read_all(caller, &mut buffer)?,
        _ => syslog::clear(caller.actor(), syslog::read_all(caller, &mut buffer)?)?,
    }
    Ok(buffer.done())
}
