//! Pipes, and the FIFOs that give them names.

use alloc::boxed::Box;
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_store::{Ino, Kind};
use escrow_sync::{PAGE_SIZE, WaitQueue};
use escrow_vfs::{Handle, Synthetic};
use linux_raw_sys::ioctl::FIONREAD;

use super::channel::{Channel, Side};
use super::{Attached, Io, OpenFile, OpenFlags, Ready, Stream, Wire};
use crate::mm::user::Pointer;
use crate::process::Caller;
use crate::signal::RESTART_IF_ASKED;
use crate::{Result, system};

const DEFAULT_CAPACITY: usize = 64 << 10;
const MAX_CAPACITY: usize = 1 << 20;

pub struct Pipe {
    ino: Ino,
    channel: Arc<Channel>,
}

pub struct PipeEnd {
    pipe: Arc<Pipe>,
    flags: OpenFlags,
    closed_in: AtomicU64,
    /// A reader that did not wait for a writer sees no hang-up until there have been more than this many.
    writers_before: u64,
}

impl Synthetic for Pipe {
    fn label(&self) -> Option<Vec<u8>> {
        Some(format!("pipe:[{}]", self.ino).into())
    }
}

/// The end to read, and the end to write.
pub fn new(caller: &Caller, flags: OpenFlags) -> [OpenFile; 2] {
    let channel = Channel::new(caller.transaction_id(), DEFAULT_CAPACITY, Arc::default());
    let pipe = Arc::new(Pipe { ino: system::nameless_ino(), channel });
    let handle = system::nameless_node(caller, pipe.ino, Kind::Fifo, pipe.clone());
    [flags, flags | OpenFlags::WRITE_ONLY].map(|flags| {
        OpenFile::new(caller, handle.clone(), flags, Some(Box::new(PipeEnd::new(pipe.clone(), flags))))
    })
}

/// Waits for the other side to be opened too, unless `flags` say not to.
pub fn open_fifo(caller: &Caller, handle: &Handle, flags: OpenFlags) -> Result<Box<dyn Stream>> {
    if !flags.reads() && !flags.writes() {
        return Err(Errno::EINVAL);
    }
    let nameless =
        handle.synthetic().and_then(|source| (source.clone() as Arc<dyn Any + Send + Sync>).downcast().ok());
    if let Some(pipe) = nameless {
        return Ok(Box::new(PipeEnd::new(pipe, flags)));
    }
    let pipe = of_fifo(handle);
    let far_side = if flags.reads() { Side::Writing } else { Side::Reading };
    let openings = || pipe.channel.openings(far_side, caller.transaction_id());
    let ((is_open, before), waits) = (openings(), !flags.contains(OpenFlags::NON_BLOCKING));
    if !is_open && !waits && !flags.reads() {
        return Err(Errno::ENXIO);
    }
    let mut end = PipeEnd::new(pipe.clone(), flags);
    if !is_open && waits {
        caller
            .wait(&pipe.channel.events, None, || (openings().1 != before).then_some(()))
            .map_err(|_| RESTART_IF_ASKED)?;
    } else if !is_open {
        end.writers_before = before;
    }
    Ok(Box::new(end))
}

fn of_fifo(handle: &Handle) -> Arc<Pipe> {
    let attached = handle.attachment::<Attached>();
    let mut known = attached.fifo.lock();
    known.upgrade().unwrap_or_else(|| {
        // Anybody may open it by its name, so it belongs to no transaction.
        let pipe =
            Arc::new(Pipe { ino: handle.ino, channel: Channel::new(0, DEFAULT_CAPACITY, Arc::default()) });
        *known = Arc::downgrade(&pipe);
        pipe
    })
}

impl PipeEnd {
    fn new(pipe: Arc<Pipe>, flags: OpenFlags) -> Self {
        let end = Self { pipe, flags, closed_in: AtomicU64::new(0), writers_before: 0 };
        end.sides().for_each(|side| end.pipe.channel.open(side));
        end
    }

    /// `EBADF` if it is no pipe.
    pub fn of(file: &OpenFile) -> Result<&Self> {
        file.stream_as().ok_or(Errno::EBADF)
    }

    fn sides(&self) -> impl Iterator<Item = Side> + use<> {
        [self.flags.reads().then_some(Side::Reading), self.flags.writes().then_some(Side::Writing)]
            .into_iter()
            .flatten()
    }

    pub fn channel(&self) -> &Arc<Channel> {
        &self.pipe.channel
    }

    pub fn capacity(&self) -> usize {
        self.pipe.channel.capacity()
    }

    pub fn set_capacity(&self, caller: &Caller, wanted: usize) -> Result<usize> {
        if wanted > MAX_CAPACITY {
            return Err(Errno::EPERM);
        }
        let (channel, old, new) =
            (self.pipe.channel.clone(), self.capacity(), wanted.max(PAGE_SIZE).next_power_of_two());
        caller.on_abort(0, move || _ = channel.set_capacity(old))?;
        self.pipe.channel.set_capacity(new).map(|()| new)
    }
}

impl Stream for PipeEnd {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        self.pipe.channel.read(io)
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        self.pipe.channel.write(io)
    }

    fn ready(&self, view: u64) -> Ready {
        let channel = &self.pipe.channel;
        let ready: Ready = self.sides().map(|side| channel.ready(side, view)).collect();
        let awaits_writer =
            ready.contains(Ready::HUNG_UP) && channel.openings(Side::Writing, view).1 == self.writers_before;
        if awaits_writer { ready - Ready::HUNG_UP } else { ready }
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.pipe.channel.events)
    }

    fn ioctl(&self, caller: &Caller, view: u64, request: u32, argument: u64) -> Result<u64> {
        match request {
            FIONREAD => {
                caller.write(Pointer::new(argument), &(self.pipe.channel.available(view) as u32)).map(|()| 0)
            }
            _ => Err(Errno::ENOTTY),
        }
    }

    fn wire(&self) -> Option<Wire> {
        Some(Wire { connection: Arc::as_ptr(&self.pipe).addr(), side: self.flags.writes() })
    }

    fn set_closed_in(&self, transaction: u64) {
        let old = self.closed_in.swap(transaction, SeqCst);
        self.sides().for_each(|side| self.pipe.channel.move_closing(side, old, transaction));
    }
}

impl Drop for PipeEnd {
    fn drop(&mut self) {
        self.sides().for_each(|side| self.pipe.channel.close(side, self.closed_in.load(SeqCst)));
    }
}
