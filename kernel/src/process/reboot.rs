//! The end of all processes.

use crate::{drivers, system};

/// Leaves the disks clean, and turns the machine off.
pub fn power_off() -> ! {
    if let Err(errno) = system::vfs().shut_down() {
        log::error!("a disk could not be closed cleanly ({errno})");
    }
    if let Some(console) = &drivers::devices().console {
        console.drain();
    }
    escrow_hal::profile::report();
    escrow_hal::power_off()
}
