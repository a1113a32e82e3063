//! Calls on POSIX message queues.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_txn::Transaction;
use linux_raw_sys::general as linux;

use super::require_only;
use super::signature::Text;
use super::timers::RawSigEvent;
use crate::Result;
use crate::file::{Fd, OpenFlags};
use crate::ipc::mqueue::{self, Capacity, Cookie, MessageQueue, Notice};
use crate::mm::uaccess::Pointer;
use crate::net::{KernelSender, Socket};
use crate::process::Caller;
use crate::process::signal::Signal;
use crate::time::clock::Timespec;

/// `struct mq_attr`: the flags, the capacity in messages, the longest message, and the messages queued.
type Attributes = [u64; 8];

struct NetlinkCookie {
    socket: KernelSender,
    bytes: [u8; 32],
}

impl Cookie for NetlinkCookie {
    /// Its last byte says why it has come back.
    fn send(&self, tx: Option<&Transaction>, has_message: bool) {
        (self.socket)(tx, [&self.bytes[..31], &[if has_message { 1 } else { 2 }]].concat());
    }
}

fn name(caller: &Caller, name: Text) -> Result<Vec<u8>> {
    caller.read_string(name.0, linux::NAME_MAX as usize + 1)
}

fn deadline(caller: &Caller, time: Pointer<Timespec>) -> Result<Option<u64>> {
    caller.read_unless_null(time)?.map(Timespec::to_nanos).transpose()
}

pub fn mq_open(
    caller: &mut Caller,
    text: Text,
    flags: u32,
    mode: u16,
    wanted: Pointer<Attributes>,
) -> Result<Fd> {
    let wanted = caller
        .read_unless_null(wanted)?
        .map(|[_, messages, message_len, ..]| Capacity { messages, message_len });
    mqueue::open(caller, &name(caller, text)?, OpenFlags::from_bits_retain(flags), mode, wanted)
}

pub fn mq_unlink(caller: &mut Caller, text: Text) -> Result<()> {
    mqueue::unlink(caller, &name(caller, text)?)
}

pub fn mq_timedsend(
    caller: &mut Caller,
    fd: Fd,
    from: u64,
    len: usize,
    priority: u32,
    until: Pointer<Timespec>,
) -> Result<()> {
    let deadline = deadline(caller, until)?;
    mqueue::send(caller, &*caller.file(fd)?, (from, len), priority, deadline)
}

pub fn mq_timedreceive(
    caller: &mut Caller,
    fd: Fd,
    into: u64,
    room: usize,
    priority_into: Pointer<u32>,
    until: Pointer<Timespec>,
) -> Result<usize> {
    let deadline = deadline(caller, until)?;
    mqueue::receive(caller, &*caller.file(fd)?, room, deadline, |text, priority| {
        caller.write_unless_null(priority_into, &priority).and_then(|()| caller.write_bytes(into, text))
    })
}

pub fn mq_notify(caller: &mut Caller, fd: Fd, event: Pointer<RawSigEvent>) -> Result<()> {
    let decode = |RawSigEvent { value, signal, how, .. }| match how {
        linux::SIGEV_NONE => Ok(Notice::None),
        linux::SIGEV_SIGNAL => Ok(Notice::Signal(Signal::unless_zero(signal)?, value)),
        linux::SIGEV_THREAD => {
            let (bytes, socket) = (
                caller.read(Pointer::new(value))?,
                Socket::of(&*caller.file(signal as Fd)?)?.kernel_sender()?,
            );
            Ok(Notice::Thread(Arc::new(NetlinkCookie { socket, bytes })))
        }
        _ => Err(Errno::EINVAL),
    };
    let (notice, file) = (caller.read_unless_null(event)?.map(decode).transpose()?, caller.file(fd)?);
    MessageQueue::of(&file)?.request_notice(caller, &file, notice)
}

pub fn mq_getsetattr(
    caller: &mut Caller,
    fd: Fd,
    new: Pointer<Attributes>,
    old: Pointer<Attributes>,
) -> Result<()> {
    let new = caller.read_unless_null(new)?.map(|[flags, ..]| flags.try_into().unwrap_or(u32::MAX));
    require_only(new.unwrap_or(0), linux::O_NONBLOCK)?;
    let file = caller.file(fd)?;
    let (queue, flags) = (MessageQueue::of(&file)?, file.get_flags(caller)? & OpenFlags::NON_BLOCKING);
    let (Capacity { messages, message_len }, queued) =
        (queue.capacity, queue.fill(file.tx(caller)).count as u64);
    new.map(|new| file.set_flags(caller, OpenFlags::NON_BLOCKING, OpenFlags::from_bits_retain(new)))
        .transpose()?;
    caller.write_unless_null(old, &[flags.bits().into(), messages, message_len, queued, 0, 0, 0, 0])
}
