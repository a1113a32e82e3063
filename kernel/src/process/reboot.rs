//! The end of all processes.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use escrow_sync::Once;

use super::signal::{SigInfo, Signal};
use super::{INIT, table};
use crate::{drivers, system};

static DRAIN_TERMINAL: Once<fn()> = Once::new();
static CTRL_ALT_DEL_RESTARTS: AtomicBool = AtomicBool::new(true);

/// For the serial terminal, whose last output would be lost.
pub fn before_power_off(drain: fn()) {
    DRAIN_TERMINAL.call_once(|| drain);
}

/// Leaves the disks clean, and turns the machine off.
pub fn power_off() -> ! {
    shut_down();
    escrow_hal::power_off()
}

/// Leaves the disks clean, and resets the machine.
pub fn restart() -> ! {
    shut_down();
    escrow_hal::restart()
}

/// Whether Ctrl-Alt-Del restarts the machine at once. Otherwise process 1 gets `SIGINT`.
pub fn set_ctrl_alt_del(restarts: bool) {
    CTRL_ALT_DEL_RESTARTS.store(restarts, Relaxed);
}

pub fn ctrl_alt_del() {
    if CTRL_ALT_DEL_RESTARTS.load(Relaxed) {
        restart();
    }
    table::process(INIT).inspect(|init| init.notify(SigInfo::from_kernel(Signal::INT), None));
}

fn shut_down() {
    if let Err(errno) = system::vfs().shut_down() {
        log::error!("a disk could not be closed cleanly ({errno})");
    }
    crate::block::sync();
    if let Some(console) = &drivers::devices().console {
        console.drain();
    }
    DRAIN_TERMINAL.get().inspect(|drain| drain());
    escrow_hal::profile::report();
}
