//! Reads the serial log, and keeps the lines that explain a failure.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, PipeReader, Write};

use escrow_host::program::QEMU;

use super::profile::Sites;

const KEPT_LINES: usize = 8;
const KEPT_PANIC_LINES: usize = 200;

#[derive(Default)]
pub struct Log {
    /// The kernel's and `init`'s latest errors.
    errors: VecDeque<String>,
    qemu_errors: VecDeque<String>,
    /// From the panic's first line on.
    pub panic: Vec<String>,
    pub sites: Sites,
}

impl Log {
    /// Returns when QEMU has ended. `copy` gets each line too.
    pub fn read(pipe: PipeReader, show: bool, copy: impl Fn(&str)) -> Self {
        let mut log = Self::default();
        for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
            let line = String::from_utf8_lossy(&line);
            if log.sites.note(&line).is_some() {
                continue;
            }
            if show {
                // The terminal may be raw.
                let ending = if io::IsTerminal::is_terminal(&io::stderr()) { "\r\n" } else { "\n" };
                let _ = io::stderr().write_all([line.trim_end(), ending].concat().as_bytes());
            }
            copy(line.trim_end());
            log.note(line.trim_end());
        }
        log
    }

    fn note(&mut self, line: &str) {
        if !self.panic.is_empty() || line.contains("KERNEL PANIC: ") || line.contains("] Kernel panic - ") {
            if self.panic.len() < KEPT_PANIC_LINES {
                self.panic.push(line.into());
            }
        } else if let Some((_, message)) = line.split_once("] ERROR ") {
            keep(&mut self.errors, message);
        } else if (line.starts_with(QEMU.name) || line.starts_with("qemu:") || line.starts_with("KVM"))
            && !line.contains("warning: ")
        {
            keep(&mut self.qemu_errors, line);
        }
    }

    /// The guest's errors on one line, if there were any.
    pub fn errors(&self) -> Option<String> {
        (!self.errors.is_empty()).then(|| Vec::from(self.errors.clone()).join("; "))
    }

    /// QEMU's last complaint.
    pub fn qemu_error(&self) -> Option<&str> {
        self.qemu_errors.back().map(String::as_str)
    }
}

fn keep(lines: &mut VecDeque<String>, line: &str) {
    if lines.len() == KEPT_LINES {
        lines.pop_front();
    }
    lines.push_back(line.into());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_and_the_panic_are_kept_and_warnings_are_not() {
        let mut log = Log::default();
        for line in ["[0.1] WARN slow", "[0.2] ERROR no root", "KERNEL PANIC: oh", "  frame 0x10"] {
            log.note(line);
        }
        assert_eq!(log.errors().as_deref(), Some("no root"));
        assert_eq!(log.panic, ["KERNEL PANIC: oh", "  frame 0x10"]);
    }
}
