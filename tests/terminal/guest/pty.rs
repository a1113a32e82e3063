//! Both sides of a new pseudo-terminal.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use escrow_guest_tests::sys;
use libc::*;

pub struct Pty {
    pub master: File,
    pub slave: File,
    pub path: String,
}

pub fn open_terminal(path: &str) -> io::Result<File> {
    File::options().read(true).write(true).custom_flags(O_NOCTTY).open(path)
}

pub fn modes_of(fd: i32) -> termios2 {
    // SAFETY: it holds only numbers.
    let mut modes: termios2 = unsafe { std::mem::zeroed() };
    sys!(SYS_ioctl, fd, TCGETS2, &raw mut modes);
    modes
}

/// What one `read` gives.
pub fn read_once(mut file: &File) -> String {
    let mut bytes = [0; 8192];
    let len = file.read(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes[..len]).into()
}

impl Pty {
    pub fn new() -> Self {
        let (master, mut number) = (open_terminal("/dev/ptmx").unwrap(), 0_u32);
        sys!(SYS_ioctl, &master, TIOCSPTLCK, &[0]);
        sys!(SYS_ioctl, &master, TIOCGPTN, &raw mut number);
        let path = format!("/dev/pts/{number}");
        Self { slave: open_terminal(&path).unwrap(), master, path }
    }

    pub fn change(&self, change: impl FnOnce(&mut termios2)) {
        let mut modes = modes_of(self.slave.as_raw_fd());
        change(&mut modes);
        sys!(SYS_ioctl, &self.slave, TCSETS2, &raw const modes);
    }

    pub fn type_keys(&self, keys: &str) {
        (&self.master).write_all(keys.as_bytes()).unwrap();
    }

    pub fn print(&self, text: &str) {
        (&self.slave).write_all(text.as_bytes()).unwrap();
    }

    /// Asserts what the master reads next.
    #[track_caller]
    pub fn shows(&self, text: &str) {
        let mut shown = vec![0; text.len()];
        (&self.master).read_exact(&mut shown).unwrap();
        assert_eq!(String::from_utf8_lossy(&shown), text);
    }

    /// Starts a session that has this terminal.
    pub fn control(&self) {
        sys!(SYS_setsid);
        sys!(SYS_ioctl, &self.slave, TIOCSCTTY, 0);
    }
}
