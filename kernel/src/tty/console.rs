//! `/dev/console`: the serial port, which carries the kernel's log. It has no input and no line discipline,
//! unless the command line makes it the serial terminal.

use alloc::boxed::Box;
use alloc::sync::Arc;

use escrow_hal::write_serial;
use escrow_sync::{Once, PAGE_SIZE, cond_resched};
use escrow_txn::queue::{HasQueue, Queue};

use super::buffer::{self, Output};
use super::tty_io::offer;
use crate::file::{FileOps, Io, OpenFlags};
use crate::process::Caller;
use crate::{Result, system};

struct Console(Arc<HeldOutput>);

/// Only what transactions write passes through it.
struct HeldOutput(Queue<Output>);

pub fn open(caller: &Caller, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    if system::get().options.has_serial_console {
        return super::serial::open(caller, flags | OpenFlags::NO_TERMINAL);
    }
    static HELD: Once<Arc<HeldOutput>> = Once::new();
    Ok(Box::new(Console(HELD.call_once(|| Arc::new(HeldOutput(Queue::new(None)))).clone())))
}

impl HasQueue<Output> for HeldOutput {
    fn queue(&self) -> &Queue<Output> {
        &self.0
    }

    fn wake(&self) {}

    fn settled(self: &Arc<Self>, _: bool) {
        while let Ok(bytes) = buffer::read(Queue::lock(self, None), PAGE_SIZE)
            && !bytes.is_empty()
        {
            write_serial(&bytes);
            cond_resched();
        }
    }
}

impl FileOps for Console {
    fn read(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Ok(())
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let transaction = io.tx();
        cond_resched();
        offer(io, PAGE_SIZE, |bytes| match transaction {
            Some(_) => Queue::lock(&self.0, transaction).write(bytes.into()),
            None => {
                write_serial(&bytes);
                Ok(())
            }
        })
    }
}
