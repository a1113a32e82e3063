//! Pipes, and the FIFOs that give them names.

use alloc::boxed::Box;
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_fs_api::{Ino, Kind};
use escrow_sync::{PAGE_SIZE, SpinLock, WaitQueue};
use escrow_vfs::{Handle, Synthetic};
use linux_raw_sys::ioctl::FIONREAD;

use super::channel::{Channel, Side};
use crate::file::{Attached, FileOps, Io, OpenFile, OpenFlags, Ready, Wire};
use crate::mm::quota::{Charge, Quota};
use crate::mm::user::Pointer;
use crate::process::Caller;
use crate::process::signal::RESTART_IF_ASKED;
use crate::{Result, system};

const DEFAULT_CAPACITY: usize = 64 << 10;
/// As on Linux, a user who has many pipes gets small ones.
const SMALL_CAPACITY: usize = 2 * PAGE_SIZE;
const MAX_CAPACITY: usize = 1 << 20;

pub struct Pipe {
    ino: Ino,
    channel: Arc<Channel>,
    /// For the largest capacity that it has had, to the user who made it.
    charge: SpinLock<Charge>,
}

pub struct PipeEnd {
    pipe: Arc<Pipe>,
    flags: OpenFlags,
    closed_in: AtomicU64,
    /// A reader that did not wait for a writer sees no hang-up until there have been more than this many.
    writers_before: u64,
}

impl Pipe {
    fn new(caller: &Caller, ino: Ino, born_in: u64) -> Result<Arc<Self>> {
        let quota = Quota::of(caller);
        let capacity = if quota.is_under_half() { DEFAULT_CAPACITY } else { SMALL_CAPACITY };
        let charge = SpinLock::new(quota.charge(capacity).map_err(|_| Errno::ENFILE)?);
        Ok(Arc::new(Self { ino, channel: Channel::new(born_in, capacity, Arc::default()), charge }))
    }
}

impl Synthetic for Pipe {
    fn label(&self) -> Option<Vec<u8>> {
        Some(format!("pipe:[{}]", self.ino).into())
    }
}

/// The end to read, and the end to write.
pub fn new(caller: &Caller, flags: OpenFlags) -> Result<[OpenFile; 2]> {
    let pipe = Pipe::new(caller, system::nameless_ino(), caller.transaction_id())?;
    let handle = system::nameless_node(caller, pipe.ino, Kind::Fifo, pipe.clone());
    Ok([flags, flags | OpenFlags::WRITE_ONLY].map(|flags| {
        OpenFile::new(caller, handle.clone(), flags, Some(Box::new(PipeEnd::new(pipe.clone(), flags))))
    }))
}

/// Waits for the other side to be opened too, unless `flags` say not to.
pub fn open_fifo(caller: &Caller, handle: &Handle, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    if !flags.reads() && !flags.writes() {
        return Err(Errno::EINVAL);
    }
    let nameless =
        handle.synthetic().and_then(|source| (source.clone() as Arc<dyn Any + Send + Sync>).downcast().ok());
    if let Some(pipe) = nameless {
        return Ok(Box::new(PipeEnd::new(pipe, flags)));
    }
    let pipe = of_fifo(caller, handle)?;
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

fn of_fifo(caller: &Caller, handle: &Handle) -> Result<Arc<Pipe>> {
    let attached = handle.attachment::<Attached>();
    let mut known = attached.fifo.lock();
    // Anybody may open it by its name, so it belongs to no transaction.
    let pipe = known.upgrade().map_or_else(|| Pipe::new(caller, handle.ino, 0), Ok)?;
    *known = Arc::downgrade(&pipe);
    Ok(pipe)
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
        self.pipe.charge.lock().grow_to(new).map_err(|_| Errno::EPERM)?;
        caller.on_abort(0, move || _ = channel.set_capacity(old))?;
        self.pipe.channel.set_capacity(new).map(|()| new)
    }
}

impl FileOps for PipeEnd {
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
