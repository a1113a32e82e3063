//! `/dev/kmsg`: the kernel's log, a record at a time. Each open file has its own place in it.

use alloc::boxed::Box;
use alloc::format;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{Once, WaitQueue, cond_resched};
use escrow_txn::queue::{HasQueue, Message, Messages, Queue};
use escrow_txn::{Actor, Transaction, Var};
use escrow_vfs::Whence;

use crate::file::{FileOps, Io, OpenFlags, Ready};
use crate::fs::kernfs;
use crate::fs::syslog::{self, WakeReaders};
use crate::process::Caller;
use crate::system::printk::{self, Cursor, LEVEL, Record};
use crate::{Result, system};

/// The facility of a program that names none, or names the kernel's.
const USER: u32 = 1 << 3;
const FACILITY: u32 = 0xff << 3;

struct Kmsg(Var<Cursor, WakeReaders>);

/// Only what transactions write passes through it.
struct Held(Queue<Messages<Written>>);

#[derive(Clone)]
struct Written(Vec<u8>);

pub(super) fn open(caller: &Caller, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    if flags.reads() {
        syslog::require_reader(caller)?;
    }
    Ok(Box::new(Kmsg(Var::observed("/dev/kmsg", caller.tx_id(), printk::extent().start, WakeReaders))))
}

impl Message for Written {
    fn weight(&self) -> usize {
        self.0.len()
    }
}

impl Written {
    /// It may start with a priority, as in `<6>`.
    fn emit(&self) {
        let line = self.0.strip_suffix(b"\n").unwrap_or(&self.0);
        let prefixed = line.strip_prefix(b"<").and_then(|rest| {
            let end = rest.iter().position(|&byte| byte == b'>')?;
            Some((kernfs::number(&rest[..end]).ok()?, &rest[end + 1..]))
        });
        let (priority, text): (u32, _) = prefixed.unwrap_or((syslog::MESSAGE_LEVEL.get(None) as u32, line));
        printk::emit((priority & FACILITY).max(USER) | priority & LEVEL, text);
    }
}

impl HasQueue<Messages<Written>> for Held {
    fn queue(&self) -> &Queue<Messages<Written>> {
        &self.0
    }

    fn wake(&self) {}

    fn settled(self: &Arc<Self>, _: bool) {
        let next = || Queue::lock(self, None).read(Messages::pop_front);
        while let Ok(Some(taken)) = next() {
            taken.item.emit();
            cond_resched();
        }
    }
}

fn encode(record: &Record) -> Vec<u8> {
    let mut line = format!("{},{},{},-;", record.header.priority, record.at.sequence, record.header.micros);
    for &byte in record.text() {
        match byte {
            b' '..=b'~' if byte != b'\\' => line.push(byte.into()),
            _ => line += &format!("\\x{byte:02x}"),
        }
    }
    (line + "\n").into()
}

impl FileOps for Kmsg {
    /// `EPIPE` says once that records were overwritten before it read them.
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let line = self.0.update(system::domain(), io.actor, |place| {
            let record = printk::read(*place).ok_or(Errno::EAGAIN)?;
            let line = (record.at == *place).then(|| encode(&record));
            *place = if line.is_some() { record.next() } else { record.at };
            Ok(line)
        })?;
        let line = line.ok_or(Errno::EPIPE)?;
        io.require_room(line.len())?;
        io.buffer.put(&line)
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        static HELD: Once<Arc<Held>> = Once::new();
        let mut written = match io.buffer.remaining() {
            0 => return Ok(()),
            len @ ..=printk::MAX_LEN => Written(vec![0; len]),
            _ => return Err(Errno::EINVAL),
        };
        let outcome = io.buffer.take(&mut written.0).and_then(|()| {
            if io.tx().is_none() {
                written.emit();
                return Ok(());
            }
            Queue::lock(HELD.call_once(|| Arc::new(Held(Queue::new(None)))), io.tx()).write(written)
        });
        outcome.inspect_err(|_| io.buffer.set_done(0))
    }

    fn poll(&self, _: &Caller, tx: Option<&Transaction>) -> Ready {
        match (self.0.glance(tx), printk::extent()) {
            (place, all) if place < all.start => Ready::IN | Ready::ERROR | Ready::URGENT,
            (place, all) if place < all.end => Ready::IN,
            _ => Ready::empty(),
        }
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&printk::READERS)
    }

    fn seek(&self, actor: Actor<'_>, whence: Whence, distance: i64) -> Result<u64> {
        let to = match whence {
            _ if distance != 0 => return Err(Errno::ESPIPE),
            Whence::Start => printk::extent().start,
            Whence::Data => syslog::cleared(actor.tx()).max(printk::extent().start),
            Whence::End => printk::extent().end,
            _ => return Err(Errno::EINVAL),
        };
        self.0.update(system::domain(), actor, |place| {
            *place = to;
            Ok(0)
        })
    }
}
