//! Pipes, and the FIFOs that give them names.

mod buffer;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::any::Any;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::{Ino, Kind};
use escrow_sync::{PAGE_SIZE, Ref, SpinLock, WaitQueue};
use escrow_txn::queue::{End, HasQueue, Queue, Side};
use escrow_txn::{Actor, Transaction, TxId};
use escrow_vfs::{Handle, Inode, Synthetic};
use linux_raw_sys::ioctl::FIONREAD;

pub use self::buffer::PipeBuffer;
use crate::Result;
use crate::file::{ConnectionEnd, FileOps, Io, OpenFile, OpenFlags, Ready};
use crate::mm::quota::{Charge, Quota};
use crate::mm::uaccess::Pointer;
use crate::process::signal::ERESTARTSYS;
use crate::process::{Caller, Credentials};
use crate::system::Sysctl;

const DEFAULT_CAPACITY: usize = 64 << 10;
/// As on Linux, a user who has many pipes gets small ones.
const SMALL_CAPACITY: usize = 2 * PAGE_SIZE;
pub static MAX_SIZE: Sysctl = Sysctl::new(1 << 20, PAGE_SIZE as u64..=1 << 30);

/// The FIFOs that are open, by the address of the inode.
static FIFOS: SpinLock<BTreeMap<usize, Weak<Pipe>>> = SpinLock::new(BTreeMap::new());

/// It goes with its last end, though a transaction may keep the buffer for longer.
pub struct Pipe {
    ino: Ino,
    fifo: Option<Ref<Inode>>,
    buffer: Arc<PipeBuffer>,
    /// For the largest capacity that it has had, to the user who made it.
    charge: SpinLock<Charge>,
}

/// An open pipe or FIFO.
pub struct PipeEnd {
    pipe: Arc<Pipe>,
    reading: Option<End>,
    writing: Option<End>,
    /// A reader that did not wait for a writer sees no hang-up until there have been more than this many.
    writers_before: u64,
}

/// For a user without `CAP_SYS_RESOURCE`.
fn max_capacity(tx: Option<&Transaction>) -> usize {
    MAX_SIZE.get(tx).next_power_of_two() as usize
}

impl Pipe {
    fn new(caller: &Caller, ino: Ino, fifo: Option<&Ref<Inode>>) -> Result<Arc<Self>> {
        // Anybody may open a FIFO by its name, so it belongs to no transaction.
        let creator = caller.tx_id().filter(|_| fifo.is_none());
        let quota = Quota::of(caller);
        let capacity = if quota.is_under_half() { DEFAULT_CAPACITY } else { SMALL_CAPACITY };
        let is_exempt = caller.credentials.require(Capabilities::SYS_RESOURCE).is_ok();
        let capacity = if is_exempt { capacity } else { capacity.min(max_capacity(caller.tx())) };
        let charge = SpinLock::new(quota.charge(capacity).map_err(|_| Errno::ENFILE)?);
        Ok(Arc::new(Self { ino, fifo: fifo.cloned(), buffer: PipeBuffer::new(creator, capacity), charge }))
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        let Some(key) = self.fifo.as_ref().map(|inode| Ref::as_ptr(inode).addr()) else { return };
        let mut fifos = FIFOS.lock();
        if fifos.get(&key).is_some_and(|latest| latest.strong_count() == 0) {
            fifos.remove(&key);
        }
    }
}

impl Synthetic for Pipe {
    fn label(&self) -> Option<Vec<u8>> {
        Some(format!("pipe:[{}]", self.ino).into())
    }
}

/// The end to read, and the end to write.
pub fn new(caller: &Caller, flags: OpenFlags) -> Result<[OpenFile; 2]> {
    let pipe = Pipe::new(caller, crate::file::anon_inode::next_ino(), None)?;
    let handle = crate::file::anon_inode::new(&caller.credentials, pipe.ino, Kind::Fifo, pipe.clone());
    Ok([flags, flags | OpenFlags::WRITE_ONLY].map(|flags| {
        OpenFile::new(caller, handle.clone(), flags, Some(Box::new(PipeEnd::new(pipe.clone(), flags))))
    }))
}

