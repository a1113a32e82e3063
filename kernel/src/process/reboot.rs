//! The end of all processes.

use escrow_sync::Once;

use crate::{drivers, system};

static DRAIN_TERMINAL: Once<fn()> = Once::new();

/// For the serial terminal, whose last output would be lost.
pub fn before_power_off(drain: fn()) {
    DRAIN_TERMINAL.call_once(|| drain);
}

/// Leaves the disks clean, and turns the machine off.
pub fn power_off() -> ! {
    if let Err(errno) = system::vfs().shut_down() {
        log::error!("a disk could not be closed cleanly ({errno})");
    }
    if let Some(console) = &drivers::devices().console {
        console.drain();
    }
    DRAIN_TERMINAL.get().inspect(|drain| drain());
    escrow_hal::profile::report();
    escrow_hal::power_off()
}
