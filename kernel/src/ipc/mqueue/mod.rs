//! POSIX message queues.
//!
//! Each IPC namespace has a file system in memory, so names, owners and modes are versioned as any file's are. A queue
//! is attached to its inode, and its messages are a stream.

mod names;
mod notify;

use alloc::boxed::Box;
use alloc::format;
use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_sync::{WaitQueue, Woken};
use escrow_txn::queue::{HasQueue, Queue};
use escrow_txn::{Actor, Transaction, TxId, Var};
use escrow_vfs::{Handle, Whence};
pub use names::{Directory, open, root, unlink};
pub use notify::{Cookie, Notice};

use self::names::Reservation;
use self::notify::Notifier;
use super::mailbox::{self, Fill, Mailbox, Message};
use crate::file::{FileOps, Io, OpenFile, OpenFlags, Ready};
use crate::process::Caller;
use crate::process::clock::Clock;
use crate::process::signal::ERESTARTSYS;
use crate::{Result, system};

/// Not even root may ask for more.
pub const MAX_MESSAGES: u64 = 1 << 16;
pub const MAX_MESSAGE_LEN: u64 = 16 << 20;
const PRIORITIES: u32 = 1 << 15;

#[derive(Clone, Copy)]
pub struct Capacity {
    pub messages: u64,
    pub message_len: u64,
}

pub struct MessageQueue {
    pub capacity: Capacity,
    messages: Queue<Mailbox>,
    events: WaitQueue,
    notifier: Notifier,
    _reservation: Reservation,
}

/// Reading it gives a line about the queue.
struct QueueFile {
    queue: Arc<MessageQueue>,
    offset: Var<u64>,
}

impl HasQueue<Mailbox> for MessageQueue {
    fn queue(&self) -> &Queue<Mailbox> {
        &self.messages
    }

    fn wake(&self) {
        self.events.wake_all();
    }

    fn settled(self: &Arc<Self>, _committed: bool) {
        self.notify_outside();
        self.wake();
    }
}

/// Opens a file of the file system. One that `open` has just made gets its queue here.
pub fn open_file(caller: &Caller, handle: &Handle) -> Result<Box<dyn FileOps>> {
    let queue = handle.existing_attachment().map_or_else(|| MessageQueue::new(caller, None, None), Ok)?;
    Ok(Box::new(QueueFile {
        queue: handle.attach(|| queue.clone()),
        offset: Var::new("a file offset", caller.tx_id(), 0),
    }))
}

impl MessageQueue {
    fn new(caller: &Caller, wanted: Option<Capacity>, creator: Option<TxId>) -> Result<Arc<Self>> {
        let (capacity, _reservation) = Reservation::new(caller, wanted)?;
        let (messages, notifier) = (Queue::new(creator), Notifier::new(creator));
        Ok(Arc::new(Self { capacity, messages, events: WaitQueue::new(), notifier, _reservation }))
    }

    pub fn of(file: &OpenFile) -> Result<&Arc<Self>> {
        file.ops_as::<QueueFile>().map(|file| &file.queue).ok_or(Errno::EBADF)
    }

    pub fn fill(&self, tx: Option<&Transaction>) -> Fill {
        Fill::of(&self.messages.view(tx))
    }

    /// Tries `step` until it gives anything but `EAGAIN`, or the wall clock reaches `deadline`.
    fn retry<T>(
        &self,
        caller: &Caller,
        deadline: Option<u64>,
        mut step: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let attempt = || Some(step()).filter(|outcome| !matches!(outcome, Err(Errno::EAGAIN)));
        let outcome = match deadline {
            Some(deadline) => Clock::Realtime.wait(caller, &self.events, deadline, attempt),
            None => caller.wait(&self.events, None, attempt),
        };
        outcome.map_err(|why| if why == Woken::TimedOut { Errno::ETIMEDOUT } else { ERESTARTSYS })?
    }
}

fn may_wait(caller: &Caller, file: &OpenFile) -> bool {
    !file.flags(caller).contains(OpenFlags::NON_BLOCKING)
}