/// Waits for the other side to be opened too, unless `flags` say not to.
pub fn open_fifo(caller: &Caller, handle: &Handle, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    if !flags.reads() && !flags.writes() {
        return Err(Errno::EINVAL);
    }
    let anonymous =
        handle.synthetic().and_then(|source| (source.clone() as Arc<dyn Any + Send + Sync>).downcast().ok());
    if let Some(pipe) = anonymous {
        return Ok(Box::new(PipeEnd::new(pipe, flags)));
    }
    let pipe = of_fifo(caller, handle)?;
    let far_side = if flags.reads() { Side::Writing } else { Side::Reading };
    let openings = || {
        let view = pipe.buffer.queue().view(caller.tx());
        (view.is_open(far_side), view.times_opened(far_side))
    };
    let ((is_open, before), waits) = (openings(), !flags.contains(OpenFlags::NON_BLOCKING));
    if !is_open && !waits && !flags.reads() {
        return Err(Errno::ENXIO);
    }
    let mut end = PipeEnd::new(pipe.clone(), flags);
    if !is_open && waits {
        caller
            .wait(&pipe.buffer.events.waiters, None, || (openings().1 != before).then_some(()))
            .map_err(|_| ERESTARTSYS)?;
    } else if !is_open {
        end.writers_before = before;
    }
    Ok(Box::new(end))
}

fn of_fifo(caller: &Caller, handle: &Handle) -> Result<Arc<Pipe>> {
    let (inode, mut fifos): (&Ref<Inode>, _) = (handle, FIFOS.lock());
    if let Some(pipe) = fifos.get(&Ref::as_ptr(inode).addr()).and_then(Weak::upgrade) {
        return Ok(pipe);
    }
    let pipe = Pipe::new(caller, inode.ino, Some(inode))?;
    fifos.insert(Ref::as_ptr(inode).addr(), Arc::downgrade(&pipe));
    Ok(pipe)
}

impl PipeEnd {
    fn new(pipe: Arc<Pipe>, flags: OpenFlags) -> Self {
        let mut queue = Queue::lock(&pipe.buffer, None);
        let reading = flags.reads().then(|| queue.open(Side::Reading));
        let writing = flags.writes().then(|| queue.open(Side::Writing));
        drop(queue);
        Self { pipe, reading, writing, writers_before: 0 }
    }

    /// `EBADF` if it is no pipe.
    pub fn of(file: &OpenFile) -> Result<&Self> {
        file.ops_as().ok_or(Errno::EBADF)
    }

    fn ends(&self) -> impl Iterator<Item = &End> {
        self.reading.iter().chain(&self.writing)
    }

    pub fn buffer(&self) -> &Arc<PipeBuffer> {
        &self.pipe.buffer
    }

    /// `F_GETPIPE_SZ`
    pub fn capacity(&self, actor: Actor<'_>) -> Result<usize> {
        self.buffer().get_capacity(actor)
    }

    /// `F_SETPIPE_SZ`
    pub fn set_capacity(&self, credentials: &Credentials, actor: Actor<'_>, wanted: usize) -> Result<usize> {
        if wanted > 1 << 31 {
            return Err(Errno::EINVAL);
        } else if wanted > max_capacity(actor.tx()) {
            credentials.require(Capabilities::SYS_RESOURCE)?;
        }
        let new = wanted.max(PAGE_SIZE).next_power_of_two();
        self.pipe.charge.lock().grow_to(new).map_err(|_| Errno::EPERM)?;
        self.buffer().set_capacity(actor, new).map(|()| new)
    }
}

impl FileOps for PipeEnd {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        self.buffer().read(io)
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        self.buffer().write(io)
    }

    fn readiness(&self, transaction: Option<&Transaction>) -> Option<Ready> {
        let view = self.buffer().queue().view(transaction);
        let ready: Ready = self.ends().map(|end| self.buffer().poll(&view, end.side)).collect();
        Some(if view.times_opened(Side::Writing) == self.writers_before {
            ready - Ready::HUNG_UP
        } else {
            ready
        })
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.buffer().events.waiters)
    }

    fn edges(&self) -> Option<u64> {
        Some(1 + self.ends().map(|end| self.buffer().events.edges(end.side)).sum::<u64>())
    }

    fn ioctl(&self, caller: &Caller, actor: Actor<'_>, request: u32, argument: u64) -> Result<u64> {
        if request != FIONREAD {
            return Err(Errno::ENOTTY);
        }
        caller.write(Pointer::new(argument), &(self.buffer().available(actor.tx()) as u32)).map(|()| 0)
    }

    fn connection_end(&self) -> Option<ConnectionEnd> {
        Some(ConnectionEnd { connection: Arc::as_ptr(&self.pipe).addr(), side: self.writing.is_some() })
    }

    fn set_closed_by(&self, transaction: Option<TxId>) {
        let mut queue = Queue::lock(self.buffer(), None);
        self.ends().for_each(|end| queue.set_closed_in(end, transaction));
        self.buffer().events.note_edges();
    }
}

impl Drop for PipeEnd {
    fn drop(&mut self) {
        let mut queue = Queue::lock(self.buffer(), None);
        self.ends().for_each(|end| queue.close(end));
        // A transaction may have closed the others, so for it this could be the last.
        self.buffer().events.note_edges();
    }
}
