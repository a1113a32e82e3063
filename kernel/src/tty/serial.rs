//! `/dev/ttyS0`: a terminal whose master is the serial port. From its first open on, a thread polls the port.

use alloc::boxed::Box;
use alloc::sync::Arc;

use escrow_fs_api::Device;
use escrow_hal::{read_serial, time, write_serial};
use escrow_sync::{Mutex, Once, cond_resched};
use escrow_txn::queue::Queue;

use super::Tty;
use super::buffer::{self, Output};
use super::termios::Winsize;
use crate::file::{FileOps, OpenFlags};
use crate::mm::no_memory;
use crate::process::{Caller, reboot};
use crate::{Result, sched};

pub const DEVICE: Device = Device { major: 4, minor: 64 };
const POLL_NANOS: u64 = 10_000_000;
/// The port is slow, and nothing else runs on this CPU while it sends.
const BYTES_AT_ONCE: usize = 64;

static TTY: Once<Arc<Tty>> = Once::new();

pub fn open(caller: &Caller, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    let start = || {
        let tty =
            Tty::new(DEVICE, None, Winsize { rows: 0, columns: 0, pixels: [0; 2] }, Arc::default(), None);
        let served = tty.clone();
        reboot::before_power_off(|| while TTY.get().is_some_and(transmit) {});
        sched::spawn(move || serve(&served)).map(|()| tty).map_err(no_memory)
    };
    TTY.try_call_once(start)?.open_slave(caller, flags)
}

/// Sends some output, and says whether there was any.
fn transmit(tty: &Arc<Tty>) -> bool {
    static IN_ORDER: Mutex<()> = Mutex::new(());
    let _in_order = IN_ORDER.lock();
    let output = buffer::read(Queue::<Output>::lock(tty, None), BYTES_AT_ONCE).unwrap_or_default();
    write_serial(&output);
    !output.is_empty()
}

fn serve(tty: &Arc<Tty>) {
    // A key that there is no room for waits, and so do those behind it.
    let mut waiting = None;
    loop {
        waiting = waiting.or_else(read_serial);
        let key = waiting.take_if(|&mut key| tty.ldisc.lock().accepts(tty, key));
        key.inspect(|&key| tty.receive(&[key], None));
        match transmit(tty) || key.is_some() {
            true => cond_resched(),
            false => sched::sleep_until(time::now() + POLL_NANOS),
        }
    }
}