/// `mq_timedsend`
pub fn send(
    caller: &Caller,
    file: &OpenFile,
    (from, len): (u64, usize),
    priority: u32,
    deadline: Option<u64>,
) -> Result<()> {
    let (queue, tx, may_wait) = (MessageQueue::of(file)?, file.tx(caller), may_wait(caller, file));
    let message = match () {
        _ if priority >= PRIORITIES => return Err(Errno::EINVAL),
        _ if !file.writes() => return Err(Errno::EBADF),
        _ if len as u64 > queue.capacity.message_len => return Err(Errno::EMSGSIZE),
        _ => Message::from_user(caller, priority.into(), from, len)?,
    };
    let step = || {
        let mut messages = Queue::lock(queue, tx);
        let (was_empty, fits) =
            (messages.is_empty(), |fill: Fill| (fill.count as u64) < queue.capacity.messages);
        mailbox::send(&mut messages, (PRIORITIES - priority, &message), may_wait, fits).map(|()| was_empty)
    };
    let was_empty = if may_wait { queue.retry(caller, deadline, step) } else { step() }?;
    match file.actor(caller).transaction() {
        Some(own) if was_empty => queue.notify_inside(own, &message),
        Some(_) => {}
        None => queue.notify_outside(),
    }
    Ok(())
}

/// `mq_timedreceive`. It has `deliver` hand over the text and the priority.
pub fn receive(
    caller: &Caller,
    file: &OpenFile,
    room: usize,
    deadline: Option<u64>,
    deliver: impl FnOnce(&[u8], u32) -> Result<()>,
) -> Result<usize> {
    let (queue, tx) = (MessageQueue::of(file)?, file.tx(caller));
    if !file.reads() {
        return Err(Errno::EBADF);
    } else if (room as u64) < queue.capacity.message_len {
        return Err(Errno::EMSGSIZE);
    }
    let step = || {
        let mut messages = Queue::lock(queue, tx);
        let first = |part: &Mailbox| part.iter().next().map(|(place, _)| ((), place));
        let (part, place, _) = mailbox::find(&messages, first).ok_or(Errno::EAGAIN)?;
        mailbox::take(&mut messages, part, place)
    };
    let taken = match step() {
        Err(Errno::EAGAIN) if may_wait(caller, file) => {
            queue.notifier.as_receiver(tx, || queue.retry(caller, deadline, step))
        }
        outcome => outcome,
    }?;
    let (message, len) = (taken.item.1.clone(), taken.item.1.text.len());
    let outcome =
        deliver(&message.text, message.label as u32).inspect_err(|_| Queue::lock(queue, tx).unread(taken));
    queue.notify_outside();
    outcome.map(|()| len)
}

impl FileOps for QueueFile {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let (bytes, [how, signal, pid]) =
            (self.queue.fill(io.tx()).bytes, self.queue.notifier.describe(io.caller));
        let line = format!("QSIZE:{bytes:<10} NOTIFY:{how:<5} SIGNO:{signal:<5} NOTIFY_PID:{pid:<6}\n");
        let start = io.offset.map_or_else(|| self.offset.read(system::domain(), io.actor), Ok)?;
        let rest = line.as_bytes().get(start as usize..).unwrap_or_default();
        let part = &rest[..rest.len().min(io.buffer.remaining())];
        io.buffer.put(part)?;
        if io.offset.is_none() {
            self.seek(io.actor, Whence::Current, part.len() as i64).map(drop)
        } else {
            Ok(())
        }
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn seek(&self, actor: Actor<'_>, whence: Whence, distance: i64) -> Result<u64> {
        self.offset.update(system::domain(), actor, |offset| {
            let base = if matches!(whence, Whence::Current) { *offset as i64 } else { 0 };
            *offset = base.checked_add(distance).and_then(|new| new.try_into().ok()).ok_or(Errno::EINVAL)?;
            Ok(*offset)
        })
    }

    fn poll(&self, _: &Caller, transaction: Option<&Transaction>) -> Ready {
        let (count, mut ready) = (self.queue.fill(transaction).count as u64, Ready::empty());
        ready.set(Ready::IN, count != 0);
        ready.set(Ready::OUT, count < self.queue.capacity.messages);
        ready
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.queue.events)
    }
}
