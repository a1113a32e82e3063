//! The kernel's log: a ring of records, of which the more urgent also go to the serial port.
//!
//! Logging allocates nothing and never sleeps, so any code may do it.

use core::fmt::{self, Write};

use escrow_hal::{time, write_log_line};
use escrow_sync::{SpinLock, WaitQueue};
use log::{Level, LevelFilter};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::Sysctl;

pub const RING_BYTES: usize = 128 << 10;
/// Of one record's text.
pub const MAX_LEN: usize = 1024;
/// The low bits of a priority. The others are its facility, which is 0 for the kernel.
pub const LEVEL: u32 = 7;

/// The serial port gets the records whose level is lower: by default, warnings and worse.
pub static CONSOLE_LEVEL: Sysctl = Sysctl::new(5, 0..=15);
/// Woken by a new record.
pub static READERS: WaitQueue = WaitQueue::new();

static RING: SpinLock<Ring> =
    SpinLock::new(Ring { bytes: [0; RING_BYTES], first: Cursor::START, end: Cursor::START });

/// Each record is a [`Header`] and then its text, and may wrap around.
struct Ring {
    bytes: [u8; RING_BYTES],
    first: Cursor,
    end: Cursor,
}

/// Where a record starts, or will. It may have been overwritten since.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    pub sequence: u64,
    offset: usize,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    pub micros: u64,
    pub priority: u32,
    len: u32,
}

pub struct Record {
    pub at: Cursor,
    pub header: Header,
    text: [u8; MAX_LEN],
}

impl Cursor {
    const START: Self = Self { sequence: 0, offset: 0 };

    fn after(self, header: &Header) -> Self {
        Self { sequence: self.sequence + 1, offset: self.offset + size_of::<Header>() + header.len as usize }
    }
}

impl Record {
    fn new(priority: u32) -> Self {
        let header = Header { micros: time::now() / 1000, priority, len: 0 };
        Self { at: Cursor::START, header, text: [0; MAX_LEN] }
    }

    pub fn text(&self) -> &[u8] {
        &self.text[..self.header.len as usize]
    }

    pub fn next(&self) -> Cursor {
        self.at.after(&self.header)
    }

    /// What does not fit is lost.
    fn extend(&mut self, bytes: &[u8]) {
        let room = &mut self.text[self.header.len as usize..];
        let len = bytes.len().min(room.len());
        room[..len].copy_from_slice(&bytes[..len]);
        self.header.len += len as u32;
    }

    fn is_for_console(&self) -> bool {
        u64::from(self.header.priority & LEVEL) < CONSOLE_LEVEL.get(None)
    }
}

impl Write for Record {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.extend(text.as_bytes());
        Ok(())
    }
}

impl Ring {
    fn get(&self, offset: usize, into: &mut [u8]) {
        into.iter_mut().zip(offset..).for_each(|(byte, at)| *byte = self.bytes[at % RING_BYTES]);
    }

    fn header(&self, at: Cursor) -> Header {
        let mut header = Header::new_zeroed();
        self.get(at.offset, header.as_mut_bytes());
        header
    }

    fn push(&mut self, record: &Record) {
        let end = self.end.after(&record.header);
        while end.offset - self.first.offset > RING_BYTES {
            self.first = self.first.after(&self.header(self.first));
        }
        for (&byte, at) in record.header.as_bytes().iter().chain(record.text()).zip(self.end.offset..) {
            self.bytes[at % RING_BYTES] = byte;
        }
        self.end = end;
    }
}

/// Takes over the messages of the `log` crate.
pub fn start() {
    log::set_max_level(LevelFilter::Info);
    escrow_hal::set_log_sink(log_own);
}

/// For `log=`. The ring has all down to `info` in any case.
pub fn show_up_to(filter: LevelFilter) {
    log::set_max_level(filter.max(LevelFilter::Info));
    CONSOLE_LEVEL.set_default(filter.to_level().map_or(0, |level| level_of(level) + 1).into());
}

fn level_of(level: Level) -> u32 {
    match level {
        Level::Error => 3,
        Level::Warn => 4,
        Level::Info => 6,
        Level::Debug | Level::Trace => 7,
    }
}

fn log_own(message: &log::Record) {
    let mut record = Record::new(level_of(message.level()));
    // Only a failing `Display` can fail this, and there is nowhere else to report it.
    let _ = record.write_fmt(*message.args());
    RING.lock().push(&record);
    if record.is_for_console() {
        write_log_line(format_args!("{} {}", message.level(), message.args()));
    }
    // The hardware layer logs from inside the scheduler, where nobody can be woken.
    if !message.target().starts_with("escrow_hal") {
        READERS.wake_all();
    }
}

/// Adds what a program wrote.
pub fn emit(priority: u32, text: &[u8]) {
    let mut record = Record::new(priority);
    record.extend(text);
    RING.lock().push(&record);
    if record.is_for_console() {
        write_log_line(format_args!("{}", record.text().escape_ascii()));
    }
    READERS.wake_all();
}

/// From the oldest record to where the next will be.
pub fn extent() -> core::ops::Range<Cursor> {
    let ring = RING.lock();
    ring.first..ring.end
}

/// The record at `from`, or the oldest if that one is gone.
pub fn read(from: Cursor) -> Option<Record> {
    let ring = RING.lock();
    let at = Some(from.max(ring.first)).filter(|&at| at < ring.end)?;
    let mut record = Record { at, header: ring.header(at), text: [0; MAX_LEN] };
    ring.get(at.offset + size_of::<Header>(), &mut record.text[..record.header.len as usize]);
    Some(record)
}
