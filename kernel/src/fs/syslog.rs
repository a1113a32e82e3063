//! The kernel's log as plain text, for `syslog` and `/proc/kmsg`.
//!
//! The records are in no transaction. How far they have been read or cleared is versioned.

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::{Once, WaitQueue, cond_resched};
use escrow_txn::{Actor, Observer, Transaction, Var};

use crate::file::{Buffer, FileOps, Io, Ready};
use crate::process::Caller;
use crate::process::signal::ERESTARTSYS;
use crate::system::Sysctl;
use crate::system::printk::{self, CONSOLE_LEVEL, Cursor, READERS, Record};
use crate::{Result, system};

/// Whether it takes `CAP_SYSLOG` to read the log.
pub static DMESG_RESTRICT: Sysctl = Sysctl::new(1, 0..=1);
/// The console's level from before it was turned off, or 0.
static SAVED_LEVEL: Sysctl = Sysctl::new(0, 0..=u64::MAX);
/// Of what a program writes with no priority.
pub static MESSAGE_LEVEL: Sysctl = Sysctl::new(4, 0..=7);
/// The lowest that `syslog` gives the console.
static MIN_CONSOLE_LEVEL: Sysctl = Sysctl::new(1, 0..=15);
/// As on Linux, it is only kept, for a program that wants to put the console's level back.
static DEFAULT_CONSOLE_LEVEL: Sysctl = Sysctl::new(7, 0..=15);
/// `kernel.printk`
pub static LEVELS: [&Sysctl; 4] =
    [&CONSOLE_LEVEL, &MESSAGE_LEVEL, &MIN_CONSOLE_LEVEL, &DEFAULT_CONSOLE_LEVEL];

/// A ring full of empty lines would make far more text than this.
const MAX_TEXT: usize = 4 * printk::RING_BYTES;

#[derive(Clone, Copy, Default)]
struct Places {
    cleared: Cursor,
    unread: Cursor,
    /// The bytes of that record which have been read.
    partial: usize,
}

/// An abort gives back what was read.
pub struct WakeReaders;

impl<V> Observer<V> for WakeReaders {
    fn changed(&self, _: &V) {
        READERS.wake_all();
    }
}

fn places() -> &'static Var<Places, WakeReaders> {
    static PLACES: Once<Var<Places, WakeReaders>> = Once::new();
    PLACES.call_once(|| Var::observed("kernel log", None, Places::default(), WakeReaders))
}

/// As on Linux, `CAP_SYS_ADMIN` will do too.
pub fn require_privilege(caller: &Caller) -> Result<()> {
    let own = &caller.credentials;
    own.require(Capabilities::SYSLOG).or_else(|_| own.require(Capabilities::SYS_ADMIN))
}

pub fn require_reader(caller: &Caller) -> Result<()> {
    if DMESG_RESTRICT.get(caller.tx()) == 0 { Ok(()) } else { require_privilege(caller) }
}

/// Each of its lines starts with its priority and time.
fn lines(record: &Record) -> Vec<u8> {
    let (priority, micros) = (record.header.priority, record.header.micros);
    let start = format!("<{priority}>[{:5}.{:06}] ", micros / 1_000_000, micros % 1_000_000);
    record
        .text()
        .split(|&byte| byte == b'\n')
        .flat_map(|line| [start.as_bytes(), line, b"\n"].concat())
        .collect()
}

/// It ends where the log did at the start, whatever is added meanwhile.
fn records(from: Cursor) -> impl Iterator<Item = Record> {
    let end = printk::extent().end;
    let all = core::iter::successors(printk::read(from), |record| printk::read(record.next()));
    all.take_while(move |record| record.at < end).inspect(|_| cond_resched())
}

impl Places {
    /// What is left of each record that has not been wholly read.
    fn unread(self) -> impl Iterator<Item = (Record, usize, Vec<u8>)> {
        records(self.unread).map(move |record| {
            let before = if record.at == self.unread { self.partial } else { 0 };
            let rest = lines(&record).split_off(before);
            (record, before, rest)
        })
    }
}

