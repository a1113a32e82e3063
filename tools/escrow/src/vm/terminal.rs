//! The launcher's own terminal.

use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;

use escrow_abi::launch::{self, Kind};
use nix::libc;
use nix::sys::termios::{SetArg, Termios, cfmakeraw, tcgetattr, tcsetattr};

nix::ioctl_read_bad!(get_window_size, libc::TIOCGWINSZ, libc::winsize);

/// The settings that give the command a terminal like ours. None unless somebody is at one.
pub fn settings() -> Vec<u8> {
    let mut frames = Vec::new();
    if io::stdin().is_terminal() && io::stdout().is_terminal() {
        launch::encode(Kind::Terminal, &u32::from(io::stderr().is_terminal()).to_le_bytes(), &mut frames);
        launch::encode(Kind::WindowSize, &window_size().to_le_bytes(), &mut frames);
        if let Some(name) = std::env::var_os("TERM") {
            launch::encode(Kind::Variable, &[b"TERM=", name.as_bytes()].concat(), &mut frames);
        }
    }
    frames
}

pub fn settings_for_window() -> Vec<u8> {
    let mut frames = Vec::new();
    launch::encode(Kind::Screen, &[], &mut frames);
    launch::encode(Kind::Variable, b"TERM=linux", &mut frames);
    frames
}

/// As in a `WindowSize` frame. Zero means unknown.
pub fn window_size() -> u32 {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: the request writes one `winsize`.
    let _ = unsafe { get_window_size(libc::STDIN_FILENO, &mut size) };
    u32::from(size.ws_row) << 16 | u32::from(size.ws_col)
}

/// While this lives, keys go to the guest uninterpreted.
pub struct RawMode(Termios);

impl RawMode {
    pub fn enter() -> nix::Result<Self> {
        let cooked = tcgetattr(io::stdin())?;
        let mut raw = cooked.clone();
        cfmakeraw(&mut raw);
        tcsetattr(io::stdin(), SetArg::TCSANOW, &raw)?;
        Ok(Self(cooked))
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        // It fails only if the terminal is gone.
        let _ = tcsetattr(io::stdin(), SetArg::TCSANOW, &self.0);
    }
}
