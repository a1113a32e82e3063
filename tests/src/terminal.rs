//! The launcher at a real pseudo-terminal, with the test at the keyboard.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Write};

use nix::pty::{Winsize, openpty};
use nix::sys::termios::{Termios, tcgetattr};

use crate::{Output, Run, Running};

const SIZE: Winsize = Winsize { ws_row: 24, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 };

pub struct Terminal {
    pub launcher: Running,
    master: File,
    modes: Termios,
}

impl Terminal {
    pub fn start(run: Run, words: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        let pty = openpty(&SIZE, None).unwrap();
        let modes = tcgetattr(&pty.master).unwrap();
        let launcher = run.start(words, |launcher| {
            let slave = || pty.slave.try_clone().unwrap();
            launcher.stdin(slave()).stdout(slave()).stderr(slave()).env("TERM", "xterm");
        });
        Self { launcher, master: pty.master.into(), modes }
    }

    /// Runs a bash script.
    pub fn shell(run: Run, script: &str) -> Self {
        Self::start(run, ["bash", "-c", script])
    }

    /// Reads up to the end of `text`, and returns all that it read.
    #[track_caller]
    pub fn expect(&mut self, text: &str) -> String {
        let (mut seen, mut byte) = (Vec::new(), [0]);
        while !seen.ends_with(text.as_bytes()) {
            assert!(self.master.read_exact(&mut byte).is_ok(), "no {text:?} in {}", seen.escape_ascii());
            seen.extend(byte);
        }
        String::from_utf8_lossy(&seen).into()
    }

    /// Types `keys` once `prompt` has appeared.
    #[track_caller]
    pub fn answer(&mut self, prompt: &str, keys: &str) {
        self.expect(prompt);
        self.master.write_all(keys.as_bytes()).unwrap();
    }

    /// The rest of the screen is the standard output. It asserts that the terminal's modes are restored.
    #[track_caller]
    pub fn finish(mut self) -> Output {
        let mut stdout = Vec::new();
        // A terminal ends with `EIO`.
        let _ = self.master.read_to_end(&mut stdout);
        let output = Output { stdout, ..self.launcher.finish() };
        assert_eq!(tcgetattr(&self.master).unwrap(), self.modes, "the terminal was not restored");
        output
    }
}