pub fn cleared(tx: Option<&Transaction>) -> Cursor {
    places().glance(tx).cleared
}

pub fn clear(actor: Actor<'_>, up_to: Cursor) -> Result<()> {
    places().update(system::domain(), actor, |places| {
        places.cleared = places.cleared.max(up_to);
        Ok(())
    })
}

/// Gives the newest records that fit, and where they end.
pub fn read_all(caller: &Caller, buffer: &mut Buffer<'_>) -> Result<Cursor> {
    let start = cleared(caller.tx());
    let (mut left, end) =
        records(start).fold((0, start), |(len, _), record| (len + lines(&record).len(), record.next()));
    for text in records(start).take_while(|record| record.at < end).map(|record| lines(&record)) {
        if left <= buffer.remaining() {
            buffer.put(&text)?;
        }
        left = left.saturating_sub(text.len());
    }
    Ok(end)
}

pub fn unread_len(tx: Option<&Transaction>) -> usize {
    places().glance(tx).unread().map(|(.., rest)| rest.len()).sum()
}

fn has_unread(tx: Option<&Transaction>) -> bool {
    places().glance(tx).unread < printk::extent().end
}

/// Takes text that no such read has had. `EAGAIN` if there is none.
fn take(caller: &Caller, actor: Actor<'_>, buffer: &mut Buffer<'_>) -> Result<()> {
    let room = buffer.remaining().min(MAX_TEXT);
    if room == 0 {
        return Ok(());
    }
    let _charge = caller.charge_for_call(2 * room)?;
    let text = places().update(system::domain(), actor, |places| {
        let mut text = Vec::new();
        for (record, before, rest) in places.unread() {
            if text.len() + rest.len() <= room {
                (places.unread, places.partial) = (record.next(), 0);
                text.extend(rest);
                continue;
            } else if text.is_empty() {
                (places.unread, places.partial) = (record.at, before + room);
                text.extend(&rest[..room]);
            }
            break;
        }
        if text.is_empty() { Err(Errno::EAGAIN) } else { Ok(text) }
    })?;
    buffer.put(&text)
}

/// The same, but it waits for some.
pub fn read(caller: &Caller, buffer: &mut Buffer<'_>) -> Result<()> {
    loop {
        match take(caller, caller.actor(), buffer) {
            Err(Errno::EAGAIN) => {}
            outcome => return outcome,
        }
        caller.wait(&READERS, None, || has_unread(caller.tx()).then_some(())).map_err(|_| ERESTARTSYS)?;
    }
}

pub fn set_console_level(actor: Actor<'_>, level: u64) -> Result<()> {
    CONSOLE_LEVEL.set(system::domain(), actor, level.max(MIN_CONSOLE_LEVEL.get(actor.tx())))?;
    SAVED_LEVEL.set(system::domain(), actor, 0)
}

pub fn switch_console(actor: Actor<'_>, on: bool) -> Result<()> {
    match (on, SAVED_LEVEL.get(actor.tx())) {
        (true, 0) => Ok(()),
        (true, saved) => set_console_level(actor, saved),
        (false, saved) => {
            let level = if saved == 0 { CONSOLE_LEVEL.get(actor.tx()) } else { saved };
            SAVED_LEVEL.set(system::domain(), actor, level)?;
            CONSOLE_LEVEL.set(system::domain(), actor, MIN_CONSOLE_LEVEL.get(actor.tx()))
        }
    }
}

struct ProcKmsg;

pub(super) fn open_proc_kmsg(caller: &Caller) -> Result<Box<dyn FileOps>> {
    require_privilege(caller).map(|()| Box::new(ProcKmsg) as _)
}

impl FileOps for ProcKmsg {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        take(io.caller, io.actor, io.buffer)
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EIO)
    }

    fn poll(&self, _: &Caller, tx: Option<&Transaction>) -> Ready {
        if has_unread(tx) { Ready::IN } else { Ready::empty() }
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&READERS)
    }
}
