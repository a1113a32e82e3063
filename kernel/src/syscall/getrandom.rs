//! `getrandom`

use linux_raw_sys::general as linux;

use super::require_only;
use crate::Result;
use crate::file::{Buffer, Segment};
use crate::fs::devfs;
use crate::process::Caller;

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
