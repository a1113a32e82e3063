//! The first serial port, and the logger that writes whole lines to it.

use core::fmt::{self, Write};

use escrow_sync::{Once, SpinLock};
use uart_16550::backend::PioBackend;
use uart_16550::{Config, Uart16550};

use crate::time;

const COM1: u16 = 0x3f8;

/// Discards everything on a machine without the port.
pub struct Serial(Option<Uart16550<PioBackend>>);

static SERIAL: SpinLock<Serial> = SpinLock::new(Serial(None));
static LOG_SINK: Once<fn(&log::Record)> = Once::new();

impl Serial {
    /// # Safety
    /// Nothing else drives the port from now on.
    pub unsafe fn open() -> Self {
        // SAFETY: this is the PC's first serial port, and the caller has it alone.
        let uart = unsafe { Uart16550::new_port(COM1) }.ok();
        Self(uart.and_then(|mut uart| uart.init(Config::DEFAULT).is_ok().then_some(uart)))
    }

    fn send(&mut self, bytes: &[u8]) {
        if let Some(uart) = &mut self.0 {
            uart.send_bytes_exact(bytes);
        }
    }
}

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.send(text.as_bytes());
        Ok(())
    }
}

/// # Safety
/// Called once, at boot.
pub unsafe fn init() {
    // SAFETY: nothing has used the port yet.
    *SERIAL.lock() = unsafe { Serial::open() };
    log::set_logger(&Logger).expect("no logger is set before boot");
    log::set_max_level(log::LevelFilter::Info);
}

/// Writes to the serial port, with no other CPU's output in between.
pub fn write_serial(bytes: &[u8]) {
    SERIAL.lock().send(bytes);
}

/// The next byte that has arrived.
pub fn read_serial() -> Option<u8> {
    SERIAL.lock().0.as_mut()?.try_receive_byte().ok()
}

pub(crate) fn write_line(text: fmt::Arguments) {
    // Only a failing `Display` can fail this, and there is nowhere else to report it.
    let _ = writeln!(SERIAL.lock(), "{text}");
}

/// Writes a line that starts with the time.
pub fn write_log_line(text: fmt::Arguments) {
    let micros = time::now() / 1000;
    write_line(format_args!("[{}.{:06}] {text}", micros / 1_000_000, micros % 1_000_000));
}

/// From now on `sink` gets the messages of the `log` crate, in place of the serial port.
pub fn set_log_sink(sink: fn(&log::Record)) {
    LOG_SINK.call_once(|| sink);
}

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &log::Record) {
        match LOG_SINK.get() {
            Some(sink) => sink(record),
            None => write_log_line(format_args!("{} {}", record.level(), record.args())),
        }
    }

    fn flush(&self) {}
}
